"""Fitting a model again to some points of one of its curves, and scoring it on held-out rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import all_warnings_recorded
from bayes_sofr.design.partial_curves import CurveInModel
from bayes_sofr.diagnostics.novelty import curve_states
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.registry import ENGINES, run
from bayes_sofr.errors import InputError, name_rows
from bayes_sofr.fitting.fit_model import prepare_model
from bayes_sofr.fitting.result import Result
from bayes_sofr.terms.steps.cutting import SnvInPlaceOfMsc
from bayes_sofr.validation.paired_scores import RowScores


class ScoredRefit(NamedTuple):
    """A refit's held-out scores by row, whether it converged, and whether snv() replaced msc()."""

    scores: RowScores
    converged: bool
    replaced_msc: bool


@dataclass(frozen=True, eq=False)
class RangeRefitter:
    """Fits a model to parts of a curve by one method, and holds out single rows or `groups`."""

    curve: CurveInModel
    method: str
    settings: Settings
    groups: Array | None

    def score(self, is_measured: Array) -> ScoredRefit:
        """Return the held-out scores of the model that reads only the curve's measured points."""
        # These warnings concern the effects of a model that the user never sees.
        with all_warnings_recorded():
            result = self._fit(is_measured)
            scores = RowScores.of(result.held_out(self.groups))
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
        settings = replace(self.settings, groups=self.groups)
        estimate = run(ENGINES[self.method], model.design, settings)
        return Result(model.table, model.design, model.reading, estimate)
