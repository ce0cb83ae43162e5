"""Survival curves, and what judges a model of censored values without assuming it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.design.structure import Design
from bayes_sofr.effects import questions
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.errors import InputError, InputWarning
from bayes_sofr.families.backends import NUMPY
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import ABOVE, EXACT, Response
from bayes_sofr.prediction.parameter_draws import parameter_chunks


def is_time(design: Design) -> bool:
    """Whether the response can be a time to an event."""
    has_events = design.layout.specification.censoring[:1] == ("event",)
    return has_events or design.family.support in ("positive", "time")


def checked_times(design: Design, times: Any) -> Array:
    if not is_time(design):
        raise InputError(
            f"Survival curves are for times, and the family {design.family.name} is not one for "
            "them. Use cox, weibull, lognormal or another positive family."
        )
    try:
        chosen = np.atleast_1d(np.asarray_chkfinite(times, dtype=float))
    except (TypeError, ValueError):
        chosen = np.empty(0)
    if chosen.ndim != 1 or len(chosen) == 0 or (chosen < 0).any():
        raise InputError("times must be numbers of at least 0, such as [1, 2, 5].")
    if chosen.max() > (end := design.family.follow_up_end):
        warn(
            unconverted(
                f"No one was followed beyond the time {end:g}, so survival after it rests on the guess "
                "that the last hazard goes on. Ask for earlier times.",
                InputWarning,
            )
        )
    return chosen


def by_time(index: pd.Index, times: Array) -> pd.MultiIndex:
    levels = [index.get_level_values(j).repeat(len(times)) for j in range(index.nlevels)]
    names = [name or "row" for name in index.names] if index.nlevels == 1 else index.names
    return pd.MultiIndex.from_arrays([*levels, np.tile(times, len(index))], names=[*names, "time"])


def survival(family: Family, time: float, parameters: dict[str, Array]) -> Array:
    shape = np.broadcast_shapes(*map(np.shape, parameters.values()))
    if time == 0 and family.support in ("positive", "time"):
        return np.ones(shape)
    at = np.full(shape[-1], np.floor(time) if family.kind != "continuous" else time)
    with np.errstate(all="ignore"):  # a draw may lie outside a parameter's domain
        return np.exp(family.log_tail_in(NUMPY, at, ABOVE, **parameters)).reshape(shape)


def survival_table(
    design: Design, estimate: Estimate, times: Array, level: float
) -> dict[str, Array]:
    """The posterior of S(t): each column by time and row."""

    def table(own: Estimate) -> dict[str, Array]:
        columns = {name: np.empty((len(times), len(design))) for name in questions.COLUMNS}
        for rows, _, parameters in parameter_chunks(design.of_true_curves(), own):
            for j, time in enumerate(times):
                found = questions.table_of(survival(design.family, time, parameters), level)
                for name, values in found.items():
                    columns[name][j, rows] = values
        return columns

    columns = questions.with_uncertainty(table, estimate)
    return {name: columns[name] for name in questions.COLUMNS[:-1]}


def kaplan_meier(response: Response) -> pd.DataFrame:
    """By time, `survival` with its 95% interval on the log-log scale, from Greenwood's variance."""
    times, codes = np.unique(response.y, return_inverse=True)
    events = np.bincount(codes, response.weights * (response.kinds == EXACT))
    at_risk = np.cumsum(np.bincount(codes, response.weights)[::-1])[::-1]
    with np.errstate(divide="ignore", invalid="ignore"):  # before the first event, and at 0
        share = np.cumprod(1 - events / at_risk)
        error = np.sqrt(np.cumsum(events / at_risk / (at_risk - events))) / -np.log(share)
        lower, upper = share ** np.exp(np.outer([1, -1], special.ndtri(0.975) * error))
    return pd.DataFrame(
        {"survival": share, "lower": lower, "upper": upper, "at_risk": at_risk}, times
    )
