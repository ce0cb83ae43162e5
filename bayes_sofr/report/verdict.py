"""The verdict that opens a page: a grade, the figures behind it, and every fault that follows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayes_sofr.ensembles.stacking import is_too_narrow
from bayes_sofr.errors import listing
from bayes_sofr.validation.assessment import Assessment
from bayes_sofr.validation.spread_skill import predicted_error_ratio

# The least share of the variance, or of a blind guess's errors, that each word stands for.
_GRADES = ((0.9, "well"), (0.5, "moderately well"), (0.05, "weakly"))
_MAX_NAMED_SAMPLES = 3


@dataclass(frozen=True)
class Verdict:
    """What a page says first.

    Attributes
    ----------
    headline : str
        The grade of the predictions.
    findings : tuple of str
        Sentences that give the figures, and find nothing wrong.
    faults : tuple of str
        A sentence for each thing that the page shows to be amiss, apart from its warnings.
    """

    headline: str
    findings: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()

    def adding(self, findings: Sequence[str] = (), faults: Sequence[str] = ()) -> Self:
        """Return the verdict with further sentences after its own."""
        return replace(self, findings=(*self.findings, *findings), faults=(*self.faults, *faults))

    def sentences(self, warning_count: int) -> list[str]:
        """Return the headline and all that follows it, on a page with so many warnings."""
        sentences = [self.headline, *self.findings, *self.faults]
        if warning_count:
            warnings = f"{warning_count} warnings" if warning_count > 1 else "warning"
            sentences.append(f"Read the {warnings} below before you rely on it.")
        elif not self.faults:
            sentences.append("No check found a fault.")
        return sentences


def verdict_on(assessment: Assessment, response: str) -> Verdict:
    """Return the verdict on the assessed predictions. `response` is the response's name."""
    if "concordance" in assessment.scores:
        verdict = _verdict_on_order(assessment, response)
    elif assessment.family.levels:
        verdict = _verdict_on_classes(assessment, response)
    else:
        verdict = _verdict_on_numbers(assessment, response)
    if not assessment.is_held_out:
        headline = f"The test rows include training rows, and so give no grade for {response}."
        verdict = replace(verdict, headline=headline)
    return verdict.adding(faults=_outlier_sentences(assessment))


def _verdict_on_order(assessment: Assessment, response: str) -> Verdict:
    """Return the verdict on a censored response, by its concordance."""
    concordance = assessment.scores["concordance"]
    # In a normal model, this is the share of variance that goes with such a concordance.
    skill = np.sin(np.pi * np.maximum(concordance - 0.5, 0)) ** 2
    finding = (
        f"Of two {assessment.kind} rows whose order is known, it gets that order right "
        f"{concordance:.0%} of the time, where a coin would get 50%."
    )
    return Verdict(graded_headline(skill, response, "chance"), (finding,))


def _verdict_on_classes(assessment: Assessment, response: str) -> Verdict:
    """Return the verdict on predicted classes, by their AUC and their accuracy."""
    scores = assessment.scores
    weights = pd.Series(assessment.response.weights)
    commonest = weights.groupby(assessment.response.y).sum().max() / weights.sum()
    right = f"It puts {scores['accuracy']:.0%} of the {assessment.kind} rows in the right class"
    if np.ptp(assessment.response.y) == 0:
        return Verdict("Rows of one training class give no grade.", (f"{right}.",))
    skill = 2 * scores["auc"] - 1
    if np.isnan(skill):  # these rows lack a class
        skill = (scores["accuracy"] - commonest) / (1 - commonest)
    if assessment.family.name != "ordered":
        # With many classes the AUC stays high while two of them are confused throughout.
        skill = np.minimum(skill, scores["accuracy"])
    finding = f"{right}, where always naming the commonest would get {commonest:.0%}."
    return Verdict(graded_headline(skill, response, "chance"), (finding,))


def _verdict_on_numbers(assessment: Assessment, response: str) -> Verdict:
    """Return the verdict on predicted numbers: their errors, their spread and their intervals."""
    r2 = assessment.scores["r2"]
    verdict = Verdict(
        graded_headline(r2, response, "their own average would"),
        tuple(_error_sentences(assessment, response)),
        tuple(_bias_sentences(assessment)),
    )
    if error_ratio := predicted_error_ratio(assessment):
        verdict = _credit_spread(verdict, _grade(r2), error_ratio, response)
    coverage = assessment.scores["coverage"]
    if np.isnan(coverage):
        return verdict
    if is_too_narrow(coverage, len(assessment.rows)):
        fault = f"Its 95% intervals hold only {coverage:.0%} of the responses: they are too narrow."
        return verdict.adding(faults=[fault])
    return verdict.adding([f"Its 95% intervals hold {coverage:.0%} of the responses."])


def _grade(skill: float) -> str | None:
    """Return the word for a `skill`, or None if that is too low for any, or is NaN."""
    return next((grade for least_skill, grade in _GRADES if skill >= least_skill), None)


def graded_headline(skill: float, response: str, guess: str) -> str:
    """Return the sentence that grades a `skill`, which is 0 for a blind `guess` and 1 at best."""
    if not np.isfinite(skill):
        return f"The rows give no grade for the predictions of {response}."
    if grade := _grade(skill):
        return f"The model predicts {response} {grade}."
    return f"The model predicts the values of {response} hardly or no better than {guess}."


def _credit_spread(
    verdict: Verdict, grade: str | None, error_ratio: float, response: str
) -> Verdict:
    """Return the verdict on a model that predicts the spread. `grade` is that of its means."""
    headline = f"The model predicts the spread of {response}, but not its values."
    if grade:
        headline = f"The model predicts {response} {grade}, and its spread too."
    finding = (
        f"The third of the rows with the widest intervals have {error_ratio:.1f} times the error "
        "of the third with the narrowest."
    )
    return replace(verdict, headline=headline).adding([finding])


def _error_sentences(assessment: Assessment, response: str) -> list[str]:
    """Return a sentence that compares the RMSE with the response's sd, or none without an RMSE."""
    rmse = assessment.scores["rmse"]
    if not np.isfinite(rmse):
        return []
    return [
        f"Its typical error on {assessment.kind} rows is {rmse:.3g} (RMSE), where the "
        f"standard deviation of {response} is {assessment.response.sd:.3g}."
    ]


def _bias_sentences(assessment: Assessment) -> list[str]:
    """Return a sentence on the bias if it is both large and beyond chance, and otherwise none."""
    bias, rmse = assessment.scores["bias"], assessment.scores["rmse"]
    if not abs(bias) > rmse * max(0.3, 3 / np.sqrt(len(assessment.rows))):
        return []
    return [
        f"Its predictions are too {'high' if bias > 0 else 'low'} by {abs(bias):.3g} on average."
    ]


def _outlier_sentences(assessment: Assessment) -> list[str]:
    """Return a sentence that names the worst of the samples that stand out, if any does."""
    outliers = assessment.outliers
    if not len(outliers):
        return []
    names = listing(map(str, assessment.rows.index[outliers]), _MAX_NAMED_SAMPLES)
    count = "One sample stands" if len(outliers) == 1 else f"{len(outliers):,} samples stand"
    return [f"{count} out ({names}): see the outlying samples below."]
