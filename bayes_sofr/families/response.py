"""The observed response, with its weights and censoring."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Final, Literal, NamedTuple, TypeAlias

import numpy as np

from bayes_sofr.base.arrays import Array, RowSelector

if TYPE_CHECKING:
    from collections.abc import Hashable

    from bayes_sofr.families.compiled.kernel import CompiledLoop

# The kinds of row, by what is known of the true value.
EXACT: Final = 0
ABOVE: Final = 1  # censored on the right
BELOW: Final = -1  # censored on the left
BETWEEN: Final = 2  # censored to an interval
ANYWHERE: Final = 3  # nothing is known

CensoringKind: TypeAlias = Literal[1, -1, 2]
InformativeKind: TypeAlias = Literal[0, 1, -1, 2]
# The upper tail (ABOVE) or the lower one (BELOW). Formulas use it as a sign.
TailSide: TypeAlias = Literal[1, -1]

_INFORMATIVE_KINDS: tuple[InformativeKind, ...] = (EXACT, ABOVE, BELOW, BETWEEN)


class ResponsePart(NamedTuple):
    """The rows of one kind: the kind, their positions, and their response.

    In that response, `y` is the exact value or the first finite bound, and an interval's other end
    is the known quantity "upper".
    """

    kind: InformativeKind
    rows: Array
    response: "Response"


@dataclass(frozen=True, eq=False)
class Response:
    """The observed values of the response, and what else the likelihood needs of each row.

    Attributes
    ----------
    y : array of shape (rows,)
        The recorded values.
    weights : array of shape (rows,)
        Frequency weights.
    known : dict of arrays
        Quantities that come with the data, such as "trials".
    bounds : array of shape (2, rows), or None if the model has no censoring
        A row's true value lies above `bounds[0]` and at or below `bounds[1]`, or is exact where
        the two are equal.
    """

    y: Array
    weights: Array
    known: dict[str, Array]
    bounds: Array | None = None

    def take(self, rows: RowSelector) -> "Response":
        """Return the response of the rows that these positions, this mask or this slice select."""
        known = {name: values[rows] for name, values in self.known.items()}
        bounds = None if self.bounds is None else self.bounds[:, rows]
        return Response(self.y[rows], self.weights[rows], known, bounds)

    @property
    def mean(self) -> float:
        """The weighted mean of the recorded values."""
        return float(np.average(self.y, weights=self.weights))

    @property
    def sd(self) -> float:
        """The weighted standard deviation of the recorded values, with the divisor n - 1."""
        total_weight = self.weights.sum()
        divisor = max(total_weight - 1, total_weight / 2)
        return float(np.sqrt(self.weights @ (self.y - self.mean) ** 2 / divisor))

    def with_y(self, y: Array) -> "Response":
        """Return a copy with other recorded values."""
        return replace(self, y=y)

    @property
    def limits(self) -> Array:
        """Each row's lower and upper bound, of shape (2, rows). Without censoring, both are y."""
        return np.array([self.y, self.y]) if self.bounds is None else self.bounds

    @cached_property
    def kinds(self) -> Array:
        """Each row's kind of censoring: EXACT, ABOVE, BELOW, BETWEEN or ANYWHERE."""
        lower, upper = self.limits
        cases = [
            lower == upper,
            np.isinf(lower) & np.isinf(upper),
            np.isinf(upper),
            np.isinf(lower),
        ]
        return np.select(cases, [EXACT, ANYWHERE, ABOVE, BELOW], BETWEEN)

    @cached_property
    def is_censored(self) -> bool:
        """Whether any row is censored."""
        return self.bounds is not None and bool(self.kinds.any())

    @property
    def is_survival(self) -> bool:
        """Whether the model has censoring, and only on the right."""
        return self.bounds is not None and not np.isin(self.kinds, (BELOW, BETWEEN)).any()

    @cached_property
    def parts(self) -> list[ResponsePart]:
        """The rows grouped by their kind of censoring, without those of which nothing is known."""
        parts = []
        for kind in _INFORMATIVE_KINDS:
            rows = np.flatnonzero(self.kinds == kind)
            if not len(rows):
                continue
            subset = self.take(rows)
            lower, upper = subset.limits
            y = upper if kind == BELOW else lower
            known = subset.known | {"upper": upper} if kind == BETWEEN else subset.known
            parts.append(ResponsePart(kind, rows, Response(y, subset.weights, known)))
        return parts

    @cached_property
    def kernels(self) -> "dict[Hashable, CompiledLoop | None]":
        """The cache of compiled likelihoods for these rows, by family and task."""
        return {}

    def __getstate__(self) -> dict[str, object]:
        """Leave the kernels out of a pickle, since they hold addresses in this process."""
        return {name: value for name, value in vars(self).items() if name != "kernels"}

    @property
    def columns(self) -> dict[str, Array]:
        """The columns for a table of predictions: "observed", and "censored" if rows can be."""
        if self.bounds is None:
            return {"observed": self.y}
        return {"observed": self.y, "censored": self.kinds != EXACT}

    def without_censoring(self) -> "Response":
        """Return an approximation without censoring, from which to compute start values.

        A censored row is put at its finite bound, or at the middle of its interval. Rows of which
        nothing is known are dropped.
        """
        if not self.is_censored:
            return self
        lower, upper = self.limits
        with np.errstate(invalid="ignore"):
            middle = lower / 2 + upper / 2
        if np.all(self.limits == np.round(self.limits)):  # they may be counts
            middle = np.ceil(middle)
        y = np.where(np.isinf(lower), upper, np.where(np.isinf(upper), lower, middle))
        return replace(self, y=y, bounds=None).take(self.kinds != ANYWHERE)
