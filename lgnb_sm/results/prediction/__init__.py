"""The distribution of a count under a fit, with effects known or integrated out."""
