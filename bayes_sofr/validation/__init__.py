"""Scoring predictors on rows that they have not seen: test sets, folds and forecasts."""
