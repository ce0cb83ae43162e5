"""Learning terms, constraints and default priors from the training rows."""
