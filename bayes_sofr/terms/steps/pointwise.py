"""Functions and arithmetic, applied to every value of a curve."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.terms.steps.step import Step
from bayes_sofr.terms.steps.unusable import UnusableCurvesError

FUNCTIONS: dict[str, Callable[..., Array]] = {
    "I": np.positive,
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "logit": special.logit,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
}
# By the name of the operator's node in Python's syntax tree.
_OPERATORS: dict[str, Callable[..., Array]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "Pow": np.power,
    "USub": np.negative,
    "UAdd": np.positive,
}


@dataclass(frozen=True)
class Pointwise(Step):
    """A step that applies an expression, such as log(x + 1), to every value of a curve.

    `text` is the expression, with {} for the curve. The `operations` come innermost first, each as
    its name and its arguments, with None for the result so far.
    """

    text: str
    operations: tuple[tuple[str, tuple[float | None, ...]], ...]

    # It is written as an expression, and so has no name.
    name = ""
    example = "-log10(1/(x + 1))"
    can_refuse_curves = True

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        """Return the transformed values and the same grid, or raise if a result is not finite.

        Missing values stay missing.
        """
        functions = FUNCTIONS | _OPERATORS
        result = values
        with np.errstate(all="ignore"):  # what would warn is refused below
            for name, arguments in self.operations:
                operands = [result if x is None else x for x in arguments]
                result = functions[name](*operands)
        undefined = ~np.isfinite(result) & ~np.isnan(values)
        if undefined.any():
            row, column = np.argwhere(undefined)[0]
            raise UnusableCurvesError(
                undefined.any(axis=1),
                f"{self.text.format('x')} is infinite or undefined",
                f"One such value is {values[row, column]:g}, at the grid point {grid[column]:g}. "
                "Remove that range with crop() or omit(), or add a small offset, as in "
                "log(x + 0.01).",
            )
        return result, grid

    def spell(self, curve: str, with_tuning: bool) -> str:
        """Return the expression with the text `curve` in the curve's place."""
        return self.text.format(curve)
