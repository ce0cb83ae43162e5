"""What a page says of predicted classes: which are confused, which samples, and the unknowns."""

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, compose
from bayes_sofr.errors import listing
from bayes_sofr.plots.class_panels import distance_panel
from bayes_sofr.report.parts import Section, TextTable, pictures, text_table
from bayes_sofr.report.verdict import Verdict
from bayes_sofr.validation.identification import Identification

_MAX_LISTED = 50
_SURE = 0.9
# A count is a fault if chance would give it less often than this.
_SIGNIFICANCE = 0.01
_MAX_SHARE_OF_SOUND_UNKNOWNS = 0.05
_LABEL_UNKNOWNS = Message(
    'predict_class(new, unknown="unknown")', "bayes-sofr predict FIT NEW --unknown unknown"
)
_RATES_CAPTION = (
    "sensitivity is the share of a class's rows that are put in it, specificity the share of the "
    "other classes' rows that are kept out of it, and precision the share of the rows put in it "
    "that belong there. Only the training classes count."
)


def class_sections(identification: Identification | None) -> list[Section]:
    """Return the sections on the predicted classes and on unknown curves, of those that apply."""
    if identification is None or len(identification.observed) == 0:
        return []
    sections = [_classes_section(identification)]
    if np.isfinite(identification.distances).any():
        sections.append(_unknowns_section(identification))
    return sections


def _classes_section(identification: Identification) -> Section:
    """Return the section with the confusion matrix, each class's rates and the wrong samples."""
    counts = identification.confusion()
    counts.index = pd.Index(identification.class_names, name="observed")
    matrix = text_table(
        "Confusion matrix",
        counts.rename(columns=lambda level: f"as {level}"),
        "Each row is an observed class, and each column the likeliest predicted one, even for "
        "a curve that is like none.",
    )
    if identification.is_unseen.all():
        return Section("Classes", tables=[matrix])
    rates = identification.rates().rename(index=str)
    tables = [matrix, text_table("Each class", rates, _RATES_CAPTION, digits=3)]
    wrong = np.flatnonzero(identification.is_misclassified)
    text = "No sample of a training class is put in a wrong one."
    if len(wrong):
        tables.append(_misclassified_table(identification, wrong))
        text = (
            f"The model puts {len(wrong):,} of the {np.sum(~identification.is_unseen):,} rows in a "
            "wrong class. Where it was sure, check the sample's label and its measurements."
        )
    return Section("Classes", text=text, tables=tables)


def _misclassified_table(identification: Identification, wrong: Array) -> TextTable:
    """Return the table of the rows at the positions `wrong`, the least probable first."""
    of_observed = identification.probabilities[identification.observed[wrong], wrong]
    order = np.argsort(of_observed, kind="stable")[:_MAX_LISTED]
    table = _sample_table(identification, wrong[order])
    table["probability of observed"] = of_observed[order].round(3)
    caption = f"These are the worst {_MAX_LISTED}." if len(wrong) > _MAX_LISTED else ""
    return text_table("Misclassified samples", table, caption, digits=3)


def _sample_table(identification: Identification, rows: Array) -> pd.DataFrame:
    """Return these rows' names, observed and predicted classes, and the latter's probability."""
    labels = np.array([str(level) for level in identification.classes])
    return pd.DataFrame(
        {
            "sample": [str(name) for name in identification.names[rows]],
            "observed": labels[identification.observed[rows]],
            "predicted": labels[identification.predicted[rows]],
            "its probability": identification.confidence[rows],
        }
    )


