"""The file format of a saved fit, which docs/saved-fits.md describes."""
