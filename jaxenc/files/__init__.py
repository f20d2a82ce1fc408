"""From bytes to a typed table: formats, encodings, layout, numbers and dates. Also atomic output."""
