"""Families for successes in one trial or several."""

import copy
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.table import Level
from bayes_sofr.errors import InputError, listing, name_rows
from bayes_sofr.families.backends import NUMPY, Math, log_chance, log_rising, xlogy
from bayes_sofr.families.base import Family, Parameter, Pull, scipy_stats
from bayes_sofr.families.classes import Classes
from bayes_sofr.families.counts import DISPERSION
from bayes_sofr.families.quadrature import Summed
from bayes_sofr.families.response import Response


class _Successes(Family):
    kind = "discrete"
    definitions = (Parameter("mu", "logit", "unit", "location", prior_sd=2.5),)

    def start(self, response: Response) -> dict[str, float]:
        trials = response.weights @ response.known.get("trials", np.ones(len(response.y)))
        return {"mu": (response.weights @ response.y + 0.5) / (trials + 1)}

    def pulls(self, response: Response) -> list[Pull]:
        if self.links["mu"] in ("identity", "log"):
            return []
        trials = response.known.get("trials", np.ones(len(response.y)))
        signs, rows = 1 * (response.y == trials) - (response.y == 0), np.flatnonzero(trials)
        return [Pull({0: 1.0}, rows, signs[rows])]

    # On the logit scale these stay exact where mu rounds to 1.

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        if not self.has_default_links:
            return super().score(response, eta)
        y, trials = response.y, response.known.get("trials", 1.0)
        log_density = y * eta[0] - trials * np.logaddexp(0.0, eta[0])
        if self.known:
            log_density += _log_choose(NUMPY, trials, y)
        return log_density, y - trials * special.expit(eta)

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        if not self.has_default_links:
            return super().curvature(response, eta, score)
        return (response.known.get("trials", 1.0) * special.expit(eta) * special.expit(-eta))[None]


def _log_choose(m: Math, trials: Any, y: Any) -> Any:
    return m.gammaln(trials + 1) - m.gammaln(y + 1) - m.gammaln(trials - y + 1)


class Bernoulli(_Successes):
    """mu is the probability of 1, or of the second of two classes."""

    name = "bernoulli"
    aliases = ("BI", "binary")
    support = "binary"

    def with_levels(self, levels: tuple[Level, ...]) -> Self:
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

    def log_density_in(self, m: Math, y: Any, mu: Any) -> Any:
        return m.log(m.where(m.equal(y, 1), mu, 1 - mu))

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any) -> Any:
        return m.log(mu if side == 1 else 1 - mu)  # only 0 lies between the classes

    def scipy_distribution(self, mu: Array) -> Any:
        return Classes([1 - mu, mu])

    def pymc_distribution(self, mu: Any) -> tuple[str, dict[str, Any]]:
        return "Bernoulli", {"p": mu}


class Binomial(_Successes):
    """mu is the probability of success in each of the `trials`."""

    name = "binomial"
    support = "count"
    known = ("trials",)

    def log_density_in(self, m: Math, y: Any, mu: Any, trials: Any) -> Any:
        inside = _log_choose(m, trials, y) + xlogy(m, y, mu) + xlogy(m, trials - y, 1 - mu)
        return m.where(y > trials, -np.inf, inside)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, trials: Any) -> Any:
        failures = m.maximum(trials - y, 1.0)
        tail = m.betainc(y + 1, failures, mu) if side == 1 else m.betainc(failures, y + 1, 1 - mu)
        return log_chance(m, tail)

    def scipy_distribution(self, mu: Array, trials: Array) -> Any:
        return scipy_stats().binom(trials, mu)

    def sample(self, size: Any = None, *, seed: Any = None, **parameters: Any) -> Array:
        given = self._checked(parameters)
        is_valid = self.accepts(given)
        trials, mu = given["trials"].astype(np.int64), np.where(is_valid, given["mu"], 0)
        return np.where(is_valid, np.random.default_rng(seed).binomial(trials, mu, size), np.nan)

    def pymc_distribution(self, mu: Any, trials: Any) -> tuple[str, dict[str, Any]]:
        return "Binomial", {"n": trials.astype("int64"), "p": mu}

    def check_response(self, response: Response, name: str, index: pd.Index) -> None:
        _check_successes(self, response, name, index)


