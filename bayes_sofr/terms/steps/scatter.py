"""Corrections for the scatter and the baseline of spectra.

As in chemometrics, every grid point counts the same.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError, check_count
from bayes_sofr.terms.grids import polynomials
from bayes_sofr.terms.steps.step import ROUNDING_SHARE, Step, StepTrainingData, constant_rows
from bayes_sofr.terms.steps.unusable import UnusableCurvesError


@dataclass(frozen=True)
class StandardNormalVariate(Step):
    """The step snv(): each curve less its mean, over its sd (Barnes, Dhanoa and Lister 1989)."""

    name = "snv"
    example = "snv(x)"
    hides_level = True
    can_refuse_curves = True

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        """Return each curve standardised to mean 0 and sd 1, and the same grid."""
        centred = values - values.mean(axis=1, keepdims=True)
        sds = centred.std(axis=1, ddof=1)
        return _divide_rows(centred, sds, values, "snv() met a flat curve"), grid


@dataclass(frozen=True)
class ScatterCorrection(Step):
    """The step msc(): multiplicative scatter correction (Geladi, MacDougall and Martens 1985).

    A curve x becomes (x - a) / b, for the least-squares fit x = a + b `reference`. The reference is
    the mean training curve.
    """

    reference: Array | None = None

    name = "msc"
    example = "msc(x)"
    hides_level = True
    can_refuse_curves = True

    def learn(self, training: StepTrainingData) -> Self:
        """Return the step with the mean curve as its reference, or raise if that is flat."""
        reference = training.weights @ training.values / training.weights.sum()
        if not reference.std() > 1e-6 * training.values.std():
            raise InputError(
                f"msc() scales each curve to the mean of {training.name}, which is flat, as it is "
                "for centred curves. Supply them uncentred, or use snv()."
            )
        return replace(self, reference=reference)

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        """Return each curve shifted and scaled to match the reference, and the same grid."""
        reference = np.asarray(self.reference)
        shape = reference - reference.mean()
        centred = values - values.mean(axis=1, keepdims=True)
        amplitudes = centred @ shape / (len(grid) * shape.std())
        fault = "msc() met a curve that is flat, or unlike the mean training curve,"
        standardised = _divide_rows(centred, amplitudes, values, fault)
        return reference.mean() + shape.std() * standardised, grid


@dataclass(frozen=True)
class Detrend(Step):
    """The step detrend(): each curve less its least-squares polynomial of `degree`."""

    degree: int

    name = "detrend"
    signature = ("degree",)
    example = "detrend(x, 2)"
    hides_level = True

    @classmethod
    def from_options(cls, where: str, degree: object = 2, **_: object) -> Self:
        """Return the step, or raise unless its degree is a whole number from 0 to 10."""
        return cls(check_count(f"{where}: degree", degree, 0, 10))

    def learn(self, training: StepTrainingData) -> Self:
        """Return the step unchanged, or raise if its polynomial would pass through every point."""
        if len(training.grid) < self.degree + 2:
            raise InputError(
                f"a baseline of degree {self.degree} leaves nothing of the {len(training.grid)} "
                f"points of {training.name}. Lower the degree."
            )
        return self

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        """Return each curve's residuals from its polynomial, and the same grid."""
        basis = polynomials(grid, self.degree + 1)
        residuals = values - values @ basis @ basis.T
        residuals[constant_rows(values)] = 0  # or a later snv() would magnify rounding errors
        return residuals, grid

    def spell(self, curve: str, with_tuning: bool) -> str:
        """Return text such as "detrend(x, 2)"."""
        return f"detrend({curve}, {self.degree})"


def _divide_rows(centred: Array, divisors: Array, values: Array, fault: str) -> Array:
    """Return each row of `centred` over its divisor.

    Raise an error that starts with `fault` if a divisor is negative, or is negligible beside that
    row of the original `values`.
    """
    is_unusable = divisors <= ROUNDING_SHARE * np.abs(values).max(axis=1)
    if is_unusable.any():
        raise UnusableCurvesError(is_unusable, fault, "Remove such rows, or leave out this step.")
    return centred / divisors[:, None]
