"""Which training rows are one sample, and so are held out together when class limits are set.

A scan is far nearer to its replicates than a new sample will be. Limits from such distances would
call most new samples unknown, so every sign of a shared sample is used.
"""

from functools import reduce

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.table import Factor
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.families.response import EXACT
from bayes_sofr.held_out.leaving_out import joined_by_duplicates
from bayes_sofr.prediction.predictor import Predictor, TrainingRows

# A column with fewer levels than this for each class is the class by another name, or a subclass.
_MIN_SAMPLES_OF_A_CLASS = 2
_SAVED_SAMPLES = "(samples of the classes)"


def class_codes(training: TrainingRows) -> Array:
    """Return the position of each training row's class, or -1 if the row is censored."""
    return np.where(training.response.kinds == EXACT, training.response.y, -1).astype(int)


def anonymous_labels(training: TrainingRows) -> dict[str, Factor]:
    """Return the `Table.labels` that a saved fit needs to set the same limits for its classes.

    They say which rows are one sample, and name none.
    """
    samples = _grouping_column(training, class_codes(training)) if training.family.levels else None
    if samples is None:
        return {}
    codes = np.full(len(training.table), -1)
    codes[training.rows] = samples
    return {_SAVED_SAMPLES: Factor(codes, tuple(range(samples.max() + 1)))}


def samples_of(predictor: Predictor, classes: Array) -> Array:
    """Return a code for each training row, which the rows of one sample share.

    The samples are an ensemble's `groups`. Without those, rows are joined by a column that groups
    them, and by looking like replicate scans. Duplicated rows are always one sample.
    """
    signs = [predictor.duplicates]
    if isinstance(predictor, Stack) and predictor.groups is not None:
        signs.append(np.unique(predictor.groups, return_inverse=True)[1])
    else:
        signs += [_grouping_column(predictor.training, classes), predictor.replicates]
    found = (codes for codes in signs if codes is not None)
    return reduce(joined_by_duplicates, found, np.arange(len(classes)))


def _grouping_column(training: TrainingRows, classes: Array) -> Array | None:
    """Return the codes of the coarsest column that parts the classes into samples, if one does.

    That is a column of sample ids, or any whose levels each lie within one class.
    """
    table = training.table
    if _SAVED_SAMPLES in table.labels:
        return table.labels[_SAVED_SAMPLES].codes[training.rows]
    factors = [
        x for x in (*table.labels.values(), *table.columns.values()) if isinstance(x, Factor)
    ]
    fewest = _MIN_SAMPLES_OF_A_CLASS * len(np.unique(classes))
    candidates = []
    for factor in factors:
        codes = factor.codes[training.rows]
        codes = np.where(codes < 0, -1 - np.arange(len(codes)), codes)  # unlabelled rows are apart
        _, samples = np.unique(np.column_stack([codes, classes]), axis=0, return_inverse=True)
        count = samples.max() + 1
        is_nested = count == len(np.unique(codes)) and count >= fewest
        if (is_nested or factor is table.sample_ids) and count < len(codes):
            candidates.append(samples.ravel())
    return min(candidates, key=np.max, default=None)
