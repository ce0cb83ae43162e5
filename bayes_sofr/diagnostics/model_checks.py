"""Checks of the model itself, cheap enough to follow every fit.

Each puts a richer term beside a fitted one in the working linear model of `evidence`, with the
other penalised terms held at their estimates. It speaks only if the Bayes factor is large and the
richer term also predicts left-out rows clearly better. Either alone would be fooled by a noise
that varies.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array, evenly
from bayes_sofr.base.notes import Note, recorded_warnings, unconverted
from bayes_sofr.data.table import Table
from bayes_sofr.design.applying.evaluation import read_inputs
from bayes_sofr.design.rewriting import rewritten
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.design.values import inputs
from bayes_sofr.diagnostics.replicates import replicate_groups
from bayes_sofr.engines.gaussian.evidence import Trial, Working, WorkingResponse, target_of
from bayes_sofr.survival.proportional_hazards import proportionality_notes
from bayes_sofr.terms.recipes.gp import Process, rough_columns
from bayes_sofr.terms.recipes.linear import Linear
from bayes_sofr.terms.recipes.recipe import TermSpec
from bayes_sofr.terms.rungs import prior_columns
from bayes_sofr.terms.term import row_kronecker

_LEAST_ROWS, _MOST_ROWS, _MOST_TERMS, _MOST_COEFFICIENTS = 20, 500, 3, 400
_LEAST_LOG_BAYES_FACTOR, _LEAST_STANDARD_ERRORS = 6.0, 2.5
# The least fall in the error that is worth a warning; more is asked before sigma is blamed.
_LEAST_GAIN, _LEAST_GAIN_OVER_SIGMA = 0.1, 0.3


@dataclass(frozen=True, eq=False)
class _Finding:
    """`residuals` are those of the richer model when each row is left out."""

    fault: str
    formula: str
    gain: float | None
    residuals: Array

    def note(self) -> Note:
        better = "fits far better" if self.gain is None else f"has about {self.gain:.0%} less error"
        return unconverted(f"{self.fault} {better}. Try: {self.formula}")


def self_checks(design: Design, table: Table, point: Array) -> list[Note]:
    """Warnings about the fit with the coefficients `point`."""
    return _richer_models(design, table, point) + proportionality_notes(design, point)


def _richer_models(design: Design, table: Table, point: Array) -> list[Note]:
    if not (notes := _checks(design, table, point)):
        return []
    with recorded_warnings():  # the design has given them
        samples = replicate_groups(design, table)
    if samples is None:
        return notes
    # A richer term wins merely by recognising a row's replicates, so one scan of each must do.
    order = np.argsort(design.predictors(point)[0], kind="stable")
    groups = np.unique(samples[order], return_inverse=True)[1]
    by_group, sizes = order[np.argsort(groups, kind="stable")], np.bincount(groups)
    return _checks(design.take(by_group[sizes.cumsum() - sizes + sizes // 2]), table, point)


def _checks(design: Design, table: Table, point: Array) -> list[Note]:
    by_predictor = [_checked_blocks(design, name, point) for name in design.family.parameters]
    if not any(by_predictor):
        return []
    design = design.take(_sample(design, point))
    eta, notes = design.predictors(point), []
    for q, blocks in enumerate(by_predictor if len(design) >= _LEAST_ROWS else []):
        target = target_of(design, eta, q) if blocks else None
        found = [
            x for b in blocks if target for x in _findings(design, table, point, b, target, q == 0)
        ]
        notes += [finding.note() for finding in found]
        if q == 0 and blocks:
            notes += _soaking(design, table, point, blocks[0], bool(found))
    return notes


def _checked_blocks(design: Design, parameter: str, point: Array) -> list[Block]:
    """The strongest smooth terms. A curve that also enters flexibly has nothing left to show."""
    blocks = [
        b for b in design.layout.blocks_of(parameter) if b.term.shape in ("function", "surface")
    ]
    curves = {block: m.curve.name for block in blocks if (m := block.term.curve_margin)}
    flexible = {name for block, name in curves.items() if not block.recipe.is_linear_in_curve}
    blocks = [
        b for b in blocks if curves.get(b) not in flexible and b.term.size <= _MOST_COEFFICIENTS
    ]
    if len(blocks) > _MOST_TERMS:
        blocks.sort(key=lambda b: -np.std(design.matrix_of(b) @ point[b.coefficients]))
    return blocks[:_MOST_TERMS]


def _sample(design: Design, point: Array) -> Array:
    """Distinct rows, spread evenly over the fitted values, whatever the order of the table."""
    fitted, y = design.predictors(point)[0], design.response.y
    order = np.lexsort((y, fitted))
    is_new = (np.diff(fitted[order]) > 1e-10 * np.ptp(fitted)) | (np.diff(y[order]) != 0)
    distinct = order[np.append(True, is_new)]
    return distinct[evenly(len(distinct), _MOST_ROWS)]


def _findings(
    design: Design, table: Table, point: Array, block: Block, target: WorkingResponse, is_mean: bool
) -> list[_Finding]:
    layout, weights = design.layout, np.ones(len(design))
    others = [b for b in layout.blocks_of(block.parameter) if b is not block]
    refitted = [b for b in others if not b.is_penalised]
    if sum(b.term.size for b in refitted) > len(design) / 3:
        refitted = [b for b in refitted if b.label == "Intercept"]
    free = np.hstack([np.empty((len(design), 0)), *map(design.matrix_of, refitted)])
    if not layout.family.definitions[layout.family.parameters.index(block.parameter)].has_intercept:
        free = np.column_stack([free, weights])
    # What the refitted terms hold is taken out too, which keeps the sums of squares small.
    z = target.z - sum(design.matrix_of(b) @ point[b.coefficients] for b in others)
    target = replace(target, z=z, weights=weights)
    alone = Working.of(target, free)
    roughness = np.sqrt(block.term.penalties.weights.sum(axis=0))
    fitted = alone.trial(
        prior_columns(design.matrix_of(block), np.diag(roughness)[roughness > 0], weights)
    )

    spec = layout.spec_of(block)
    values = {
        x: inputs.take(own, design.rows)
        for x, own in zip(block.inputs, read_inputs(block, table), strict=True)
    }
    margins = dict(zip(block.inputs, block.term.margins, strict=True))
    x, margin = spec.inputs[0], margins.pop(spec.inputs[0])
    where, found = f"{block.label} in {block.parameter}", []
    finer = [] if block.term.chosen else list(block.recipe.finer(margin, values[x], weights))
    if finer:
        modifiers = [
            prior_columns(m.columns(values[y]), m.penalty_root(), weights)
            for y, m in margins.items()
        ]
        trials = [alone.trial(row_kronecker([rung.columns, *modifiers], len(z))) for rung in finer]
        best = max(trials, key=lambda trial: trial.evidence)
        if verdict := _verdict(target, free, best.evidence - fitted.evidence, [fitted], [best]):
            fault = f"{where} {block.recipe.too_coarse} for these data: a version with more detail"
            options = {k: v for k, v in spec.options.items() if k not in ("order", "pve")}
            spec, fitted = replace(spec, options=options).with_choice(finer[0].options), best
            found.append(_Finding(fault, rewritten(layout, block.parameter, [spec]), *verdict))
    if spec.modifier == "by" and block.term.curve_margin is not None:
        # Without its own term, the mean of a level is smuggled in through that level's curves.
        by, beside = spec.inputs[1], Working.of(target, free, fitted.columns)
        main = beside.trial(
            prior_columns(margins[by].columns(values[by]), np.empty((0, 0)), weights)
        )
        gain = main.evidence - beside.trial(fitted.columns[:, :0]).evidence
        if verdict := _verdict(target, free, gain, [fitted], [fitted, main]):
            fault = f"{where} is distorted, as {by.name} is no term of its own: a model with it"
            specs = [TermSpec(Linear(), by.name, (by,))]
            return [_Finding(fault, rewritten(layout, block.parameter, specs), *verdict)]
    if is_mean and block.term.curve_margin is not None:
        curve = block.term.curve_margin.curve
        if verdict := _non_linearity(
            target, free, fitted, curve.prepare(values[x])[0], curve.quadrature
        ):
            fault = f"{block.parameter} is not linear in {x.name}: a model with a non-linear term"
            specs = [spec, TermSpec(Process(), f"gp({x.name})", (x,))]
            found.append(_Finding(fault, rewritten(layout, block.parameter, specs), *verdict))
    return found


def _non_linearity(
    target: WorkingResponse, free: Array, fitted: Trial, prepared: Array, quadrature: Array
) -> Any:
    if (columns := rough_columns(prepared, quadrature)) is None:
        return None
    columns, linear = columns / np.sqrt(np.sum(columns**2) / len(columns)), [fitted]
    # A process also has linear detail, so a finding must stand beside every linear function too.
    for is_confirming in (False, True):
        if is_confirming:
            whole = (prepared - prepared.mean(axis=0)) * np.sqrt(quadrature)
            whole /= np.sqrt(np.sum(whole**2) / len(whole))
            linear.append(Working.of(target, free, fitted.columns).trial(whole))
        beside = Working.of(target, free, *(trial.columns for trial in linear))
        process = beside.trial(columns)
        gain = process.evidence - beside.trial(columns[:, :0]).evidence
        if not (verdict := _verdict(target, free, gain, linear, [*linear, process])):
            break
    return verdict


def _verdict(
    target: WorkingResponse,
    free: Array,
    log_bayes_factor: float,
    before: list[Trial],
    after: list[Trial],
) -> Any:
    """The richer model's gain and residuals, if the evidence for it is strong."""
    if not log_bayes_factor > _LEAST_LOG_BAYES_FACTOR:
        return None
    old, new = (
        Working.of(target, free, *(x.columns for x in trials)).left_out_residuals()
        for trials in (before, after)
    )
    gain = _gain(old, new)
    if _rows_agree(old, new) and gain > (_LEAST_GAIN if target.has_free_scale else 0):
        return gain if target.has_free_scale else None, new
    return None


