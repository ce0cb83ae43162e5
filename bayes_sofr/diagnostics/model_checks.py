"""Checks for a misspecified model, cheap enough to follow every fit.

`heavy_tails` and `correlated_residuals` have the checks of the residuals. Each check of a term
puts a richer term beside a fitted one in the working linear model of `evidence`, with the other
penalised terms held at their estimates. It warns only if the Bayes factor is large and the richer
term also predicts left-out rows clearly better. Either criterion alone would be fooled by
heteroscedastic noise.
"""

import numpy as np

from bayes_sofr.base.arrays import Array, evenly_spaced_positions
from bayes_sofr.base.notes import Note, recorded_warnings
from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.diagnostics.correlated_residuals import correlation_warnings
from bayes_sofr.diagnostics.heavy_tails import tail_warnings
from bayes_sofr.diagnostics.local_features import narrow_feature_warnings
from bayes_sofr.diagnostics.replicates import replicate_groups
from bayes_sofr.diagnostics.richer_terms import (
    error_reduction,
    find_misspecifications,
    is_consistent_across_rows,
)
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.evidence import WorkingResponse, working_response
from bayes_sofr.survival.proportional_hazards import proportionality_notes

_MIN_ROWS = 20
_MAX_ROWS = 500
_MAX_TERMS = 3
_MAX_COEFFICIENTS = 400
# The fall in the error that a better mean must bring before we say that sigma hides its lack.
_MIN_ERROR_REDUCTION_TO_BLAME_SCALE = 0.3
# Faults that also leave their mark on the residuals, and are to be mended first.
_FAULTS_OF_TERMS = {"coarse-basis", "non-linear", "missing-main-effect", "scale-hides-misfit"}


def misspecification_warnings(design: Design, table: Table, point: Array) -> list[Note]:
    """Return the warnings that the model, fitted with the coefficients `point`, is misspecified."""
    return _richer_model_warnings(design, table, point) + proportionality_notes(design, point)


def residual_warnings(
    design: Design, table: Table, estimate: Estimate, has_posterior: bool, found: list[Note]
) -> list[Note]:
    """Return the warnings about the residuals' tails and correlation, given those `found` so far.

    Correlation harms a posterior's intervals, so it is not looked for in a fit without one.
    """
    codes = {note.code for note in found}
    mean_is_suspect = bool(codes & _FAULTS_OF_TERMS)
    warnings = []
    if "scale-hides-misfit" not in codes:
        warnings += tail_warnings(design, table, estimate, has_posterior, mean_is_suspect)
    if has_posterior:
        warnings += correlation_warnings(design, table, estimate, mean_is_suspect)
    return warnings


def _richer_model_warnings(design: Design, table: Table, point: Array) -> list[Note]:
    """Return a warning for each richer model that is clearly better, allowing for replicates."""
    warnings = _check_terms(design, table, point)
    if not warnings:
        return []
    with recorded_warnings():  # they were issued when the design was built
        samples = replicate_groups(design, table)
    if samples is None:
        return warnings
    # A richer term wins merely by recognising a row's replicates, so one scan of each must do.
    rows = _median_row_of_each_sample(samples, design.predictors(point)[0])
    return _check_terms(design.take(rows), table, point)


