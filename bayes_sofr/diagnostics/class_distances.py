"""The squared Mahalanobis distance of a row of measurements from each class.

Class c has its own mean and, once each column is divided by its noise, the covariance

    (S_c + S) / 2 + ridge I,

where S_c is its sample covariance and S the pooled one within all classes. That is regularised
discriminant analysis (Friedman 1989). As in SIMCA (Wold 1976), a departure along the ways in which
a class varies counts little, and any other counts much. The pooled part lends those ways to a class
of few samples, and the ridge takes the place of a number of components.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from bayes_sofr.base.arrays import Array, evenly_spaced_positions

# As a share of a column's mean variance within the classes.
_RIDGE = 0.03
# Thousands of features of shapes vary in far more ways than the rows can show.
_RIDGE_OF_FEATURES = 30.0
# Each class costs a factorisation of this size, and more rows hardly change the distances.
_MAX_ROWS = 300
_MIN_ROWS_OF_A_CLASS = 6
# A variance below this share of the mean one is rounding error.
_MIN_VARIANCE_SHARE = 1e-8
_ROWS_IN_A_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class ClassSpaces:
    """Where each class lies, and the directions in which it varies.

    Attributes
    ----------
    noise : array of shape (columns,)
        The unit of each column. The next two attributes are in those units.
    means : array of shape (classes, columns)
        The mean of each class.
    deviations : array of shape (rows, columns)
        Each training row less its class's mean. Their mean square is 1.
    classes : array of int, of shape (rows,)
        The class of each of those rows.
    sample_counts : array of int, of shape (classes,)
        The number of distinct samples among each class's rows, which may be 0.
    ridge : float
        What is added to the variance in every direction.
    """

    noise: Array
    means: Array
    deviations: Array
    classes: Array
    sample_counts: Array
    ridge: float

    @classmethod
    def learn(
        cls,
        values: Array,
        classes: Array,
        samples: Array,
        n_classes: int,
        are_features: bool = False,
    ) -> Self | None:
        """Return the spaces of these complete rows, or None if no class varies.

        `classes` and `samples` have a code from 0 for each row. `are_features` says that the
        columns are the standardised features of patterns, which keep their common unit.
        """
        kept = _thinned_rows(classes, n_classes)
        values, classes, samples = values[kept], classes[kept], samples[kept]
        is_member = classes == np.arange(n_classes)[:, None]
        means = is_member @ values / np.maximum(is_member.sum(axis=1, keepdims=True), 1)
        deviations = values - means[classes]
        if not np.abs(deviations).max(initial=0) > 1e-12 * np.abs(values).max(initial=0):
            return None
        noise = np.ones(values.shape[1])
        if not are_features:
            noise = _column_noise(deviations, len(values) - len(np.unique(classes)))
        noise *= np.sqrt(np.mean((deviations / noise) ** 2))
        sample_counts = np.array([len(np.unique(samples[rows])) for rows in is_member])
        ridge = _RIDGE_OF_FEATURES if are_features else _RIDGE
        return cls(noise, means / noise, deviations / noise, classes, sample_counts, ridge)

    def squared_distances(self, values: Array) -> Array:
        """Return the distance of each row from each class, with the shape (classes, rows).

        A row with gaps has the distance of the columns that it has, which is never larger than
        that of the whole row. The result is NaN for a row with no values, or a class with no rows.
        """
        distances = np.full((len(self.means), len(values)), np.nan)
        is_seen = np.isfinite(values)
        rows_by_pattern: dict[bytes, list[int]] = {}
        for row, pattern in enumerate(np.packbits(is_seen, axis=1)):
            rows_by_pattern.setdefault(pattern.tobytes(), []).append(row)
        for rows in rows_by_pattern.values():
            columns = np.flatnonzero(is_seen[rows[0]])
            for start in range(0, len(rows) if len(columns) else 0, _ROWS_IN_A_CHUNK):
                chunk = rows[start : start + _ROWS_IN_A_CHUNK]
                distances[:, chunk] = self._distances_in(columns, values[np.ix_(chunk, columns)])
        return distances

    def _distances_in(self, columns: Array, values: Array) -> Array:
        """Return the distances, as (classes, rows), of rows that have just these columns.

        The covariance is D' W D + ridge I, for the deviations D and a diagonal W. By Woodbury's
        identity, ridge times the distance of r is r'r - r'D' (D D' + ridge / W)^-1 D r. It is
        divided by 1 + 1 / m, which is what the error in a mean of m samples multiplies it by.
        """
        values = values / self.noise[columns]
        deviations = self.deviations[:, columns]
        gram = deviations @ deviations.T
        projections = deviations @ values.T
        distances = np.full((len(self.means), len(values)), np.nan)
        for code in np.flatnonzero(self.sample_counts):
            mean = self.means[code, columns]
            is_member = self.classes == code
            weights = (is_member / is_member.sum() + 1 / len(is_member)) / 2
            root = linalg.cholesky(gram + np.diag(self.ridge / weights), lower=True)
            centred = projections - (deviations @ mean)[:, None]
            explained = linalg.solve_triangular(root, centred, lower=True)
            squares = np.sum((values - mean) ** 2, axis=1) - np.sum(explained**2, axis=0)
            distances[code] = squares / (1 + 1 / self.sample_counts[code])
        # A row at a class's very mean must still have a logarithm.
        return np.maximum(distances / self.ridge, _MIN_VARIANCE_SHARE)


def _thinned_rows(classes: Array, n_classes: int) -> Array:
    """Return the positions of all rows or, if they are many, of some from each class."""
    if len(classes) <= _MAX_ROWS:
        return np.arange(len(classes))
    most = max(_MAX_ROWS // n_classes, _MIN_ROWS_OF_A_CLASS)
    by_class = (np.flatnonzero(classes == code) for code in np.unique(classes))
    return np.concatenate([rows[evenly_spaced_positions(len(rows), most)] for rows in by_class])


def _column_noise(deviations: Array, degrees_of_freedom: int) -> Array:
    """Return each column's sd in what the other rows cannot reproduce of a row, up to a factor.

    Without it a noisy band, such as water's, would outweigh the rest of a spectrum. Each
    standardised row is regressed on the others with a ridge. For H = (A A' + n I)^-1, the
    residuals of that are the rows of H A over the diagonal of H.
    """
    sds = _column_sds(deviations, degrees_of_freedom)
    standardised = deviations / sds
    n_rows = len(deviations)
    inverse = np.linalg.inv(standardised @ standardised.T + n_rows * np.eye(n_rows))
    residuals = inverse @ standardised / np.diag(inverse)[:, None]
    return sds * _column_sds(residuals, degrees_of_freedom)


def _column_sds(deviations: Array, degrees_of_freedom: int) -> Array:
    """Return each column's root mean square, raised a little if it rests on few rows.

    One that is tiny by chance would otherwise make its column decide every distance.
    """
    variances = np.mean(deviations**2, axis=0)
    floor = np.median(variances) / degrees_of_freedom**2 + _MIN_VARIANCE_SHARE * variances.mean()
    return np.sqrt(variances + floor)
