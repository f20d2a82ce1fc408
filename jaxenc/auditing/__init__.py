"""Whether a gap between groups comes from take-up or from efficacy."""
