"""Model classes: check and align the input, pick a fitter, wrap its output."""
