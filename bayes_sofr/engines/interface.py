"""What an entry in the table of engines says, and what an engine is told."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, TypeAlias

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.errors import InputError, check_count

Method: TypeAlias = Literal["nuts", "laplace", "laml", "backfit", "boost"]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A subclass adds an engine's options, with their defaults and checks.

    `groups` has a code for each row.
    """

    seed: int = 0
    progress: bool | None = None
    n_jobs: int | None = None
    groups: Array | None = None

    def for_refits(self, estimate: Estimate) -> Self:
        """With what a first fit settles for later ones to similar rows."""
        return self


@dataclass(frozen=True, kw_only=True)
class Sampling(Settings):
    draws: int = 1000
    tune: int = 400
    chains: int = 4

    def __post_init__(self) -> None:
        for name, least, most in (("draws", 1, 10**6), ("tune", 10, 10**6), ("chains", 1, 1000)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), least, most))


@dataclass(frozen=True)
class Engine:
    """A method of fitting.

    Its `bands` come from its draws, from N(point, covariance) given the standard deviations, or
    from a bootstrap. It `gives` some of "draws", "edf", "AIC", "LOO" and "comparison", and
    `refusal` words the error for the others. Only one that `is_random` varies without a seed.
    `refit_method` names the engine to use when many refits are needed, by default this one.
    """

    name: Method
    description: str
    fit: Callable[[Design, Any], Estimate]
    settings: type[Settings] = Sampling
    bands: Literal["draws", "gaussian", "bootstrap"] = "draws"
    gives: tuple[str, ...] = ("draws", "edf", "AIC", "LOO", "comparison")
    refusal: Callable[[str], str] = "This method gives no {}.".format
    uses_priors: bool = True
    is_random: bool = False
    refit_method: Method = None  # type: ignore[assignment]  # set to `name` below

    def __post_init__(self) -> None:
        object.__setattr__(self, "refit_method", self.refit_method or self.name)

    @property
    def options(self) -> list[str]:
        return [field.name for field in fields(self.settings)[len(fields(Settings)) :]]

    def require(self, what: str) -> None:
        if what not in self.gives:
            raise InputError(self.refusal(what))
