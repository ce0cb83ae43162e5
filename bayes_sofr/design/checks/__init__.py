"""Checks of the data and the design, before a fit."""
