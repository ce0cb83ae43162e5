"""Families for successes in one trial or several."""

import copy
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.types import Seed
from bayes_sofr.data.table import Level
from bayes_sofr.errors import InputError, listing, name_rows
from bayes_sofr.families.backends import NUMPY, floored_log, log_scaled_rising_factorial, xlogy
from bayes_sofr.families.base import Family
from bayes_sofr.families.classes import ClassDistribution
from bayes_sofr.families.counts import DISPERSION
from bayes_sofr.families.from_density import SummedDistribution
from bayes_sofr.families.frozen import FrozenDistribution, PymcEquivalent, SampleShape, scipy_stats
from bayes_sofr.families.operands import Backend, Operand
from bayes_sofr.families.parameters import Parameter, Pull
from bayes_sofr.families.response import ABOVE, BELOW, Response, TailSide

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class _SuccessFamily(Family):
    """The base class of the Bernoulli and binomial families, where mu is a probability."""

    kind = "discrete"
    definitions = (Parameter("mu", "logit", "unit", "location", prior_sd=2.5),)

    def start(self, response: Response) -> dict[str, float]:
        """Return the share of successes, kept away from 0 and 1 by half a success."""
        trials = response.weights @ response.known.get("trials", np.ones(len(response.y)))
        return {"mu": (response.weights @ response.y + 0.5) / (trials + 1)}

    def pulls(self, response: Response) -> list[Pull]:
        """Return that rows with only successes favour a mu of 1, and those with none a mu of 0."""
        return _success_constraints(self, response)

    # On the logit scale these stay exact where mu rounds to 1.

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """Return each row's log-probability and its derivative in logit mu, y - trials mu."""
        if not self.has_default_links:
            return super().score(response, eta)
        y = response.y
        trials = response.known.get("trials", 1.0)
        log_density = y * eta[0] - trials * np.logaddexp(0.0, eta[0])
        if self.known:
            log_density += _log_choose(NUMPY, trials, y)
        return log_density, y - trials * special.expit(eta)

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """Return minus each row's second derivative in logit mu, trials mu (1 - mu)."""
        if not self.has_default_links:
            return super().curvature(response, eta, score)
        trials = response.known.get("trials", 1.0)
        return (trials * special.expit(eta) * special.expit(-eta))[None]


def _log_choose(m: Backend, trials: Operand, y: Operand) -> Operand:
    """Return the log of the binomial coefficient, `trials` choose y."""
    return m.gammaln(trials + 1) - m.gammaln(y + 1) - m.gammaln(trials - y + 1)


class Bernoulli(_SuccessFamily):
    """The Bernoulli distribution: mu is the probability of 1, or of the second of two classes."""

    name = "bernoulli"
    aliases = ("BI", "binary")
    support = "binary"

    def with_levels(self, levels: tuple[Level, ...]) -> Self:
        """Return the family with the two classes that 0 and 1 stand for, or raise if more."""
        if not any(isinstance(level, str) for level in levels):
            # Other numbers are left for check_response, which names their rows.
            if set(levels) != {0, 1}:
                return self
            levels = tuple(sorted(levels))
        if len(levels) > 2:
            raise InputError(
                f"The family bernoulli needs two classes, and the response has {len(levels)}: "
                f"{listing(levels)}. Correct the data, or use the family multinomial or ordered."
            )
        family = copy.copy(self)
        family.levels = levels
        return family

    def log_density_in(self, m: Backend, y: Operand, mu: Operand) -> Operand:
        return m.log(m.where(m.equal(y, 1), mu, 1 - mu))

    def log_tail_in(self, m: Backend, y: Array, side: TailSide, mu: Operand) -> Operand:
        return m.log(mu if side == ABOVE else 1 - mu)  # only 0 lies between the classes

    def scipy_distribution(self, mu: Array) -> FrozenDistribution:
        return ClassDistribution([1 - mu, mu])

    def pymc_distribution(self, mu: Operand) -> PymcEquivalent:
        return PymcEquivalent("Bernoulli", {"p": mu})


class Binomial(_SuccessFamily):
    """The binomial distribution: mu is the probability of success in each of the `trials`.

    P(Y = y) = choose(trials, y) mu^y (1 - mu)^(trials - y).
    """

    name = "binomial"
    support = "count"
    known = ("trials",)

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, trials: Operand) -> Operand:
        inside = _log_choose(m, trials, y) + xlogy(m, y, mu) + xlogy(m, trials - y, 1 - mu)
        return m.where(y > trials, -np.inf, inside)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, trials: Operand
    ) -> Operand:
        failures = m.maximum(trials - y, 1.0)
        tail = (
            m.betainc(y + 1, failures, mu) if side == ABOVE else m.betainc(failures, y + 1, 1 - mu)
        )
        return floored_log(m, tail)

    def scipy_distribution(self, mu: Array, trials: Array) -> FrozenDistribution:
        return scipy_stats().binom(trials, mu)

    def sample(
        self, size: SampleShape = None, *, seed: Seed = None, **parameters: ArrayLike
    ) -> Array:
        """Draw numbers of successes, with NaN where mu is not a probability."""
        arrays = self._parameter_arrays(parameters)
        is_valid = self.accepts(arrays)
        trials = arrays["trials"].astype(np.int64)
        mu = np.where(is_valid, arrays["mu"], 0)
        return np.where(is_valid, np.random.default_rng(seed).binomial(trials, mu, size), np.nan)

    def pymc_distribution(self, mu: Operand, trials: "TensorVariable") -> PymcEquivalent:
        return PymcEquivalent("Binomial", {"n": trials.astype("int64"), "p": mu})

    def check_response(self, response: Response, name: str, row_names: pd.Index) -> None:
        """Raise an InputError unless successes and trials are counts, with y <= trials."""
        _check_successes(self, response, name, row_names)


