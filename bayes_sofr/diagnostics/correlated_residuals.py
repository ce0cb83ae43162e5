"""The checks that residuals are correlated within groups or in time.

A residual here is a row's score for a predictor, times its weight, which serves every family and
censoring. It is taken at posterior draws. At the estimate, group effects and flexible terms would
make the residuals of a sound model correlated; at a draw they are not. Standard errors come from
the residuals themselves, so unequal variances and heavy tails raise no false alarm.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, recorded_warnings
from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Design
from bayes_sofr.diagnostics.replicates import replicate_groups
from bayes_sofr.diagnostics.row_structure import (
    SeriesOrder,
    covariate_orders,
    groupings,
    time_orders,
)
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.families.base import scale_parameter

_MIN_ROWS = 20
_DRAWS = 4
_MAX_ROWS_FOR_SEVERAL_DRAWS = 5000
_MIN_STANDARD_ERRORS = 3.5
# An autoregression with this correlation raises the variance of a mean by half.
_MIN_CORRELATION = 0.2
_NEGLIGIBLE_CORRELATION = 0.1
_MAX_THINNING = 50
# Volatility is weakly correlated, but over many rows.
_VOLATILITY_LAGS = range(1, 6)

_MIN_GROUPS = 8
_MAX_P_VALUE = 2e-4
_MIN_DESIGN_EFFECT = 1.5

# Where nothing says that the rows' order means anything.
_MIN_CORRELATION_BY_ROW = 0.5
_STRETCHES = 10
_MAX_TIED_STEPS = 0.4
_MAX_STEPS_ONE_WAY = 0.65
_MAX_ASYMMETRY_OF_STEPS = 0.35

_HARM = "intervals are too narrow, and an effect may look clear that is not there"


def correlation_warnings(
    design: Design, table: Table, estimate: Estimate, mean_is_suspect: bool
) -> list[Note]:
    """Return the warning about the first correlation of the residuals that is found, if any.

    The bare order of the rows is not examined if `mean_is_suspect`, as that may be the cause.
    """
    if len(design) < _MIN_ROWS:
        return []
    scores = _scores_at_draws(design, estimate)
    residuals = scores[0] * design.response.weights
    if not np.isfinite(residuals).all():
        return []
    residuals -= residuals.mean(axis=1, keepdims=True)
    groups = groupings(design, table)
    in_the_mean = _labels_of_the_mean(design)
    for name, codes in groups.items():
        if f"re({name})" in in_the_mean:
            continue
        if correlation := _correlation_within(residuals, codes):
            return _group_warnings(design, table, name, codes, correlation)
    in_time = time_orders(design, table, groups)
    for order in [*in_time, *covariate_orders(design, table, groups)]:
        if correlation := _clear_autocorrelation(residuals, order, [1], _MIN_CORRELATION):
            return [_order_warning(design, table, residuals, order, correlation)]
    if in_time:
        return _volatility_warnings(design, scores, in_time[0])
    return [] if mean_is_suspect else _row_order_warnings(design, residuals)


def _scores_at_draws(design: Design, estimate: Estimate) -> Array:
    """Return the scores at a few of the draws, with the shape (parameters, draws, rows)."""
    draws = estimate.draws[estimate.thinned_positions(_DRAWS)]
    if len(design) > _MAX_ROWS_FOR_SEVERAL_DRAWS:
        draws = draws[:1]
    with np.errstate(all="ignore"):
        scores = [design.likelihood.score(design.predictors(draw))[1] for draw in draws]
    return np.stack(scores, axis=1)


def _labels_of_the_mean(design: Design) -> set[str]:
    """Return the labels of the first parameter's terms."""
    return {block.label for block in design.layout.blocks_of(design.family.parameters[0])}


# Within groups


