"""Fitting a model again to some points of one of its curves, and scoring it on held-out rows."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import Failure, all_warnings_recorded, attempt
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.design.partial_curves import CurveInModel
from bayes_sofr.diagnostics.novelty import curve_states
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.registry import ENGINES, run
from bayes_sofr.ensembles.search import MEMBER_DRAWS
from bayes_sofr.errors import InputError, name_rows
from bayes_sofr.fitting.fit_model import prepare_model
from bayes_sofr.fitting.result import Result
from bayes_sofr.terms.steps.cutting import SnvInPlaceOfMsc
from bayes_sofr.validation.learners import refit_settings
from bayes_sofr.validation.paired_scores import RowScores


class ScoredRefit(NamedTuple):
    """A refit's held-out scores by row, whether it converged, and whether snv() replaced msc()."""

    scores: RowScores
    converged: bool
    replaced_msc: bool


@dataclass(frozen=True, eq=False)
class RangeRefitter:
    """Fits a model to parts of a curve, and holds out single rows or the settings' groups."""

    curve: CurveInModel
    method: str
    settings: Settings

    @classmethod
    def of(cls, result: Result, curve: CurveInModel, groups: Array | None) -> Self:
        """Return the refitter of a fit, by its own engine or by the one that stands in for that."""
        method = result.engine.refit_method
        # An engine that fits no likelihood predicts without its draws.
        draws = MEMBER_DRAWS if result.engine.fits_likelihood else 1
        settings = refit_settings(method, result.seed, {"draws": draws})
        return cls(curve, method, replace(settings, groups=groups))

    def score_all(
        self, masks: Mapping[Hashable, Array], n_jobs: int | None, progress: bool | None
    ) -> dict[Hashable, ScoredRefit | Failure]:
        """Return the `score` for each mask of measured points. A failure stops no other refit."""
        jobs = [(self.score, mask) for mask in masks.values()]
        return dict(zip(masks, run_jobs(attempt, jobs, "Ranges", n_jobs, progress), strict=True))

    def score(self, is_measured: Array) -> ScoredRefit:
        """Return the held-out scores of the model that reads only the curve's measured points."""
        # These warnings concern the effects of a model that the user never sees.
        with all_warnings_recorded():
            result = self._fit(is_measured)
            scores = RowScores.of(result.held_out(self.settings.groups))
        steps = [step for state in curve_states(result.design).values() for step in state.steps]
        replaced_msc = any(isinstance(step, SnvInPlaceOfMsc) for step in steps)
        return ScoredRefit(scores, bool(result.estimate.details.converged), replaced_msc)

    def _fit(self, is_measured: Array) -> Result:
        """Return the model learned again from the measured points, on all the fitted rows."""
        curve = self.curve
        specification = curve.specification_for(is_measured)
        model = prepare_model(specification, curve.table_for(is_measured), curve.rows)
        lost = np.setdiff1d(curve.rows, model.design.rows)
        if len(lost):
            names = name_rows(curve.table.row_names[lost])
            raise InputError(f"The curve's steps cannot process what is left of {names}.")
        # Not `fit_model`: held-out predictions do not use its resampled decompositions.
        estimate = run(ENGINES[self.method], model.design, self.settings)
        return Result(model.table, model.design, model.reading, estimate)