class BetaBinomial(Family):
    """A binomial whose probability is beta distributed, with the mean mu.

    The beta's shapes are mu / sigma and (1 - mu) / sigma. The variance is the binomial's times
    1 + (trials - 1) sigma / (1 + sigma).
    """

    name = "beta_binomial"
    aliases = ("BB",)
    kind = "discrete"
    support = "count"
    known = ("trials",)
    definitions = (*Binomial.definitions, DISPERSION)
    has_costly_cdf = True

    def log_density_in(
        self, m: Backend, y: Operand, mu: Operand, sigma: Operand, trials: Operand
    ) -> Operand:
        size = 1 / m.maximum(sigma, 1e-100)
        failures = m.maximum(trials - y, 0.0)
        log_rising = partial(log_scaled_rising_factorial, m)
        excess = log_rising(size * mu, y) + log_rising(size * (1 - mu), failures)
        return Binomial().log_density_in(m, y, mu, trials) + excess - log_rising(size, trials)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand, trials: Operand
    ) -> Operand:
        """Return log P(Y > y) (side 1) or log P(Y <= y) (-1), by adding up probabilities."""
        if side == ABOVE:  # as few failures, so that a small tail is not found as a difference
            y = np.asarray(trials) - y - 1
            mu = 1 - mu
        return super().log_tail_in(m, y, BELOW, mu=mu, sigma=sigma, trials=trials)

    def scipy_distribution(self, mu: Array, sigma: Array, trials: Array) -> FrozenDistribution:
        """Return the distribution, summed for all rows at once: SciPy's loops over the rows."""
        return SummedDistribution(partial(self.log_density, mu=mu, sigma=sigma, trials=trials))

    def mean(self, **parameters: ArrayLike) -> Array:
        """Return the expected number of successes, trials times mu."""
        arrays = self._parameter_arrays(parameters)
        return arrays["trials"] * arrays["mu"] + 0 * arrays["sigma"]  # for the broadcast shape

    def sample(
        self, size: SampleShape = None, *, seed: Seed = None, **parameters: ArrayLike
    ) -> Array:
        """Draw a probability from the beta distribution, and then a binomial count with it."""
        arrays = self._parameter_arrays(parameters)
        rng = np.random.default_rng(seed)
        size = np.broadcast_shapes(*map(np.shape, arrays.values())) if size is None else size
        is_valid = self.accepts(arrays) & np.isfinite(arrays["sigma"])
        mu = np.where(is_valid, arrays["mu"], 0.5)
        sigma = np.maximum(np.where(is_valid, arrays["sigma"], 0.5), 1e-12)
        alpha = np.maximum(mu / sigma, 1e-300)
        beta = np.maximum((1 - mu) / sigma, 1e-300)
        probability = np.where(is_valid, rng.beta(alpha, beta, size), np.nan)
        return Binomial().sample(size, seed=rng, mu=probability, trials=arrays["trials"])

    def pymc_distribution(
        self, mu: Operand, sigma: Operand, trials: "TensorVariable"
    ) -> PymcEquivalent:
        shapes = {"alpha": mu / sigma, "beta": (1 - mu) / sigma}
        return PymcEquivalent("BetaBinomial", {"n": trials.astype("int64"), **shapes})

    def start(self, response: Response) -> dict[str, float]:
        """Return the estimates of mu and sigma by the method of moments."""
        mu = Binomial().start(response)["mu"]
        trials = response.known["trials"]
        excess = (response.y - mu * trials) ** 2 / (mu * (1 - mu)) - trials
        pairs = max(response.weights @ (trials * (trials - 1)), 1)
        min_correlation = 0.1 / max(np.average(trials, weights=response.weights), 1)
        correlation = np.clip(response.weights @ excess / pairs, min_correlation, 0.8)
        return {"mu": mu, "sigma": correlation / (1 - correlation)}

    def pulls(self, response: Response) -> list[Pull]:
        """Return that rows with only successes favour a mu of 1, and those with none a mu of 0."""
        return _success_constraints(self, response)

    def check_response(self, response: Response, name: str, row_names: pd.Index) -> None:
        """Raise an InputError unless successes and trials are counts, with y <= trials."""
        _check_successes(self, response, name, row_names)


def _success_constraints(family: Family, response: Response) -> list[Pull]:
    """Return the directions in which mu's predictor can go to infinity, to detect separation.

    It can rise in rows with only successes, and fall in rows with only failures.
    """
    if family.links["mu"] in ("identity", "log"):
        return []
    trials = response.known.get("trials", np.ones(len(response.y)))
    signs = (response.y == trials).astype(int) - (response.y == 0)
    rows = np.flatnonzero(trials)
    return [Pull({0: 1.0}, rows, signs[rows])]


def _check_successes(family: Family, response: Response, name: str, row_names: pd.Index) -> None:
    """Raise an InputError unless successes and trials are counts, with y <= trials in each row."""
    trials = response.known["trials"]
    is_wrong = (trials < 0) | (trials != np.floor(trials))
    if is_wrong.any():
        raise InputError(
            f"The trials must be whole numbers of at least 0, and are {trials[is_wrong][0]:g} or "
            f"the like in {name_rows(row_names[is_wrong])}. Correct the data."
        )
    Family.check_response(family, response, name, row_names)
    is_wrong = response.y > trials
    if is_wrong.any():
        raise InputError(
            f"{name} exceeds the number of trials in {name_rows(row_names[is_wrong])}. Correct the "
            "data, or use a family without an upper limit: poisson or negative_binomial."
        )
