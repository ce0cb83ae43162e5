"""Corrections for the scatter and the baseline of spectra. As in chemometrics, every grid point
counts the same."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError, check_count
from bayes_sofr.terms.grids import polynomials
from bayes_sofr.terms.steps.step import Sample, Step


@dataclass(frozen=True)
class StandardNormalVariate(Step):
    """Each curve less its mean, over its standard deviation (Barnes, Dhanoa and Lister 1989)."""

    name, example, hides_level = "snv", "snv(x)", True

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        centred = values - values.mean(axis=1, keepdims=True)
        return _divided(
            centred, centred.std(axis=1, ddof=1), values, "snv() met a flat curve"
        ), grid


@dataclass(frozen=True)
class ScatterCorrection(Step):
    """(x - a) / b, for the least-squares fit x = a + b `reference`, which is the mean training
    curve (Geladi, MacDougall and Martens 1985)."""

    reference: Array | None = None

    name, example, hides_level = "msc", "msc(x)", True

    def learn(self, sample: Sample) -> Self:
        reference = sample.weights @ sample.values / sample.weights.sum()
        if not reference.std() > 1e-6 * sample.values.std():
            raise InputError(
                f"msc() scales each curve to the mean of {sample.name}, which is flat, as it is "
                "for centred curves. Supply them uncentred, or use snv()."
            )
        return replace(self, reference=reference)

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        reference = np.asarray(self.reference)
        centred, shape = values - values.mean(axis=1, keepdims=True), reference - reference.mean()
        amplitudes = centred @ shape / (len(grid) * shape.std())
        fault = "msc() met a curve that is flat, or unlike the mean training curve,"
        return reference.mean() + shape.std() * _divided(centred, amplitudes, values, fault), grid


@dataclass(frozen=True)
class Detrend(Step):
    """Each curve less its least-squares polynomial."""

    degree: int

    name, signature, example, hides_level = "detrend", ("degree",), "detrend(x, 2)", True

    @classmethod
    def checked(cls, where: str, degree: Any = 2, **_: Any) -> Self:
        return cls(check_count(f"{where}: degree", degree, 0, 10))

    def learn(self, sample: Sample) -> Self:
        if len(sample.grid) < self.degree + 2:
            raise InputError(
                f"a baseline of degree {self.degree} leaves nothing of the {len(sample.grid)} "
                f"points of {sample.name}. Lower the degree."
            )
        return self

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        basis = polynomials(grid, self.degree + 1)
        return values - values @ basis @ basis.T, grid

    def spell(self, curve: str, with_tuning: bool) -> str:
        return f"detrend({curve}, {self.degree})"


def _divided(centred: Array, sizes: Array, values: Array, fault: str) -> Array:
    if (is_void := sizes <= 1e-12 * np.abs(values).max(axis=1)).any():
        raise InputError(
            f"{fault} in {is_void.sum()} of {len(values)} rows, and cannot scale it. Remove such "
            "rows, or leave out this step."
        )
    return centred / sizes[:, None]
