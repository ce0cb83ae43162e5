"""What a reader wants first: a verdict, the held-out scores, and the samples that stand out."""

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.ensembles.stacking import is_too_narrow
from bayes_sofr.plots.held_out_panels import held_out_panel, outlier_panels
from bayes_sofr.report.parts import Section, pictures, text_table
from bayes_sofr.validation.assessment import Assessment

_MOST_LISTED = 25
_NUMBERS_READING = (
    "rmse and mae are typical errors, and bias is predicted less observed. slope, of observed on "
    "predicted, should be near 1. r2 is the share of variance explained, and rpd the response's sd "
    "over rmse. coverage should be near 0.95. crps (lower is better) and log_density (higher) "
    "judge the whole predictive distribution."
)
_CLASSES_READING = (
    "accuracy is the share of rows in their likeliest class. auc is 0.5 by chance and 1 at best. "
    "brier (lower is better) and log_density (higher) judge the probabilities."
)
_CENSORED_READING = (
    "concordance is the share of pairs that the predictions put in the right order, of those whose "
    "order is known: 0.5 by chance. log_density (higher is better) judges the whole distribution."
)
# The least share of the variance, or of a blind guess's errors, that each word stands for.
_GRADES = ((0.9, "well"), (0.5, "moderately well"), (0.05, "weakly"))


def verdict(found: Assessment, response: str) -> list[str]:
    """A headline, and the sentences behind it."""
    scores, y = found.scores, found.rows["observed"]
    if "concordance" in scores:
        # In a normal model, this is the share of variance that goes with such a concordance.
        gain = np.sin(np.pi * np.maximum(scores["concordance"] - 0.5, 0)) ** 2
        sentences = [
            f"Of two held-out rows whose order is known, it gets that order right "
            f"{scores['concordance']:.0%} of the time, where a coin would get 50%."
        ]
    elif found.family.levels:
        commonest, gain = y.value_counts(normalize=True).max(), 2 * scores["auc"] - 1
        sentences = [
            f"It puts {scores['accuracy']:.0%} of the held-out rows in the right class, where "
            f"always naming the commonest would get {commonest:.0%}."
        ]
    else:
        gain, sentences = scores["r2"], []
        if np.isfinite(scores["rmse"]):
            sentences.append(
                f"Its typical error on held-out rows is {scores['rmse']:.3g} (RMSE), where the "
                f"standard deviation of {response} is {y.std():.3g}."
            )
        sentences += _on_bias(found) + _on_intervals(scores["coverage"], len(y))
    if not np.isfinite(gain):
        return [f"The held-out rows give no grade for the predictions of {response}.", *sentences]
    grade = next((word for least, word in _GRADES if gain >= least), None)
    headline = f"The model predicts {response} {grade}."
    if grade is None:
        guess = "chance" if found.family.levels else "their own average would"
        headline = f"The model predicts the values of {response} hardly or no better than {guess}."
    return [headline, *sentences]


def _on_bias(found: Assessment) -> list[str]:
    bias, rmse = found.scores["bias"], found.scores["rmse"]
    if not abs(bias) > rmse * max(0.3, 3 / np.sqrt(len(found.rows))):
        return []
    return [
        f"Its predictions are too {'high' if bias > 0 else 'low'} by {abs(bias):.3g} on average."
    ]


def _on_intervals(coverage: float, rows: int) -> list[str]:
    if np.isnan(coverage):
        return []
    is_low = is_too_narrow(coverage, rows)
    text = f"Its 95% intervals hold {'only ' * is_low}{coverage:.0%} of the responses"
    return [f"{text}, so they are too narrow." if is_low else f"{text}."]


def on_warnings(count: int) -> str:
    if count == 0:
        return "No check found a fault."
    return (
        f"Read the {f'{count} warnings' if count > 1 else 'warning'} below before you rely on it."
    )


def scores_section(found: Assessment, response: str, notes: tuple[str, ...] = ()) -> Section:
    reading = _CLASSES_READING if found.family.levels else _NUMBERS_READING
    reading = _CENSORED_READING if "concordance" in found.scores else reading
    table = pd.DataFrame([found.scores.dropna()]).rename_axis(None)
    return Section(
        "Predictions",
        text=f"{len(found.rows):,} rows, judged by {found.scheme}.",
        tables=[text_table("Held-out scores", table, reading, digits=3)],
        pictures=pictures([held_out_panel(found, response)]),
        notes=notes,
    )


def outliers_section(found: Assessment, influence: Array | None = None) -> Section:
    rows, residuals, novelty = found.rows, found.residuals, found.novelty
    # A sound model would pass this in one row of four data sets.
    limit = max(3.0, -float(special.ndtri(0.125 / len(rows))))
    is_missed, is_novel = np.abs(residuals) > limit, novelty["is_novel"].to_numpy()
    if levels := found.family.levels:
        columns = {
            "observed": [str(levels[int(code)]) for code in rows["observed"]],
            "its probability": np.exp(rows["log_density"]),
        }
    else:
        predicted = rows["mean"].where(np.isfinite(rows["mean"]), rows["median"].to_numpy())
        columns = {"observed": rows["observed"], "predicted": predicted, "residual": residuals}
    if found.response.is_censored:
        columns |= {"censored": rows["censored"]} | (
            {} if levels else {"predicted": rows["median"]}
        )
    columns |= {name: x for name, x in novelty[["t2", "q"]].items() if x.notna().any()}
    reasons = np.array(["", "badly predicted", "novel curve", "both"])[is_missed + 2 * is_novel]
    table = pd.DataFrame({name: np.asarray(x) for name, x in ({"why": reasons} | columns).items()})
    table.insert(0, "sample", [str(label) for label in rows.index])
    size = np.fmax(np.abs(residuals) / limit, np.sqrt(novelty[["t2", "q"]].max(axis=1).to_numpy()))
    odd = np.flatnonzero(is_missed | is_novel)
    text = "No sample is badly predicted"
    text += ", and none has a novel curve." if novelty["t2"].notna().all() else "."
    if len(odd):
        text = (
            f"{len(odd)} of the {len(rows):,} samples stand out. Check the reference value of one "
            "that is badly predicted, and the scan of one with a novel curve. Remove a sample only "
            "if you find a fault in it."
        ) + f" The table has the worst {_MOST_LISTED}." * (len(odd) > _MOST_LISTED)
    listed = table.iloc[odd[np.argsort(-size[odd], kind="stable")][:_MOST_LISTED]]
    return Section(
        "Outlying samples",
        text=text,
        tables=[text_table("Worst first", listed, digits=3)] if len(odd) else [],
        pictures=pictures(outlier_panels(found, limit, influence)),
    )
