"""Reading the response, the covariates and the order in time from a table."""
