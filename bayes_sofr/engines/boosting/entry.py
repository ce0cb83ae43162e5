"""Boosting's entry in the table of engines: its options, and what it records."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Self

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, compose
from bayes_sofr.design.resampling.splitters import Resampling
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Details, Estimate
from bayes_sofr.engines.interface import Engine, Settings

_CROSS_VALIDATE = Message(
    'bs.cross_validate(model, method="boost")', "bayes-sofr validate FIT --folds 10"
)
_FIT_SELECTED_TERMS = Message("fit its reduced_model()", "fit its selected terms by another method")


@dataclass(frozen=True, kw_only=True)
class Boosting(Settings):
    """The options of a boosted fit, which `bs.boost` describes. They are checked when used."""

    mstop: int | Mapping[str, int] | None = None
    step: float | Mapping[str, float] | None = None
    df: float | None = 2
    resampling: Resampling | None = None
    max_iterations: int | Mapping[str, int] | None = None
    cyclic: bool = True

    def for_refits(self, estimate: Estimate) -> Self:
        """Return settings that reuse the fit's stopping iterations, and do not search again."""
        stops = history_of(estimate).mstop
        mstop = stops if self.cyclic else sum(stops.values())
        return replace(self, mstop=mstop, resampling=None, max_iterations=None)


@dataclass(frozen=True, eq=False)
class RiskGrid:
    """The held-out risk at each combination of stopping iterations that was tried.

    Attributes
    ----------
    axes : list of str
        For each axis of the grid, its parameter's name, or "mstop" if several stop together.
    points : array, shape (points, axes)
        The stopping iterations.
    risks : array, shape (folds, points)
        The held-out loss per observation.
    best : int
        The position of the point with the least mean risk.
    """

    axes: list[str]
    points: Array
    risks: Array
    best: int


@dataclass(frozen=True, eq=False)
class History(Details):
    """The record of a boosted fit: its settings, its updates, and how it was stopped.

    Attributes
    ----------
    mstop, step : dict
        The number of updates and the step length of each parameter.
    is_standardised : bool
        Whether the steps apply to gradients of the standardised response, as they do by default.
    cyclic : bool
        Whether the parameters were updated in turn.
    selected : array, shape (updates,)
        The term that each update chose, as a position among the layout's blocks.
    losses : array, shape (updates + 1,)
        The training loss per observation at the start and after each update.
    path_iterations : array, shape (snapshots,)
        The iterations after which the coefficients were recorded.
    path : array, shape (snapshots, coefficients)
        The coefficients after those iterations.
    df : float or None
        The degrees of freedom of each penalised base-learner, or None for no penalty.
    resampling : str or None
        The resampling scheme, in words.
    resampled : array of shape (samples, coefficients), or None
        The fit to each bootstrap sample, from which the bands come.
    search : RiskGrid or None
        The held-out risks, unless the user gave `mstop`.
    """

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
    """Return the record of the updates of an estimate, which must come from boosting."""
    assert isinstance(estimate.details, History)
    return estimate.details


def _fit(design: Design, settings: Boosting) -> Estimate:
    """Load the boosting engine, and fit the design with it."""
    # By name, so that the other engines' users do not wait for this one to load.
    return import_module("bayes_sofr.engines.boosting.boosting_engine").fit(design, settings)


def _no_posterior_message(quantity: str) -> str:
    """Return the error message for a quantity, such as "AIC", that a boosted fit cannot give."""
    if quantity == "comparison":
        return compose("A boosted fit has no posterior, and so no LOO. Use {}.", _CROSS_VALIDATE)
    in_words = {
        "edf": "effective degrees of freedom",
        "draws": "draws for ArviZ or inclusion probabilities",
    }
    return compose(
        "A boosted fit has no posterior, and so no {}. Judge it by cross-validation, {}, or {}.",
        in_words.get(quantity, quantity),
        _CROSS_VALIDATE,
        _FIT_SELECTED_TERMS,
    )


BOOST = Engine(
    name="boost",
    description="boosting",
    fit=_fit,
    settings=Boosting,
    bands="bootstrap",
    gives=(),
    refusal=_no_posterior_message,
    uses_priors=False,
)
