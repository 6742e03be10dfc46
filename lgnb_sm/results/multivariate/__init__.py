"""The results of a model of several outcomes."""
