"""The steps that prepare a curve, by their names in a formula."""

from bayes_sofr.terms.steps.derivative import Derivative
from bayes_sofr.terms.steps.step import Step

STEPS: dict[str, type[Step]] = {step.name: step for step in (Derivative,)}
