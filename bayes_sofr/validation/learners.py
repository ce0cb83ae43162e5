"""Fitting a model or an ensemble again on some of its rows, and predicting others."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import Failure, attempt, failure_reasons
from bayes_sofr.base.notes import Note, recorded_warnings, warnings_among
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Table
from bayes_sofr.design.applying.evaluation import evaluate
from bayes_sofr.design.specification import Specification
from bayes_sofr.engines.gaussian.laplace import LAPLACE
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.registry import ENGINES, engine_named, settings_for
from bayes_sofr.ensembles.search import MEMBER_DRAWS
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.ensembles.stacking import build_stack
from bayes_sofr.errors import InputError, check_choice, name_rows
from bayes_sofr.fitting.fit_model import fit_rows
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.leaving_out import choose_scheme
from bayes_sofr.prediction.distribution import Distribution
from bayes_sofr.prediction.posterior import PosteriorPredictive
from bayes_sofr.prediction.predictor import Predictor
from bayes_sofr.prediction.stacked import StackedDistribution


class Learner(ABC):
    """A way to fit a predictor, with its data. Rows are given by their positions among its rows."""

    @abstractmethod
    def fit(self, training: Array, groups: Array | None) -> Predictor:
        """Return the predictor learned from the `training` rows alone, whose groups are given."""

    @abstractmethod
    def predict(self, fitted: Predictor, test: Array) -> Distribution:
        """Return the distribution of the `test` rows under a predictor that `fit` returned."""

    @abstractmethod
    def models(self) -> list["ModelLearner"]:
        """Return the single models that it fits."""

    @abstractmethod
    def on_data(self, source: Source, rows: Array) -> Self:
        """Return the learner whose rows are those at these positions in other data."""

    def warnings(self, fitted: Predictor) -> list[Note]:
        """Return those warnings of a refit that the user should hear."""
        return warnings_among(fitted.notes)


@dataclass(frozen=True, eq=False)
class ModelLearner(Learner):
    """Fits one model by one method. `rows` has the position in the table of each of its rows."""

    specification: Specification
    table: Table
    rows: Array
    method: str
    settings: Settings

    def fit(self, training: Array, groups: Array | None) -> Result:
        """Return the model fitted to the rows at the positions `training`."""
        if groups is None and len(np.unique(training)) < len(training):
            groups = self.rows[training]  # boosting must not choose mstop on a bootstrap's copies
        settings = replace(self.settings, groups=groups)
        engine = ENGINES[self.method]
        return fit_rows(self.specification, self.table, self.rows[training], engine, settings)

    def predict(self, fitted: Predictor, test: Array) -> PosteriorPredictive:
        """Return a fit's predictive distribution of the rows at the positions `test`."""
        assert isinstance(fitted, Result)
        design = evaluate(fitted.layout, self.table, self.rows[test])
        if len(design) < len(test):
            lost = self.table.row_names[np.setdiff1d(self.rows[test], design.rows)]
            raise InputError(f"The fit cannot predict {name_rows(lost)}: a covariate is missing.")
        return PosteriorPredictive(
            fitted.with_curve_uncertainty(design, self.table), fitted.estimate
        )

    def models(self) -> list["ModelLearner"]:
        """Return a list of this learner alone, since it fits one model."""
        return [self]

    def on_data(self, source: Source, rows: Array) -> Self:
        """Return a learner of the same model, for the positions `rows` in other data."""
        return replace(self, table=self.specification.table(source), rows=rows)


