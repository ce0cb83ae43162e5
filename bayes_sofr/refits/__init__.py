"""A specification, data and an engine in; held-out scores out."""
