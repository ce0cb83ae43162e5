"""Predictions set beside the observed responses, with their scores, as reports show them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, argument
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.data.labels import sample_names
from bayes_sofr.diagnostics.novelty import novelty_table, warn_of_novel_curves
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import InputError, name_rows
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import Response
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.leaving_out import choose_scheme
from bayes_sofr.held_out.loo import Loo
from bayes_sofr.prediction.distribution import Columns
from bayes_sofr.prediction.predictor import Prediction, Predictor, Request
from bayes_sofr.prediction.scores import SCORED_LEVEL, score_table, scored_columns
from bayes_sofr.validation.fitted_rows import find_fitted_rows

MAX_ROWS_FOR_CRPS = 1000


@dataclass(frozen=True, eq=False)
class Assessment:
    """How well some rows were predicted.

    Attributes
    ----------
    family : Family
        Says what kind of response it is.
    response : Response
        What was observed.
    rows : DataFrame
        The columns of a prediction at 95%, then `log_density` and `observed`.
    scores : Series
        The scores over those rows.
    scheme : str
        Completes the phrase "judged by".
    novelty : DataFrame
        The `t2, q, is_novel` of the same rows.
    is_held_out : bool
        False for test data that include training rows.
    """

    family: Family
    response: Response
    rows: pd.DataFrame
    scores: pd.Series
    scheme: str
    novelty: pd.DataFrame
    is_held_out: bool = True

    @classmethod
    def of(
        cls,
        family: Family,
        response: Response,
        columns: Columns,
        scheme: str,
        novelty: pd.DataFrame,
    ) -> Self:
        """Return the assessment of rows with these `scored_columns`, labelled as in `novelty`."""
        rows = pd.DataFrame(columns | response.columns, novelty.index)
        return cls(family, response, rows, score_table(family, response, columns), scheme, novelty)

    @property
    def kind(self) -> str:
        """The word for these rows and their scores: "held-out" only if they all are."""
        return "held-out" if self.is_held_out else "test"

    @property
    def residuals(self) -> Array:
        """Each row's error on a roughly standard normal scale.

        For a number, that is its distance from the median over the interval's arm on that side.
        A censored row counts with the value within its bounds that is nearest to the median. For
        a class, it is the normal score of half its probability, without the sign.
        """
        rows = self.rows
        if self.family.levels:
            probability = np.clip(np.exp(rows["log_density"].to_numpy()), 1e-300, 1)
            return np.abs(special.ndtri(probability / 2))
        median, lower, upper = (rows[name].to_numpy() for name in ("median", "lower", "upper"))
        error = np.clip(median, *self.response.limits) - median
        arm = np.where(error > 0, upper - median, median - lower)
        # With point masses an arm may have no length.
        if self.family.kind == "discrete":
            arm = arm + 0.5
        elif self.family.kind == "mixed":
            arm = np.fmax(arm, 0.05)
        return special.ndtri((1 + SCORED_LEVEL) / 2) * error / arm

    @property
    def residual_limit(self) -> float:
        """The size of residual from which a row is badly predicted."""
        # A sound model would pass this in one row of four data sets.
        return max(3.0, -float(special.ndtri(0.125 / len(self.rows))))

    @property
    def outliers(self) -> Array:
        """The positions of the rows that are badly predicted or have a novel curve, worst first."""
        errors = np.abs(self.residuals) / self.residual_limit
        distances = np.sqrt(self.novelty[["t2", "q"]].max(axis=1).to_numpy())
        positions = np.flatnonzero((errors > 1) | self.novelty["is_novel"].to_numpy())
        return positions[np.argsort(-np.fmax(errors, distances)[positions], kind="stable")]


def require_complete_rows(prediction: Prediction) -> None:
    """Raise an `InputError` if none of the requested rows could be predicted."""
    if len(prediction.rows) == 0:
        raise InputError(
            "No row of the new data is complete. If the model has lags, pass "
            + argument("continues", True)
            + "."
        )


def assess_new_rows(
    predictor: Predictor, prediction: Prediction, scheme: str = "new rows"
) -> Assessment:
    """Score a prediction of rows with known responses, warning of novel curves and fitted rows."""
    require_complete_rows(prediction)
    warn_of_novel_curves(prediction)
    novelty = novelty_table(prediction.novelty, prediction.index[prediction.rows])
    distribution = prediction.distribution
    columns = scored_columns(distribution)
    assessment = Assessment.of(distribution.family, distribution.response, columns, scheme, novelty)
    is_fitted = find_fitted_rows(predictor, prediction)
    if not is_fitted.any():
        return assessment
    warn(fitted_rows_warning(prediction, is_fitted, columns))
    scheme += f" that has {is_fitted.sum():,} of the training rows, so the scores are optimistic"
    return replace(assessment, scheme=scheme, is_held_out=False)


def fitted_rows_warning(
    prediction: Prediction, is_fitted: Array, columns: Columns | None = None
) -> Note:
    """Return the warning that the marked test rows are training rows.

    With the rows' scored `columns`, it gives the score of the others.
    """
    others = ""
    if columns and not is_fitted.all():
        distribution = prediction.distribution
        kept = {name: values[~is_fitted] for name, values in columns.items()}
        scores = score_table(distribution.family, distribution.response.take(~is_fitted), kept)
        if np.isfinite(scores.iloc[0]):
            others = f" Without them, the {scores.index[0]} is {scores.iloc[0]:.4g}."
    return Note(
        "fitted-rows-in-test",
        "{count} of {total} test rows have the values of rows that the model was fitted to: "
        "{rows}. They are not held out, so the scores are optimistic.{others}",
        {
            "count": int(is_fitted.sum()),
            "total": len(is_fitted),
            "rows": name_rows(prediction.table.row_names[prediction.rows][is_fitted]),
            "others": others,
        },
        "Test on other samples only, or cross-validate the training rows with "
        + Message(
            "bs.cross_validate(model), which also takes an ensemble.",
            "bayes-sofr validate FIT, without a test file.",
        ),
    )


def assess_fit(result: Result, loo: Loo) -> Assessment:
    """Score a fit's training rows by `loo`, but leave out duplicates and replicates together."""
    scheme = choose_scheme(result.replicates, result.duplicates)
    description = scheme.description
    if result.replicates is not None:
        description = "leaving out each sample, with all the rows that look like its replicates"
    with one_blas_thread():
        held_out = result.held_out(scheme.groups, loo)
        columns = scored_columns(held_out, with_crps=len(held_out) <= MAX_ROWS_FOR_CRPS)
    novelty = training_novelty(result)
    return Assessment.of(result.family, held_out.response, columns, description, novelty)


def assess_stack(stack: Stack) -> Assessment:
    """Return the held-out predictions and scores that gave an ensemble its weights."""
    novelty = training_novelty(stack)
    rows = stack.held_out_rows.set_axis(novelty.index)
    training = stack.training
    return Assessment(training.family, training.response, rows, stack.scores, stack.scheme, novelty)


def training_novelty(predictor: Predictor) -> pd.DataFrame:
    """Return the novelty of a predictor's training rows, labelled by their sample ids."""
    training = predictor.training
    shares = predictor.predict(Request()).novelty
    return novelty_table(shares, sample_names(training.table)[training.rows])
