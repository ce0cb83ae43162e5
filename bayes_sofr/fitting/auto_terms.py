"""Choosing every "auto" option in a model by marginal likelihood, one term at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.table import Table
from bayes_sofr.design.checks.fittable import check_fittable
from bayes_sofr.design.learning.builder import Builder, Choices, TrainingDataNotes
from bayes_sofr.design.matrix import Matrix
from bayes_sofr.design.resampling.row_groups import duplicate_row_groups
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.engines.classes.indicator_evidence import IndicatorModel, indicator_response
from bayes_sofr.engines.gaussian import exact, marginal
from bayes_sofr.engines.gaussian.conjugate import is_conjugate
from bayes_sofr.engines.gaussian.evidence import (
    TermEvidence,
    WorkingModel,
    WorkingResponse,
    working_response,
)
from bayes_sofr.engines.gaussian.information import start_coefficients
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior
from bayes_sofr.errors import FitError, InputError, errors_prefixed_by
from bayes_sofr.terms.basis_candidates import (
    BasisCandidate,
    ChosenOptions,
    cost_of_order,
    prior_whitened_columns,
)
from bayes_sofr.terms.recipes.recipe import TermSpec, Training
from bayes_sofr.terms.term import row_kronecker

_MAX_ROUNDS = 3
# In log evidence: a basis that leaves a measurable noise is worth this much.
_INTERPOLATION_PENALTY = 10.0
# Outweighs the evidence for a basis that is too coarse, unless no finer one can be fitted.
_COARSENESS_PENALTY = 100.0
# A larger model is one for boosting, and each of its terms is chosen without the others.
_MAX_JOINT_COEFFICIENTS = 1500


class _PilotFit(NamedTuple):
    """Rough coefficients and log prior sds, around which the likelihood is made quadratic."""

    coefficients: Array
    log_sd: Array


class _SizeLimits(NamedTuple):
    """A term may exceed this number of columns or this edf, but not both."""

    columns: float
    edf: float


class _Working(NamedTuple):
    """How one predictor's candidates are judged.

    `model_of` builds the working model from the other terms' matrix, prior precisions and number of
    unpenalised columns. `log_sd` gives those precisions. `favours_smoothness` says whether a
    penalty of a low order is charged for.
    """

    model_of: Callable[[Matrix, Array, int], WorkingModel]
    log_sd: Array
    limits: _SizeLimits
    favours_smoothness: bool = True


class _Selection(NamedTuple):
    """The best candidate basis of a term, and its result in the working model."""

    candidate: BasisCandidate
    result: TermEvidence


def learn_design(
    spec: Specification, table: Table, rows: Array | None = None
) -> tuple[Design, TrainingDataNotes]:
    """Build the model's design from the training data, choosing every option left to "auto".

    It uses the usable rows of `table`, or those among `rows`. Returns the design, and the record of
    how the data were read.
    """
    builder = Builder(spec, table, rows)
    design = builder.design({})
    for _ in range(_MAX_ROUNDS):
        blocks = design.layout.blocks
        current = {
            (block.parameter, block.label): block.term.chosen
            for block in blocks
            if block.term.chosen
        }
        if not current:
            break
        prior = joint_prior(design.layout)
        if design.layout.has_symmetric_prior or design.layout.is_separable:
            choices = _choose_for_classes(builder.training, design, prior)
            return design if choices == current else builder.design(choices), builder.reading
        # A normal mean does not depend on where its quadratic is taken.
        needs_no_pilot = is_conjugate(design, prior) and all(
            block.term.chosen for block in blocks if block.is_penalised
        )
        pilot = _starting_values(design, prior) if needs_no_pilot else _pilot_fit(design, prior)
        choices = dict(current)
        for parameter_index in range(len(design.matrices)):
            choices |= _choose_near_pilot(builder.training, design, prior, parameter_index, pilot)
        if choices == current:
            break
        design = builder.design(choices)
        if needs_no_pilot:
            break
    return design, builder.reading


def _starting_values(design: Design, prior: JointPrior) -> _PilotFit:
    """Return the coefficients and log prior sds from which a fit would start."""
    log_sd = np.clip(prior.log_scales - 1, prior.lower, prior.upper)
    return _PilotFit(start_coefficients(design), log_sd)


def _pilot_fit(design: Design, prior: JointPrior) -> _PilotFit:
    """Fit the model roughly, or return its starting values if it is too large or the fit fails.

    A failure is not reported here, since the user's own fit will report it.
    """
    fallback = _starting_values(design, prior)
    if design.layout.size > _MAX_JOINT_COEFFICIENTS:
        return fallback
    try:
        check_fittable(design)
        ratio_mode = exact.find_posterior_mode(design, prior)
        mode = None if ratio_mode is None else ratio_mode.mode()
        if mode is None:
            mode = marginal.maximise(design, prior, Settings(progress=False), tolerance=0.1).mode
    except (InputError, FitError):
        return fallback
    return _PilotFit(mode.coefficients, mode.log_sd)


def _choose_near_pilot(
    training: Training, design: Design, prior: JointPrior, parameter_index: int, pilot: _PilotFit
) -> Choices:
    """Return one parameter's best options, with the likelihood made quadratic around the pilot."""
    if not _auto_blocks(design, parameter_index):
        return {}
    prior_mean = prior.location[design.layout.spans[parameter_index]]
    target = working_response(design, design.predictors(pilot.coefficients), parameter_index)
    target = _without_duplicates(design, target)
    target = replace(target, z=target.z - design.matrices[parameter_index].times(prior_mean))
    working = _Working(
        partial(WorkingModel, target), pilot.log_sd, _size_limits(design, prior, target)
    )
    return _choose_options(training, design, prior, parameter_index, working)


