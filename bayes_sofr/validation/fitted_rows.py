"""Finding the rows of test data that a model was fitted to.

Two rows match if the response, the covariates and some points of each curve agree up to the
rounding of either table. Order and names play no part. New rows can match too: by coincidence
where the values are coarse, or because the source repeats some samples. The training rows show how
often that happens, and matches count only if there are clearly more of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array, evenly_spaced_positions
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.prediction.predictor import Prediction, Predictor
from bayes_sofr.validation.row_values import RowValues, decimal_places, rounding_errors, row_values

_SIGNIFICANCE = 1e-3
# New rows may come from a part of the population in which coincidences are this much commoner.
_COINCIDENCE_MARGIN = 3
# A test set with a larger share of repeated samples is misleading, whatever its source.
_MAX_SHARE_OF_REPEATS = 0.25
_MIN_DISTINCT_ROWS = 10
_MAX_ROWS_FOR_CHANCE = 1000
# In more dimensions than this, curves are too smooth to fill the space.
_MAX_DIMENSIONS = 4


def find_fitted_rows(predictor: Predictor, prediction: Prediction) -> Array:
    """Return a mask of the predicted rows that are among the predictor's training rows."""
    # An ensemble's prediction has the table that its first member with weight has read.
    while isinstance(predictor, Stack):
        predictor = predictor.members[next(iter(predictor.weights))]
    values = row_values(predictor.training, prediction.table, prediction.rows)
    if values is None:
        return np.zeros(len(prediction.rows), dtype=bool)
    is_fitted = _find_among_equally_rounded(values)
    if not values.is_curve.any():
        return is_fitted
    # A file may join exports that were rounded differently. With scalars alone, the rows of round
    # numbers would be those that coincide most.
    for columns in (values.is_curve, values.is_response):
        places = decimal_places(values.new[:, columns])
        for most in np.unique(places)[:-1]:
            is_coarse = places <= most
            is_fitted[is_coarse] |= _find_among_equally_rounded(values.take_new(is_coarse))
    return is_fitted


@dataclass(frozen=True, eq=False)
class _DistinctRows:
    """The distinct rows of a matrix, and the number of times that each occurs."""

    rows: Array
    counts: Array

    @classmethod
    def of(cls, matrix: Array) -> "_DistinctRows":
        """Return the distinct rows of a matrix, with their counts."""
        return cls(*np.unique(matrix, axis=0, return_counts=True))

    def matches(self, others: Array) -> Array:
        """Return the position of a row within 1 of each of `others` in every column, or else -1."""
        from scipy.spatial import KDTree

        distances, positions = KDTree(self.rows).query(others, p=np.inf, distance_upper_bound=1)
        return np.where(np.isfinite(distances), positions, -1)

    def spacings(self) -> tuple[Array, Array]:
        """Return, for a sample of the rows, the distance to the nearest other row and the count."""
        from scipy.spatial import KDTree

        sample = evenly_spaced_positions(len(self.rows), _MAX_ROWS_FOR_CHANCE)
        distances, _ = KDTree(self.rows).query(self.rows[sample], k=2, p=np.inf)
        return distances[:, 1], self.counts[sample]


def _find_among_equally_rounded(values: RowValues) -> Array:
    """Return a mask of the new rows that are training rows, given that all are rounded alike."""
    tolerances = np.maximum(rounding_errors(values.training), rounding_errors(values.new))
    training = values.training / tolerances
    new = values.new / tolerances
    distinct = _DistinctRows.of(training)
    matches = distinct.matches(new)
    is_match = matches >= 0
    if not is_match.any() or _is_whole_table(training, new, is_match):
        return is_match

    are_repeats = _equal_rows_are_repeats(values, len(distinct.rows))
    match_count = len(np.unique(matches[is_match]))
    is_significant = _chance_of(match_count, len(new), distinct, are_repeats) < _SIGNIFICANCE
    if is_significant and not _only_covariates_recur(training, new, is_match, values.is_response):
        return is_match
    if are_repeats:
        # The source's own repeats have other names.
        named = _DistinctRows.of(np.column_stack([training, values.training_names]))
        return named.matches(np.column_stack([new, values.new_names])) >= 0
    return np.zeros(len(new), dtype=bool)


