"""A learned term: margins, constraint and penalties."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import islice, product
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.terms.margins import Axis, CurveMargin, Margin, SmoothAxis
from bayes_sofr.terms.penalties import Penalties


@dataclass(frozen=True, eq=False)
class Term:
    """`kind` names its recipe, and there is one margin for each input. `chosen` has the
    options that were left to "auto".

    Three sets of coefficients belong to a term: those of the margins' product; the term's own,
    which `constraint` maps to the former and which users see; and the engines' coordinates, which
    `penalties.transform` maps to the term's own.
    """

    kind: str
    label: str
    margins: tuple[Margin, ...]
    penalties: Penalties
    constraint: Array | None = None
    is_group: bool = False
    chosen: dict[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.penalties.weights.shape[1]

    @property
    def axes(self) -> list[Axis]:
        """The margins along which the effect varies."""
        return [axis for margin in self.margins for axis in margin.axes]

    @property
    def curve_margin(self) -> CurveMargin | None:
        return next((m for m in self.margins if isinstance(m, CurveMargin)), None)

    @property
    def shape(self) -> str:
        """What the effect is: "coefficients", "groups", "function" or "surface"."""
        if self.is_group:
            return "groups"
        smooth = sum(isinstance(axis, SmoothAxis) for axis in self.axes)
        return ("coefficients", "function", "surface")[smooth]

    def columns(self, inputs: Sequence[Any], rows: int) -> Array:
        """The term's matrix, in the engines' coordinates."""
        parts = [margin.columns(x) for margin, x in zip(self.margins, inputs, strict=True)]
        return self.to_coordinates(row_kronecker(parts, rows))

    def effect_columns(self, points: Sequence[Array], count: int) -> Array:
        """The map from the engines' coordinates to the effect, at one point a row."""
        each = iter(points)
        parts = [m.effect_values(*islice(each, len(m.axes))) for m in self.margins if m.axes]
        return self.to_coordinates(row_kronecker(parts, count))

    def is_defined(self, points: Sequence[Array], count: int) -> Array:
        each = iter(points)
        parts = [m.is_defined(*islice(each, len(m.axes))) for m in self.margins if m.axes]
        return np.all([np.ones(count, dtype=bool), *parts], axis=0)

    def to_coordinates(self, product_columns: Array) -> Array:
        for matrix in (self.constraint, self.penalties.transform):
            if matrix is not None:
                product_columns = product_columns @ matrix
        return product_columns

    def own_coefficients(self, coordinates: Array) -> Array:
        """The term's own coefficients, along the last axis."""
        transform = self.penalties.transform
        return coordinates if transform is None else coordinates @ transform.T

    def coefficient_names(self) -> list[Any]:
        if self.shape in ("function", "surface") or self.constraint is not None:
            return list(range(self.size))
        cells = list(product(*(axis.default_points().tolist() for axis in self.axes)))
        if len(self.axes) == 1:
            return [cell[0] for cell in cells]
        return [":".join(map(str, cell)) or self.label for cell in cells]


def row_kronecker(parts: Sequence[Array], rows: int) -> Array:
    if not parts:
        return np.ones((rows, 1))
    return reduce(
        lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(rows, a.shape[1] * b.shape[1]), parts
    )
