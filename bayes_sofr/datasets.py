"""Data that come with the package."""

from bayes_sofr.io.bundled import load, names

__all__ = ["load", "names"]
