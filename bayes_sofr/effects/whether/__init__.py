"""Whether a term matters: its test, `p_zero`, and the probability that it belongs in the model."""
