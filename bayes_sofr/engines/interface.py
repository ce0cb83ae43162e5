"""What describes an engine, and the settings that an engine is run with."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, TypeAlias, get_args

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.errors import InputError, check_count

Method: TypeAlias = Literal["nuts", "laplace", "laml", "backfit", "boost", "indicators"]
# What a user may ask of a fit that not every engine can supply.
EngineOutput: TypeAlias = Literal["draws", "edf", "AIC", "LOO", "comparison"]
BandSource: TypeAlias = Literal["draws", "gaussian", "bootstrap"]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings that all engines share. A subclass adds an engine's options and their checks.

    Attributes
    ----------
    seed : int
        The seed of all the fit's random numbers.
    progress : bool or None
        Whether to show a progress bar. None shows one in a terminal.
    n_jobs : int or None
        The number of processes, for an engine that resamples.
    groups : array or None
        A code for each row. Rows with the same code are resampled together.
    """

    seed: int = 0
    progress: bool | None = None
    n_jobs: int | None = None
    groups: Array | None = None

    def for_refits(self, estimate: Estimate) -> Self:
        """Return the settings for refits to similar rows, keeping what `estimate` has tuned."""
        return self


@dataclass(frozen=True, kw_only=True)
class SamplingSettings(Settings):
    """The settings of an engine that returns posterior draws. `draws` and `tune` are per chain."""

    draws: int = 1000
    tune: int = 400
    chains: int = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "draws", check_count("draws", self.draws, 1, 10**6))
        object.__setattr__(self, "tune", check_count("tune", self.tune, 10, 10**6))
        object.__setattr__(self, "chains", check_count("chains", self.chains, 1, 1000))


@dataclass(frozen=True)
class Engine:
    """A method of fitting, and what its fits can be asked for.

    Attributes
    ----------
    name : str
        The value of `method` that selects it.
    description : str
        What summaries call it.
    fit : callable
        Takes a design and an instance of `settings`, and returns the estimate.
    settings : type
        The class that holds its options.
    bands : str
        Where its intervals come from: its "draws", the "gaussian" N(point, covariance) given the
        prior sds, or a "bootstrap".
    gives : tuple of str
        The outputs that it can supply.
    refusal : callable
        Returns the error message for an output that it cannot supply.
    uses_priors : bool
        Whether it applies the model's priors.
    fits_local_terms : bool
        Whether it can average over the many prior sds of a term with `local=True`.
    fits_likelihood : bool
        Whether it fits the family's likelihood, in any family. One that does not is for classes,
        makes its own checks and held-out predictions, and predicts at its point estimate.
    is_random : bool
        Whether its result varies from run to run when the user gives no seed.
    refit_method : str
        The engine to use when many refits are needed. By default it is this one.
    """

    name: Method
    description: str
    fit: Callable[[Design, Any], Estimate]
    settings: type[Settings] = SamplingSettings
    bands: BandSource = "draws"
    gives: tuple[EngineOutput, ...] = get_args(EngineOutput)
    refusal: Callable[[EngineOutput], str] = "This method gives no {}.".format
    uses_priors: bool = True
    fits_local_terms: bool = False
    fits_likelihood: bool = True
    is_random: bool = False
    refit_method: Method = None  # type: ignore[assignment]  # becomes `name` below

    def __post_init__(self) -> None:
        object.__setattr__(self, "refit_method", self.refit_method or self.name)

    @property
    def options(self) -> list[str]:
        """The names of the engine's options, without the settings that all engines share."""
        shared = {field.name for field in fields(Settings)}
        return [field.name for field in fields(self.settings) if field.name not in shared]

    def require(self, output: EngineOutput) -> None:
        """Raise `InputError` unless the engine can supply this output."""
        if output not in self.gives:
            raise InputError(self.refusal(output))
