"""Frames, formulas and maps become arrays, for the fit and for new rows alike."""