@dataclass(frozen=True, eq=False)
class StackLearner(Learner):
    """Fits an ensemble: every member is fitted again, and so are the weights."""

    members: dict[Hashable, Learner]

    def fit(self, training: Array, groups: Array | None) -> Stack:
        """Return the ensemble of the members that could be fitted to the `training` rows."""
        outcomes = {
            name: attempt(_fit_and_hold_out, learner, training, groups)
            for name, learner in self.members.items()
        }
        failure_reasons("member", list(outcomes.values()))  # raises if all failed
        fitted = {name: x for name, x in outcomes.items() if not isinstance(x, Failure)}
        members = {name: member for name, (member, _) in fitted.items()}
        held_out = {name: distribution for name, (_, distribution) in fitted.items()}
        return build_stack(members, held_out, choose_scheme(groups, None), groups)

    def predict(self, fitted: Predictor, test: Array) -> Distribution:
        """Return the weighted mixture of the members' predictions at the positions `test`."""
        assert isinstance(fitted, Stack)
        parts = [self.members[name].predict(fitted.members[name], test) for name in fitted.weights]
        return StackedDistribution(tuple(parts), np.array(list(fitted.weights.values())))

    def models(self) -> list[ModelLearner]:
        """Return the learners of all single models, those of inner ensembles included."""
        return [model for member in self.members.values() for model in member.models()]

    def on_data(self, source: Source, rows: Array) -> Self:
        """Return a learner of the same members, for the positions `rows` in other data."""
        return type(self)({name: x.on_data(source, rows) for name, x in self.members.items()})

    def warnings(self, fitted: Predictor) -> list[Note]:
        """Return none: they concern the scores that gave the weights, which a fold replaces."""
        return []


def _fit_and_hold_out(
    learner: Learner, training: Array, groups: Array | None
) -> tuple[Predictor, Distribution]:
    """Fit a member of an ensemble, and return it with its held-out predictions."""
    with recorded_warnings():  # the whole ensemble has given those of its members
        member = learner.fit(training, groups)
        return member, member.held_out(choose_scheme(groups, member.duplicates).groups)


def refit_settings(
    method: str, seed: int | None, options: Mapping[str, object], for_ensemble: bool = False
) -> Settings:
    """Return the settings of many quiet refits by a method, with the user's `options` for it.

    An ensemble's members get as many draws of an approximation as they do in a search.
    """
    engine = engine_named(method)
    if "resampling" in engine.options:  # a name that the outer folds have taken
        spelt = {"mstop_resampling" if x == "resampling" else x: x for x in engine.options}
        for name in options:
            check_choice("option", name, spelt, f'method="{method}"')
        options = {spelt[name]: value for name, value in options.items()}
    if for_ensemble and engine is LAPLACE:
        options = {"draws": MEMBER_DRAWS, **options}
    return settings_for(engine, seed, dict(options), progress=False, n_jobs=1)


def learner_of(
    predictor: Predictor, method: str, settings: Settings, order: Array | None = None
) -> Learner:
    """Return the learner that fits a predictor's models again, by this method.

    Its rows are the predictor's training rows, or those at the positions `order`.
    """
    if isinstance(predictor, Result):
        rows = predictor.design.rows if order is None else predictor.design.rows[order]
        return ModelLearner(predictor.layout.specification, predictor.table, rows, method, settings)
    if not isinstance(predictor, Stack):
        raise InputError(
            f"A {type(predictor).__name__} cannot be fitted again. Score it on new rows instead."
        )
    ENGINES[method].require("comparison")
    members = {}
    for name, member in competing_members(predictor).items():
        member_order = predictor.row_orders[name]
        member_order = member_order if order is None else member_order[order]
        if isinstance(member, Result) and _keeps_its_engine(member, method):
            options = member.estimate.options
            its_settings = settings_for(
                member.engine, settings.seed, options, progress=False, n_jobs=1
            )
            members[name] = learner_of(member, member.engine.name, its_settings, member_order)
        else:
            members[name] = learner_of(member, method, settings, member_order)
    return StackLearner(members)


def _keeps_its_engine(member: Result, method: str) -> bool:
    """Return whether an ensemble's member is refitted by its own engine, and not by `method`.

    Laplace's method is the default, and stands in for any engine that fits the likelihood. For
    another it would make a different predictor, whose scores say nothing of this one.
    """
    return ENGINES[method] is LAPLACE and not member.engine.fits_likelihood


def methods_of(learner: Learner) -> str:
    """Return the method by which a learner fits its models, or several joined by "and"."""
    return " and ".join(dict.fromkeys(model.method for model in learner.models()))


def competing_members(stack: Stack) -> dict[Hashable, Predictor]:
    """Return the members that may earn weight in a fold.

    Left out are those without weight that let a second parameter vary, which a search excludes.
    """
    return {
        name: member
        for name, member in stack.members.items()
        if name in stack.weights or len(member.formulas) <= 1
    }
