"""Summaries and comparisons, as text, HTML, LaTeX and CSV."""
