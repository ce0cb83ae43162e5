"""Scores of predictions against the observed responses."""

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import Response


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


def concordance(response: Response, predicted: Array) -> float:
    """Harrell's C: of the pairs whose order is certain despite the censoring, the share that the
    predictions put in that order. A tie in those counts half."""
    if np.isnan(predicted).any():
        return np.nan
    (lower, upper), weights = response.limits, response.weights
    order, ranks = np.argsort(upper, kind="stable"), np.unique(predicted, return_inverse=True)[1]
    # The rows that are certainly below a row come first in this order.
    counts = np.where(
        lower == upper, *(np.searchsorted(upper[order], lower, x) for x in ("left", "right"))
    )
    agreeing = np.zeros(len(ranks))
    # Those first rows fall into blocks whose sizes are the bits of their count.
    for bit in range(len(ranks).bit_length()):
        keys = (np.arange(len(ranks)) >> bit) * len(ranks) + ranks[order]
        by_key = np.argsort(keys, kind="stable")
        keys, totals = keys[by_key], np.append(0, np.cumsum(weights[order][by_key]))
        first = ((counts >> bit) - 1) * len(ranks)
        start, below, up_to = totals[
            np.searchsorted(keys, [first, first + ranks, first + ranks + 1])
        ]
        agreeing += ((counts >> bit) & 1) * ((below + up_to) / 2 - start)
    pairs = weights @ np.append(0, np.cumsum(weights[order]))[counts]
    return float(weights @ agreeing / pairs) if pairs else np.nan
