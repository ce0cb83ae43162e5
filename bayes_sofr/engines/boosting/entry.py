"""Boosting's entry in the table of engines: its options, and what it records."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, Self

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Details, Estimate
from bayes_sofr.engines.interface import Engine, Settings


@dataclass(frozen=True, kw_only=True)
class Boosting(Settings):
    """As `bs.boost` describes them."""

    mstop: int | Mapping[str, int] | None = None
    step: float | Mapping[str, float] | None = None
    df: float | None = 2
    resampling: Any = None
    max_iterations: int | Mapping[str, int] | None = None
    cyclic: bool = True

    def for_refits(self, estimate: Estimate) -> Self:
        """A refit keeps the stopping iterations that were chosen."""
        stops = history_of(estimate).mstop
        mstop = stops if self.cyclic else sum(stops.values())
        return replace(self, mstop=mstop, resampling=None, max_iterations=None)


@dataclass(frozen=True, eq=False)
class RiskGrid:
    """`risks` are by fold and point, and `points` has a stopping iteration for each of `axes`."""

    axes: list[str]
    points: Array
    risks: Array
    best: int


@dataclass(frozen=True, eq=False)
class History(Details):
    """`selected` holds each update's position among the layout's blocks. `path` has the
    coefficients after each of the `path_iterations`, and `resampled` those of a bootstrap."""

    mstop: dict[str, int]
    step: dict[str, float]
    is_standardised: bool
    cyclic: bool
    selected: Array
    losses: Array
    path_iterations: Array
    path: Array
    df: float | None
    resampling: str | None
    resampled: Array | None
    search: RiskGrid | None


def history_of(estimate: Estimate) -> History:
    assert isinstance(estimate.details, History)
    return estimate.details


def _fit(design: Design, settings: Boosting) -> Estimate:
    # By name, so that the other engines' users do not wait for this one to load.
    return import_module("bayes_sofr.engines.boosting.boosting_engine").fit(design, settings)


def _refusal(what: str) -> str:
    if what == "comparison":
        remedy = 'Use bs.cross_validate(model, method="boost").'
        return f"A boosted fit has no posterior, and so no LOO. {remedy}"
    what = {"edf": "effective degrees of freedom", "draws": "draws for ArviZ"}.get(what, what)
    return (
        f"A boosted fit has no posterior, and so no {what}. Judge it by cross-validation, "
        'bs.cross_validate(model, method="boost"), or fit its reduced_model().'
    )


BOOST = Engine(
    "boost",
    "boosting",
    _fit,
    Boosting,
    "bootstrap",
    (),
    _refusal,
    uses_priors=False,
)
