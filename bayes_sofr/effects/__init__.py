"""The effects of terms, and other functions of the coefficients, with their credible bands."""
