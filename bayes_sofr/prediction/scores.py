"""Scores of predictions against the observed responses."""

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import Response
from bayes_sofr.prediction.distribution import Columns, Distribution

# The probability of the intervals whose coverage is scored.
SCORED_LEVEL = 0.95


def scores_of(distribution: Distribution, with_crps: bool = True) -> pd.Series:
    """Return the scores of a predictive distribution against its rows' observed responses."""
    columns = scored_columns(distribution, with_crps)
    return score_table(distribution.family, distribution.response, columns)


def scored_columns(distribution: Distribution, with_crps: bool = True) -> Columns:
    """Return the columns of `predict`, each row's `log_density` and, for numbers, its `crps`.

    The CRPS is slow, and is NaN unless it is asked for.
    """
    columns = distribution.columns(SCORED_LEVEL) | {"log_density": distribution.log_density()}
    if not distribution.family.levels and distribution.response.bounds is None:
        columns["crps"] = distribution.crps() if with_crps else np.full(len(distribution), np.nan)
    return columns


def score_table(family: Family, response: Response, columns: Columns) -> pd.Series:
    """Return the scores that suit the kind of response, from the `scored_columns` of its rows."""
    if response.bounds is not None:
        scores = _scores_of_censored(family, response, columns)
    elif family.levels:
        scores = _scores_of_classes(family, response, columns)
    else:
        scores = _scores_of_numbers(response, columns)
    return pd.Series(scores | {"log_density": _weighted_mean(columns["log_density"], response)})


def _weighted_mean(values: Array, response: Response) -> float:
    """Return the mean over the rows, counted by their frequency weights."""
    return float(np.average(values, weights=response.weights))


@np.errstate(divide="ignore", invalid="ignore")  # a single row has no spread
def _scores_of_numbers(response: Response, columns: Columns) -> dict[str, float]:
    """Return the errors of the mean, the coverage of the intervals, and the mean CRPS."""

    def mean(values: Array) -> float:
        return _weighted_mean(values, response)

    y, lower, upper = response.y, columns["lower"], columns["upper"]
    error = columns["mean"] - y
    centred_predictions = columns["mean"] - mean(columns["mean"])
    centred_y = y - mean(y)
    rmse = np.sqrt(mean(error**2))
    return {
        "rmse": rmse,
        "mae": mean(np.abs(error)),
        "bias": mean(error),
        "slope": np.divide(mean(centred_predictions * centred_y), mean(centred_predictions**2)),
        "r2": 1 - rmse**2 / np.float64(mean(centred_y**2)),
        "rpd": response.sd / rmse,
        "coverage": mean(np.where(np.isnan(lower), np.nan, (lower <= y) & (y <= upper))),
        "crps": mean(columns["crps"]),
    }


def _scores_of_classes(family: Family, response: Response, columns: Columns) -> dict[str, float]:
    """Return the accuracy, the mean one-against-the-rest AUC, and the Brier score."""
    probabilities = np.array([columns[f"p_{level}"] for level in family.levels])
    is_observed = np.arange(len(probabilities))[:, None] == response.y
    is_right = probabilities.argmax(axis=0) == response.y
    is_right = np.where(np.isnan(probabilities).any(axis=0), np.nan, is_right)
    if len(probabilities) == 2:  # the second class then says all
        probabilities, is_observed = probabilities[1:], is_observed[1:]
    aucs = [
        _auc(probability, is_class, response.weights)
        for probability, is_class in zip(probabilities, is_observed, strict=True)
    ]
    return {
        "accuracy": _weighted_mean(is_right, response),
        "auc": float(np.mean(aucs)),
        "brier": _weighted_mean(np.sum((probabilities - is_observed) ** 2, axis=0), response),
    }


def _scores_of_censored(family: Family, response: Response, columns: Columns) -> dict[str, float]:
    """Return the concordance of the predicted medians, or of ordered classes' mean positions."""
    if family.levels:
        by_class = [code * columns[f"p_{level}"] for code, level in enumerate(family.levels)]
        return {"concordance": concordance(response, np.sum(by_class, axis=0))}
    return {"concordance": concordance(response, columns["median"])}


def _auc(probability: Array, is_class: Array, weights: Array) -> float:
    """Return the chance that a row of the class outranks one of another; ties count half."""
    ranks = np.unique(probability, return_inverse=True)[1]
    inside = np.bincount(ranks, weights * is_class)
    outside = np.bincount(ranks, weights * ~is_class)
    pairs = inside.sum() * outside.sum()
    if not pairs or np.isnan(probability).any():
        return np.nan
    return float(inside @ (np.cumsum(outside) - outside / 2) / pairs)


def concordance(response: Response, predicted: Array) -> float:
    """Return Harrell's C: the share of comparable pairs that the predictions order rightly.

    A pair is comparable if its order is certain despite the censoring. A tie in the predictions
    counts half. The work is O(n log² n).
    """
    if np.isnan(predicted).any():
        return np.nan
    lower, upper = response.limits
    weights = response.weights
    n_rows = len(weights)
    ranks = np.unique(predicted, return_inverse=True)[1]
    # In this order, the rows that are certainly below any one row come first.
    order = np.argsort(upper, kind="stable")
    n_below = np.where(
        lower == upper,
        np.searchsorted(upper[order], lower, "left"),
        np.searchsorted(upper[order], lower, "right"),
    )
    # Those first rows fall into blocks whose sizes are the bits of their count. Sorting by block
    # and rank gives the weight within a block that is predicted lower, or the same.
    concordant = np.zeros(n_rows)
    for bit in range(n_rows.bit_length()):
        keys = (np.arange(n_rows) >> bit) * n_rows + ranks[order]
        by_key = np.argsort(keys, kind="stable")
        totals = np.append(0, np.cumsum(weights[order][by_key]))
        block_start = ((n_below >> bit) - 1) * n_rows
        ends = [block_start, block_start + ranks, block_start + ranks + 1]
        before_block, below, up_to = totals[np.searchsorted(keys[by_key], ends)]
        concordant += ((n_below >> bit) & 1) * ((below + up_to) / 2 - before_block)
    pairs = weights @ np.append(0, np.cumsum(weights[order]))[n_below]
    return float(weights @ concordant / pairs) if pairs else np.nan
