"""Settling every "auto" in a model by marginal likelihood, one term at a time given the others."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.table import Table
from bayes_sofr.design.checks.fittable import check_fittable
from bayes_sofr.design.learning.builder import Builder, Reading
from bayes_sofr.design.resampling.row_groups import twin_groups
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.engines.gaussian import exact, marginal
from bayes_sofr.engines.gaussian.conjugate import is_conjugate
from bayes_sofr.engines.gaussian.evidence import Trial, Working, WorkingResponse, target_of
from bayes_sofr.engines.gaussian.information import start_coefficients
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior
from bayes_sofr.errors import FitError, InputError, naming
from bayes_sofr.terms.recipes.recipe import TermSpec, Training
from bayes_sofr.terms.rungs import prior_columns
from bayes_sofr.terms.term import row_kronecker

_MOST_ROUNDS = 3
_CHARGE_FOR_NO_NOISE = 10.0
# A larger model is one for boosting, and its terms are chosen each on its own.
_MOST_FITTED_JOINTLY = 1500


def learn_design(
    spec: Specification, table: Table, rows: Array | None = None
) -> tuple[Design, Reading]:
    """The design of the usable rows of `table`, or of those among `rows`."""
    builder = Builder(spec, table, rows)
    design = builder.design({})
    for _ in range(_MOST_ROUNDS):
        current = {
            (b.parameter, b.label): b.term.chosen for b in design.layout.blocks if b.term.chosen
        }
        if not current:
            break
        prior, choices = joint_prior(design.layout), dict(current)
        # A normal mean does not depend on where its quadratic is taken.
        is_settled = is_conjugate(design, prior) and all(
            block.term.chosen for block in design.layout.blocks if block.is_penalised
        )
        coefficients, log_sd = _rough_fit(design, prior, is_settled)
        for q in range(len(design.matrices)):
            choices |= _choose(builder, design, prior, q, coefficients, log_sd)
        if choices != current:
            design = builder.design(choices)
        if choices == current or is_settled:
            break
    return design, builder.reading


def _rough_fit(design: Design, prior: JointPrior, skip: bool) -> tuple[Array, Array]:
    """Coefficients and log sds. A model that cannot be fitted says why when it is asked to be."""
    constant = start_coefficients(design), np.clip(prior.log_scales - 1, prior.lower, prior.upper)
    if skip or design.layout.size > _MOST_FITTED_JOINTLY:
        return constant
    try:
        check_fittable(design)
        found = exact.summit(design, prior)
        mode = found and found.mode()
        mode = mode or marginal.maximise(design, prior, Settings(progress=False), 0.1).mode
    except (InputError, FitError):
        return constant
    return mode.coefficients, mode.log_sd


def _choose(
    builder: Builder, design: Design, prior: JointPrior, q: int, coefficients: Array, log_sd: Array
) -> dict[tuple[str, str], dict[str, Any]]:
    """For the terms of predictor q."""
    name, span, matrix = design.family.parameters[q], design.layout.spans[q], design.matrices[q]
    blocks = [block for block in design.layout.blocks_of(name) if block.term.chosen]
    if not blocks:
        return {}
    target = _without_copies(design, target_of(design, design.predictors(coefficients), q))
    target = replace(target, z=target.z - matrix.times(prior.location[span]))
    precision = (prior.linear_precision + prior.penalty(log_sd))[span]
    is_jointly = design.layout.size <= _MOST_FITTED_JOINTLY
    is_other = is_jointly | ~prior.is_penalised[span]
    for block in blocks:
        is_other[block.columns] = False
    free = int(np.sum(is_other & ~prior.is_penalised[span]))
    limits = _limits(design, prior, target)

    chosen: dict[Block, tuple[dict[str, Any], Trial]] = {}
    for block in [*blocks, *blocks[:-1]] if is_jointly else blocks:
        others = [
            trial.columns
            for other, (_, trial) in chosen.items()
            if is_jointly and other is not block
        ]
        columns = np.hstack([np.empty((len(design), 0)), *others])
        ones = np.ones(columns.shape[1])
        kept = np.append(ones, is_other).astype(bool)
        working = Working(
            target, matrix.after(columns).only(kept), np.append(ones, precision)[kept], free
        )
        with naming(block.label):
            chosen[block] = _best_rung(
                builder.training, design.layout.spec_of(block), block, working, limits
            )
    return {(name, block.label): options for block, (options, _) in chosen.items()}


def _limits(design: Design, prior: JointPrior, target: WorkingResponse) -> tuple[float, float]:
    """A term may pass this size or this edf, but not both. Outside the exact normal model the
    engines start from the joint mode, whose scale collapses when too few rows are left for it."""
    if is_conjugate(design, prior) or not target.has_free_scale:
        return np.inf, np.inf
    is_plain = all(map(design.is_constant, design.family.parameters[1:]))
    return target.weights.sum() * (0.75 if is_plain else 0.5), target.weights.sum() / 3


def _best_rung(
    training: Training, spec: TermSpec, block: Block, working: Working, limits: tuple[float, float]
) -> tuple[dict[str, Any], Trial]:
    modifiers = [
        prior_columns(margin.columns(training.values[x]), margin.penalty_root(), training.weights)
        for x, margin in zip(block.inputs, block.term.margins, strict=True)
        if x != spec.inputs[0]
    ]
    best = None
    for rung in spec.recipe.rungs(spec, training):
        columns = row_kronecker([rung.columns, *modifiers], len(rung.columns))
        trial, size = working.trial(columns), columns.shape[1]
        score = trial.evidence - rung.charge
        # A noise that the data can measure is worth some evidence, and copies would drive it to 0.
        score -= _CHARGE_FOR_NO_NOISE * trial.interpolates
        if (trial.interpolates and working.target.copies) or (
            size > limits[0] and trial.edf > limits[1]
        ):
            score = -np.inf
        if best is None or score > best[0]:
            best = score, rung.options, trial
    assert best is not None
    return best[1:]


def _without_copies(design: Design, target: WorkingResponse) -> WorkingResponse:
    """A curve that comes twice with the same response was entered twice, and is no evidence that
    the noise is small. Taken as such, it would favour the terms that can reproduce every row."""
    if not target.has_free_scale or not any(b.term.curve_margin for b in design.layout.blocks):
        return target
    twins = twin_groups(design)
    totals = target.weights if twins is None else np.bincount(twins, target.weights)[twins]
    weights = target.weights / np.maximum(totals, 1)
    return replace(target, weights=weights, copies=float(target.weights.sum() - weights.sum()))
