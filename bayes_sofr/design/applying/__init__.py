"""Evaluating a learned layout on the training table or on new data."""
