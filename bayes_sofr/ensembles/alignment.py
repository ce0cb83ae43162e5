"""Matching the training rows of several predictors, and checking that their scores compare."""

from collections.abc import Hashable, Mapping
from typing import TypeVar

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.errors import InputError, name_rows
from bayes_sofr.families.response import EXACT
from bayes_sofr.prediction.predictor import Predictor, TrainingRows

Name = TypeVar("Name", bound=Hashable)


def align(predictors: Mapping[Name, Predictor]) -> dict[Name, Array]:
    """Return, for each predictor, the positions of its training rows in the first one's order.

    Raise an `InputError` unless all were fitted to the same observations.
    """
    return align_rows({name: predictor.training for name, predictor in predictors.items()})


def align_rows(rows: Mapping[Name, TrainingRows], are_steps: bool = False) -> dict[Name, Array]:
    """Return, for each set of rows, their positions in the first one's order, as `align` does.

    With `are_steps`, an error speaks of the rows as those that were forecast.
    """
    first_name, first = next(iter(rows.items()))
    orders = {}
    for name, other in rows.items():
        names = (repr(first_name), repr(name))
        if (order := _matching_order(first, other)) is None:
            raise _different_rows_error(names, first, other, are_steps)
        _check_responses(names, first, other, order)
        orders[name] = order
    return orders


def _matching_order(a: TrainingRows, b: TrainingRows) -> Array | None:
    """Return the position in `b` of each row of `a`, by label or position. None if they differ."""
    if len(a.rows) == len(b.rows):
        if a.index.is_unique and b.index.is_unique:
            order = b.index.get_indexer(a.index)
            if (order >= 0).all():
                return order
        # Labels may repeat, or have been reset, while the rows are the same.
        same_order = np.arange(len(a.rows))
        if a.index.equals(b.index) or not _response_differs(a, b, same_order).any():
            return same_order
    return None


def _different_rows_error(
    names: tuple[str, str], a: TrainingRows, b: TrainingRows, are_steps: bool
) -> InputError:
    """Return the error that says which rows only one of two fits has, and how to mend that."""
    facts = f"{names[0]} has {len(a.rows)} rows and {names[1]} has {len(b.rows)}"
    for name, one, other in ((names[0], a, b), (names[1], b, a)):
        is_extra = ~one.index.isin(other.index)
        if is_extra.any():
            facts += f"; only {name} has {name_rows(one.row_names[is_extra])}"
    if a.lags == b.lags:
        remedy = (
            "Fit both to the same rows: drop those with a missing value in either model beforehand"
            + Message(", for example with data.dropna().", ".")
        )
    else:
        shorter = names[1] if a.lags > b.lags else names[0]
        gap = abs(a.lags - b.lags)
        remedy = (
            f"They have {a.lags} and {b.lags} lags, which use up the first rows. Fit {shorter} to "
            + Message(f"data.iloc[{gap}:]", f"the file without its first {gap} row(s)")
            + ", so that both start at the same row; if the rows are not one series in time "
            "order, drop so many of the earliest of each."
        )
    if are_steps:
        refusal = f"Forecasts of different steps cannot be compared: {facts}."
        return InputError(f"{refusal} Give both the same start and the same rows. " + remedy)
    return InputError(f"Fits to different rows cannot be compared: {facts}. " + remedy)


def _response_differs(a: TrainingRows, b: TrainingRows, order: Array) -> Array:
    """Return, for each row of `a`, whether its response differs from that of `b` at `order`."""
    if a.family.levels and b.family.levels:
        return _class_names(a) != _class_names(b)[order]
    y = _response_numbers(a)
    # The tolerance lets through a column that has been to a text file and back.
    return ~np.isclose(y, _response_numbers(b)[order], rtol=0, atol=1e-6 * np.ptp(y))


def _class_names(training: TrainingRows) -> Array:
    """Return each row's observed class as text."""
    return np.array(training.family.levels, dtype=str)[training.response.y.astype(int)]


def _response_numbers(training: TrainingRows) -> Array:
    """Return the response, with numbered classes given by their numbers and not positions."""
    levels, y = training.family.levels, training.response.y
    if levels and not any(isinstance(level, str) for level in levels):
        return np.array(levels, dtype=float)[y.astype(int)]
    return y


def _has_mass(training: TrainingRows) -> Array:
    """Return, by row, whether the family gives its response a probability and not a density."""
    is_counted = training.family.kind in ("discrete", "categorical")
    return np.isin(training.response.y, training.family.atoms) | is_counted


def _check_responses(
    names: tuple[str, str], a: TrainingRows, b: TrainingRows, order: Array
) -> None:
    """Raise an `InputError` unless the matched rows' log densities are on one scale."""
    refusal = f"{names[0]} and {names[1]} cannot be compared"
    differs = _response_differs(a, b, order)
    if differs.any() and a.response_name == b.response_name:
        raise InputError(
            f"{refusal}: their response {a.response_name} has different values in "
            f"{name_rows(a.row_names[differs])}. Fit both to the same data, in the same units."
        )
    if differs.any():
        raise InputError(
            compose(
                "{}: their responses, {} and {}, differ, and so do the scales of their densities. "
                "Give both the same response, and let the family transform it: y with {} is the "
                "model log(y) with {}.",
                refusal,
                a.response_name,
                b.response_name,
                argument("family", "lognormal"),
                argument("family", "normal"),
            )
        )
    first, second = a.response, b.response.take(order)
    kind_differs = first.kinds != second.kinds
    is_censored = first.kinds != EXACT
    same_limits = np.allclose(first.limits[:, is_censored], second.limits[:, is_censored], 1e-6)
    if kind_differs.any() or not same_limits:
        rows = f" in {name_rows(a.row_names[kind_differs])}" if kind_differs.any() else ""
        raise InputError(
            f"{refusal}: they are censored differently{rows}. Give both the same event() or cens()."
        )
    if not np.allclose(first.weights, second.weights):
        raise InputError(
            f"{refusal}: their rows have different weights. Give both the same weights."
        )
    if (_has_mass(a) != _has_mass(b)[order]).any():
        raise InputError(
            f"{refusal}: of the families {a.family.name} and {b.family.name}, one gives "
            "a response a probability where the other gives it a density. Compare discrete "
            "families with each other, or use the CRPS of "
            + Message("bs.cross_validate().", "bayes-sofr validate.")
        )
