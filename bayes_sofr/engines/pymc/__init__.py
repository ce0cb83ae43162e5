"""The model written in PyMC, its variables' names, and the differences between ArviZ's releases."""
