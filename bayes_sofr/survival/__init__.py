"""Survival curves, and what is reported of a Cox model alone."""
