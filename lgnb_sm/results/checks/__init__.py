"""Whether a fit describes its counts, and how much of them it explains."""
