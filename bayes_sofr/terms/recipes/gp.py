"""Any smooth function of a whole curve: a Gaussian process with the covariance

    exp(-d^2 / (length^2 median d^2))

for the integrated squared difference d^2 between two curves. Its leading eigenvectors over the
training rows are an ordinary basis with an identity penalty, and Nystroem's formula carries them to
other curves (Williams and Seeger 2001). The training curves that this formula uses are the anchors.
"""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array, evenly_spaced_positions
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves
from bayes_sofr.errors import InputError
from bayes_sofr.terms.bases import fix_signs
from bayes_sofr.terms.basis_candidates import AUTO, BasisCandidate, ChosenOptions, make_candidate
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.grids import interpolate
from bayes_sofr.terms.kinds import TermKind
from bayes_sofr.terms.margins.margin import CurveMargin, check_in_domain
from bayes_sofr.terms.recipes.recipe import Input, LearnedMargin, Recipe, TermSpec, Training
from bayes_sofr.terms.recipes.term_options import Option, check_basis_size, or_auto

# The length scales and the numbers of eigenvectors that "auto" tries. It starts from the first.
_AUTO_LENGTHS = (4.0, 1.0, 1.4, 2.0, 2.8, 5.6, 8.0, 16.0)
_AUTO_SIZES = (10, 20, 40, 60, 80, 120, 160, 240)
_MAX_ANCHORS = 500
_ANCHORS_OF_A_SMALL_BASIS = 50
# Smaller eigenvalues, as a share of the largest, are mostly rounding.
_NEGLIGIBLE_EIGENVALUE = 1e-12


class Distances(Protocol):
    """Measures how far any curve lies from each anchor, in units of the anchors' median."""

    def squared_distances(self, prepared: Array) -> Array:
        """Return the squared distances, with shape (curves, anchors)."""

    def between_anchors(self) -> Array:
        """Return the squared distances between the anchors themselves."""


def choose_anchors(
    prepared: Array, quadrature: Array, weights: Array, max_anchors: int
) -> tuple[Array, Array]:
    """Return the mean training curve, and the anchors.

    They are the distinct curves, or `max_anchors` of them spread from the most usual to the least.
    Neither choice depends on the order of the rows.
    """
    mean = weights @ prepared / weights.sum()
    fingerprints = np.sum(prepared * np.sin(np.arange(len(mean)) + 1.0), axis=1)
    _, distinct_rows = np.unique(fingerprints, return_index=True)
    anchors = prepared[distinct_rows]
    anchors = anchors[np.argsort((anchors - mean) ** 2 @ quadrature, kind="stable")]
    return mean, anchors[evenly_spaced_positions(len(anchors), max_anchors)]


@dataclass(frozen=True, eq=False)
class AnchorDistances:
    """Measures the integrated squared difference between any curve and each anchor curve.

    `anchors`, of shape (anchors, grid points), are training curves less their `mean`. Squared
    distances are in units of `median`, which is their median between the anchors.
    """

    mean: Array
    anchors: Array
    quadrature: Array
    median: float

    @classmethod
    def learn(
        cls, prepared: Array, quadrature: Array, weights: Array, max_anchors: int
    ) -> "AnchorDistances":
        """Choose the anchors among the training curves, and find their median squared distance."""
        mean, anchors = choose_anchors(prepared, quadrature, weights, max_anchors)
        unscaled = cls(mean, anchors - mean, quadrature, median=1.0)
        between = unscaled.between_anchors()[np.triu_indices(len(anchors), 1)]
        return replace(unscaled, median=float(np.median(between)))

    def between_anchors(self) -> Array:
        """Return the squared distances between the anchors themselves."""
        return self.squared_distances(self.anchors + self.mean)

    def squared_distances(self, prepared: Array) -> Array:
        """Return the squared distances over `median`, with shape (curves, anchors)."""
        limits.check_memory(
            "its kernel", len(prepared) * len(self.anchors), "Use fewer rows at a time."
        )
        centred = prepared - self.mean
        weighted = self.anchors * self.quadrature
        squares = (centred**2 @ self.quadrature)[:, None] + np.sum(self.anchors * weighted, axis=1)
        return np.maximum(squares - 2 * centred @ weighted.T, 0) / self.median


def _covariances(squared_distances: Array, length: float) -> Array:
    """Return the squared exponential covariances exp(-d^2 / length^2)."""
    return np.exp(-squared_distances / length**2)


