"""Nuisance models, doubly robust scores, moments and intervals."""
