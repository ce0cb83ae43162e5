"""Self-contained HTML pages about a fit, or about several."""
