"""The prior of a model's coefficients and prior sds: its density, and draws from it."""
