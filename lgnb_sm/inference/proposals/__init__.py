"""Approximations to a posterior without effects, for the samplers and for VB to start from."""