class BetaBinomial(Family):
    """A binomial whose probability is beta distributed, with the mean mu. The variance is the
    binomial's times 1 + (trials - 1) sigma / (1 + sigma)."""

    name = "beta_binomial"
    aliases = ("BB",)
    kind, support, known = "discrete", "count", ("trials",)
    definitions = (*Binomial.definitions, DISPERSION)
    has_costly_cdf = True

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any, trials: Any) -> Any:
        size, failures = 1 / m.maximum(sigma, 1e-100), m.maximum(trials - y, 0.0)
        excess = log_rising(m, size * mu, y) + log_rising(m, size * (1 - mu), failures)
        return Binomial().log_density_in(m, y, mu, trials) + excess - log_rising(m, size, trials)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any, trials: Any) -> Any:
        if side == 1:  # as few failures, so that a small tail is not found as a difference
            y, mu = np.asarray(trials) - y - 1, 1 - mu
        return super().log_tail_in(m, y, -1, mu=mu, sigma=sigma, trials=trials)

    def scipy_distribution(self, mu: Array, sigma: Array, trials: Array) -> Any:
        """SciPy's adds up each row's probabilities in a loop of its own."""
        return Summed(partial(self.log_density, mu=mu, sigma=sigma, trials=trials))

    def mean(self, **parameters: Any) -> Array:
        given = self._checked(parameters)
        return given["trials"] * given["mu"] + 0 * given["sigma"]

    def sample(self, size: Any = None, *, seed: Any = None, **parameters: Any) -> Array:
        given, rng = self._checked(parameters), np.random.default_rng(seed)
        size = np.broadcast_shapes(*map(np.shape, given.values())) if size is None else size
        is_valid = self.accepts(given) & np.isfinite(given["sigma"])
        mu, sigma = (np.where(is_valid, given[name], 0.5) for name in self.parameters)
        shapes = (np.maximum(x / np.maximum(sigma, 1e-12), 1e-300) for x in (mu, 1 - mu))
        chance = np.where(is_valid, rng.beta(next(shapes), next(shapes), size), np.nan)
        return Binomial().sample(size, seed=rng, mu=chance, trials=given["trials"])

    def pymc_distribution(self, mu: Any, sigma: Any, trials: Any) -> tuple[str, dict[str, Any]]:
        shapes = {"alpha": mu / sigma, "beta": (1 - mu) / sigma}
        return "BetaBinomial", {"n": trials.astype("int64"), **shapes}

    def start(self, response: Response) -> dict[str, float]:
        """By the method of moments."""
        mu, trials = Binomial().start(response)["mu"], response.known["trials"]
        excess = (response.y - mu * trials) ** 2 / (mu * (1 - mu)) - trials
        pairs = max(response.weights @ (trials * (trials - 1)), 1)
        least = 0.1 / max(np.average(trials, weights=response.weights), 1)
        correlation = np.clip(response.weights @ excess / pairs, least, 0.8)
        return {"mu": mu, "sigma": correlation / (1 - correlation)}

    pulls = Binomial.pulls

    def check_response(self, response: Response, name: str, index: pd.Index) -> None:
        _check_successes(self, response, name, index)


def _check_successes(family: Family, response: Response, name: str, index: pd.Index) -> None:
    trials = response.known["trials"]
    if (wrong := (trials < 0) | (trials != np.floor(trials))).any():
        raise InputError(
            f"The trials must be whole numbers of at least 0, and are {trials[wrong][0]:g} or "
            f"the like in {name_rows(index[wrong])}. Correct the data."
        )
    Family.check_response(family, response, name, index)
    if (wrong := response.y > trials).any():
        raise InputError(
            f"{name} exceeds the number of trials in {name_rows(index[wrong])}. Correct the "
            "data, or use a family without an upper limit: poisson or negative_binomial."
        )
