"""Reading tables, describing a study and encoding its columns."""
