"""Predictions set beside the responses, with their scores: by leaving rows out, or on new rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.data.labels import sample_names
from bayes_sofr.design.structure import Design
from bayes_sofr.diagnostics.novelty import novelty_table
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.ensembles.stacking import LEVEL, held_out_columns, units
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import Response
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.routes import held_out
from bayes_sofr.prediction import predictive
from bayes_sofr.prediction.crps import crps
from bayes_sofr.prediction.scores import score_table

_MOST_ROWS_FOR_CRPS = 1000


@dataclass(frozen=True, eq=False)
class Assessment:
    """`rows` has the columns of a prediction at 95%, `log_density` and `observed`. `scheme` ends
    the phrase "judged by", and `novelty` has the same rows."""

    family: Family
    response: Response
    rows: pd.DataFrame
    scores: pd.Series
    scheme: str
    novelty: pd.DataFrame

    @classmethod
    def of(
        cls,
        family: Family,
        response: Response,
        columns: dict[str, Array],
        scheme: str,
        novelty: pd.DataFrame,
    ) -> "Assessment":
        rows = pd.DataFrame(columns | response.columns, novelty.index)
        return cls(family, response, rows, score_table(family, response, columns), scheme, novelty)

    @property
    def residuals(self) -> Array:
        """Roughly standard normal: the distance from the median, by the interval's arm on that
        side. For classes, the normal score of the chance of the observed one, or zero. A censored
        row counts with the value within its bounds that is nearest to the median."""
        rows = self.rows
        if self.family.levels or rows["lower"].isna().all():
            chance = np.exp(rows["log_density"].to_numpy()) if self.family.levels else np.nan
            return np.abs(special.ndtri(np.clip(chance, 1e-300, 1) / 2)) * np.ones(len(rows))
        error = np.clip(rows["median"].to_numpy(), *self.response.limits) - rows["median"]
        arm = np.where(error > 0, rows["upper"] - rows["median"], rows["median"] - rows["lower"])
        if self.family.kind != "continuous":  # an arm may have no length
            arm = arm + 0.5 if self.family.kind == "discrete" else np.fmax(arm, 0.05)
        return (special.ndtri((1 + LEVEL) / 2) * error / arm).to_numpy()


def left_out_columns(
    result: Result, groups: Array | None = None, with_crps: bool = True
) -> dict[str, Array]:
    result.engine.require("LOO")
    with one_blas_thread():
        found = held_out(result, groups)
        return held_out_columns([result.family], np.ones(1), [found], result, whole=with_crps)


def left_out_assessment(result: Result) -> Assessment:
    """Unlike plain LOO, it leaves out a row's duplicates and replicates with it."""
    groups, scheme = units(result, result.replicates)
    if result.replicates is not None:
        scheme = "leaving out each sample, with all the rows that look like its replicates"
    columns = left_out_columns(result, groups, len(result.design) <= _MOST_ROWS_FOR_CRPS)
    novelty = own_novelty(result, result.novelty(None, result.design.rows))
    return Assessment.of(result.family, result.design.response, columns, scheme, novelty)


def stack_assessment(stack: Stack) -> Assessment:
    designs = stack.fitted_designs
    novelty = own_novelty(stack.best, stack.novelty(designs, [None] * len(designs)))
    rows = stack.held_out
    if not rows.index.equals(stack.best.index) and rows.index.is_unique:  # the first member's order
        rows = rows.reindex(stack.best.index)
    return Assessment(
        stack.best.family,
        stack.best.design.response,
        rows.set_axis(novelty.index),
        stack.scores,
        stack.scheme,
        novelty,
    )


def own_novelty(result: Result, shares: Array) -> pd.DataFrame:
    return novelty_table(shares, sample_names(result.table)[result.design.rows])


def predicted_columns(design: Design, estimate: Estimate) -> dict[str, Array]:
    columns = predictive.prediction_columns(design, estimate, LEVEL)
    columns["log_density"] = predictive.log_density(design, estimate)
    return columns if design.family.levels else columns | {"crps": crps(design, estimate)}
