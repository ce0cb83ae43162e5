"""A learned term: margins, constraint and penalties."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, product

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.table import Level
from bayes_sofr.terms.basis_candidates import ChosenOptions
from bayes_sofr.terms.kinds import EffectShape, TermKind
from bayes_sofr.terms.margins import Axis, CurveMargin, InputValues, Margin, SmoothAxis
from bayes_sofr.terms.penalties import Penalties

_SHAPES_BY_SMOOTH_AXES: tuple[EffectShape, ...] = ("coefficients", "function", "surface")


@dataclass(frozen=True, eq=False)
class Term:
    """One term of a predictor, with all that it has learned from the training rows.

    Three sets of coefficients belong to it:

    1. those of the row-wise Kronecker product of its margins;
    2. the term's coefficients, which users see, and which `constraint` maps to the first set;
    3. the engines' coordinates, which `penalties.transform` maps to the second set.

    Attributes
    ----------
    kind : str
        The name of its recipe.
    label : str
        Its name in results, such as "signal(x)".
    margins : tuple of Margin
        One for each input.
    is_group : bool
        Whether it holds group (random) effects.
    chosen : dict
        The values that were chosen for the options left to "auto".
    """

    kind: TermKind
    label: str
    margins: tuple[Margin, ...]
    penalties: Penalties
    constraint: Array | None = None
    is_group: bool = False
    chosen: ChosenOptions = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of the term's coefficients, after any constraint."""
        return self.penalties.weights.shape[1]

    @property
    def axes(self) -> list[Axis]:
        """The margins along which the effect varies."""
        return [axis for margin in self.margins for axis in margin.axes]

    @property
    def curve_margin(self) -> CurveMargin | None:
        """The margin that reads a curve, or None if the term has no curve."""
        return next((m for m in self.margins if isinstance(m, CurveMargin)), None)

    @property
    def is_local(self) -> bool:
        """Whether it has the prior of `local=True`."""
        return self.penalties.exponents is not None

    @property
    def shape(self) -> EffectShape:
        """What the effect is: "coefficients", "groups", "function" or "surface"."""
        if self.is_group:
            return "groups"
        smooth_count = sum(isinstance(axis, SmoothAxis) for axis in self.axes)
        return _SHAPES_BY_SMOOTH_AXES[smooth_count]

    def columns(self, inputs: Sequence[InputValues], rows: int) -> Array:
        """Return the term's matrix in the engines' coordinates, given the input of each margin."""
        parts = [margin.columns(x) for margin, x in zip(self.margins, inputs, strict=True)]
        return self.to_coordinates(row_kronecker(parts, rows))

    def effect_columns(self, points: Sequence[Array], count: int) -> Array:
        """Return the matrix that maps the engines' coordinates to the effect at `count` points.

        `points` has an array of length `count` for each of the term's axes.
        """
        parts = [margin.effect_values(*at) for margin, at in self._points_by_margin(points)]
        return self.to_coordinates(row_kronecker(parts, count))

    def is_defined(self, points: Sequence[Array], count: int) -> Array:
        """Return whether the effect has a meaning at each point, given as to `effect_columns`."""
        parts = [margin.is_defined(*at) for margin, at in self._points_by_margin(points)]
        return np.all([np.ones(count, dtype=bool), *parts], axis=0)

    def _points_by_margin(self, points: Sequence[Array]) -> Iterator[tuple[Margin, list[Array]]]:
        """Yield each margin that has axes, with those of the arrays in `points` that are its."""
        remaining = iter(points)
        for margin in self.margins:
            if margin.axes:
                yield margin, list(islice(remaining, len(margin.axes)))

    def to_coordinates(self, product_columns: Array) -> Array:
        """Return the columns of the margins' product, re-expressed in the engines' coordinates."""
        for matrix in (self.constraint, self.penalties.transform):
            if matrix is not None:
                product_columns = product_columns @ matrix
        return product_columns

    def to_term_coefficients(self, coordinates: Array) -> Array:
        """Convert the engines' coordinates, on the last axis, to the coefficients users see."""
        transform = self.penalties.transform
        return coordinates if transform is None else coordinates @ transform.T

    def coefficient_names(self) -> list[Level]:
        """Return a label for each of the term's coefficients.

        It is a level or a lag, or several joined by ":". The coefficients of a smooth or a
        constrained term are numbered from 0, and a plain slope has the term's label.
        """
        if self.shape in ("function", "surface") or self.constraint is not None:
            return list(range(self.size))
        cells = list(product(*(axis.default_points().tolist() for axis in self.axes)))
        if len(self.axes) == 1:
            return [cell[0] for cell in cells]
        return [":".join(map(str, cell)) or self.label for cell in cells]


def row_kronecker(parts: Sequence[Array], rows: int) -> Array:
    """Return the row-wise Kronecker product of matrices with `rows` rows.

    The last matrix's columns vary fastest. The product of no matrices is a column of ones.
    """
    if not parts:
        return np.ones((rows, 1))
    result = parts[0]
    for part in parts[1:]:
        width = result.shape[1] * part.shape[1]
        result = (result[:, :, None] * part[:, None, :]).reshape(rows, width)
    return result
