"""Figures, HTML reports and terminal summaries of results."""
