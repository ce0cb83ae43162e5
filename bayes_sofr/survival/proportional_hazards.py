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
from bayes_sofr.base.notes import Note, unconverted
from bayes_sofr.design.structure import Block, Design, term_index
from bayes_sofr.errors import listing
from bayes_sofr.families.base import Family
from bayes_sofr.families.cox import Cox
from bayes_sofr.families.response import EXACT

# For all terms together, so that one sound model in a thousand is warned of.
_LEVEL = 1e-3
_LEAST_EVENTS, _EVENTS_IN_A_PERIOD, _MOST_PERIODS = 10, 15, 6


@dataclass(frozen=True, eq=False)
class RiskSets:
    """By row, the `values` of the terms over their standard deviations `sizes`, and the `codes` of
    the distinct `times`. By time, the `events`, and the values' `means` over those at risk."""

    blocks: list[Block]
    values: Array
    sizes: Array
    codes: Array
    risks: Array
    times: Array
    events: Array
    hazards: Array
    means: Array
    residuals: Array
    progress: Array

    def score(self, by_time: Array) -> tuple[Array, Array]:
        """The partial likelihood's score and information, with these weights on the times."""
        exposure = self.risks * np.cumsum(by_time * self.hazards)[self.codes]
        information = (self.values.T * exposure) @ self.values
        return by_time @ self.residuals, information - (
            self.means.T * by_time * self.events
        ) @ self.means

    def tests(self) -> pd.DataFrame:
        """A positive `z` is an effect that grows with time."""
        drift = self.progress - np.average(self.progress, weights=self.events)
        (level, flat), (slope, mixed), (_, steep) = (self.score(drift**power) for power in range(3))
        adjustment = mixed @ np.linalg.pinv(flat, hermitian=True)
        variance = (steep - adjustment @ mixed).diagonal()
        z = (slope - adjustment @ level) / np.sqrt(np.where(variance > 1e-10, variance, np.inf))
        return pd.DataFrame(
            {"z": z, "p_value": 2 * special.ndtr(-np.abs(z))}, term_index(self.blocks)
        )

    def by_period(self, position: int) -> pd.DataFrame:
        """One term's log hazard ratio for a standard deviation, in periods with as many events."""
        count = int(np.clip(self.events.sum() // _EVENTS_IN_A_PERIOD, 2, _MOST_PERIODS))
        periods = ((np.cumsum(self.events) - self.events / 2) * count / self.events.sum()).astype(
            int
        )
        rows = {}
        for period in np.unique(periods[self.events > 0]):
            score, information = self.score(1.0 * (periods == period))
            inverse = np.linalg.pinv(information, hermitian=True)[position]
            mean, reach = (
                self.sizes[position] + inverse @ score,
                1.96 * np.sqrt(abs(inverse[position])),
            )
            middle = np.average(self.times, weights=self.events * (periods == period))
            rows[middle] = {"mean": mean, "lower": mean - reach, "upper": mean + reach}
        return pd.DataFrame.from_dict(rows, orient="index")


def risk_sets(design: Design, point: Array) -> RiskSets | None:
    """None unless it is a Cox model with terms, enough events, and censoring on the right alone."""
    response, weights = design.response, design.response.weights
    if not isinstance(design.family, Cox) or (response.is_censored and not response.is_survival):
        return None
    blocks = [block for block in design.layout.blocks_of("mu") if not block.term.is_group]
    fitted = {block: design.matrix_of(block) @ point[block.coefficients] for block in blocks}
    fitted = {
        block: x - np.average(x, weights=weights) for block, x in fitted.items() if np.ptp(x) > 0
    }
    ended = weights * (response.kinds == EXACT)
    if not fitted or ended.sum() < _LEAST_EVENTS:
        return None
    values, eta = np.column_stack(list(fitted.values())), design.predictors(point)[0]
    sizes = np.sqrt(np.average(values**2, axis=0, weights=weights))
    values, risks = values / sizes, weights * np.exp(np.maximum(eta - eta.max(), -600))
    times, codes = np.unique(response.y, return_inverse=True)

    def at_risk(by_row: Array) -> Array:
        return np.cumsum(np.bincount(codes, by_row)[::-1])[::-1]

    events, total = np.bincount(codes, ended), at_risk(risks)
    means = np.column_stack([at_risk(risks * x) / total for x in values.T])
    residuals = np.column_stack([np.bincount(codes, ended * x) for x in (values - means[codes]).T])
    progress = 1 - np.append(1, np.cumprod(1 - events / at_risk(weights))[:-1])
    by_time = times, events, events / total, means, residuals, progress
    return RiskSets(list(fitted), values, sizes, codes, risks, *by_time)


def proportionality_notes(design: Design, point: Array) -> list[Note]:
    if (found := risk_sets(design, point)) is None:
        return []
    tests = found.tests()
    failed = [
        f"{label} {'grows' if z > 0 else 'fades'} (p = {p:.1g})"
        for (_, label), z, p in tests.itertuples()
        if p * len(tests) < _LEVEL
    ]
    text = (
        f"The hazards are not proportional: with time, the effect of {listing(failed)}. Its hazard "
        "ratio is then an average over the follow-up, and survival curves are off early and late. "
        "Use a shorter follow-up, or the family weibull or lognormal with the term in sigma too."
    )
    return [unconverted(text)] if failed else []


def with_hazard_tables(
    design: Design, point: Array, tables: dict[str, pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    """Add a Cox model's hazard ratios and tests to a summary's tables. Leave others alone."""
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