@np.errstate(divide="ignore", invalid="ignore")  # groups of one row, or residuals of zero
def _correlation_within(residuals: Array, codes: Array) -> float | None:
    """Return the correlation of two residuals of one group, or None unless it is clear and matters.

    The design effect is the sum of the groups' squared totals over that of the squared residuals.
    Were the residuals' signs random, it would have the mean 1 and a known variance, to which a
    scaled chi-squared is matched.
    """
    residuals, codes = residuals[:, codes >= 0], codes[codes >= 0]
    sizes = np.bincount(codes)
    if np.count_nonzero(sizes > 1) < _MIN_GROUPS:
        return None
    squared_totals = np.mean([np.sum(np.bincount(codes, draw) ** 2) for draw in residuals])
    squares = np.mean(residuals**2, axis=0)
    design_effect = squared_totals / squares.sum()
    df = squares.sum() ** 2 / (np.sum(np.bincount(codes, squares) ** 2) - np.sum(squares**2))
    correlation = (design_effect - 1) / (sizes @ sizes / sizes.sum() - 1)
    matters = design_effect > _MIN_DESIGN_EFFECT and correlation > _NEGLIGIBLE_CORRELATION
    if matters and special.chdtrc(df, df * design_effect) < _MAX_P_VALUE:
        return float(min(correlation, 1))
    return None


def _group_warnings(
    design: Design, table: Table, name: str, codes: Array, correlation: float
) -> list[Note]:
    """Return the warning that the groups `name` need a term, or have one response each.

    Replicate scans are left to their own warning.
    """
    remedy = f"Add re({name}) to the formula of {design.family.parameters[0]}."
    earlier, later = SeriesOrder.of(np.arange(len(design)), codes).pairs(1)
    if np.array_equal(design.response.y[earlier], design.response.y[later]):
        with recorded_warnings():  # they were issued when the design was built
            if replicate_groups(design, table) is not None:
                return []
        remedy = f"As each {name} has one response, keep one row of each, or average its rows."
    warning = Note(
        "correlated-in-groups",
        "Rows with the same {name} have residuals with a correlation of {correlation:.2f}, but "
        "count as independent. So {harm}.",
        {"name": name, "correlation": correlation, "harm": _HARM},
        remedy,
    )
    return [warning]


# Along an order


@np.errstate(divide="ignore", invalid="ignore")  # no pairs, or residuals of zero
def _autocorrelation(
    residuals: Array, order: SeriesOrder, lags: Sequence[int]
) -> tuple[float, float]:
    """Return the correlation of residuals that are any of `lags` apart, and its z statistic."""
    earlier, later = (residuals[:, rows] for rows in np.hstack([order.pairs(x) for x in lags]))
    products = np.sum(earlier * later, axis=0)
    correlation = products.sum() / (np.linalg.norm(earlier) * np.linalg.norm(later))
    return float(correlation), float(products.sum() / np.linalg.norm(products))


def _clear_autocorrelation(
    residuals: Array, order: SeriesOrder, lags: Sequence[int], least: float
) -> float | None:
    """Return the correlation at these `lags` if it is above `least` and beyond chance."""
    correlation, z = _autocorrelation(residuals, order, lags)
    return correlation if correlation > least and z > _MIN_STANDARD_ERRORS else None


def _order_warning(
    design: Design, table: Table, residuals: Array, order: SeriesOrder, correlation: float
) -> Note:
    """Return the warning that residuals are correlated along the rows' time or a covariate."""
    where = f"in {order.covariate or 'time'}" + (f" within each {order.by}" if order.by else "")
    remedy = _serial_remedy(design, residuals, order, order.covariate or table.clock)
    if order.covariate:
        terms = _missing_terms(design, order)
        remedy = f"Try adding {terms}. Failing that: {remedy}" if terms else remedy
    return _serial_warning(where, correlation, remedy)


def _serial_warning(where: str, correlation: float, remedy: str) -> Note:
    """Return the warning that rows which are neighbours `where` have correlated residuals."""
    return Note(
        "autocorrelation",
        "Rows that are neighbours {where} have residuals with a correlation of {correlation:.2f}, "
        "but count as independent. So {harm}.",
        {"where": where, "correlation": correlation, "harm": _HARM},
        remedy,
    )


def _missing_terms(design: Design, order: SeriesOrder) -> str:
    """Return those of the covariate's smooth term and the groups' slopes that the mean lacks."""
    terms = [f"s({order.covariate})"]
    if order.by:
        terms.append(f"re({order.by}, by={order.covariate})")
    return " and ".join(term for term in terms if term not in _labels_of_the_mean(design))


