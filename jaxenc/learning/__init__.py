"""Constraints, the methods that keep them on new people, and `learn`."""
