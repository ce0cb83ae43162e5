"""Which models the "indicators" engine can fit, and which of their rows can calibrate it."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.design.structure import Design
from bayes_sofr.design.values.response_columns import has_classes
from bayes_sofr.errors import InputError, listing
from bayes_sofr.families.classes import Ordered


def class_codes(design: Design) -> Array:
    """Return each row's class as a whole number from 0."""
    return design.response.y.astype(int)


def class_shares(design: Design) -> Array:
    """Return each class's share of the rows' weights."""
    totals = np.bincount(class_codes(design), design.response.weights, len(design.family.levels))
    return totals / totals.sum()


def sample_counts(design: Design, groups: Array) -> Array:
    """Return, for each class, the number of groups that have a row of it."""
    classes, _ = np.unique([class_codes(design), groups], axis=1)
    return np.bincount(classes, minlength=len(design.family.levels))


def effective_sample_count(design: Design, groups: Array) -> float:
    """Return how many independent samples the rows are taken to be worth.

    That lies between the number of groups, counted in each class, and that of the rows. It is the
    geometric mean of the two, since neither a few large batches nor many rescans are typical.
    """
    samples = sample_counts(design, groups).sum()
    return float(np.sqrt(samples * max(design.response.weights.sum(), samples)))


def calibrating_rows(design: Design, groups: Array) -> Array:
    """Return a mask of the rows whose class is still known when their group is left out.

    The others would be wrong whatever the model, and would blunt every probability. An ordered
    class is known from its neighbours.
    """
    is_known = (sample_counts(design, groups) > 1) | isinstance(design.family, Ordered)
    return is_known[class_codes(design)]


def obstacle(design: Design, groups: Array) -> str | None:
    """Return why the engine cannot fit a design, or None if it can. `groups` are held out whole."""
    family, blocks = design.family, design.layout.blocks
    if not has_classes(family):
        return f"is for the families multinomial, bernoulli and ordered, and not {family.name}"
    if not family.has_default_links:
        return "needs the logit link"
    if design.response.is_censored or design.offsets.any():
        return "takes no censoring and no offset"
    if any(block.term.is_group or block.term.is_local for block in blocks):
        return "takes no re() and no local=True"
    if any(block.has_user_prior for block in blocks):
        return "uses no priors"
    if not isinstance(family, Ordered):
        first, *others = design.matrices
        if not all(other is first or np.array_equal(other.dense, first.dense) for other in others):
            return "needs the same terms in every class"
        if all(block.label != "Intercept" for block in blocks):
            return "needs an intercept"
    if np.sum(sample_counts(design, groups) > 1) < 2:
        return "learns from held-out rows, and so needs two classes with two samples each"
    return None


def check_suitable(design: Design, groups: Array) -> None:
    """Raise an `InputError` if the engine cannot fit a design."""
    if reason := obstacle(design, groups):
        this, other = argument("method", "indicators"), argument("method", "laplace")
        raise InputError(compose("{} {}. Use {}.", this, reason, other))


def lone_class_warnings(design: Design, groups: Array) -> list[Note]:
    """Return the warning that some classes have a single sample, if any have."""
    codes = np.unique(class_codes(design)[~calibrating_rows(design, groups)])
    if len(codes) == 0:
        return []
    warning = Note(
        "class-of-one-sample",
        "The training data have only one sample of {classes}. When that is held out its class is "
        "unknown, so the held-out scores count it as an error, and nothing has tested the "
        "probabilities of that class.",
        {"classes": listing(repr(design.family.levels[code]) for code in codes)},
        "Check the spelling of the class, and add samples of it or leave it out.",
    )
    return [warning]