@dataclass(frozen=True, eq=False)
class GaussianProcessMargin(CurveMargin):
    """A curve's covariances with the anchors, less `centre`, times `loadings`.

    Attributes
    ----------
    centre : array of shape (anchors,)
        The mean of those covariances over the training rows.
    loadings : array of shape (anchors, size)
        Maps the centred covariances to the leading eigenvectors.
    gradients : array of shape (size, grid points)
        The effect that is shown for each column. In gp() it is the gradient with respect to the
        curve, averaged over the training rows.
    averaging : array of shape (anchors,)
        A curve's covariances times this give its covariance with the mean of the process over the
        training rows.
    left_out : float
        The most prior variance that the columns miss in a training row, which the noise has
        absorbed.
    """

    name: str
    curve: CurveState
    distances: Distances
    length: float
    centre: Array
    loadings: Array
    gradients: Array
    averaging: Array
    left_out: float = 0.0

    @property
    def size(self) -> int:
        """The number of eigenvectors."""
        return self.loadings.shape[1]

    def covariances(self, curves: Curves) -> Array:
        """Prepare the curves, and return the process's covariance between each and each anchor."""
        prepared, _ = self.curve.prepare(curves)
        return _covariances(self.distances.squared_distances(prepared), self.length)

    def columns(self, values: Curves) -> Array:
        """Return the eigenvectors, extended to these curves, with shape (rows, size)."""
        return self.prepared_columns(self.curve.prepare(values)[0])

    def prepared_columns(self, prepared: Array) -> Array:
        """Return the columns of curves that have been through their steps already."""
        covariances = _covariances(self.distances.squared_distances(prepared), self.length)
        return (covariances - self.centre) @ self.loadings

    def penalty_root(self) -> Array:
        """Return the identity, as the coefficients are independent under the prior."""
        return np.eye(self.size)

    def axis_values(self, points: Array) -> Array:
        """Return the effect that is shown for each column, at the grid `points`."""
        points = check_in_domain(points, self.curve)
        return interpolate(self.gradients, self.curve.domain, points).T

    def omitted_variance(self, values: Curves) -> Array:
        """Return each curve's prior variance that the columns miss, beyond that of training rows.

        Far from the training curves the columns vanish, and the process does not.
        """
        return np.maximum(self.missed_variance(self.covariances(values)) - self.left_out, 0)

    def missed_variance(self, covariances: Array) -> Array:
        """Return the centred process's variance less the columns', by row of `covariances`."""
        process_variance = 1 - (2 * covariances - self.centre) @ self.averaging
        columns = (covariances - self.centre) @ self.loadings
        return process_variance - np.sum(columns**2, axis=1)


def _check_length(label: str, name: str, value: object) -> float:
    """Return the length scale as a float, or raise an error unless it is from 0.01 to 100."""
    if (
        not isinstance(value, numbers.Real)
        or isinstance(value, bool)
        or not 0.01 <= float(value) <= 100
    ):
        raise InputError(
            f'{label}: length must be "auto" or a number from 0.01 to 100, in units of the median '
            f"distance between the curves, not {value!r}."
        )
    return float(value)


