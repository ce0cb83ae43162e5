"""From text to terms. Formulas are parsed and never executed."""