def _serial_remedy(design: Design, residuals: Array, order: SeriesOrder, sort_by: str) -> str:
    """Return the advice to model the dependence by lags, or to thin the rows until it is gone."""
    specification, family = design.layout.specification, design.family
    lagged = specification.response
    if family.links[family.parameters[0]] == "log":
        lagged = f"log1p({lagged})" if family.kind == "discrete" else f"log({lagged})"
    by = f", by={order.by}" if order.by else ""
    lags = f"lags({lagged}, 2{by})"
    if specification.has_response_lags:
        lags = "more lags of the response"
    elif family.levels:
        lags = "lags of an indicator of the response"
    remedy = f"Sort the rows by {sort_by}, and add" if sort_by else "Add"
    remedy += f" {lags}, with lags of the covariates"
    # Group effects hide some correlation, which would come back in the thinned rows.
    negligible = 0 if order.by else _NEGLIGIBLE_CORRELATION
    for step in range(2, _MAX_THINNING):
        if _autocorrelation(residuals, order, [step])[0] < negligible:
            return f"{remedy}; or keep only one row in every {step}."
    return f"{remedy}."


def _row_order_warnings(design: Design, residuals: Array) -> list[Note]:
    """Return a warning if neighbours in the table have strongly correlated residuals.

    Slow trends are removed first, as sorting by something like the response would leave one.
    """
    if _may_be_sorted(design.response.y):
        return []
    stretches = np.array_split(residuals, _STRETCHES, axis=1)
    detrended = np.hstack([part - part.mean(axis=1, keepdims=True) for part in stretches])
    order = SeriesOrder.of(np.arange(len(design)))
    if not _clear_autocorrelation(detrended, order, [1], _MIN_CORRELATION_BY_ROW):
        return []
    remedy = (
        "If the rows come in groups, add re() of those; if they are sorted by a covariate, s() of "
        f"that. For a series in time: {_serial_remedy(design, residuals, order, '')}"
    )
    correlation, _ = _autocorrelation(residuals, order, [1])
    return [_serial_warning("in the table", correlation, remedy)]


def _may_be_sorted(y: Array) -> bool:
    """Return whether the responses seem sorted, wholly or in pieces, or repeated in runs.

    Then the steps between rows are mostly zero, or mostly go one way, or the long ones all do.
    """
    steps = np.diff(y)
    moves = steps[steps != 0]
    if len(moves) < (1 - _MAX_TIED_STEPS) * len(steps):
        return True
    if max(np.mean(moves > 0), np.mean(moves < 0)) > _MAX_STEPS_ONE_WAY:
        return True
    cubes = (moves / np.abs(moves).max()) ** 3
    return bool(abs(cubes.sum()) > _MAX_ASYMMETRY_OF_STEPS * np.abs(cubes).sum())


def _volatility_warnings(design: Design, scores: Array, order: SeriesOrder) -> list[Note]:
    """Return a warning if large errors cluster in time, in a model with effects on the scale."""
    family = design.family
    scale = scale_parameter(family)
    if scale is None or family.kind != "continuous" or design.response.is_censored:
        return []
    if all(block.label == "Intercept" for block in design.layout.blocks_of(scale.name)):
        return []
    # The scale's score goes with the size of the standardised error. Ranks tame its long tail.
    ranks = scores[family.parameters.index(scale.name)].argsort(axis=1).argsort(axis=1)
    sizes = ranks - (len(design) - 1) / 2
    correlation = _clear_autocorrelation(sizes, order, _VOLATILITY_LAGS, _NEGLIGIBLE_CORRELATION)
    if correlation is None:
        return []
    by = f", by={order.by}" if order.by else ""
    warning = Note(
        "volatility-clusters",
        "Large errors come in clusters in time: their sizes have a correlation of "
        "{correlation:.2f} over {lags} rows. So an effect on {scale} may look clear that is not "
        "there.",
        {"correlation": correlation, "lags": len(_VOLATILITY_LAGS), "scale": scale.name},
        f"Give {scale.name} a smooth term in time, or more lags of the errors' size: for returns, "
        f"lags(abs({design.layout.specification.response}), 10{by}).",
    )
    return [warning]