class GaussianProcessTerm(Recipe):
    """The term gp(x): a Gaussian process whose argument is a whole curve."""

    name: ClassVar[TermKind] = "gp"
    example = "gp(x, k=10)"
    inputs = ("curve",)
    options = {
        "length": Option(or_auto(_check_length), AUTO),
        "k": Option(or_auto(check_basis_size), AUTO),
    }
    letter = "f"
    equation = "{symbol}({curve})"
    auto_lengths: ClassVar[tuple[float, ...]] = _AUTO_LENGTHS
    auto_sizes: ClassVar[tuple[int, ...]] = _AUTO_SIZES

    def learn_distances(self, prepared: Array, quadrature: Array, weights: Array) -> Distances:
        """Return the measure of the distance between curves, learned from the training curves."""
        return AnchorDistances.learn(prepared, quadrature, weights, _MAX_ANCHORS)

    def covariance_effects(
        self, distances: Distances, prepared: Array, weighted: Array, shares: Array, length: float
    ) -> Array:
        """Return the mean gradient of the covariance with each anchor: (anchors, grid points).

        `weighted` has the training rows' covariances, times the rows' `shares` of the weight.
        """
        assert isinstance(distances, AnchorDistances)
        # For each anchor, the mean over the rows of covariance * (anchor - curve).
        offsets = weighted.sum(axis=0)[:, None] * distances.anchors
        offsets -= weighted.T @ (prepared - distances.mean)
        return offsets * 2 / (length**2 * distances.median)

    def margin(self, spec: TermSpec, position: int, training: Training) -> LearnedMargin:
        """Return the term's basis: the kernel's k leading eigenvectors over the training curves.

        The term has one input, so the input's `position` is not used.
        """
        x, weights = spec.inputs[0], training.weights
        k, length = spec.setting("k"), spec.setting("length")
        state, prepared, _ = training.prepare_curves(x, training.imputes)
        distances, squares = training.once_per_data(_training_distances, self, x)
        loadings, averaging = training.once_per_data(_training_basis, self, x, length)
        if k > loadings.shape[1]:
            remark = Note(
                "gp-basis-reduced",
                "{term}: the curves allow only k={available}, not k={k}.",
                {"term": spec.label, "available": loadings.shape[1], "k": k},
                category=None,
            )
            training.notes.append(remark)
        loadings = loadings[:, :k].copy()
        covariances = _covariances(squares, length)
        shares = weights / weights.sum()
        weighted = covariances * shares[:, None]
        centre = weighted.sum(axis=0)
        effects = self.covariance_effects(distances, prepared, weighted, shares, length)
        gradients = loadings.T @ effects
        margin = GaussianProcessMargin(
            x.name, state, distances, length, centre, loadings, gradients, averaging
        )
        # A little above the largest, so that rounding leaves no training row any more.
        left_out = max(float(margin.missed_variance(covariances).max()), 0) * 1.001 + 1e-9
        return LearnedMargin(replace(margin, left_out=left_out), (covariances - centre) @ loadings)

    def basis_candidates(self, spec: TermSpec, training: Training) -> Iterator[BasisCandidate]:
        """Yield a basis for each length scale and k that "auto" tries, or that is given."""
        x, weights = spec.inputs[0], training.weights
        automatic = [name for name in self.options if spec.setting(name) == AUTO]
        lengths = self.auto_lengths if "length" in automatic else (spec.setting("length"),)
        sizes = self.auto_sizes if "k" in automatic else (spec.setting("k"),)
        _, squares = training.once_per_data(_training_distances, self, x)
        for length in lengths:
            covariances = _covariances(squares, length)
            covariances -= weights @ covariances / weights.sum()
            basis = training.once_per_data(_training_basis, self, x, length)
            columns = covariances @ basis.loadings
            for k in sorted({min(size, columns.shape[1]) for size in sizes}):
                settings: ChosenOptions = {"length": length, "k": k}
                options = {name: settings[name] for name in automatic}
                yield make_candidate(options, columns[:, :k], np.eye(k), weights)


def small_gp_basis(prepared: Array, quadrature: Array) -> Array | None:
    """Return a small Gaussian process basis at these curves, to test a linear term against.

    Return None if the curves have gaps, or if those taken for anchors are all the same.
    """
    weights = np.ones(len(prepared))
    count = min(len(prepared), _ANCHORS_OF_A_SMALL_BASIS)
    subset = prepared[np.linspace(0, len(prepared) - 1, count).astype(int)]
    if np.isnan(prepared).any() or not np.ptp(subset, axis=0).any():
        return None
    length = _AUTO_LENGTHS[0]
    distances = AnchorDistances.learn(subset, quadrature, weights[:count], count)
    covariances = _covariances(distances.squared_distances(prepared), length)
    loadings = _nystroem_basis(distances, covariances, length, weights).loadings
    return (covariances - covariances.mean(axis=0)) @ loadings


class _NystroemBasis(NamedTuple):
    """The fields of these names of a `GaussianProcessMargin`, with all eigenvectors kept."""

    loadings: Array
    averaging: Array


def _training_distances(
    training: Training, recipe: GaussianProcessTerm, x: Input
) -> tuple[Distances, Array]:
    """Return the anchors of the curve `x`, and each training curve's squared distances to them."""
    state, prepared, _ = training.prepare_curves(x, training.imputes)
    distances = recipe.learn_distances(prepared, state.quadrature, training.weights)
    return distances, distances.squared_distances(prepared)


def _training_basis(
    training: Training, recipe: GaussianProcessTerm, x: Input, length: float
) -> _NystroemBasis:
    """Return the process's eigenvector basis over the training curves, at this length scale."""
    distances, squares = training.once_per_data(_training_distances, recipe, x)
    return _nystroem_basis(distances, _covariances(squares, length), length, training.weights)


def _nystroem_basis(
    distances: Distances, covariances: Array, length: float, weights: Array
) -> _NystroemBasis:
    """Return the eigenvector basis of the centred process over some rows, the leading one first.

    `covariances` are those between the rows and the anchors, and `weights` are the rows'.
    """
    variances, vectors = np.linalg.eigh(_covariances(distances.between_anchors(), length))
    is_kept = variances > _NEGLIGIBLE_EIGENVALUE * variances[-1]
    whitening = vectors[:, is_kept] / np.sqrt(variances[is_kept])
    shares = weights / weights.sum()
    features = covariances @ whitening
    mean = shares @ features
    features -= mean
    variances, vectors = np.linalg.eigh((features.T * shares) @ features)
    leading = vectors[:, variances > _NEGLIGIBLE_EIGENVALUE * variances[-1]][:, ::-1]
    return _NystroemBasis(fix_signs(whitening @ leading), whitening @ mean)
