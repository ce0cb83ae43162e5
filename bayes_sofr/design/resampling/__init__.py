"""Splitting rows into training and test sets, and the groups that stay together."""
