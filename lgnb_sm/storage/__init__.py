"""Saved fits: the file, the layout of its content, and migrations. It imports no model class."""
