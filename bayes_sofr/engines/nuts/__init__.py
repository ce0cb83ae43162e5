"""The exact posterior, sampled through a compiled kernel."""
