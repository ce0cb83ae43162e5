"""The uncertainty that a fit leaves out by taking sparse or gappy curves as known.

Their functional PCA is learned again under the weights of a Bayesian bootstrap (Rubin 1981), and
the mode is found again under each. The posterior's variance plus that of those modes is the
variance of the pooled fits. Each row's scores are uncertain too, which `with_curve_uncertainty`
measures by moving them.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, recorded_warnings
from bayes_sofr.base.runtime import one_blas_thread, random_stream
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.design.applying.evaluation import read_inputs
from bayes_sofr.design.structure import Block, CurveUncertainty, Design
from bayes_sofr.design.values import inputs
from bayes_sofr.engines.classes.row_space import RowSpace
from bayes_sofr.engines.estimate import Estimate, Replica
from bayes_sofr.engines.gaussian.mode import find_mode
from bayes_sofr.engines.priors.class_contrasts import (
    in_contrasts,
    shared_sds,
    to_contrasts,
    to_log_odds,
)
from bayes_sofr.engines.priors.joint_prior import joint_prior
from bayes_sofr.engines.registry import ENGINES, fits_likelihood
from bayes_sofr.errors import InputError
from bayes_sofr.terms.fpca import Decomposition
from bayes_sofr.terms.margins import CurveMargin, Scores
from bayes_sofr.terms.term import Term

# The values of one block's inputs, in the order of its margins.
_BlockInputs: TypeAlias = Sequence[Array | Factor | Curves]

_REPLICAS = 30
_MAX_NEWTON_STEPS = 30
# The scores of so many leading components are moved, or of all that a term uses if it uses more.
_MOVED_COMPONENTS = 40


def with_replicas(design: Design, table: Table, estimate: Estimate) -> Estimate:
    """Return the estimate with refits under bootstrap replicates of its curves' functional PCA.

    It is unchanged if no curve is smoothed or filled in. If most refits fail, it gets a warning
    in their place.
    """
    blocks = [
        block for block in _imputing_blocks(design) if _decomposition(block.term).model is not None
    ]
    if not blocks or len(estimate.draws) < 2 or not fits_likelihood(estimate):
        return estimate
    bootstrap_weights = _bootstrap_weights(blocks[0], design, table)
    values = {block: _input_values(block, design, table) for block in blocks}
    replicas = []
    with one_blas_thread():
        relearned = _relearned_decompositions(blocks, design, table, bootstrap_weights)
        for replicate in range(_REPLICAS):
            terms = {
                block: _with_decomposition(block.term, relearned[block][replicate])
                for block in blocks
            }
            point = _refitted_mode(_with_terms(design, terms, values), estimate)
            if point is not None:
                terms_by_name = {block.name: term for block, term in terms.items()}
                replicas.append(Replica(terms_by_name, point))
    if len(replicas) < _REPLICAS / 2:
        note = Note(
            "resampled-curves-failed",
            "The model could not be fitted again to resampled curves, so its bands ignore the "
            "uncertainty of the filled-in values and may be too narrow.",
            remedy="Use smaller terms, with a lower k.",
        )
        return replace(estimate, notes=(*estimate.notes, note))
    return replace(estimate, replicas=tuple(replicas))


def _refitted_mode(design: Design, estimate: Estimate) -> Array | None:
    """Return a design's mode at the estimate's prior sds, or None if none is found."""
    layout = design.layout
    if not ENGINES[estimate.method].uses_priors:  # its classes have prior sds of their own
        layout = replace(layout, has_symmetric_prior=False)
    space = RowSpace(in_contrasts(replace(design, layout=layout)))
    prior = joint_prior(space.design.layout)
    start = space.reduced(to_contrasts(layout, estimate.point))
    log_sd = shared_sds(layout, estimate.log_sd)
    mode = find_mode(space.design, prior, log_sd, start, 1e-4, _MAX_NEWTON_STEPS)
    if mode is None or not mode.converged:
        return None
    return to_log_odds(layout, space.embedded(mode.coefficients))


def _bootstrap_weights(block: Block, design: Design, table: Table) -> Array:
    """Return Bayesian bootstrap weights with a mean of 1, of shape (replicas, rows).

    Rows get them by the rank of the sum of their curve in `block`, so their order does not matter.
    """
    points, _ = _curve_margin(block.term).curve.prepare_without_filling(
        _curves(block, design, table)
    )
    ranks = np.nansum(points, axis=1).argsort().argsort()
    weights = random_stream(0, "bootstrap").exponential(size=(_REPLICAS, len(design)))
    return (weights / weights.mean(axis=1, keepdims=True))[:, ranks]


def _relearned_decompositions(
    blocks: list[Block], design: Design, table: Table, bootstrap_weights: Array
) -> dict[Block, list[Decomposition]]:
    """Return each block's functional PCA, learned again under each row of bootstrap weights.

    Blocks that share a decomposition share its replicates.
    """
    replicates: dict[Decomposition, list[Decomposition]] = {}
    for block in blocks:
        original = _decomposition(block.term)
        if original not in replicates:
            points, grid = _curve_margin(block.term).curve.prepare_without_filling(
                _curves(block, design, table)
            )
            relearned = original.refit_with_weights(
                points, grid, design.response.weights, bootstrap_weights
            )
            replicates[original] = list(relearned)
    return {block: replicates[_decomposition(block.term)] for block in blocks}


def with_curve_uncertainty(
    design: Design, table: Table, estimate: Estimate, fitted: Design, training: Table
) -> Design:
    """Return `design` with the uncertainty that incomplete or noisy curves add to its predictors.

    `design` holds some rows of `table`. The estimate is that of the design `fitted`, which holds
    rows of `training`.
    """
    if not fits_likelihood(estimate):  # its calibration has allowed for all that the terms miss
        return replace(design, unseen=())
    if len(design) == 0 or len(estimate.draws) < 2:
        return design
    blocks = _imputing_blocks(design)
    if not blocks:
        return design
    with one_blas_thread():
        variances = _score_variances(design, table, estimate.point)
        if not variances.any() and not estimate.replicas:
            return design
        if design is fitted:
            training_variances = variances
        else:
            training_variances = _score_variances(fitted, training, estimate.point)
        # The fitted distribution already includes the training rows' mean variance.
        absorbed = training_variances @ fitted.response.weights / fitted.response.weights.sum()
        replica_predictors = _replica_predictors(design, table, blocks, estimate.replicas)
    return replace(
        design, curve_uncertainty=CurveUncertainty(replica_predictors, variances, absorbed)
    )


def _replica_predictors(
    design: Design, table: Table, blocks: list[Block], replicas: Sequence[Replica]
) -> Array:
    """Return the linear predictors under each replica, of shape (parameters, replicas, rows)."""
    values = {block: _input_values(block, design, table) for block in blocks}
    eta = np.empty((len(design.matrices), len(replicas), len(design)))
    for index, replica in enumerate(replicas):
        terms = {
            block: replica.terms[block.name] for block in blocks if block.name in replica.terms
        }
        eta[:, index] = _with_terms(design, terms, values).predictors(replica.point)
    return eta


def _score_variances(design: Design, table: Table, coefficients: Array) -> Array:
    """Return the variance that uncertain FPC scores add to the predictors, by parameter and row."""
    blocks_by_curve: dict[str, list[Block]] = {}
    for block in _imputing_blocks(design):
        blocks_by_curve.setdefault(_curve_margin(block.term).curve.name, []).append(block)
    variances = np.zeros((len(design.matrices), len(design)))
    for blocks in blocks_by_curve.values():
        is_uncertain = np.isnan(_curves(blocks[0], design, table).values).any(axis=1)
        is_uncertain |= any(_decomposition(block.term).is_smoothed for block in blocks)
        if is_uncertain.any():
            uncertain = design.take(is_uncertain)
            variances[:, is_uncertain] += _curve_variances(uncertain, table, blocks, coefficients)
    return variances


def _curve_variances(
    design: Design, table: Table, blocks: list[Block], coefficients: Array
) -> Array:
    """Return the variance that one curve's scores add to the predictors, by parameter and row.

    The scores are moved by one sd in each direction of their uncertainty in turn, and all the
    `blocks` of that curve move together.
    """
    values = {block: _input_values(block, design, table) for block in blocks}
    margins = [_curve_margin(block.term) for block in blocks]
    used_components = [margin.size for margin in margins if isinstance(margin, Scores)]
    components = max([_MOVED_COMPONENTS, *used_components])
    truncated = {block: _decomposition(block.term).truncate(components) for block in blocks}
    rank = max(decomposition.rank for decomposition in truncated.values())

    def predictors(nudge: Array) -> Array:
        """Return the predictors with the scores moved by `nudge`, in units of their sds."""
        terms = {}
        for block, decomposition in truncated.items():
            moved = replace(decomposition, nudge=nudge[: decomposition.rank])
            terms[block] = _with_decomposition(block.term, moved)
        return _with_terms(design, terms, values).predictors(coefficients)

    changes = np.array([predictors(nudge) for nudge in np.eye(rank)]) - predictors(np.zeros(rank))
    return np.sum(changes**2, axis=0)


def _imputing_blocks(design: Design) -> list[Block]:
    """Return the blocks that use a functional PCA to fill in or to score their curve.

    Those of old files, whose covariance came from smoothed products, are left out, so that such a
    fit stays as it was saved.
    """
    blocks = []
    for block in design.layout.blocks:
        margin = block.term.curve_margin
        if margin is None or not (margin.curve.filler or isinstance(margin, Scores)):
            continue
        decomposition = _decomposition(block.term)
        if decomposition.model or not decomposition.is_smoothed:
            blocks.append(block)
    return blocks


def _curve_margin(term: Term) -> CurveMargin:
    """Return the margin that reads the curve, of a term that is known to have one."""
    margin = term.curve_margin
    assert margin is not None
    return margin


def _decomposition(term: Term) -> Decomposition:
    """Return the functional PCA that fills the term's gaps, or else that which gives its scores."""
    margin = _curve_margin(term)
    if margin.curve.filler is not None:
        return margin.curve.filler
    assert isinstance(margin, Scores)
    return margin.decomposition


