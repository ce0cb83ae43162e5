"""Learning a model from some rows alone, and scoring it on others."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import all_warnings_recorded
from bayes_sofr.base.notes import Note, unconverted, warning_texts
from bayes_sofr.data.table import Table
from bayes_sofr.design.applying.evaluation import evaluate
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.registry import ENGINES, run
from bayes_sofr.errors import InputError, name_rows
from bayes_sofr.fitting.auto_terms import learn_design
from bayes_sofr.fitting.resampled_curves import blurred, with_replicas
from bayes_sofr.prediction import predictive
from bayes_sofr.prediction.crps import crps
from bayes_sofr.prediction.parameter_draws import parameter_chunks, point_parameters

# The family's arguments on a few rows: their draws, and their values at the point estimate.
Mixture = tuple[dict[str, Array], dict[str, Array]]


@dataclass(frozen=True, eq=False)
class Task:
    """What all folds share. With `keeps_mixtures`, any quantile can be found afterwards.
    `groups` has a code for each row of the table."""

    specification: Specification
    table: Table
    method: str
    settings: Settings
    level: float
    keeps_mixtures: bool = False
    groups: Array | None = None


@dataclass(frozen=True, eq=False)
class Trained:
    design: Design
    estimate: Estimate
    doubts: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class Scored:
    columns: dict[str, Array]
    mixtures: tuple[Mixture, ...]
    doubts: tuple[Note, ...]
    note: str | None


def run_fold(task: Task, training: Array, test: Array) -> Scored:
    """Both are positions in the table."""
    return score(task, train(task, training), test)


def train(task: Task, rows: Array) -> Trained:
    with all_warnings_recorded() as doubts:
        design, _ = learn_design(task.specification, task.table, rows)
    groups = None if task.groups is None else task.groups[design.rows]
    if groups is None and len(np.unique(rows)) < len(rows):
        groups = design.rows  # boosting must not choose mstop on a bootstrap's copies
    estimate = run(ENGINES[task.method], design, replace(task.settings, groups=groups))
    estimate = with_replicas(design, task.table, estimate)
    doubts += map(unconverted, warning_texts(estimate.notes))
    return Trained(design, estimate, tuple(doubts))


def score(task: Task, trained: Trained, rows: Array) -> Scored:
    with all_warnings_recorded() as doubts:
        design = evaluate(trained.design.layout, task.table, rows)
    if len(design) < len(rows):
        lost = task.table.index[np.setdiff1d(rows, design.rows)]
        raise InputError(f"The fit cannot predict {name_rows(lost)}: a covariate is missing.")
    estimate = trained.estimate
    design = blurred(design, task.table, estimate, trained.design, task.table)
    columns = predictive.prediction_columns(design, estimate, task.level) | {
        "log_density": predictive.log_density(design, estimate),
        "deviance": predictive.deviance(design, estimate),
        "crps": crps(design, estimate),
    }
    mixtures = _mixtures(design, estimate) if task.keeps_mixtures else ()
    return Scored(columns, mixtures, (*trained.doubts, *doubts), predictive.new_groups_note(design))


def _mixtures(design: Design, estimate: Estimate) -> tuple[Mixture, ...]:
    # Copies, since a view would keep the predictors of every parameter alive.
    return tuple(
        ({name: x.copy() for name, x in draws.items()}, point_parameters(part, estimate))
        for _, part, draws in parameter_chunks(design, estimate, predictive.MIXTURE_DRAWS)
    )
