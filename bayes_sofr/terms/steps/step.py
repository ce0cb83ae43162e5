"""What every step in the preprocessing of a curve provides."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from bayes_sofr.base.arrays import Array

# Differences below this share of a curve's values are rounding errors.
ROUNDING_SHARE = 1e-12


@dataclass(frozen=True, eq=False)
class StepTrainingData:
    """The training curves, as they reach a step.

    `values` has shape (rows, grid points), and `weights` are those of the rows. `cuts` has a point
    in each gap that the grid has by now.
    """

    name: str
    values: Array
    grid: Array
    cuts: tuple[float, ...]
    weights: Array


class Step:
    """One preprocessing step of a curve in a formula, such as deriv() or snv().

    A subclass is a frozen dataclass of its options and of what it learns, and is saved as such.

    Attributes
    ----------
    name : str
        The function's name in a formula.
    signature : tuple of str
        The names of its options, in positional order.
    example : str
        A call on the curve x, for the contract tests.
    hides_level : bool
        Whether its purpose is to remove each curve's level, after which the curves say nothing of
        the level of beta(s).
    can_refuse_curves : bool
        Whether `apply` may raise an `UnusableCurvesError` for some curves.
    """

    name: ClassVar[str]
    signature: ClassVar[tuple[str, ...]] = ()
    example: ClassVar[str]
    hides_level: ClassVar[bool] = False
    can_refuse_curves: ClassVar[bool] = False

    @classmethod
    def from_options(cls, where: str, **options: object) -> Self:
        """Check the options that a formula gives, and return the step. `where` starts any error."""
        return cls(**options)

    def learn(self, training: StepTrainingData) -> Self:
        """Return the step with all that it needs from the training curves."""
        return self

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        """Return the transformed values and their grid. Each row is transformed alone."""
        raise NotImplementedError

    def spell(self, curve: str, with_tuning: bool) -> str:
        """Return the step as a formula writes it around the text `curve`.

        Tuning options, such as a window, are written only `with_tuning`. A label leaves them out.
        """
        return f"{self.name}({curve})"


def constant_rows(values: Array) -> Array:
    """Return the positions of the curves that have one value throughout, up to rounding."""
    tolerances = ROUNDING_SHARE * np.abs(values[:, 0])
    # Comparing the ends first spares a pass over all other curves.
    rows = np.flatnonzero(np.abs(values[:, -1] - values[:, 0]) <= tolerances)
    return rows[np.ptp(values[rows], axis=1) <= tolerances[rows]]
