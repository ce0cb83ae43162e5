"""Weighted mixtures of predictors: their weights, and the search for their members."""