def _unknowns_section(identification: Identification) -> Section:
    """Return the section on the curves that are like none of the classes."""
    text = compose(
        "The probabilities assume that a sample is of one of the training classes. Each class also "
        "has a limit on the distance of a curve from it, and a curve beyond all the limits is "
        "unknown. About 1 in 40 sound samples are. To label them, use {}.",
        _LABEL_UNKNOWNS,
    )
    distances, is_unknown = identification.distances, identification.is_unknown
    lists = [
        (
            "Unknown, though of a training class",
            is_unknown & ~identification.is_unseen,
            "The furthest come first. Check the scan of one that is far beyond 1.",
            -distances,
        ),
        (
            "Of a new class, and not recognised as unknown",
            ~is_unknown & identification.is_unseen,
            "The nearest come first. To tell such samples apart, add their class to the training.",
            distances,
        ),
    ]
    tables = []
    for title, is_listed, caption, ranking in lists:
        rows = np.flatnonzero(is_listed)
        if len(rows) == 0:
            continue
        shown = rows[np.argsort(ranking[rows], kind="stable")[:_MAX_LISTED]]
        table = _sample_table(identification, shown).assign(distance=distances[shown])
        count = f" These are {len(shown)} of {len(rows):,}." if len(rows) > len(shown) else ""
        tables.append(text_table(title, table, caption + count, digits=3))
    panels = [distance_panel(identification)]
    return Section("Unknowns", text=text, tables=tables, pictures=pictures(panels))


def with_classes(verdict: Verdict, identification: Identification | None) -> Verdict:
    """Return the verdict with what the class sections show: the weakest class, and any faults."""
    if identification is None or len(identification.observed) == 0:
        return verdict
    verdict = verdict.adding(_weakest_class_sentences(identification))
    verdict = verdict.adding(faults=_overconfidence_sentences(identification))
    verdict = verdict.adding(faults=_sound_unknowns_sentences(identification))
    return _with_unseen_classes(verdict, identification)


def _weakest_class_sentences(identification: Identification) -> list[str]:
    """Return a sentence on the class with the least sensitivity, or none if no row is wrong."""
    if not identification.is_misclassified.any():
        return []
    sensitivities = identification.rates()["sensitivity"].to_numpy()
    weakest = int(np.nanargmin(sensitivities))
    mistakes = identification.confusion().to_numpy()[weakest].copy()
    mistakes[weakest] = 0
    classes = identification.classes
    return [
        f"It does worst on the class {classes[weakest]}, of which it finds "
        f"{sensitivities[weakest]:.0%}, and which it most often mistakes for "
        f"{classes[mistakes.argmax()]}."
    ]


def _overconfidence_sentences(identification: Identification) -> list[str]:
    """Return a sentence if the predictions that are sure are wrong too often for chance."""
    is_sure = (identification.confidence >= _SURE) & ~identification.is_unseen
    n_sure = float(identification.weights @ is_sure)
    n_wrong = float(identification.weights @ (is_sure & identification.is_misclassified))
    if not _is_too_many(n_wrong, n_sure, 1 - _SURE):
        return []
    return [
        f"It is too sure: of its predictions with a probability of {_SURE} or more, only "
        f"{1 - n_wrong / n_sure:.0%} are right."
    ]


def _sound_unknowns_sentences(identification: Identification) -> list[str]:
    """Return a sentence if too many curves of the training classes are like none of them."""
    is_judged = np.isfinite(identification.distances) & ~identification.is_unseen
    n_judged = int(is_judged.sum())
    n_unknown = int(identification.is_unknown[is_judged].sum())
    if not _is_too_many(n_unknown, n_judged, _MAX_SHARE_OF_SOUND_UNKNOWNS):
        return []
    return [
        f"{n_unknown / n_judged:.0%} of the rows of the training classes are like none of them, so "
        "the training samples do not cover their variety, or the measurement has changed."
    ]


def _with_unseen_classes(verdict: Verdict, identification: Identification) -> Verdict:
    """Return the verdict with the fate of the rows of new classes: a fault, if any is accepted."""
    n_unseen = identification.is_unseen.sum()
    if n_unseen == 0:
        return verdict
    unseen = identification.classes[len(identification.known_classes) :]
    n_unknown = identification.is_unknown[identification.is_unseen].sum()
    sentence = (
        f"Of the {n_unseen:,} rows of a class that training never saw ({listing(unseen)}), it "
        f"recognises {n_unknown:,} as unknown."
    )
    if n_unknown == n_unseen:
        return verdict.adding([sentence])
    return verdict.adding(faults=[sentence])


def _is_too_many(count: float, total: float, share: float) -> bool:
    """Return whether `count` of `total` is significantly more than that share, by the binomial."""
    return bool(count > 0 and special.betainc(count, total - count + 1, share) < _SIGNIFICANCE)
