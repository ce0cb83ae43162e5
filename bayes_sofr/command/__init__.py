"""The parts of the `bayes-sofr` command."""
