"""Checks of a fitted model and its data: misspecification, novel curves and replicate scans."""
