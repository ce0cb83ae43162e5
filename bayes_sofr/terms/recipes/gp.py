"""Any smooth function of a whole curve: a Gaussian process with the covariance

    exp(-d^2 / (length^2 median d^2))

for the integrated squared difference d^2 between two curves. Its leading eigenvectors over the
fitted rows are an ordinary basis with an identity penalty, and Nystroem's formula carries them to
other curves (Williams and Seeger 2001).
"""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array, evenly
from bayes_sofr.data.curves import Curves
from bayes_sofr.errors import InputError
from bayes_sofr.terms.bases import signed
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.grids import interpolate
from bayes_sofr.terms.margins import CurveMargin, within
from bayes_sofr.terms.recipes.recipe import Input, Learned, Recipe, TermSpec, Training
from bayes_sofr.terms.recipes.term_options import BASIS_SIZE, Option, or_auto
from bayes_sofr.terms.rungs import AUTO, Rung, rung

_LENGTHS = (4.0, 1.0, 1.4, 2.0, 2.8, 5.6, 8.0, 16.0)
_SIZES = (10, 20, 40, 60, 80, 120, 160, 240)
_MOST_ANCHORS, _ROUGH_ANCHORS = 500, 50
# Smaller eigenvalues, as a share of the largest, are mostly rounding.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class Distances:
    """Squared distances to the `anchors`, which are curves less `mean`, in units of `median`."""

    mean: Array
    anchors: Array
    quadrature: Array
    median: float

    @classmethod
    def learn(cls, prepared: Array, quadrature: Array, weights: Array, most: int) -> "Distances":
        """The anchors are the distinct curves, or so many of them from the most usual to the least.
        Neither depends on the order of the rows."""
        mean = weights @ prepared / weights.sum()
        fingerprints = np.sum(prepared * np.sin(np.arange(len(mean)) + 1.0), axis=1)
        anchors = prepared[np.unique(fingerprints, return_index=True)[1]] - mean
        anchors = anchors[np.argsort(anchors**2 @ quadrature, kind="stable")]
        anchors = anchors[evenly(len(anchors), most)]
        distances = cls(mean, anchors, quadrature, 1.0)
        between = distances.to(anchors + mean)[np.triu_indices(len(anchors), 1)]
        return replace(distances, median=float(np.median(between)))

    def to(self, prepared: Array) -> Array:
        limits.check_memory(
            "its kernel", len(prepared) * len(self.anchors), "Use fewer rows at a time."
        )
        centred, weighted = prepared - self.mean, self.anchors * self.quadrature
        squares = (centred**2 @ self.quadrature)[:, None] + np.sum(self.anchors * weighted, axis=1)
        return np.maximum(squares - 2 * centred @ weighted.T, 0) / self.median


