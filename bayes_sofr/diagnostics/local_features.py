"""The check for narrow features in a coefficient function, which a smooth prior would spread out.

It is a quick stand-in for fitting `local=True`, in the working linear model of `evidence`. A few
single B-splines are added to that prior's smooth part, one after another, as in sparse Bayesian
learning (Tipping and Faul 2003). Each step's Bayes factor is averaged over the B-spline's place and
size, which charges for the search.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.diagnostics.richer_terms import set_up_check
from bayes_sofr.engines.gaussian.evidence import WorkingModel, WorkingResponse
from bayes_sofr.terms.basis_candidates import is_uneven
from bayes_sofr.terms.kinds import BasisName
from bayes_sofr.terms.local_prior import local_basis
from bayes_sofr.terms.margins import Signal, Spline
from bayes_sofr.terms.recipes.signal import as_local

# Narrow features mislead about where a curve acts long before they help to predict, so this check
# asks for less evidence than the others, and for no fall in the error.
_MIN_LOG_BAYES_FACTOR = 3.0
_SPLINES = 30
_MAX_FEATURES = 4
# A smaller share of the response's sum of squares is lost in the updates of the cross products.
_ROUNDING = 1e-9
# Prior sds of the smooth part and of one feature, as multiples of a large effect.
_SMOOTH_SIZES = np.exp(np.arange(-5.0, 9))
_FEATURE_SIZES = np.exp(np.arange(-3.0, 9))
# The fitted term is also tried at other prior sds, since the rows here may be fewer.
_FITTED_SIZES = np.exp(np.arange(-1.0, 1.5, 0.5))


class _Models(NamedTuple):
    """Several working models, with what each leaves unexplained of some further columns.

    Attributes
    ----------
    products : array of shape (models, columns + 1, columns + 1)
        The cross products of those columns and the response, with the model integrated out.
    log_determinants : array of shape (models,)
        Each model's Occam factor is exp(-log_determinant / 2).
    """

    products: Array
    log_determinants: Array


def narrow_feature_warnings(
    design: Design, table: Table, point: Array, block: Block, target: WorkingResponse
) -> list[Note]:
    """Return a warning if the data ask for `local=True` in a plain signal term."""
    margin = block.term.margins[0]
    if len(block.inputs) > 1 or not isinstance(margin, Signal) or block.term.is_local:
        return []
    grid, cuts = margin.curve.domain, margin.curve.cuts
    if len(grid) < _SPLINES / 2:
        return []
    check = set_up_check(design, table, point, block, target)
    basis: BasisName = "quantile" if is_uneven(grid, cuts) else "pspline"
    k = min(_SPLINES, len(grid))
    spline = Spline.learn(margin.name, grid, basis, k, order=2, cuts=cuts)
    curves = check.values[block.inputs[0]]
    assert isinstance(curves, Curves)
    splines = replace(margin, spline=spline).columns(curves)
    log_bayes_factor = log_bayes_factor_for_features(
        check.model_with(), splines, spline.penalty_root(), check.fitted.columns
    )

    if not log_bayes_factor > _MIN_LOG_BAYES_FACTOR:
        return []
    note = Note(
        "narrow-features",
        "{term} has narrow features, which its smooth prior spreads out. Its band can then miss "
        "them, and mark places that have no effect.",
        {"term": check.where},
        f"To say where the curve acts, try: {check.formula_with(as_local(check.spec))}",
    )
    return [note]


def log_bayes_factor_for_features(
    model: WorkingModel, splines: Array, walk_root: Array, fitted: Array
) -> float:
    """Return the log Bayes factor of a few narrow features, against the best smooth function.

    `splines` are the curves' integrals against B-splines, and `walk_root` is the root of a random
    walk's penalty on those. `fitted` are the columns of the fitted term, with unit coefficients.
    """
    mean_square = splines.T @ splines / len(splines)
    to_splines = local_basis(walk_root, mean_square).to_splines
    smooth = splines @ to_splines[:, : -splines.shape[1]]
    sizes = np.sqrt(mean_square.diagonal())
    features = splines[:, sizes > 0] / sizes[sizes > 0]

    scale = model.target.scale
    with_smooth = _with_term(model, scale * smooth, _SMOOTH_SIZES, scale * features)
    with_fitted = _with_term(model, fitted, _FITTED_SIZES, features[:, :0])
    without_features = max(
        _log_evidence(model, each.products[:, -1, -1], each.log_determinants).max()
        for each in (with_smooth, with_fitted)
    )
    return _best_evidence_with_features(model, with_smooth) - float(without_features)


def _with_term(model: WorkingModel, term: Array, sds: Array, further: Array) -> _Models:
    """Return the model with a further term, whose coefficients have each of the `sds` in turn."""
    size = term.shape[1]
    products = model.cross_products(np.hstack([term, further]))
    eigenvalues, vectors = np.linalg.eigh(products[:size, :size])
    signal_to_noise = sds[:, None] ** 2 * np.maximum(eigenvalues, 0)
    rotated = vectors.T @ products[:size, size:]
    shrinkage = sds[:, None] ** 2 / (1 + signal_to_noise)
    explained = rotated.T @ (shrinkage[:, :, None] * rotated)
    return _Models(products[size:, size:] - explained, np.log1p(signal_to_noise).sum(axis=1))


def _best_evidence_with_features(model: WorkingModel, models: _Models) -> float:
    """Return the largest log evidence that any of the models reaches by adding features."""
    products, log_determinants = models
    each = np.arange(len(products))
    variances = _FEATURE_SIZES[:, None] ** 2
    # A half-Cauchy prior on a feature's size, and an even one on its place.
    log_prior = np.log(special.softmax(-np.log(np.cosh(np.log(_FEATURE_SIZES)))))[:, None]
    log_prior = log_prior - np.log(products.shape[1] - 1)
    search_costs = np.zeros(len(products))
    best = -np.inf
    for count in range(1, _MAX_FEATURES + 1):
        # By model, size and place.
        information = np.maximum(np.diagonal(products, axis1=1, axis2=2)[:, None, :-1], 0)
        shrinkage = variances / (1 + variances * information)
        residuals = products[:, -1:, -1:] - shrinkage * products[:, None, -1, :-1] ** 2
        determinants = log_determinants[:, None, None] + np.log1p(variances * information)
        evidence = _log_evidence(model, residuals, determinants)
        averaged = special.logsumexp(evidence + log_prior, axis=(1, 2))
        # The same features could have been found in any order.
        best = max(best, np.max(averaged - search_costs) + special.gammaln(count + 1))

        likeliest = (evidence + log_prior).reshape(len(each), -1).argmax(axis=1)
        size, place = np.unravel_index(likeliest, evidence.shape[1:])
        search_costs += evidence[each, size, place] - averaged
        log_determinants = determinants[each, size, place]
        column = products[each, :, place]
        removed = shrinkage[each, size, place][:, None] * column
        products = products - removed[:, :, None] * column[:, None]
    return float(best - np.log(_MAX_FEATURES))


def _log_evidence(model: WorkingModel, residuals: Array, log_determinants: Array) -> Array:
    """Return the log marginal likelihood, from penalised residual sums of squares."""
    if not model.target.has_free_scale:
        return -(residuals + log_determinants) / 2
    target = model.target
    rounding = _ROUNDING * (target.weights * target.information) @ target.z**2
    return -(model.residual_df * np.log(np.maximum(residuals, rounding)) + log_determinants) / 2