def _equal_rows_are_repeats(values: RowValues, distinct_count: int) -> bool:
    """Return whether equal rows must be one sample, and cannot be a coincidence.

    That is so if nearly all distinct training rows have their own curve, and most their own
    response.
    """
    if not values.is_curve.any() or distinct_count < _MIN_DISTINCT_ROWS:
        return False
    curve_count = len(np.unique(values.training[:, values.is_curve], axis=0))
    response_count = len(np.unique(values.training[:, values.is_response], axis=0))
    return curve_count > 0.9 * distinct_count and response_count > distinct_count / 2


def _is_whole_table(training: Array, new: Array, is_match: Array) -> bool:
    """Return whether the new rows are the training rows in some order, and too varied for chance.

    Both matrices are in units of their tolerances.
    """
    if len(new) != len(training) or not is_match.all():
        return False
    differences = np.sort(new, axis=0) - np.sort(training, axis=0)
    is_varied = len(np.unique(new, axis=0)) >= _MIN_DISTINCT_ROWS
    return is_varied and bool(np.abs(differences).max() < 1)


def _chance_of(
    match_count: int, new_count: int, training: _DistinctRows, are_repeats: bool
) -> float:
    """Return the probability that at least so many new rows match, if they are truly new.

    The share of training rows that match another one estimates the chance for a new row,
    and the count is then beta-binomial. `are_repeats` says that such rows are samples that
    the source repeats, and not coincidences.
    """
    distances, counts = training.spacings()
    row_count = counts.sum()
    twin_count = counts[(distances < 1) | (counts > 1)].sum()
    if are_repeats:
        twin_count = min(twin_count, _MAX_SHARE_OF_REPEATS * row_count)
    else:
        twin_count *= _COINCIDENCE_MARGIN
    if twin_count >= row_count:
        return 1.0
    # The closest two rows show how narrowly a coincidence was missed.
    dimensions = np.clip(training.rows.shape[1] - 1, 1, _MAX_DIMENSIONS)
    near_miss = np.clip(distances.min(), 1, 1e12) ** -float(dimensions)
    return _beta_binomial_tail(
        match_count, new_count, twin_count + near_miss, row_count - twin_count
    )


def _beta_binomial_tail(least: int, trials: int, a: float, b: float) -> float:
    """Return the probability of `least` or more successes, whose chance is Beta(a, b)."""
    successes = np.arange(least, trials + 1)
    failures = trials - successes
    log_choices = -np.log(trials + 1) - special.betaln(successes + 1, failures + 1)
    log_ratios = special.betaln(successes + a, failures + b) - special.betaln(a, b)
    return float(np.exp(log_choices + log_ratios).sum())


def _only_covariates_recur(
    training: Array, new: Array, is_match: Array, is_response: Array
) -> bool:
    """Return whether the new rows repeat the training design, with responses of their own.

    That happens when an experiment is run again, and some responses then agree by chance.
    """
    if is_response.all():
        return False
    covariates = _DistinctRows.of(training[:, ~is_response])
    # Where the training rows share their covariates, they have already shown that chance.
    if len(covariates.rows) < len(np.unique(training, axis=0)) / 2:
        return False
    recurring_count = np.sum(covariates.matches(new[:, ~is_response]) >= 0)
    rounded_responses = np.round(training[:, is_response] / 2)
    shares = _DistinctRows.of(rounded_responses).counts / len(training)
    # Responses agree more often at the same covariates than between any two rows.
    agreement_by_chance = min(0.95, 3 * float(np.sqrt(shares @ shares)))
    return bool(is_match.sum() < agreement_by_chance * recurring_count)
