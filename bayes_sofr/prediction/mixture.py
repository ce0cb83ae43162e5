"""A weighted mixture of several fits' predictive distributions, on the same rows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.base import Family
from bayes_sofr.families.censoring import select
from bayes_sofr.prediction.crps import CRPS_DRAWS, knots_of, row_crps
from bayes_sofr.prediction.quantiles import average, mixture_quantile

# The arguments of a family, by draw and row.
Draws = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Blend:
    """It answers as a family does, for the draws of all members joined by `join`."""

    families: list[Family]
    weights: Array

    @property
    def kind(self) -> str:
        return self.families[0].kind

    @property
    def atoms(self) -> tuple[float, ...]:
        return self.families[0].atoms

    def join(self, draws: Iterable[Draws]) -> Draws:
        return {f"{j} {name}": x for j, own in enumerate(draws) for name, x in own.items()}

    def _members(self, draws: Draws) -> Iterator[tuple[Family, Draws]]:
        for j, family in enumerate(self.families):
            yield (
                family,
                {name: draws[f"{j} {name}"] for name in (*family.parameters, *family.known)},
            )

    @np.errstate(all="ignore")  # a draw may lie outside a parameter's domain, or have no mean
    def _mean_of(self, function: Callable[[Family, Draws], Any], draws: Draws) -> Array:
        """With one row, as if there were one draw."""
        values = [average(function(*member)) for member in self._members(draws)]
        return (self.weights @ np.array(np.broadcast_arrays(*values)))[None]

    def cdf(self, y: Any, **draws: Array) -> Array:
        return self._mean_of(lambda family, own: family.cdf(y, **own), draws)

    def log_density(self, y: Any, **draws: Array) -> Array:
        return np.log(self._density(y, draws))

    def _density(self, y: Any, draws: Draws) -> Array:
        return self._mean_of(lambda family, own: np.exp(family.log_density(y, **own)), draws)

    def tails(self, y: Any, **draws: Array) -> list[Array]:
        parts = [
            [average(x) for x in family.tails(y, **own)] for family, own in self._members(draws)
        ]
        return list(np.tensordot(self.weights, np.array(parts), 1)[:, None])

    def quantile(self, probability: Any, **draws: Array) -> Array:
        """Only a start for the search: that of one draw of the weightiest member."""
        family, own = list(self._members(draws))[int(self.weights.argmax())]
        return family.quantile(
            probability, **{name: x[0] if x.ndim == 2 else x for name, x in own.items()}
        )

    def quantiles(self, draws: Draws, probabilities: Iterable[float]) -> Array:
        if not all(family.has_cdf for family in self.families):
            rows = max(x.shape[-1] for x in draws.values())
            return np.full((len(list(probabilities)), rows), np.nan)
        family: Any = self
        return np.array([mixture_quantile(family, draws, draws, p) for p in probabilities])

    def columns(self, draws: Draws, level: float) -> dict[str, Array]:
        """Those of `Ensemble.predict`."""
        levels, columns = self.families[0].levels, {}
        if self.kind != "categorical":
            columns["mean"] = self._mean_of(lambda family, own: family.mean(**own), draws)[0]
            bounds = self.quantiles(draws, [0.5, (1 - level) / 2, (1 + level) / 2])
            columns |= dict(zip(("median", "lower", "upper"), bounds, strict=True))
        return columns | {f"p_{x}": self._density(code, draws)[0] for code, x in enumerate(levels)}

    def crps(self, draws: Draws, y: Array) -> Array:
        few = {name: x[:CRPS_DRAWS] if x.ndim == 2 else x for name, x in draws.items()}
        result = np.full(len(y), np.nan)
        for row in range(len(y)) if all(family.has_cdf for family in self.families) else ():
            own = select(few, np.array([row]))
            knots = np.sort(np.concatenate([knots_of(*member) for member in self._members(own)]))
            result[row] = row_crps(
                self, own, y[row], np.append(knots[:: len(self.families)], knots[-1:])
            )
        return result
