"""A weighted mixture of several fits' predictive distributions, on the same rows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.base import Family
from bayes_sofr.families.censoring import select
from bayes_sofr.families.response import Response
from bayes_sofr.prediction.crps import CRPS_DRAWS, knots_of, row_crps
from bayes_sofr.prediction.quantiles import average, mixture_quantile
from bayes_sofr.survival.survival_curves import concordance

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


def score_table(family: Family, response: Response, columns: dict[str, Array]) -> pd.Series:
    """From a prediction's `columns`, with each row's `log_density` and, for numbers, `crps`."""
    y, weights = response.y, response.weights

    def mean(values: Array) -> float:
        return float(np.average(values, weights=weights))

    if response.bounds is not None:
        centres = (
            columns["median"]
            if not family.levels
            else sum(j * columns[f"p_{x}"] for j, x in enumerate(family.levels))
        )
        return pd.Series(
            {
                "concordance": concordance(response, np.asarray(centres)),
                "log_density": mean(columns["log_density"]),
            }
        )
    if family.levels:
        p = np.array([columns[f"p_{name}"] for name in family.levels])
        is_class = np.arange(len(p))[:, None] == y
        scored = slice(1 if len(p) == 2 else 0, None)
        scores = {
            "accuracy": mean(np.where(np.isnan(p).any(axis=0), np.nan, p.argmax(axis=0) == y)),
            "auc": float(
                np.mean(
                    [_auc(*pair, weights) for pair in zip(p[scored], is_class[scored], strict=True)]
                )
            ),
            "brier": mean(np.sum((p - is_class)[scored] ** 2, axis=0)),
        }
        return pd.Series(scores | {"log_density": mean(columns["log_density"])})
    error, lower, upper = columns["mean"] - y, columns["lower"], columns["upper"]
    predicted, observed = columns["mean"] - mean(columns["mean"]), y - mean(y)
    with np.errstate(divide="ignore", invalid="ignore"):  # a single row has no spread
        rmse = np.sqrt(mean(error**2))
        scores = {
            "rmse": rmse,
            "mae": mean(np.abs(error)),
            "bias": mean(error),
            "slope": np.divide(mean(predicted * observed), mean(predicted**2)),
            "r2": 1 - rmse**2 / np.float64(mean(observed**2)),
            "rpd": response.sd / rmse,
            "coverage": mean(np.where(np.isnan(lower), np.nan, (lower <= y) & (y <= upper))),
        }
    return pd.Series(scores | {name: mean(columns[name]) for name in ("crps", "log_density")})


def _auc(p: Array, is_class: Array, weights: Array) -> float:
    """The chance that a row of the class outranks one of another, with ties counted half."""
    codes = np.unique(p, return_inverse=True)[1]
    inside, outside = (np.bincount(codes, weights * side) for side in (is_class, ~is_class))
    pairs = inside.sum() * outside.sum()
    return (
        float(inside @ (np.cumsum(outside) - outside / 2) / pairs)
        if pairs and not np.isnan(p).any()
        else np.nan
    )
