"""Markov chains: their one driver, and the samplers that it runs."""
