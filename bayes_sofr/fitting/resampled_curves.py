"""What a fit leaves out by taking sparse or gappy curves for known.

Their decomposition is learned again under the weights of a Bayesian bootstrap (Rubin 1981), and the
mode is found again under each. The posterior's variance plus that of those modes is the variance of
the pooled fits. A row's own scores are uncertain too, which `blurred` measures by moving them.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import recorded_warnings, unconverted
from bayes_sofr.base.runtime import one_blas_thread, stream
from bayes_sofr.data.table import Table
from bayes_sofr.design.applying.evaluation import read_inputs
from bayes_sofr.design.structure import Block, Blur, Design
from bayes_sofr.design.values import inputs
from bayes_sofr.engines.estimate import Estimate, Replica
from bayes_sofr.engines.gaussian.mode import find_mode
from bayes_sofr.engines.priors.joint_prior import joint_prior
from bayes_sofr.errors import InputError
from bayes_sofr.terms.fpca import Decomposition
from bayes_sofr.terms.margins import Scores
from bayes_sofr.terms.term import Term

_REPLICAS, _MOST_NUDGES, _MOST_STEPS = 30, 40, 30


def with_replicas(design: Design, table: Table, estimate: Estimate) -> Estimate:
    blocks = [b for b in _guessing(design) if _decomposition(b.term).model is not None]
    if not blocks or len(estimate.draws) < 2:
        return estimate
    # In an order that does not depend on that of the rows.
    first = _margin(blocks[0].term).curve.unfilled(_curves(blocks[0], design, table))[0]
    fingerprints = np.nansum(first, axis=1)
    factors = stream(0, "bootstrap").exponential(size=(_REPLICAS, len(design)))
    factors = (factors / factors.mean(axis=1, keepdims=True))[:, fingerprints.argsort().argsort()]
    values = {block: _inputs(block, design, table) for block in blocks}
    relearned: dict[Decomposition, list[Decomposition]] = {}
    prior, replicas = joint_prior(design.layout), []
    with one_blas_thread():
        for block in blocks:
            if (own := _decomposition(block.term)) not in relearned:
                points, grid = _margin(block.term).curve.unfilled(_curves(block, design, table))
                relearned[own] = list(own.relearned(points, grid, design.response.weights, factors))
        for j in range(_REPLICAS):
            terms = {b: _under(b.term, relearned[_decomposition(b.term)][j]) for b in blocks}
            changed = _with_terms(design, terms, values)
            mode = find_mode(changed, prior, estimate.log_sd, estimate.point, 1e-4, _MOST_STEPS)
            if mode is not None and mode.converged:
                replicas.append(Replica({b.name: x for b, x in terms.items()}, mode.coefficients))
    if len(replicas) < _REPLICAS / 2:
        text = (
            "The model could not be fitted again to resampled curves, so its bands take the filled "
            "curves for known and may be too narrow. Use smaller terms."
        )
        return replace(estimate, notes=(*estimate.notes, unconverted(text)))
    return replace(estimate, replicas=tuple(replicas))


def blurred(
    design: Design, table: Table, estimate: Estimate, fitted: Design, training: Table
) -> Design:
    """The design of some rows of `table`, with the doubt about their curves. The estimate is that
    of the design `fitted` to `training`."""
    if len(design) == 0 or len(estimate.draws) < 2 or not (blocks := _guessing(design)):
        return design
    with one_blas_thread():
        variances = _score_variances(design, table, estimate.point)
        if not variances.any() and not estimate.replicas:
            return design
        usual = (
            variances if design is fitted else _score_variances(fitted, training, estimate.point)
        )
        absorbed = usual @ fitted.response.weights / fitted.response.weights.sum()
        values = {block: _inputs(block, design, table) for block in blocks}
        shifts = np.empty((len(variances), len(estimate.replicas), len(design)))
        for j, replica in enumerate(estimate.replicas):
            terms = {b: replica.terms[b.name] for b in blocks if b.name in replica.terms}
            shifts[:, j] = _with_terms(design, terms, values).predictors(replica.point)
    return replace(design, blur=Blur(shifts, variances, absorbed))


def _score_variances(design: Design, table: Table, point: Array) -> Array:
    """By predictor and row. Each direction of the scores' uncertainty is tried in turn, and the
    terms of one curve move together."""
    variances = np.zeros((len(design.matrices), len(design)))
    by_curve: dict[str, list[Block]] = {}
    for block in _guessing(design):
        by_curve.setdefault(_margin(block.term).curve.name, []).append(block)
    for blocks in by_curve.values():
        is_unknown = np.isnan(_curves(blocks[0], design, table).values).any(axis=1)
        is_unknown |= any(_decomposition(b.term).is_smoothed for b in blocks)
        if not is_unknown.any():
            continue
        part = design.take(is_unknown)
        values = {b: _inputs(b, part, table) for b in blocks}
        count = max(
            _MOST_NUDGES,
            *(_margin(b.term).size * isinstance(_margin(b.term), Scores) for b in blocks),
        )
        leading = {b: _decomposition(b.term).leading(count) for b in blocks}
        rank, eta = max(own.rank for own in leading.values()), []
        for nudge in np.eye(rank + 1, rank):
            terms = {
                b: _under(b.term, replace(x, nudge=nudge[: x.rank])) for b, x in leading.items()
            }
            eta.append(_with_terms(part, terms, values).predictors(point))
        variances[:, is_unknown] += np.sum((eta[:-1] - eta[-1]) ** 2, axis=0)
    return variances


def _guessing(design: Design) -> list[Block]:
    """The blocks that may have to guess a part of their curve. A fit that was saved with smoothed
    products for its covariance stays as it was."""
    blocks = [
        block
        for block in design.layout.blocks
        if (margin := block.term.curve_margin)
        and (margin.curve.filler or isinstance(margin, Scores))
    ]
    return [b for b in blocks if (own := _decomposition(b.term)).model or not own.is_smoothed]


def _margin(term: Term) -> Any:
    return term.curve_margin


def _decomposition(term: Term) -> Decomposition:
    """The one that meets the gaps."""
    return _margin(term).curve.filler or _margin(term).decomposition


def _under(term: Term, other: Decomposition) -> Term:
    margin = _margin(term)
    if margin.curve.filler is not None:
        changed = replace(margin, curve=replace(margin.curve, filler=other))
    elif other.nudge is None:
        changed = replace(
            margin, decomposition=other.turned_towards(margin.decomposition, margin.size)
        )
    else:
        changed = replace(margin, decomposition=other)
    return replace(term, margins=tuple(changed if m is margin else m for m in term.margins))


def _curves(block: Block, design: Design, table: Table) -> Any:
    return inputs.take(table.curves[_margin(block.term).curve.name], design.rows)


def _inputs(block: Block, design: Design, table: Table) -> list[Any]:
    return [inputs.take(values, design.rows) for values in read_inputs(block, table)]


def _with_terms(design: Design, terms: dict[Block, Term], values: dict[Block, list[Any]]) -> Design:
    matrices = list(design.matrices)
    with recorded_warnings():  # the design has given them
        for block, term in terms.items():
            q = design.family.parameters.index(block.parameter)
            matrices[q] = replace(matrices[q], dense=matrices[q].dense.copy())
            # A moved curve may leave the domain of a step, such as log, and then stays as it was.
            with suppress(InputError):
                matrices[q].dense[:, block.columns] = term.columns(values[block], len(design))
    return replace(design, matrices=tuple(matrices))
