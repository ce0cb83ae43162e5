"""The times at which a user asks for survival, and their values on the scale of the response.

After `log(days) | event(d)` the number 3 could be three days or twenty. A plain number is on the
response's own scale, as predictions are, and gets a warning. A dict names its scale.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.days import DURATIONS_TO_NUMBERS, as_days
from bayes_sofr.data.values import holds_dates
from bayes_sofr.errors import InputError, InputWarning, check_choice
from bayes_sofr.formula.expressions import columns_of, numbers_of
from bayes_sofr.formula.time_scales import (
    is_transformed,
    on_scale_of_response,
    time_scales,
    untransformed_time,
)
from bayes_sofr.prediction.predictor import TrainingRows

Times: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None

# A time that is this many times too long or too short for the follow-up may be in another unit.
_MAX_PLAUSIBLE_RATIO = 5


class AskedTimes(NamedTuple):
    """Times as the user gave them, and on the scale of the response."""

    given: Array
    on_response_scale: Array


def check_is_time(training: TrainingRows) -> None:
    """Raise unless the response can be a time to an event."""
    if not training.is_time:
        raise InputError(
            f"Survival curves are for times, and the family {training.family.name} is "
            "not one for them. Use cox, weibull, lognormal or another positive family."
        )


def read_times(training: TrainingRows, times: Times) -> AskedTimes:
    """Return the times, after checking that survival at them has a meaning."""
    check_is_time(training)
    response = training.response_name
    if not isinstance(times, Mapping):
        given = _as_numbers(times, response, training)
        _warn_of_other_scale(training, given)
        return AskedTimes(given, given)
    if len(times) != 1:
        raise InputError(f"times takes one scale, as in {{{response!r}: [1, 2, 5]}}.")
    ((name, values),) = times.items()
    scales = {_without_spacing(scale): scale for scale in time_scales(response)}
    scale = scales[check_choice("scale", _without_spacing(str(name)), scales, "times")]
    given = _as_numbers(values, scale, training)
    converted = on_scale_of_response(given, scale, response)
    if np.isnan(converted).any() or not _rises_with(scale, training):
        raise InputError(
            f"{response} is undefined at these times, or does not rise with {scale}. Fit {scale} "
            "itself, with a family such as lognormal."
        )
    return AskedTimes(given, converted)


def _without_spacing(expression: str) -> str:
    """Return an expression without spaces and backticks, which a scale's name need not repeat."""
    return "".join(expression.replace("`", "").split())


def _as_numbers(times: ArrayLike | None, scale: str, training: TrainingRows) -> Array:
    """Return times on one scale as a vector of floats, or raise if they cannot be on it."""
    days = as_days(times)
    if days is not None:
        if days.unit != "days" or not _counts_days(scale, training):
            raise InputError(
                f"times must be numbers in the unit of {scale}, counted from the start of "
                "follow-up, and not dates or durations. If that unit is the day, pass "
                f"{DURATIONS_TO_NUMBERS}."
            )
        times = days.values
    try:
        numbers = np.atleast_1d(np.asarray_chkfinite(times, dtype=float))
    except (TypeError, ValueError):
        numbers = np.empty(0)
    is_negative = (numbers < 0).any() and not is_transformed(scale)
    if numbers.ndim != 1 or len(numbers) == 0 or is_negative:
        raise InputError("times must be numbers of at least 0, such as [1, 2, 5].")
    return numbers


def _counts_days(scale: str, training: TrainingRows) -> bool:
    """Return whether a scale is known to be in days, as one column of dates less another is."""
    names = columns_of(scale)
    is_difference = _without_spacing(scale) == _without_spacing("-".join(names))
    are_dates = [holds_dates(training.table.columns[name]) for name in names]
    return is_difference and are_dates == [True, True]


def _observed(scale: str, training: TrainingRows) -> Array:
    """Return the finite times of the fitted rows on one of the response's scales."""
    times = numbers_of(scale, training.table)[training.rows]
    return times[np.isfinite(times)]


def _rises_with(scale: str, training: TrainingRows) -> bool:
    """Return whether the response never falls as the fitted rows' times on this scale rise."""
    times = np.unique(_observed(scale, training))
    return bool((np.diff(on_scale_of_response(times, scale, training.response_name)) >= 0).all())


def _warn_of_other_scale(training: TrainingRows, times: Array) -> None:
    """Warn if plain numbers, which are taken on the response's scale, may be meant on another."""
    response = training.response_name
    scale = _other_scale(training, times)
    if scale is None:
        return
    example = times.max()
    converted = on_scale_of_response(np.array([example]), scale, response)[0]
    remedy = Message(
        f"Name their scale: times={{{scale!r}: [{example:g}]}}, or times={{{response!r}: ...}}.",
        f"For survival at {scale} = {example:g}, give --survival-at={converted:.6g}.",
    )
    finding = "The times are taken as values of the response {response}, and not of {scale}."
    facts = {"response": response, "scale": scale}
    warn(Note("scale-of-times", finding, facts, remedy, InputWarning))


def _other_scale(training: TrainingRows, times: Array) -> str | None:
    """Return the scale, other than the response's, on which these times may be meant, or None.

    A response such as `days/365` is a time in its own right, so only times that are far from its
    values, and among those of `days`, are in doubt.
    """
    response = training.response_name
    if is_transformed(response):
        return untransformed_time(response)
    latest = times.max()
    fitted = training.response.y
    if fitted.min() / _MAX_PLAUSIBLE_RATIO <= latest <= fitted.max() * _MAX_PLAUSIBLE_RATIO:
        return None
    column = time_scales(response)[-1]
    if column == response:
        return None
    observed = _observed(column, training)
    return column if observed.min() <= latest <= observed.max() else None
