"""From a predictive distribution of classes to the user's own labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.data.table import Level, level_key, plain_level
from bayes_sofr.errors import InputError
from bayes_sofr.families.base import Family
from bayes_sofr.prediction.distribution import Distribution, concatenate_columns


def require_classes(family: Family, what: str) -> None:
    """Raise an `InputError` unless the family's response is a class, which `what` needs."""
    if family.levels:
        return
    raise InputError(
        compose(
            "{} is for classes, and this model has the family {}. Use {}; or, if the response is a "
            "class, fit it with {}.",
            what,
            family.name,
            Message("predict() and scores()", "the predicted mean"),
            argument("family", "multinomial"),
        )
    )


def checked_unknown_label(label: object, classes: Sequence[Level]) -> Level | None:
    """Return the user's label for unknown curves, after checking that no class has it."""
    if label is None:
        return None
    example = argument("unknown", "other" if "unknown" in classes else "unknown")
    # True would be read as a switch, and come back as a label.
    if isinstance(label, bool | np.bool_) or not isinstance(label, str | int | float | np.number):
        raise InputError(
            compose("unknown takes a word or a number, such as {}, not {!r}.", example, label)
        )
    level = plain_level(label)
    if level in classes or level_key(level) in map(level_key, classes):
        raise InputError(
            compose(
                "{!r} is a class of the model, and cannot also mark unknown curves. Choose another "
                "label, such as {}.",
                level,
                example,
            )
        )
    return level


def class_probabilities(distribution: Distribution) -> Array:
    """Return the predictive probabilities, with the shape (classes, rows)."""
    chunks = distribution.map_chunks(lambda chunk: chunk.mixture().class_probabilities())
    return np.array(list(concatenate_columns(chunks).values()))


def labels_at(codes: Array, labels: Sequence[Level], index: pd.Index) -> pd.Series:
    """Return the labels at these positions, and NaN for a position that is NaN.

    The Series has the labels' own type if they share one and none is missing. Otherwise it holds
    objects, so that 1 does not become 1.0 or "1".
    """
    options = np.array([*labels, np.nan], dtype=object)
    chosen = options[np.nan_to_num(codes, nan=-1).astype(int)]
    series = pd.Series(chosen, index, dtype=object, name="class")
    is_text = all(isinstance(label, str) for label in labels)
    return series if np.isnan(codes).any() and not is_text else series.infer_objects()
