"""Formulas: their text, what their terms learn, and the designs that they give."""
