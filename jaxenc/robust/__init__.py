"""Bounds and policies for studies without overlap or with unobserved confounding."""
