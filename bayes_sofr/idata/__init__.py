"""Fits and priors as ArviZ's containers."""
