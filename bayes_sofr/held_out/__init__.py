"""Predictions of the training rows with each row or group left out, without a new search."""
