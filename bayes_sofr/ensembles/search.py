"""The models that a search tries, and their fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import (
    Failure,
    all_warnings_recorded,
    attempt,
    failure_reasons,
    merge_texts,
)
from bayes_sofr.base.notes import Note, unconverted, warning_texts
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.data.table import Table
from bayes_sofr.design.rewriting import rewritten
from bayes_sofr.design.specification import Specification
from bayes_sofr.engines.gaussian.laplace import LAPLACE
from bayes_sofr.engines.interface import Sampling
from bayes_sofr.engines.registry import run
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.ensembles.stacking import build_stack, units
from bayes_sofr.families.base import scale_of
from bayes_sofr.fitting.auto_terms import learn_design
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import standard_error
from bayes_sofr.held_out.routes import HeldOut, held_out
from bayes_sofr.prediction.quantiles import average
from bayes_sofr.terms.names import quoted

# For each of the four chains. Predictive quantiles use no more than these.
_MEMBER_DRAWS = 250
_MOST_BESIDE_A_SCALE = 160
# A derivative needs a window of points, and more points than that to be worth taking.
_LEAST_POINTS_FOR_DERIVATIVES = 15


@dataclass(frozen=True, eq=False)
class Search:
    """`specify` turns formulas into a model, and `groups` has a code for each usable row."""

    specify: Callable[[Sequence[str]], Specification]
    response: str
    curves: list[str]
    covariates: list[str]
    table: Table
    groups: Array | None
    seed: int

    def formula(self, left: str, terms: Sequence[str], step: str) -> str:
        """Each of the `terms` for each curve, prepared by the step."""
        curves = [
            _steps(len(self.table.curves[x].grid)).get(step, "{}").format(quoted(x))
            for x in self.curves
        ]
        return f"{left} ~ " + " + ".join(
            [*self.covariates, *(t.format(x) for x in curves for t in terms)]
        )


def _steps(points: int) -> dict[str, str]:
    """The usual corrections of spectra: for scatter, and for a baseline's level and slope."""
    steps = {"raw": "{}", "snv": "snv({})"}
    if points >= _LEAST_POINTS_FOR_DERIVATIVES:
        # A second derivative magnifies noise, so on a fine grid it gets a wider, stiffer window.
        second = (
            "deriv({}, 2" + f", window={points // 60 * 2 + 1}, degree=2" * (points >= 360) + ")"
        )
        for name, curve in (("", "{}"), ("snv and ", "snv({})")):
            steps[f"{name}1st derivative"] = f"deriv({curve}, 1)"
            steps[f"{name}2nd derivative"] = second.format(curve)
    return steps


_LINEAR, _FLEXIBLE = ['signal({}, k="auto")'], ['signal({}, k="auto")', "gp({})"]


def search(task: Search, n_jobs: int | None, progress: bool | None) -> Stack:
    """First the means, and then a varying scale beside the best of them."""
    steps = _steps(max(len(task.table.curves[name].grid) for name in task.curves))
    kinds = {"linear": _LINEAR, "non-linear": _FLEXIBLE}
    means = {f"{kind}, {step}": (terms, step) for kind, terms in kinds.items() for step in steps}
    means["linear and smooth, raw"] = ["signal({}, k=10, order=2)"], "raw"
    models = {name: [task.formula(task.response, *mean)] for name, mean in means.items()}
    outcomes = _fit_all(task, models, "Search", n_jobs, progress)
    failure_reasons("model", list(outcomes.values()))  # raises if all failed
    members, held = _fitted(task, outcomes)
    best, idle, notes = _best(held), [], []
    if definition := scale_of(members[best].family):
        scale = definition.name
        name, spread = (
            f"{best}, varying {scale}",
            task.formula(scale, ["signal({}, k=10)"], means[best][1]),
        )
        outcomes |= _fit_all(
            task, {name: [_smaller_mean(members[best]), spread]}, name, n_jobs, progress
        )
        members, held = _fitted(task, outcomes)
        if name in held and not _earns_its_scale(members[best], held[best], held[name]):
            idle.append(name)
            text = (
                f"A varying {scale} comes last, with no weight: it was not clearly better, or "
                "spoilt the mean."
            )
            notes.append(unconverted(text, None))
    failed = [(repr(name), x.reason) for name, x in outcomes.items() if isinstance(x, Failure)]
    notes += [
        unconverted(text, None) for text in merge_texts("model", failed, "could not be fitted")
    ]
    notes += _doubts(members[best if idle else _best(held)])
    if task.groups is None and members[best].replicates is not None:
        text = (
            "Many rows look like replicate scans. The search predicted each from its replicates, "
            "so it favours flexible models, and its scores are too hopeful. Search again with "
            'groups="COLUMN", naming the samples.'
        )
        notes.append(unconverted(text))
    return build_stack(members, held, units(members[best], task.groups)[1], notes, idle)


