"""Posterior survival curves, and the Kaplan-Meier estimate against which they are checked."""

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.design.structure import Design
from bayes_sofr.effects import questions
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.errors import InputWarning
from bayes_sofr.families.backends import NUMPY
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import ABOVE, EXACT, Response
from bayes_sofr.prediction.distribution import Columns, Distribution
from bayes_sofr.prediction.mixture import Mixture
from bayes_sofr.prediction.parameter_draws import parameter_chunks
from bayes_sofr.prediction.posterior import PosteriorPredictive


def is_time(design: Design) -> bool:
    """Return whether the response can be a time to an event."""
    has_events = design.layout.specification.censoring[:1] == ("event",)
    return has_events or design.family.support in ("positive", "time")


def _warn_beyond_follow_up(distribution: Distribution, times: Array) -> None:
    """Warn if a family must extrapolate its hazard to reach one of the times."""
    end = min(family.follow_up_end for family in distribution.families)
    if times.max() > end:
        warn(
            Note(
                "beyond-follow-up",
                "No one was followed beyond the time {end:g}, so survival after it rests on the "
                "guess that the last hazard goes on.",
                {"end": end},
                "Ask for earlier times.",
                InputWarning,
            )
        )


def survival_columns(distribution: Distribution, times: Array, level: float) -> Columns:
    """Return the posterior `mean, median, sd, lower, upper` of S(t), each by time and row."""
    _warn_beyond_follow_up(distribution, times)
    if isinstance(distribution, PosteriorPredictive):  # whose uncertainty may be a bootstrap's
        return survival_table(distribution.design, distribution.estimate, times, level)
    chunks = [
        _survival_of_mixture(x.parameter_posterior(), times, level) for x in distribution.chunks()
    ]
    return dict(zip(questions.INTERVAL_COLUMNS, np.dstack(chunks), strict=True))


def _survival_of_mixture(mixture: Mixture, times: Array, level: float) -> Array:
    """Summarise the components' pooled draws of S(t), with the shape (5, times, rows).

    The five are the weighted mean, median and sd, and the ends of the central interval.
    """
    components = mixture.components
    counts = np.array([component.n_draws for component in components])
    weights = np.repeat(mixture.weights / counts, counts)
    probabilities = [0.5, (1 - level) / 2, (1 + level) / 2]
    summary = np.full((5, len(times), mixture.n_rows), np.nan)
    for position, time in enumerate(times if mixture.n_rows else ()):
        draws = np.vstack([survival(x.family, time, x.draws) for x in components])
        mean = weights @ draws
        sd = np.sqrt(weights @ (draws - mean) ** 2)
        median, lower, upper = np.quantile(
            draws, probabilities, axis=0, weights=weights, method="inverted_cdf"
        )
        summary[:, position] = mean, median, sd, lower, upper
    return summary


def index_by_row_and_time(index: pd.Index, times: Array) -> pd.MultiIndex:
    """Return an index that has each row of `index` once for every time, in a last level `time`."""
    levels = [index.get_level_values(j).repeat(len(times)) for j in range(index.nlevels)]
    names = [index.names[0] or "row"] if index.nlevels == 1 else index.names
    return pd.MultiIndex.from_arrays([*levels, np.tile(times, len(index))], names=[*names, "time"])


def survival(family: Family, time: float, parameters: dict[str, Array]) -> Array:
    """Return S(time) = P(Y > time), in the shape to which the family's `parameters` broadcast."""
    shape = np.broadcast_shapes(*map(np.shape, parameters.values()))
    if time == -np.inf or (time <= 0 and family.support in ("positive", "time")):
        return np.ones(shape)
    by_row = np.full(shape[-1], time if family.kind == "continuous" else np.floor(time))
    with np.errstate(all="ignore"):  # a draw may lie outside a parameter's domain
        log_survival = np.asarray(family.log_tail_in(NUMPY, by_row, ABOVE, **parameters))
        return np.exp(log_survival).reshape(shape)


def survival_table(design: Design, estimate: Estimate, times: Array, level: float) -> Columns:
    """Return one model's posterior `mean, median, sd, lower, upper` of S(t), by time and row."""

    def summarise(source: Estimate) -> Columns:
        columns = {name: np.empty((len(times), len(design))) for name in questions.COLUMNS}
        for rows, _, parameters in parameter_chunks(design.with_full_score_variance(), source):
            for j, time in enumerate(times):
                draws = survival(design.family, time, parameters)
                for name, values in questions.summarise_draws(draws, level).items():
                    columns[name][j, rows] = values
        return columns

    columns = questions.summarise_with_uncertainty(summarise, estimate)
    return {name: columns[name] for name in questions.INTERVAL_COLUMNS}


def kaplan_meier(response: Response) -> pd.DataFrame:
    """Return the Kaplan-Meier `survival` by time, with `lower`, `upper` and the number `at_risk`.

    The interval is the 95% one on the log-log scale, from Greenwood's variance.
    """
    times, codes = np.unique(response.y, return_inverse=True)
    events = np.bincount(codes, response.weights * (response.kinds == EXACT))
    at_risk = np.cumsum(np.bincount(codes, response.weights)[::-1])[::-1]
    with np.errstate(divide="ignore", invalid="ignore"):  # before the first event, and at 0
        surviving = np.cumprod(1 - events / at_risk)
        greenwood = np.cumsum(events / at_risk / (at_risk - events))
        log_log_se = np.sqrt(greenwood) / -np.log(surviving)
        lower, upper = surviving ** np.exp(np.outer([1, -1], special.ndtri(0.975) * log_log_se))
    columns = {"survival": surviving, "lower": lower, "upper": upper, "at_risk": at_risk}
    return pd.DataFrame(columns, times)
