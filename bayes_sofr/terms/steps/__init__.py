"""The steps that prepare a curve, by their names in a formula."""

from bayes_sofr.terms.steps import derivative, pointwise, ranges, scatter
from bayes_sofr.terms.steps.step import Step

_STEPS: tuple[type[Step], ...] = (
    derivative.Derivative,
    scatter.StandardNormalVariate,
    scatter.ScatterCorrection,
    scatter.Detrend,
    ranges.Crop,
    ranges.Omit,
    pointwise.Pointwise,
)
STEPS = {step.name: step for step in _STEPS}
# Those that a formula calls by name.
STEP_FUNCTIONS = [name for name in STEPS if name]