def _gain(old: Array, new: Array) -> float:
    """The fall in the root mean square, or in the mean size if that is larger: one row of high
    leverage can hide from the first what all the others gain."""
    return float(1 - min(np.linalg.norm(new, p) / np.linalg.norm(old, p) for p in (1, 2)))


def _rows_agree(old: Array, new: Array) -> bool:
    falls = np.abs(old) - np.abs(new)
    return bool(falls.mean() > _LEAST_STANDARD_ERRORS * falls.std() / np.sqrt(len(falls)))


def _soaking(
    design: Design, table: Table, point: Array, block: Block, is_suspect: bool
) -> list[Note]:
    """A fit hardly minds its errors where sigma is large, so this gives all rows one weight."""
    first, *others = design.family.definitions
    scale = next((d.name for d in others if d.role == "scale" and d.has_units), None)
    if (
        scale is None
        or first.link != "identity"
        or design.is_constant(scale)
        or design.response.is_censored
    ):
        return []
    eta = design.predictors(point)
    residuals, sigma = design.response.y - eta[0], design.likelihood.parameters(eta)[scale]
    if not np.all(sigma > 0):
        return []
    # Under a right mean, the sign of an error has nothing to do with sigma.
    products = residuals / sigma * (np.log(sigma) - np.log(sigma).mean())
    is_one_sided = abs(products.sum()) > 3 * np.linalg.norm(products)
    if not (is_suspect or is_one_sided):
        return []
    spread, ones = np.std(residuals), np.ones(len(design))
    z = design.response.y - design.offsets[0]
    target = WorkingResponse(
        z, ones / spread**2, ones, design.layout.scales[0], has_free_scale=True
    )
    found = _findings(design, table, point, block, target, is_mean=True)
    if not found:
        return []
    old, new = residuals / spread, found[-1].residuals
    # Such a fit is close on the rows where sigma is small, so the rows need not agree.
    gain, is_clear = _gain(old, new), is_one_sided or _rows_agree(old, new)
    if not is_clear or gain < _LEAST_GAIN_OVER_SIGMA:
        return []
    text = (
        f"{scale} is soaking up a wrong mean: it is large where {first.name} misses, so its "
        f"effects describe the misfit and not the noise. A better mean has about {gain:.0%} less "
        f"error. Mend that first. Try: {found[-1].formula}"
    )
    return [unconverted(text)]