def _fitted(task: Search, outcomes: dict[str, Any]) -> tuple[dict[str, Result], dict[str, HeldOut]]:
    fitted = {name: x for name, x in outcomes.items() if not isinstance(x, Failure)}
    # Workers return copies of the table, and a file should hold it once.
    members = {name: replace(result, table=task.table) for name, (result, _) in fitted.items()}
    return members, {name: held for name, (_, held) in fitted.items()}


def _best(held: dict[str, HeldOut]) -> str:
    return max(held, key=lambda name: np.sum(held[name].log_density))


@np.errstate(all="ignore")  # a draw may have no mean
def _earns_its_scale(result: Result, constant: HeldOut, varying: HeldOut) -> bool:
    """A varying scale can raise the log score by giving up on the rows that are hard to predict,
    and on few rows it raises it by chance."""
    y, gains = result.design.response.y, varying.log_density - constant.log_density
    before, after = (
        np.std(y - average(result.family.mean(**x.draws))) for x in (constant, varying)
    )
    is_clear = gains.sum() > 2 * standard_error(gains, np.ones(len(gains)))
    return bool(is_clear and not after > 1.05 * before)


def _doubts(best: Result) -> list[Note]:
    """Those that bear on the data, and on the effects that the user will be shown."""
    if best.estimate.details.converged:
        return [unconverted(text) for text in warning_texts(best.estimate.notes)]
    text = (
        "The best member's Laplace approximation is rough. Its predictions were judged as they "
        "are, but before you read its bands, sample it: ensemble.best.model.fit()."
    )
    return [unconverted(text, None)]


def _smaller_mean(result: Result) -> str:
    """The mean as it was chosen, with no more coefficients than a varying scale can bear: Laplace's
    method then rests on the joint mode, whose scale collapses where a row is fitted exactly."""
    layout, specs = result.layout, []
    blocks = [block for block in layout.blocks if block.term.chosen and block.term.curve_margin]
    spare = min(len(result.design) // 2, _MOST_BESIDE_A_SCALE)
    for done, block in enumerate(sorted(blocks, key=lambda block: block.term.size)):
        k = min(block.term.size, max(spare // (len(blocks) - done), 5))
        spec, spare = layout.spec_of(block).with_choice(block.term.chosen), spare - k
        specs.append(spec.with_choice({"k": min(spec.setting("k"), k)}))
    return rewritten(layout, layout.family.parameters[0], specs)


def _fit_all(
    task: Search,
    models: dict[str, list[str]],
    description: str,
    n_jobs: int | None,
    progress: bool | None,
) -> dict[str, tuple[Result, HeldOut] | Failure]:
    jobs = [(_member, task, formulas) for formulas in models.values()]
    return dict(zip(models, run_jobs(attempt, jobs, description, n_jobs, progress), strict=True))


def _member(task: Search, formulas: list[str]) -> tuple[Result, HeldOut]:
    return fit_member(task.specify(formulas), task.table, None, task.groups, task.seed)


def fit_member(
    spec: Specification, table: Table, rows: Array | None, groups: Array | None, seed: int
) -> tuple[Result, HeldOut]:
    """The fit to those rows, or to all, and its predictions of each from without it."""
    with all_warnings_recorded() as doubts:
        design, reading = learn_design(spec, table, rows)
    estimate = run(LAPLACE, design, Sampling(seed=seed, draws=_MEMBER_DRAWS, progress=False))
    notes = (*estimate.notes, *(unconverted(doubt.text) for doubt in doubts))
    result = Result(table, design, reading, replace(estimate, notes=notes))
    return result, held_out(result, units(result, groups)[0])