@dataclass(frozen=True, eq=False)
class Kernel(CurveMargin):
    """A curve's columns are its covariances with the anchors, less `centre`, times `loadings`.

    `gradients` are those of the columns, averaged over the fitted rows. The covariances times
    `averaging` give that with the mean of the process over those rows. `left_out` is the most
    variance that the columns miss in a fitted row, which the noise has absorbed.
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
        return self.loadings.shape[1]

    def covariances(self, curves: Curves) -> Array:
        return np.exp(-self.distances.to(self.curve.prepare(curves)[0]) / self.length**2)

    def columns(self, values: Curves) -> Array:
        return (self.covariances(values) - self.centre) @ self.loadings

    def penalty_root(self) -> Array:
        return np.eye(self.size)

    def axis_values(self, points: Array) -> Array:
        return interpolate(self.gradients, self.curve.domain, within(points, self.curve)).T

    def remainder(self, values: Curves) -> Array:
        """Far from the fitted curves the columns vanish, and the process does not."""
        return np.maximum(self.missed(self.covariances(values)) - self.left_out, 0)

    def missed(self, covariances: Array) -> Array:
        whole = 1 - (2 * covariances - self.centre) @ self.averaging
        return whole - np.sum(((covariances - self.centre) @ self.loadings) ** 2, axis=1)


def _length(label: str, name: str, value: Any) -> float:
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


class Process(Recipe):
    name, example, inputs = "gp", "gp(x, k=10)", ("curve",)
    options = {"length": Option(or_auto(_length), AUTO), "k": Option(or_auto(BASIS_SIZE), AUTO)}
    letter, equation = "f", "{symbol}({curve})"

    def margin(self, spec: TermSpec, position: int, training: Training) -> Learned:
        x, k, weights = spec.inputs[0], spec.setting("k"), training.weights
        state, prepared, _ = training.curve(x, training.imputes)
        distances, squares = training.study(_distances, x)
        length = spec.setting("length")
        loadings, averaging = training.study(_eigenvectors, x, length)
        if k > loadings.shape[1]:
            training.note(
                f"{spec.label}: the curves allow only k={loadings.shape[1]}, not k={k}.",
                False,
            )
        covariances, loadings = np.exp(-squares / length**2), loadings[:, :k].copy()
        weighted = covariances * (weights / weights.sum())[:, None]
        centre = weighted.sum(axis=0)
        pulls = centre[:, None] * distances.anchors - weighted.T @ (prepared - distances.mean)
        gradients = loadings.T @ pulls * 2 / (length**2 * distances.median)
        kernel = Kernel(x.name, state, distances, length, centre, loadings, gradients, averaging)
        left_out = max(float(kernel.missed(covariances).max()), 0) * 1.001 + 1e-9
        return replace(kernel, left_out=left_out), (covariances - centre) @ loadings

    def rungs(self, spec: TermSpec, training: Training) -> Iterator[Rung]:
        x, weights = spec.inputs[0], training.weights
        given = {name: spec.setting(name) for name in self.options if spec.setting(name) != AUTO}
        for length in [given["length"]] if "length" in given else _LENGTHS:
            covariances = np.exp(-training.study(_distances, x)[1] / length**2)
            covariances -= weights @ covariances / weights.sum()
            columns = covariances @ training.study(_eigenvectors, x, length)[0]
            for k in sorted(
                {min(k, columns.shape[1]) for k in ([given["k"]] if "k" in given else _SIZES)}
            ):
                options = {
                    name: x for name, x in {"length": length, "k": k}.items() if name not in given
                }
                yield rung(options, columns[:, :k], np.eye(k), weights)


def rough_columns(prepared: Array, quadrature: Array) -> Array | None:
    """A small basis of the process, to test a linear term against. None for curves with gaps."""
    weights = np.ones(len(prepared))
    few = prepared[
        np.linspace(0, len(prepared) - 1, min(len(prepared), _ROUGH_ANCHORS)).astype(int)
    ]
    if np.isnan(prepared).any() or not np.ptp(few, axis=0).any():
        return None
    distances = Distances.learn(few, quadrature, weights[: len(few)], _ROUGH_ANCHORS)
    covariances = np.exp(-distances.to(prepared) / _LENGTHS[0] ** 2)
    loadings = eigenvectors(distances, covariances, _LENGTHS[0], weights)[0]
    return (covariances - covariances.mean(axis=0)) @ loadings


def _distances(training: Training, x: Input) -> tuple[Distances, Array]:
    state, prepared, _ = training.curve(x, training.imputes)
    distances = Distances.learn(prepared, state.quadrature, training.weights, _MOST_ANCHORS)
    return distances, distances.to(prepared)


def _eigenvectors(training: Training, x: Input, length: float) -> tuple[Array, Array]:
    distances, squares = training.study(_distances, x)
    return eigenvectors(distances, np.exp(-squares / length**2), length, training.weights)


def eigenvectors(
    distances: Distances, covariances: Array, length: float, weights: Array
) -> tuple[Array, Array]:
    """The `loadings` and `averaging` of a `Kernel`, from the fitted rows' covariances."""
    among = np.exp(-distances.to(distances.anchors + distances.mean) / length**2)
    variances, vectors = np.linalg.eigh(among)
    kept = variances > _NEGLIGIBLE * variances[-1]
    whitening = vectors[:, kept] / np.sqrt(variances[kept])
    shares = weights / weights.sum()
    features = covariances @ whitening
    mean = shares @ features
    features -= mean
    variances, vectors = np.linalg.eigh((features.T * shares) @ features)
    leading = vectors[:, variances > _NEGLIGIBLE * variances[-1]][:, ::-1]
    return signed(whitening @ leading), whitening @ mean
