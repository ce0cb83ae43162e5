"""The sections on held-out predictions: their scores, and the samples that stand out."""

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.plots.held_out_panels import held_out_panel, outlier_panels
from bayes_sofr.report.parts import Section, pictures, text_table
from bayes_sofr.validation.assessment import Assessment

_MAX_LISTED = 25
_NUMBERS_CAPTION = (
    "rmse and mae are typical errors, and bias is predicted less observed. slope, of observed on "
    "predicted, should be near 1. r2 is the share of variance explained, and rpd the response's sd "
    "over rmse. coverage should be near 0.95. crps (lower is better) and log_density (higher) "
    "judge the whole predictive distribution."
)
_CLASSES_CAPTION = (
    "accuracy is the share of rows in their likeliest class. auc is 0.5 by chance and 1 at best. "
    "brier (lower is better) and log_density (higher) judge the probabilities."
)
_CENSORED_CAPTION = (
    "concordance is the share of pairs that the predictions put in the right order, of those whose "
    "order is known: 0.5 by chance. log_density (higher is better) judges the whole distribution."
)
_RESIDUALS_CAPTION = (
    "residual is observed less predicted. standardised is the error in standard deviations of the "
    "prediction, which decides whether a sample is badly predicted."
)


def scores_section(assessment: Assessment, response: str, notes: tuple[str, ...] = ()) -> Section:
    """Return the section with the held-out scores, and the plot of observed against predicted."""
    if "concordance" in assessment.scores:
        caption = _CENSORED_CAPTION
    elif assessment.family.levels:
        caption = _CLASSES_CAPTION
    else:
        caption = _NUMBERS_CAPTION
    table = pd.DataFrame([assessment.scores.dropna()]).rename_axis(None)
    return Section(
        "Predictions",
        text=compose("{:,} rows, judged by {}.", len(assessment.rows), assessment.scheme),
        tables=[text_table(f"{assessment.kind.capitalize()} scores", table, caption, digits=3)],
        pictures=pictures([held_out_panel(assessment, response)]),
        notes=notes,
    )


def outliers_section(assessment: Assessment, influence: Array | None = None) -> Section:
    """Return the section that lists and plots the badly predicted samples and the novel curves.

    `influence` is the log density that each row gains by being in the fit.
    """
    outliers = _outlier_table(assessment)
    tables = []
    if len(outliers):
        caption = _RESIDUALS_CAPTION if "residual" in outliers else ""
        tables.append(text_table("Worst first", outliers.head(_MAX_LISTED), caption, digits=3))
    return Section(
        "Outlying samples",
        text=_outlier_text(assessment, len(outliers)),
        tables=tables,
        pictures=pictures(outlier_panels(assessment, assessment.residual_limit, influence)),
    )


def _outlier_table(assessment: Assessment) -> pd.DataFrame:
    """Return the samples that are badly predicted or have a novel curve, the worst first."""
    distances = assessment.novelty[["t2", "q"]]
    is_badly_predicted = np.abs(assessment.residuals) > assessment.residual_limit
    is_novel = assessment.novelty["is_novel"].to_numpy()
    reasons = np.array(["", "badly predicted", "novel curve", "both"])
    table = pd.DataFrame(
        {
            "sample": [str(label) for label in assessment.rows.index],
            "why": reasons[is_badly_predicted + 2 * is_novel],
            **_prediction_columns(assessment),
        }
    )
    for name in distances.columns:
        if distances[name].notna().any():
            table[name] = distances[name].to_numpy()
    return table.iloc[assessment.outliers]


def _prediction_columns(assessment: Assessment) -> dict[str, Array]:
    """Return the columns of the outlier table that say what was observed and what predicted."""
    rows = assessment.rows
    levels = assessment.family.levels
    is_censored = assessment.response.is_censored
    if levels:
        columns = {
            "observed": np.array([str(levels[int(code)]) for code in rows["observed"]]),
            "its probability": np.exp(rows["log_density"].to_numpy()),
        }
    else:
        mean = rows["mean"].to_numpy()
        median = rows["median"].to_numpy()
        observed = rows["observed"].to_numpy()
        predicted = median if is_censored else np.where(np.isfinite(mean), mean, median)
        columns = {
            "observed": observed,
            "predicted": predicted,
            "residual": observed - predicted,
            "standardised": assessment.residuals,
        }
    if is_censored:
        columns["censored"] = rows["censored"].to_numpy()
    return columns


def _outlier_text(assessment: Assessment, count: int) -> str:
    """Return the paragraph that says that `count` samples stand out, and what to do about them."""
    if count == 0:
        if assessment.novelty["t2"].notna().all():
            return "No sample is badly predicted, and none has a novel curve."
        return "No sample is badly predicted."
    verb = "stands" if count == 1 else "stand"
    text = (
        f"{count} of the {len(assessment.rows):,} samples {verb} out. Check the reference value of "
        "one that is badly predicted, and the scan of one with a novel curve. Remove a sample only "
        "if you find a fault in it."
    )
    if count > _MAX_LISTED:
        text += f" The table has the worst {_MAX_LISTED}."
    return text
