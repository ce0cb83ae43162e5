"""What a reader wants first: a verdict, the held-out scores, and the samples that stand out."""

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.ensembles.stacking import is_too_narrow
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
# The least share of the variance, or of a blind guess's errors, that each word stands for.
_GRADES = ((0.9, "well"), (0.5, "moderately well"), (0.05, "weakly"))


def verdict_sentences(assessment: Assessment, response: str) -> list[str]:
    """Return a headline that grades the held-out predictions, and the sentences behind it.

    `response` is the response's name.
    """
    scores = assessment.scores
    if "concordance" in scores:
        # In a normal model, this is the share of variance that goes with such a concordance.
        skill = np.sin(np.pi * np.maximum(scores["concordance"] - 0.5, 0)) ** 2
        sentences = [
            f"Of two {assessment.kind} rows whose order is known, it gets that order right "
            f"{scores['concordance']:.0%} of the time, where a coin would get 50%."
        ]
    elif assessment.family.levels:
        skill = 2 * scores["auc"] - 1
        commonest = assessment.rows["observed"].value_counts(normalize=True).max()
        sentences = [
            f"It puts {scores['accuracy']:.0%} of the {assessment.kind} rows in the right class, "
            f"where always naming the commonest would get {commonest:.0%}."
        ]
    else:
        skill = scores["r2"]
        sentences = [
            *_error_sentences(assessment, response),
            *_bias_sentences(assessment),
            *_coverage_sentences(scores["coverage"], len(assessment.rows)),
        ]
    return [_headline(skill, response, bool(assessment.family.levels)), *sentences]


def _headline(skill: float, response: str, has_classes: bool) -> str:
    """Return the sentence that grades a `skill`, which is 0 for a blind guess and 1 at best."""
    if not np.isfinite(skill):
        return f"The rows give no grade for the predictions of {response}."
    for least_skill, grade in _GRADES:
        if skill >= least_skill:
            return f"The model predicts {response} {grade}."
    guess = "chance" if has_classes else "their own average would"
    return f"The model predicts the values of {response} hardly or no better than {guess}."


def _error_sentences(assessment: Assessment, response: str) -> list[str]:
    """Return a sentence that compares the RMSE with the response's sd, or none without an RMSE."""
    rmse = assessment.scores["rmse"]
    if not np.isfinite(rmse):
        return []
    return [
        f"Its typical error on {assessment.kind} rows is {rmse:.3g} (RMSE), where the "
        f"standard deviation of {response} is {assessment.rows['observed'].std():.3g}."
    ]


def _bias_sentences(assessment: Assessment) -> list[str]:
    """Return a sentence on the bias if it is both large and beyond chance, and otherwise none."""
    bias, rmse = assessment.scores["bias"], assessment.scores["rmse"]
    if not abs(bias) > rmse * max(0.3, 3 / np.sqrt(len(assessment.rows))):
        return []
    return [
        f"Its predictions are too {'high' if bias > 0 else 'low'} by {abs(bias):.3g} on average."
    ]


def _coverage_sentences(coverage: float, row_count: int) -> list[str]:
    """Return a sentence on the coverage of the 95% intervals, or none if there are none."""
    if np.isnan(coverage):
        return []
    if is_too_narrow(coverage, row_count):
        return [
            f"Its 95% intervals hold only {coverage:.0%} of the responses, so they are too narrow."
        ]
    return [f"Its 95% intervals hold {coverage:.0%} of the responses."]


def warning_count_sentence(count: int) -> str:
    """Return the verdict's last sentence, which says how many warnings follow."""
    if count == 0:
        return "No check found a fault."
    warnings = f"{count} warnings" if count > 1 else "warning"
    return f"Read the {warnings} below before you rely on it."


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
    # A sound model would pass this in one row of four data sets.
    limit = max(3.0, -float(special.ndtri(0.125 / len(assessment.rows))))
    outliers = _outlier_table(assessment, limit)
    tables = []
    if len(outliers):
        caption = _RESIDUALS_CAPTION if "residual" in outliers else ""
        tables.append(text_table("Worst first", outliers.head(_MAX_LISTED), caption, digits=3))
    return Section(
        "Outlying samples",
        text=_outlier_text(assessment, len(outliers)),
        tables=tables,
        pictures=pictures(outlier_panels(assessment, limit, influence)),
    )


def _outlier_table(assessment: Assessment, limit: float) -> pd.DataFrame:
    """Return the samples with a residual beyond `limit` or a novel curve, the worst first."""
    errors = np.abs(assessment.residuals)
    distances = assessment.novelty[["t2", "q"]]
    is_badly_predicted = errors > limit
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
    extremeness = np.fmax(errors / limit, np.sqrt(distances.max(axis=1).to_numpy()))
    outliers = np.flatnonzero(is_badly_predicted | is_novel)
    return table.iloc[outliers[np.argsort(-extremeness[outliers], kind="stable")]]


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
    text = (
        f"{count} of the {len(assessment.rows):,} samples stand out. Check the reference value of "
        "one that is badly predicted, and the scan of one with a novel curve. Remove a sample only "
        "if you find a fault in it."
    )
    if count > _MAX_LISTED:
        text += f" The table has the worst {_MAX_LISTED}."
    return text
