"""Predictive distributions, and the `Predictor` interface that gives them."""
