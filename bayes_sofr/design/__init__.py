"""From formulas and data to the response, matrices, penalties and priors that engines consume."""
