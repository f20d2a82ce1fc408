"""A study: the role of each column, their encoding, and checks of the design."""