def _choose_for_classes(training: Training, design: Design, prior: JointPrior) -> Choices:
    """Return the best options by the evidence of the classes' indicators, which needs no pilot.

    Classes that are alike all get the same.
    """
    target = _without_duplicates(design, indicator_response(design))
    log_sd = _starting_values(design, prior).log_sd
    working = _Working(
        partial(IndicatorModel, target),
        log_sd,
        _SizeLimits(columns=np.inf, edf=np.inf),
        # Smoothness is favoured for its narrow bands, but under separation the prior sets those.
        favours_smoothness=not design.layout.is_separable,
    )
    parameters = design.family.parameters
    if design.layout.has_symmetric_prior:
        of_first = _choose_options(training, design, prior, 0, working)
        return {
            (name, label): of_first[key, label] for name in parameters for key, label in of_first
        }
    choices: dict[tuple[str, str], ChosenOptions] = {}
    for parameter_index in range(len(parameters)):
        choices |= _choose_options(training, design, prior, parameter_index, working)
    return choices


def _auto_blocks(design: Design, parameter_index: int) -> list[Block]:
    """Return the blocks of one distribution parameter that have an option left to "auto"."""
    blocks = design.layout.blocks_of(design.family.parameters[parameter_index])
    return [block for block in blocks if block.term.chosen]


