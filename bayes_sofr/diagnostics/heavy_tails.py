"""The checks that the response strays further from its fit than the family allows.

Under the right family, the variance of a parameter's score equals its information. With heavier
tails it is larger, and the parameter's posterior variance is too small by that ratio (White 1982).
The ratio says whether the fault matters. Whether it is beyond chance is judged on the quantile
residuals at posterior draws: unlike those at the estimate, they are independent and standard normal
however flexible the model is (Johnson 2007). Those at the estimate must agree, since the draws of a
poor approximation can stray.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sofr import families
from bayes_sofr.base.arrays import Array, evenly_spaced_positions
from bayes_sofr.base.messages import argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.base.runtime import random_stream
from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.errors import listing, name_rows
from bayes_sofr.families.base import Family, scale_parameter
from bayes_sofr.families.response import EXACT, Response
from bayes_sofr.prediction.distribution import normal_scores

_MIN_ROWS = 20
_MAX_ROWS = 5000
_DRAWS = 4
_MIN_VARIANCE_RATIO = 1.5
_MIN_LOG_LIKELIHOOD_RATIO = 6.0
# The degrees of freedom of the t that is set against the normal (Lange, Little and Taylor 1989).
_NU = 4
_EM_STEPS = 15
# With a constant scale, so many rows are left to the report's list of outlying samples, and the
# others must gain this much log density a row.
_ODD_ROWS = 2
_MIN_GAIN_PER_ROW = 0.04
_MIN_QUANTILE_SKEWNESS = 0.25
# With a larger share of the responses at one value, a t's scale may collapse onto that value.
_MAX_TIED_SHARE = 0.15

# For each family, one with heavier tails and the same predictor for mu.
_HEAVIER_TAILED = {
    "normal": "t",
    "logistic": "t",
    "power_exponential": "t",
    "gumbel": "skew_t",
    "skew_normal": "skew_t",
    "sinh_arcsinh": "skew_t",
    "lognormal": "box_cox_t",
    "gamma": "box_cox_t",
    "inverse_gaussian": "box_cox_t",
    "weibull": "box_cox_t",
    "log_logistic": "box_cox_t",
    "box_cox_normal": "box_cox_t",
    "beta": "t",  # of the response's logit
}
# For each family whose mean fixes its spread, one with a parameter for that.
_MORE_DISPERSED = {
    "poisson": "negative_binomial",
    "zero_inflated_poisson": "zero_inflated_negative_binomial",
    "hurdle_poisson": "zero_inflated_negative_binomial",
    "binomial": "beta_binomial",
}


class _Residuals(NamedTuple):
    """Quantile residuals, and the rows' frequency weights.

    `values[0]` are those at the estimate, and each later row is at one draw.
    """

    values: Array
    weights: Array

    @property
    def effective_count(self) -> float:
        """The effective number of rows (Kish's), as weights need not be true copies."""
        total = self.weights.sum()
        return float(min(total, total**2 / np.sum(self.weights**2)))

    def mean(self, values: Array) -> Array:
        """Return the weighted mean of each draw's `values`, as a column."""
        return (values @ self.weights / self.weights.sum())[:, None]

    def worst_first(self) -> Array:
        """Return the rows' positions, from that of the largest residual down."""
        return np.argsort(-np.abs(self.values.mean(axis=0)), kind="stable")

    def take(self, rows: Array) -> "_Residuals":
        """Return the residuals of these rows."""
        return _Residuals(self.values[:, rows], self.weights[rows])


def tail_warnings(
    design: Design, table: Table, estimate: Estimate, has_posterior: bool, mean_is_suspect: bool
) -> list[Note]:
    """Return the warning that the family's tails are too light, or its spread too small, if so.

    A wrong mean has the same signs, so if `mean_is_suspect`, only false effects on the scale are
    warned of. Boosting, which has no posterior, stops short of the mean by design.
    """
    if len(design) < _MIN_ROWS:
        return []
    if len(design) > _MAX_ROWS:
        design = design.take(evenly_spaced_positions(len(design), _MAX_ROWS))
    if design.family.name in _MORE_DISPERSED:
        is_judged = has_posterior and not mean_is_suspect
        return _overdispersion_warnings(design, estimate) if is_judged else []
    if not _may_have_light_tails(design.family):
        return []
    has_effects = has_posterior and bool(_parameters_with_terms(design))
    if mean_is_suspect and not has_effects:
        return []
    return _heavy_tail_warnings(design, table, estimate, has_effects)


def _may_have_light_tails(family: Family) -> bool:
    """Return whether a family has a heavier-tailed one, or is a user's own with a scale."""
    if family.name in families.names():
        return family.name in _HEAVIER_TAILED
    return family.kind == "continuous" and family.has_cdf and scale_parameter(family) is not None


def _parameters_with_terms(design: Design) -> list[str]:
    """Return the parameters, other than the first, that have more than an intercept."""
    blocks = design.layout.blocks
    modelled = {block.parameter for block in blocks if block.label != "Intercept"}
    return [name for name in design.family.parameters[1:] if name in modelled]


def _overdispersion_warnings(design: Design, estimate: Estimate) -> list[Note]:
    """Return a warning if counts vary more than a family without a free spread allows."""
    ratio = _variance_ratio(design, estimate.point, 0)
    if not ratio > _MIN_VARIANCE_RATIO:
        return []
    residuals = _quantile_residuals(design, estimate)
    # The gain in log density a row from a free variance, and then from heavier tails.
    variance = np.maximum(residuals.mean(residuals.values**2)[:, 0], 1)
    gain = (variance - 1 - np.log(variance)) / 2 + np.maximum(_gain_of_t(residuals), 0)
    if not _agreed(gain) * residuals.effective_count > _MIN_LOG_LIKELIHOOD_RATIO:
        return []
    name = design.family.name
    remedy = compose("Use {}.", argument("family", _MORE_DISPERSED[name]))
    if "sigma" in _parameters_with_terms(design):
        remedy += " There the chance of an extra zero is nu, so give nu the formula of sigma."
    warning = Note(
        "overdispersion",
        "The counts have {ratio:.1f} times the variance that the family {family} allows, so "
        "intervals are too narrow, and an effect may look clear that is not there.",
        {"ratio": ratio, "family": name},
        remedy,
    )
    return [warning]


def _heavy_tail_warnings(
    design: Design, table: Table, estimate: Estimate, has_effects: bool
) -> list[Note]:
    """Return a warning if the residuals have tails that are heavy enough to do harm.

    If the scale or the shape `has_effects`, a single far row can make one. Otherwise the intervals
    of the mean's effects still hold, and only a fault in many rows is worth a warning.
    """
    family = design.family
    scale = scale_parameter(family)
    assert scale is not None
    ratio = _variance_ratio(design, estimate.point, family.parameters.index(scale.name))
    if not ratio > _MIN_VARIANCE_RATIO:
        return []
    residuals = _quantile_residuals(design, estimate)
    worst_first = residuals.worst_first()
    judged = residuals if has_effects else residuals.take(worst_first[_ODD_ROWS:])
    gain = _agreed(_gain_of_t(judged))
    needed = _MIN_LOG_LIKELIHOOD_RATIO / judged.effective_count
    if not has_effects:
        needed = max(needed, _MIN_GAIN_PER_ROW)
    if not gain > needed:
        return []
    remedy = _heavier_family_advice(design, residuals)
    if has_effects:
        names = listing(_parameters_with_terms(design))
        harm = f"A few rows can then make an effect on {names} look clear that is not there"
    else:
        harm = "A few rows then pull the fit, and most rows' predictive intervals are too wide"
        if design.is_constant(scale.name):
            remedy += f" If the noise differs between rows, give {scale.name} a formula."
    warning = Note(
        "heavy-tails",
        "The residuals have heavier tails than the family {family} allows, with the largest in "
        "{rows}. {harm}.",
        {
            "family": family.name,
            "rows": name_rows(table.row_names[design.rows[worst_first[:3]]]),
            "harm": harm,
        },
        remedy,
    )
    return [warning]


def _heavier_family_advice(design: Design, residuals: _Residuals) -> str:
    """Return the advice to check the worst rows, and which family to use if they are right."""
    name = design.family.name
    heavier = _HEAVIER_TAILED.get(name)
    if heavier is None:
        return "If those values are right, use a family with heavier tails."
    low, median, high = np.quantile(residuals.values, [0.05, 0.5, 0.95])
    if heavier == "t" and abs(high + low - 2 * median) > _MIN_QUANTILE_SKEWNESS * (high - low):
        heavier = "skew_t"
    advice = compose("If those values are right, use {}", argument("family", heavier))
    if name == "beta":
        advice += f" for logit({design.layout.specification.response})"
    return advice + "." + _tied_responses_advice(design.response)


def _tied_responses_advice(response: Response) -> str:
    """Return what a heavy-tailed family needs if many responses are equal, and otherwise ""."""
    values, codes = np.unique(response.y, return_inverse=True)
    shares = np.bincount(codes, response.weights * (response.kinds == EXACT))
    shares /= response.weights.sum()
    if shares.max() <= _MAX_TIED_SHARE:
        return ""
    return (
        f" Its scale may collapse onto the {shares.max():.0%} of the responses that are exactly "
        f"{values[shares.argmax()]:.4g}, so give each response as the range from which it was "
        'rounded: low | cens(c, high), with "interval" in the column c.'
    )


def _variance_ratio(design: Design, point: Array, parameter_index: int) -> float:
    """Return the sum of a predictor's squared scores over its information, at the estimate."""
    eta = design.predictors(point)
    weights = design.response.weights
    with np.errstate(all="ignore"):  # a row that is impossible under the fit gives no ratio
        _, scores = design.likelihood.score(eta)
        information = design.likelihood.curvature(eta, scores)[parameter_index, parameter_index]
        return float(weights @ scores[parameter_index] ** 2 / abs(weights @ information))


def _quantile_residuals(design: Design, estimate: Estimate) -> _Residuals:
    """Return the quantile residuals at the estimate and a few draws, randomised by its seed."""
    draws = estimate.draws[estimate.thinned_positions(_DRAWS)]
    eta = design.predictors(np.vstack([estimate.point, draws]))
    likelihood = design.likelihood
    parameters = likelihood.parameters(eta)
    with np.errstate(all="ignore"):
        if likelihood.is_normal:  # which spares the commonest fit the import of scipy.stats
            values = (design.response.y - parameters["mu"]) / parameters["sigma"]
        else:
            uniforms = random_stream(estimate.seed, "tails").random(eta.shape[1:])
            values = normal_scores(*likelihood.tails(parameters), uniforms)
    return _Residuals(values, design.response.weights)


def _agreed(gains: Array) -> float:
    """Return the lesser of the gain at the estimate and the median gain at the draws."""
    return float(np.minimum(gains[0], np.median(gains[1:])))


@np.errstate(all="ignore")  # residuals that are all equal, or not finite, gain NaN
def _gain_of_t(residuals: _Residuals) -> Array:
    """Return, for each draw, the mean log density of the best t less that of the best normal.

    The t has `_NU` degrees of freedom, and its location and scale are found by EM.
    """
    values, mean = residuals.values, residuals.mean
    location = mean(values)
    variance = mean((values - location) ** 2)
    of_normal = -(1 + np.log(2 * np.pi * variance)) / 2
    for _ in range(_EM_STEPS):
        precisions = 1 / (_NU + (values - location) ** 2 / variance)
        total = mean(precisions)
        location = mean(precisions * values) / total
        variance = mean(precisions * (values - location) ** 2) / total
    of_t = -(_NU + 1) / 2 * mean(np.log1p((values - location) ** 2 / (_NU * variance)))
    of_t -= np.log(_NU * variance) / 2 + special.betaln(_NU / 2, 0.5)
    return (of_t - of_normal)[:, 0]
