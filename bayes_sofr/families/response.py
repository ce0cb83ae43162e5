"""What was observed of the response."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array

# What a row says: its value; that it is above or below one, or between two; or nothing.
EXACT, ABOVE, BELOW, BETWEEN, ANYWHERE = 0, 1, -1, 2, 3


@dataclass(frozen=True, eq=False)
class Response:
    """Recorded values, their frequency weights, and known quantities such as `trials`.

    If the model has censoring, a row's value lies above `bounds[0]` and at or below `bounds[1]`,
    or is exact where the two are equal.
    """

    y: Array
    weights: Array
    known: dict[str, Array]
    bounds: Array | None = None

    def take(self, rows: Any) -> "Response":
        known = {name: values[rows] for name, values in self.known.items()}
        bounds = None if self.bounds is None else self.bounds[:, rows]
        return Response(self.y[rows], self.weights[rows], known, bounds)

    @property
    def mean(self) -> float:
        return float(np.average(self.y, weights=self.weights))

    @property
    def sd(self) -> float:
        """With the divisor n - 1."""
        total = self.weights.sum()
        return float(np.sqrt(self.weights @ (self.y - self.mean) ** 2 / max(total - 1, total / 2)))

    def with_y(self, y: Array) -> "Response":
        return replace(self, y=y)

    @property
    def limits(self) -> Array:
        """The `bounds`, with or without censoring."""
        return np.array([self.y, self.y]) if self.bounds is None else self.bounds

    @cached_property
    def kinds(self) -> Array:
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
        """In any row."""
        return self.bounds is not None and bool(self.kinds.any())

    @property
    def is_survival(self) -> bool:
        """Whether the model has censoring, and only on the right."""
        return self.bounds is not None and not np.isin(self.kinds, (BELOW, BETWEEN)).any()

    @cached_property
    def parts(self) -> list[tuple[int, Array, "Response"]]:
        """Each kind that says something, with its rows and their response. There `y` is the value
        or the first finite bound, and an interval's other end is known as `upper`."""
        found = []
        for kind in (EXACT, ABOVE, BELOW, BETWEEN):
            if len(rows := np.flatnonzero(self.kinds == kind)):
                own = self.take(rows)
                lower, upper = own.limits
                known = own.known | ({"upper": upper} if kind == BETWEEN else {})
                found.append(
                    (kind, rows, Response(upper if kind == BELOW else lower, own.weights, known))
                )
        return found

    @cached_property
    def kernels(self) -> dict[Any, Any]:
        """Where compiled likelihoods keep what they have computed from these rows."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Without the kernels, which hold addresses in this process."""
        return {name: x for name, x in vars(self).items() if name != "kernels"}

    @property
    def columns(self) -> dict[str, Array]:
        """For a table beside predictions."""
        return {"observed": self.y} | (
            {} if self.bounds is None else {"censored": self.kinds != EXACT}
        )

    def rough(self) -> "Response":
        """A stand-in without censoring, for start values: each row at a bound, or at its middle."""
        if not self.is_censored:
            return self
        lower, upper = self.limits
        with np.errstate(invalid="ignore"):
            middle = lower / 2 + upper / 2
        if np.all(self.limits == np.round(self.limits)):  # they may be counts
            middle = np.ceil(middle)
        y = np.where(np.isinf(lower), upper, np.where(np.isinf(upper), lower, middle))
        return replace(self, y=y, bounds=None).take(self.kinds != ANYWHERE)