def _choose_options(
    training: Training, design: Design, prior: JointPrior, parameter_index: int, working: _Working
) -> Choices:
    """Return the best options for each "auto" term of one distribution parameter.

    Each term is chosen given the latest choices for the others. The result's keys are (parameter,
    label).
    """
    blocks = _auto_blocks(design, parameter_index)
    span = design.layout.spans[parameter_index]
    matrix = design.matrices[parameter_index]

    # The working model keeps the terms that are not being chosen, or only the linear ones of those.
    is_joint = design.layout.size <= _MAX_JOINT_COEFFICIENTS
    is_kept = is_joint | ~prior.is_penalised[span]
    for block in blocks:
        is_kept[block.columns] = False
    unpenalised_count = int(np.sum(is_kept & ~prior.is_penalised[span]))
    precision = (prior.linear_precision + prior.penalty(working.log_sd))[span]

    selections: dict[Block, _Selection] = {}
    # A second pass lets the earlier terms respond to the later ones.
    visits = [*blocks, *blocks[:-1]] if is_joint else blocks
    for block in visits:
        other_auto_terms = [
            selection.result.columns
            for other, selection in selections.items()
            if is_joint and other is not block
        ]
        added_columns = np.hstack([np.empty((len(design), 0)), *other_auto_terms])
        ones = np.ones(added_columns.shape[1])
        is_used = np.append(ones, is_kept).astype(bool)
        model = working.model_of(
            matrix.with_leading_columns(added_columns).select_columns(is_used),
            np.append(ones, precision)[is_used],
            unpenalised_count,
        )
        with errors_prefixed_by(block.label):
            spec = design.layout.spec_of(block)
            selections[block] = _best_candidate(training, spec, block, model, working)
    return {
        (block.parameter, block.label): selection.candidate.options
        for block, selection in selections.items()
    }


def _size_limits(design: Design, prior: JointPrior, target: WorkingResponse) -> _SizeLimits:
    """Return how large a term may be, so that enough rows are left to estimate the scale.

    Outside the exact normal model the engines start from the joint mode, whose scale collapses when
    too few rows are left for it.
    """
    if is_conjugate(design, prior) or not target.has_free_scale:
        return _SizeLimits(columns=np.inf, edf=np.inf)
    rows = target.weights.sum()
    only_location_varies = all(map(design.is_constant, design.family.parameters[1:]))
    return _SizeLimits(columns=rows * (0.75 if only_location_varies else 0.5), edf=rows / 3)


def _best_candidate(
    training: Training, spec: TermSpec, block: Block, model: WorkingModel, working: _Working
) -> _Selection:
    """Return the term's candidate basis with the most evidence, after a charge for complexity."""
    modifier_columns = []
    for term_input, margin in zip(block.inputs, block.term.margins, strict=True):
        if term_input != spec.inputs[0]:
            columns = margin.columns(training.values[term_input])
            modifier_columns.append(
                prior_whitened_columns(columns, margin.penalty_root(), training.weights)
            )
    best = None
    best_score = -np.inf
    for candidate in spec.recipe.basis_candidates(spec, training):
        columns = row_kronecker([candidate.columns, *modifier_columns], len(candidate.columns))
        result = model.evidence_for_term(columns)
        score = result.evidence - candidate.complexity_cost
        if not working.favours_smoothness:
            score += cost_of_order(candidate.options)
        if result.interpolates:
            # Duplicated rows would drive the noise to zero.
            score = -np.inf if model.target.copies else score - _INTERPOLATION_PENALTY
        if columns.shape[1] > working.limits.columns and result.edf > working.limits.edf:
            score = -np.inf
        if result.edf > candidate.max_edf or result.signal_to_noise > candidate.max_signal_to_noise:
            score -= _COARSENESS_PENALTY
        if best is None or score > best_score:
            best = _Selection(candidate, result)
            best_score = score
    assert best is not None
    return best


def _without_duplicates(design: Design, target: WorkingResponse) -> WorkingResponse:
    """Return the working response with each set of duplicated rows weighted as one row.

    A curve that comes twice with the same response was entered twice, and is no evidence that the
    noise is small. Taken as such, it would favour the terms that can reproduce every row.
    """
    has_curves = any(block.term.curve_margin for block in design.layout.blocks)
    if not target.has_free_scale or not has_curves:
        return target
    twins = duplicate_row_groups(design)
    totals = target.weights if twins is None else np.bincount(twins, target.weights)[twins]
    weights = target.weights / np.maximum(totals, 1)
    return replace(target, weights=weights, copies=float(target.weights.sum() - weights.sum()))
