"""A family's one definition, run on symbols, differentiated, and compiled by LLVM on first use."""
