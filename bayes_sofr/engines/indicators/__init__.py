"""The "indicators" engine: classes by ridge regression, with probabilities from held-out rows."""