def _with_decomposition(term: Term, decomposition: Decomposition) -> Term:
    """Return the term with another functional PCA in place of that which `_decomposition` gives."""
    margin = _curve_margin(term)
    if margin.curve.filler is not None:
        curve = replace(margin.curve, filler=decomposition)
        changed = replace(margin, curve=curve)  # type: ignore[type-var]  # each kind is a dataclass
    else:
        assert isinstance(margin, Scores)
        if decomposition.nudge is None:
            # Relearned components are rotated to match the original ones, which the priors suit.
            decomposition = decomposition.rotate_towards(margin.decomposition, margin.size)
        changed = replace(margin, decomposition=decomposition)
    margins = tuple(changed if other is margin else other for other in term.margins)
    return replace(term, margins=margins)


def _curves(block: Block, design: Design, table: Table) -> Curves:
    """Return the raw curves that the block reads, in the design's rows."""
    return inputs.take(table.curves[_curve_margin(block.term).curve.name], design.rows)


def _input_values(block: Block, design: Design, table: Table) -> _BlockInputs:
    """Return the values of each of the block's inputs, in the design's rows."""
    return [inputs.take(values, design.rows) for values in read_inputs(block, table)]


def _with_terms(
    design: Design, terms: Mapping[Block, Term], values: Mapping[Block, _BlockInputs]
) -> Design:
    """Return the design with some blocks' columns recomputed by other `terms` from their inputs."""
    matrices = list(design.matrices)
    with recorded_warnings():  # the original design has issued them already
        for block, term in terms.items():
            parameter_index = design.family.parameters.index(block.parameter)
            dense = matrices[parameter_index].dense.copy()
            # A moved curve may leave the domain of a step, such as log, and then stays as it was.
            with suppress(InputError):
                dense[:, block.columns] = term.columns(values[block], len(design))
            matrices[parameter_index] = replace(matrices[parameter_index], dense=dense)
    return replace(design, matrices=tuple(matrices))
