"""Curves, tables and the files that they come from."""
