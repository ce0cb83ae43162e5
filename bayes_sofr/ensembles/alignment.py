"""Whether the log scores of several fits are scores of the same observations."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError, name_rows
from bayes_sofr.families.response import EXACT
from bayes_sofr.fitting.result import Result


def align(fits: dict[str, Result]) -> dict[str, Array]:
    """For each fit, the order that matches its rows with those of the first."""
    first_name, first = next(iter(fits.items()))
    orders = {}
    for name, other in fits.items():
        names = (repr(first_name), repr(name))
        orders[name] = _order(names, first, other)
        _check_responses(names, first, other, orders[name])
    return orders


def _order(names: tuple[str, str], a: Result, b: Result) -> Array:
    if len(a.index) == len(b.index):
        if a.index.is_unique and b.index.is_unique:
            order = b.index.get_indexer(a.index)
            if (order >= 0).all():
                return order
        # Labels may repeat, or have been reset, while the rows are the same.
        if a.index.equals(b.index) or not _differs(a, b, np.arange(len(a.index))).any():
            return np.arange(len(a.index))
    facts = f"{names[0]} has {len(a.index)} rows and {names[1]} has {len(b.index)}"
    for name, own, other in ((names[0], a, b), (names[1], b, a)):
        if len(extra := own.index[~own.index.isin(other.index)]):
            facts += f"; only {name} has {name_rows(extra)}"
    remedy = (
        "Fit both to the same rows: drop those with a missing value in either model beforehand, "
        "for example with data.dropna()."
    )
    lags, other_lags = (x.layout.specification.lags for x in (a, b))
    if lags != other_lags:
        remedy = (
            f"They have {lags} and {other_lags} lags, which use up the first rows. Fit "
            f"{names[lags > other_lags]} to data.iloc[{abs(lags - other_lags)}:], so that both "
            "start at the same row; if the rows are not one series in time order, drop so many "
            "of the earliest of each."
        )
    raise InputError(f"Fits to different rows cannot be compared: {facts}. {remedy}")


def _differs(a: Result, b: Result, order: Array) -> Array:
    y, other = a.design.response.y, b.design.response.y[order]
    if a.family.levels and b.family.levels:
        classes, others = (np.array(x.family.levels, dtype=str) for x in (a, b))
        return classes[y.astype(int)] != others[other.astype(int)]
    y, other = _numbers(a), _numbers(b)[order]
    # The tolerance lets through a column that has been to a text file and back.
    return ~np.isclose(y, other, rtol=0, atol=1e-6 * np.ptp(y))


def _numbers(x: Result) -> Array:
    """The response, with numbered classes given by their numbers and not their positions."""
    levels, y = x.family.levels, x.design.response.y
    if levels and not any(isinstance(level, str) for level in levels):
        return np.array(levels, dtype=float)[y.astype(int)]
    return y


def _has_mass(x: Result) -> Array:
    """Where the score is a probability, and not a density."""
    is_counted = x.family.kind in ("discrete", "categorical")
    return np.isin(x.design.response.y, x.family.atoms) | is_counted


def _check_responses(names: tuple[str, str], a: Result, b: Result, order: Array) -> None:
    both = f"{names[0]} and {names[1]} cannot be compared"
    if (differs := _differs(a, b, order)).any():
        first, second = (x.layout.specification.response for x in (a, b))
        if first == second:
            raise InputError(
                f"{both}: their response {first} has different values in "
                f"{name_rows(a.index[differs])}. Fit both to the same data, in the same units."
            )
        raise InputError(
            f"{both}: their responses, {first} and {second}, differ, and so do the scales of their "
            "densities. Give both the same response, and let the family transform it: "
            'y with family="lognormal" is the model log(y) with family="normal".'
        )
    own, other = a.design.response, b.design.response.take(order)
    if (differs := own.kinds != other.kinds).any() or not np.allclose(
        own.limits[:, own.kinds != EXACT], other.limits[:, own.kinds != EXACT], rtol=1e-6
    ):
        rows = f" in {name_rows(a.index[differs])}" * bool(differs.any())
        raise InputError(
            f"{both}: they are censored differently{rows}. Give both the same event() or cens()."
        )
    if not np.allclose(a.design.response.weights, b.design.response.weights[order]):
        raise InputError(f"{both}: their rows have different weights. Give both the same weights=.")
    if (_has_mass(a) != _has_mass(b)[order]).any():
        raise InputError(
            f"{both}: of the families {a.family.name} and {b.family.name}, one gives "
            "a response a probability where the other gives it a density. Compare discrete "
            "families with each other, or use the CRPS of bs.cross_validate()."
        )
