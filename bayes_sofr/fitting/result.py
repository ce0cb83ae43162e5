"""A fitted model as plain data. Plots, reports and storage take this, and never a `Fit`."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, remark_texts, warn, warning_texts
from bayes_sofr.base.runtime import one_blas_thread, random_stream
from bayes_sofr.base.types import BandKind
from bayes_sofr.data.table import Table
from bayes_sofr.design.applying.new_data import design_for_new_data
from bayes_sofr.design.learning.builder import TrainingDataNotes
from bayes_sofr.design.resampling.row_groups import duplicate_row_groups
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.diagnostics.novelty import Gauge, largest_shares, learn_gauges
from bayes_sofr.diagnostics.replicates import replicate_groups, replicates_warning
from bayes_sofr.effects.centred_classes import is_centred, with_centred_class
from bayes_sofr.effects.term_effects import EffectPoints, effect_table
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.interface import Engine
from bayes_sofr.engines.pymc.provenance import has_other_likelihood, without_scores
from bayes_sofr.engines.pymc.pymc_model import response_name
from bayes_sofr.engines.registry import ENGINES
from bayes_sofr.families.base import Family
from bayes_sofr.fitting.resampled_curves import with_curve_uncertainty
from bayes_sofr.held_out.group_levels import known_factors
from bayes_sofr.held_out.leaving_out import LAG_WARNING
from bayes_sofr.held_out.loo import Loo, PsisLoo, loo_record, notes_of, psis_loo
from bayes_sofr.held_out.loo_notes import known_groups_remarks
from bayes_sofr.held_out.routes import is_alone, predict_held_out
from bayes_sofr.prediction.distribution import Distribution
from bayes_sofr.prediction.posterior import PosteriorPredictive
from bayes_sofr.prediction.predictor import Prediction, Predictor, Request, TrainingRows
from bayes_sofr.prediction.scores import scores_of
from bayes_sofr.survival.survival_curves import is_time


@dataclass(frozen=True, eq=False)
class Result(Predictor):
    """One fitted model: its data, their design, the record of dropped rows, and the estimate."""

    table: Table
    design: Design
    reading: TrainingDataNotes
    estimate: Estimate

    @property
    def layout(self) -> Layout:
        """The terms and priors, as learned from the training rows."""
        return self.design.layout

    @property
    def family(self) -> Family:
        """The response distribution."""
        return self.design.family

    @property
    def engine(self) -> Engine:
        """The engine that fitted the model, with what this fit can be asked for."""
        engine = ENGINES[self.estimate.method]
        return without_scores(engine) if has_other_likelihood(self.estimate) else engine

    @property
    def index(self) -> pd.Index:
        """The labels of the training rows."""
        return self.training.index

    @property
    def edf(self) -> Array:
        """The effective degrees of freedom of each coefficient."""
        self.engine.require("edf")
        return np.asarray(self.estimate.edf)

    def for_effects_on(self, parameter: str | None) -> "Result":
        """Return the result whose terms give the effects on a parameter that a user has named.

        That is this one, unless the name is "centred_<class>". Such a result cannot predict.
        """
        if parameter is None or not is_centred(self.layout, parameter):
            return self
        layout, estimate = with_centred_class(self.layout, self.estimate, parameter)
        return replace(self, design=replace(self.design, layout=layout), estimate=estimate)

    def effect(
        self,
        block: Block,
        at: EffectPoints = None,
        level: float = 0.95,
        band: BandKind = "pointwise",
    ) -> pd.DataFrame:
        """Return a term's effect with its band, as `Fit.effect` does."""
        return effect_table(block, self.estimate, at, level, band)

    # Predictions

    @cached_property
    def training(self) -> TrainingRows:
        """The rows that the model was fitted to, with their response and family."""
        specification = self.layout.specification
        return TrainingRows(
            self.table,
            self.design.rows,
            self.family,
            self.design.response,
            specification.response,
            specification.lags,
            is_time(self.design),
        )

    def predict(self, request: Request) -> Prediction:
        """Return the predictive distribution of the requested rows, or of the training rows."""
        design, table = self.design_of(request)
        distribution = PosteriorPredictive(design, self.estimate)
        if table is None:
            used = self.training.labels_table()
            return Prediction(distribution, used, np.arange(len(design)), self.training_novelty)
        return Prediction(
            distribution, table, design.rows, lambda: self.novelty(table, design.rows)
        )

    def design_of(self, request: Request) -> tuple[Design, Table | None]:
        """Return the design of the requested rows that are complete, and any new table."""
        if request.data is None:
            design = self.design if request.with_groups else self.design.without_groups()
            return self.with_curve_uncertainty(design, self.table), None
        past = self.table if request.continues else None
        design, table = design_for_new_data(
            self.layout, request.data, past, request.needs_response, request.with_groups
        )
        return self.with_curve_uncertainty(design, table), table

    def with_curve_uncertainty(self, design: Design, table: Table) -> Design:
        """Return the design of a table's rows, with what gaps in their curves leave unknown."""
        return with_curve_uncertainty(design, table, self.estimate, self.design, self.table)

    @property
    def fitted(self) -> PosteriorPredictive:
        """The predictive distribution of the training rows, taking their curves as known."""
        return PosteriorPredictive(self.design, self.estimate)

    def residuals(self, design: Design) -> Array:
        """Return the quantile residuals of a design's rows, randomised by the fit's seed."""
        rng = random_stream(self.seed, "residuals")
        return PosteriorPredictive(design, self.estimate).quantile_residuals(rng)

    # Held-out predictions

    def held_out(self, groups: Array | None, loo: Loo | None = None) -> Distribution:
        """Return each training row's predictive distribution, had its group not been seen.

        With `loo`, rows that are left out alone take their log densities from it, so that
        scores agree with it. Otherwise a row where LOO is unreliable takes that of a quick refit.
        """
        self.engine.require("LOO")
        with one_blas_thread():
            distribution = predict_held_out(self.design, self.estimate, groups)
        if loo is None:
            return distribution
        takes_loo = True if groups is None else is_alone(groups)
        log_densities = np.where(takes_loo, loo.pointwise.to_numpy(), distribution.log_density())
        return replace(distribution, log_densities=log_densities)

    def held_out_scores(self) -> pd.Series:
        """Return the scores of the training rows by LOO, warning if that leaks."""
        with one_blas_thread():
            scores = scores_of(self.held_out(None, self.loo))
        leaks = replicates_warning(self.replicates) + ([LAG_WARNING] if self.training.lags else [])
        warn(*leaks)
        caveats = warning_texts(note for note in notes_of(self.loo) if note not in leaks)
        caveats += remark_texts(known_groups_remarks(known_factors(self.design, None)))
        if caveats:
            scores.attrs["note"] = " ".join(["The log density is that of loo().", *caveats])
        return scores

    def require_held_out(self) -> None:
        """Raise an `InputError` if the engine gives no held-out predictions, as with boosting."""
        self.engine.require("comparison")

    @cached_property
    def psis(self) -> PsisLoo:
        """Each row's leave-one-out density and Pareto k, by importance sampling."""
        self.engine.require("LOO")
        with one_blas_thread():
            return psis_loo(self.design, self.estimate)

    @cached_property
    def loo(self) -> Loo:
        """The result of `Fit.loo` without refits. Its warnings have not been issued."""
        notes = replicates_warning(self.replicates)
        return loo_record(self.design, self.estimate, self.table, self.psis, None, notes)

    # What else a predictor tells of itself

    @property
    def formulas(self) -> tuple[str, ...]:
        """The model's formulas, one for each parameter that has one."""
        return tuple(self.layout.specification.formulas)

    @property
    def notes(self) -> tuple[Note, ...]:
        """The warnings and remarks that the fitting gave."""
        return self.estimate.notes

    @property
    def seed(self) -> int:
        """The seed of the fit's random numbers."""
        return self.estimate.seed

    @cached_property
    def duplicates(self) -> Array | None:
        """A group for each training row, shared by rows that are copies; None if none are."""
        return duplicate_row_groups(self.design)

    @cached_property
    def replicates(self) -> Array | None:
        """A group for each training row, shared by likely scans of one sample; None if none are."""
        with one_blas_thread():
            return replicate_groups(self.design, self.table)

    def response_variable(self, taken: Collection[str]) -> str:
        """Return a name for the response in xarray data that is not among those `taken`."""
        return response_name(self.design, tuple(taken))

    # Novel curves

    @cached_property
    def novelty_gauges(self) -> dict[str, Gauge]:
        """For each curve, the principal components and limits by which novelty is judged."""
        with one_blas_thread():
            return learn_gauges(self.design, self.table)

    def novelty(self, table: Table, rows: Array) -> Array:
        """Return T² and Q over their limits for rows of a new table, with the shape (2, rows)."""
        by_curve = (gauge.shares(table, rows) for gauge in self.novelty_gauges.values())
        return largest_shares(by_curve, len(rows))

    def training_novelty(self) -> Array:
        """Return the cross-validated T² and Q over their limits for the training rows."""
        rows = self.design.rows
        by_curve = (gauge.shares(self.table, rows, True) for gauge in self.novelty_gauges.values())
        return largest_shares(by_curve, len(rows))
