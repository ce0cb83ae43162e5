"""Compilation of a family's log-density and its gradient to machine code, on first use.

`kernel` runs the family's one definition on the symbols of `graph`. `graph_transforms`
differentiates the result and expands the special `functions` to arithmetic. `llvm_source` writes
that as a loop over rows, which `machine` compiles.
"""
