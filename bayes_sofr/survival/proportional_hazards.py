"""Whether hazards are proportional: the score test of Grambsch and Therneau (1994).

Each term's fitted values are a covariate of the partial likelihood. The test asks whether its
coefficient drifts with time, measured as the share that has had the event by then.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note
from bayes_sofr.design.structure import Block, Design, term_index
from bayes_sofr.errors import listing
from bayes_sofr.families.base import Family
from bayes_sofr.families.cox import Cox
from bayes_sofr.families.response import EXACT

# For all terms together, so that one sound model in a thousand is warned of.
_SIGNIFICANCE_LEVEL = 1e-3
_MIN_EVENTS = 10
_EVENTS_PER_PERIOD = 15
_MAX_PERIODS = 6


@dataclass(frozen=True, eq=False)
class RiskSets:
    """The sums over a Cox model's risk sets, from which proportional hazards are tested.

    Attributes
    ----------
    blocks : list of Block
        The tested terms.
    values : array, shape (rows, terms)
        Each term's fitted values, centred and divided by their standard deviation.
    sizes : array, shape (terms,)
        Those standard deviations: each term's log hazard ratio for one sd.
    time_codes : array of int, shape (rows,)
        The position of each row's time among `times`.
    risks : array, shape (rows,)
        Each row's relative hazard, times its weight.
    times : array, shape (times,)
        The distinct times of events and of censoring, ascending.
    events : array, shape (times,)
        The weighted number of events at each time.
    hazards : array, shape (times,)
        The steps of Breslow's cumulative baseline hazard.
    means : array, shape (times, terms)
        The means of the `values` over those at risk, weighted by their `risks`.
    schoenfeld_residuals : array, shape (times, terms)
        Summed over the events at each time.
    event_shares : array, shape (times,)
        One minus the Kaplan-Meier survival just before each time.
    """

    blocks: list[Block]
    values: Array
    sizes: Array
    time_codes: Array
    risks: Array
    times: Array
    events: Array
    hazards: Array
    means: Array
    schoenfeld_residuals: Array
    event_shares: Array

    def score_and_information(self, time_weights: Array) -> tuple[Array, Array]:
        """Return the partial likelihood's score and information, with a weight for each time."""
        exposure = self.risks * np.cumsum(time_weights * self.hazards)[self.time_codes]
        second_moments = (self.values.T * exposure) @ self.values
        squared_means = (self.means.T * time_weights * self.events) @ self.means
        return time_weights @ self.schoenfeld_residuals, second_moments - squared_means

    def tests(self) -> pd.DataFrame:
        """Return each term's `z` and `p_value` in the score test of a constant hazard ratio.

        The alternative is a coefficient b + c g(t), where g is the centred share that has had the
        event. A positive `z` is an effect that grows with time.
        """
        g = self.event_shares - np.average(self.event_shares, weights=self.events)
        score_b, information_bb = self.score_and_information(np.ones(len(g)))
        score_c, information_cb = self.score_and_information(g)
        _, information_cc = self.score_and_information(g**2)
        adjustment = information_cb @ np.linalg.pinv(information_bb, hermitian=True)
        variance = (information_cc - adjustment @ information_cb).diagonal()
        z = (score_c - adjustment @ score_b) / np.sqrt(np.where(variance > 1e-10, variance, np.inf))
        p_values = 2 * special.ndtr(-np.abs(z))
        return pd.DataFrame({"z": z, "p_value": p_values}, term_index(self.blocks))

    def by_period(self, position: int) -> pd.DataFrame:
        """Return one term's log hazard ratio for 1 sd, in periods with equally many events.

        `position` is the term's among `blocks`. The columns are `mean` and the 95% interval `lower`
        to `upper`, and the index is the mean time of each period's events.
        """
        n_events = self.events.sum()
        n_periods = int(np.clip(n_events // _EVENTS_PER_PERIOD, 2, _MAX_PERIODS))
        events_so_far = np.cumsum(self.events) - self.events / 2
        periods = (events_so_far * n_periods / n_events).astype(int)
        rows = {}
        for period in np.unique(periods[self.events > 0]):
            in_period = periods == period
            score, information = self.score_and_information(in_period.astype(float))
            covariances = np.linalg.pinv(information, hermitian=True)[position]
            mean = self.sizes[position] + covariances @ score  # one Newton step
            half_width = 1.96 * np.sqrt(abs(covariances[position]))
            time = np.average(self.times, weights=self.events * in_period)
            rows[time] = {"mean": mean, "lower": mean - half_width, "upper": mean + half_width}
        return pd.DataFrame.from_dict(rows, orient="index")


def risk_sets(design: Design, point: Array) -> RiskSets | None:
    """Return the risk sets of a Cox model with the coefficients `point`.

    Return None unless it is a Cox model with terms, enough events, and only right-censoring.
    """
    response = design.response
    if not isinstance(design.family, Cox) or (response.is_censored and not response.is_survival):
        return None
    weights = response.weights
    by_term = _centred_term_values(design, point)
    event_weights = weights * (response.kinds == EXACT)
    if not by_term or event_weights.sum() < _MIN_EVENTS:
        return None
    values = np.column_stack(list(by_term.values()))
    sizes = np.sqrt(np.average(values**2, axis=0, weights=weights))
    values = values / sizes
    eta = design.predictors(point)[0]
    risks = weights * np.exp(np.maximum(eta - eta.max(), -600))
    times, codes = np.unique(response.y, return_inverse=True)

    def sum_at_risk(by_row: Array) -> Array:
        """Return, for each time, the sum over the rows that are still at risk."""
        return np.cumsum(np.bincount(codes, by_row)[::-1])[::-1]

    events = np.bincount(codes, event_weights)
    total_risk = sum_at_risk(risks)
    means = np.column_stack([sum_at_risk(risks * x) / total_risk for x in values.T])
    deviations = values - means[codes]
    residuals = np.column_stack([np.bincount(codes, event_weights * x) for x in deviations.T])
    kaplan_meier = np.cumprod(1 - events / sum_at_risk(weights))
    return RiskSets(
        blocks=list(by_term),
        values=values,
        sizes=sizes,
        time_codes=codes,
        risks=risks,
        times=times,
        events=events,
        hazards=events / total_risk,
        means=means,
        schoenfeld_residuals=residuals,
        event_shares=1 - np.append(1, kaplan_meier[:-1]),
    )


def _centred_term_values(design: Design, point: Array) -> dict[Block, Array]:
    """Return the centred fitted values of each term of mu that varies and is not a group term."""
    by_term = {}
    for block in design.layout.blocks_of("mu"):
        if block.term.is_group:
            continue
        values = design.matrix_of(block) @ point[block.coefficients]
        if np.ptp(values) > 0:
            by_term[block] = values - np.average(values, weights=design.response.weights)
    return by_term


def proportionality_notes(design: Design, point: Array) -> list[Note]:
    """Return a warning, in a list, if a Cox model has terms whose effect changes with time."""
    sets = risk_sets(design, point)
    if sets is None:
        return []
    tests = sets.tests()
    changes = [
        f"{label} {'grows' if z > 0 else 'fades'} (p = {p:.1g})"
        for (_, label), z, p in tests.itertuples()
        if p * len(tests) < _SIGNIFICANCE_LEVEL
    ]
    if not changes:
        return []
    warning = Note(
        "non-proportional-hazards",
        "The hazards are not proportional: with time, the effect of {changes}. Its hazard ratio is "
        "then an average over the follow-up, and survival curves are off early and late.",
        {"changes": listing(changes)},
        "Use a shorter follow-up, or the family weibull or lognormal with the term in sigma too.",
    )
    return [warning]


def with_hazard_tables(
    design: Design, point: Array, tables: dict[str, pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    """Return a summary's tables, with hazard ratios and tests added if it is of a Cox model."""
    if not isinstance(design.family, Cox):
        return tables
    title = next(title for title in tables if title.startswith("Coefficients"))
    log_ratios = tables[title].drop(columns=["sd", "p_zero"], errors="ignore")
    ratios = log_ratios.apply(np.exp).rename(columns={"mean": "estimate"})
    tables = {title.replace("Coefficients, on the link scale", "Hazard ratios"): ratios} | tables
    if sets := risk_sets(design, point):
        tables["Proportional hazards, tested"] = sets.tests()
    return tables


def baseline_remarks(family: Family) -> list[Note]:
    """Return the remark that a Cox model's baseline hazard is a guess after the follow-up."""
    if not isinstance(family, Cox):
        return []
    finding = (
        "Follow-up ends at the time {end:g}. A predicted mean, and any quantile beyond that time, "
        "assume that the last hazard goes on."
    )
    remedy = Message(
        "Prefer fit.predict_survival().", "Prefer bayes-sofr predict --survival-at TIME."
    )
    return [Note("end-of-follow-up", finding, {"end": family.follow_up_end}, remedy, category=None)]
