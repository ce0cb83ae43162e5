"""Terms learn their state from the fitted rows once, and then evaluate any data from it."""