def _median_row_of_each_sample(samples: Array, fitted: Array) -> Array:
    """Return, for each code in `samples`, the position of its row with the median fitted value."""
    by_fitted = np.argsort(fitted, kind="stable")
    _, codes = np.unique(samples[by_fitted], return_inverse=True)
    by_sample = by_fitted[np.argsort(codes, kind="stable")]
    sizes = np.bincount(codes)
    starts = sizes.cumsum() - sizes
    return by_sample[starts + sizes // 2]


def _check_terms(design: Design, table: Table, point: Array) -> list[Note]:
    """Try richer versions of each parameter's main smooth terms, and return the warnings."""
    by_predictor = [_blocks_to_check(design, name, point) for name in design.family.parameters]
    if not any(by_predictor):
        return []
    design = design.take(_rows_to_check(design, point))
    if len(design) < _MIN_ROWS:
        return []
    eta = design.predictors(point)
    warnings = []
    for q, blocks in enumerate(by_predictor):
        if not blocks:
            continue
        is_mean = q == 0
        target = working_response(design, eta, q)
        found = []
        for block in blocks:
            of_block = find_misspecifications(design, table, point, block, target, is_mean)
            found += of_block
            # Any other fault could pose as narrow features.
            if all(each.note.code == "coarse-basis" for each in of_block):
                warnings += narrow_feature_warnings(design, table, point, block, target)
        warnings += [misspecification.warning() for misspecification in found]
        if is_mean:
            warnings += _scale_hides_misfit_warnings(design, table, point, blocks[0], bool(found))
    return warnings


def _blocks_to_check(design: Design, parameter: str, point: Array) -> list[Block]:
    """Return the few smooth terms of a parameter whose fitted values vary most.

    Very large terms are left out, and so are those of a curve that already enters non-linearly.
    """
    blocks = design.layout.blocks_of(parameter)
    blocks = [block for block in blocks if block.term.shape in ("function", "surface")]
    curve_names = {}
    for block in blocks:
        if margin := block.term.curve_margin:
            curve_names[block] = margin.curve.name
    non_linear = {
        name for block, name in curve_names.items() if not block.recipe.is_linear_in_curve
    }
    blocks = [
        block
        for block in blocks
        if curve_names.get(block) not in non_linear and block.term.size <= _MAX_COEFFICIENTS
    ]
    if len(blocks) > _MAX_TERMS:
        blocks.sort(key=lambda block: -np.std(design.matrix_of(block) @ point[block.coefficients]))
    return blocks[:_MAX_TERMS]


def _rows_to_check(design: Design, point: Array) -> Array:
    """Return the positions of a limited number of distinct rows, evenly spread by fitted value.

    The choice does not depend on the order of the table.
    """
    fitted = design.predictors(point)[0]
    y = design.response.y
    order = np.lexsort((y, fitted))
    is_new = (np.diff(fitted[order]) > 1e-10 * np.ptp(fitted)) | (np.diff(y[order]) != 0)
    distinct = order[np.append(True, is_new)]
    return distinct[evenly_spaced_positions(len(distinct), _MAX_ROWS)]


def _scale_hides_misfit_warnings(
    design: Design, table: Table, point: Array, block: Block, mean_is_suspect: bool
) -> list[Note]:
    """Return a warning if a varying sigma is large just where a misspecified mean misses.

    A fit hardly minds its errors where sigma is large, so the mean's term `block` is checked again
    with the same weight for every row. That is done if an earlier check found fault with the mean
    (`mean_is_suspect`), or if the errors' sign goes with sigma.
    """
    scale = _varying_scale_parameter(design)
    if scale is None:
        return []
    eta = design.predictors(point)
    residuals = design.response.y - eta[0]
    sigma = design.likelihood.parameters(eta)[scale]
    if not np.all(sigma > 0):
        return []
    # Under a right mean, the sign of an error has nothing to do with sigma.
    products = residuals / sigma * (np.log(sigma) - np.log(sigma).mean())
    sign_follows_sigma = abs(products.sum()) > 3 * np.linalg.norm(products)
    if not (mean_is_suspect or sign_follows_sigma):
        return []

    residual_sd = np.std(residuals)
    ones = np.ones(len(design))
    z = design.response.y - design.offsets[0]
    target = WorkingResponse(
        z, ones / residual_sd**2, ones, design.layout.scales[0], has_free_scale=True
    )
    found = find_misspecifications(design, table, point, block, target, is_mean=True)
    if not found:
        return []
    richest = found[-1]
    before = residuals / residual_sd
    after = richest.improvement.residuals
    reduction = error_reduction(before, after)
    # Such a fit is close on the rows where sigma is small, so not all rows need to improve.
    is_clear = sign_follows_sigma or is_consistent_across_rows(before, after)
    if not is_clear or reduction < _MIN_ERROR_REDUCTION_TO_BLAME_SCALE:
        return []
    warning = Note(
        "scale-hides-misfit",
        "{scale} is soaking up a wrong mean: it is large where {mean} misses, so its effects "
        "describe the misfit and not the noise. A better mean has about {reduction:.0%} less "
        "error.",
        {"scale": scale, "mean": design.family.definitions[0].name, "reduction": reduction},
        f"Mend that first. Try: {richest.formula}",
    )
    return [warning]


def _varying_scale_parameter(design: Design) -> str | None:
    """Return the name of the scale parameter, if it varies by row and residuals can be set by it.

    That needs a mean with the identity link, a scale in the response's units, and no censoring.
    """
    mean, *others = design.family.definitions
    scale = next((x.name for x in others if x.role == "scale" and x.has_units), None)
    if scale is None or mean.link != "identity":
        return None
    if design.is_constant(scale) or design.response.is_censored:
        return None
    return scale
