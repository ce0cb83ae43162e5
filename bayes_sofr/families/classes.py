"""Families for classes. A class is coded by its position, from 0."""

import copy
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise, permutations
from typing import Any, Self

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.table import Level
from bayes_sofr.errors import InputError, listing
from bayes_sofr.families.backends import Math
from bayes_sofr.families.base import Family, Parameter, Pull
from bayes_sofr.families.response import Response

# More classes than this almost surely mean a continuous response or an identifier.
_MOST_CLASSES = 50


@dataclass(frozen=True, eq=False)
class Classes:
    """A distribution on 0, 1, ..., given by their probabilities."""

    probabilities: list[Array]

    def _total(self, y: Any, is_counted: Any) -> Array:
        parts = (p * is_counted(code, y) for code, p in enumerate(self.probabilities))
        return np.minimum(sum(parts, np.where(np.isnan(y), np.nan, 0.0)), 1)

    def cdf(self, y: Any) -> Array:
        return self._total(y, np.less_equal)

    def sf(self, y: Any) -> Array:
        return self._total(y, np.greater)

    def ppf(self, p: Any) -> Array:
        passed = (np.heaviside(p - total, 0) for total in accumulate(self.probabilities[:-1]))
        return sum(passed, np.zeros(()))

    def mean(self) -> Array:
        return sum((code * p for code, p in enumerate(self.probabilities)), np.zeros(()))


class _Categorical(Family):
    """Its parameters follow from the classes. Until it has those, it goes by the parameters that
    it is called with, in their order."""

    kind = "categorical"
    support = "count"

    def definitions_for(self, levels: tuple[Level, ...]) -> tuple[Parameter, ...]:
        raise NotImplementedError

    def with_levels(self, levels: tuple[Level, ...]) -> Self:
        if not 2 <= len(levels) <= _MOST_CLASSES:
            raise InputError(
                f"The family {self.name} takes 2 to {_MOST_CLASSES} classes, and the response has "
                f"{len(levels)}: {listing(levels)}. Check the column; for numbers, use a family "
                "such as normal or poisson."
            )
        family = copy.copy(self)
        family.levels, family.definitions = levels, self.definitions_for(levels)
        return family

    def with_links(self, links: Any) -> Self:
        if super().with_links(links) is not self:
            raise InputError(f"The family {self.name} has fixed links. Leave out links=.")
        return self

    @property
    def has_default_links(self) -> bool:
        return True

    def _checked(self, parameters: dict[str, Any]) -> dict[str, Array]:
        if self.levels:
            given = super()._checked(parameters)
            return {name: given[name] for name in self.parameters}
        return self._checked_without_levels(parameters)

    def _checked_without_levels(self, parameters: dict[str, Any]) -> dict[str, Array]:
        raise NotImplementedError

    def accepts(self, parameters: Any) -> Any:
        return True

    def _class_count(self, parameters: dict[str, Array]) -> int:
        raise NotImplementedError

    def scipy_distribution(self, **parameters: Array) -> Any:
        codes = np.arange(float(self._class_count(parameters)))
        return Classes([np.exp(self.log_density(code, **parameters)) for code in codes])

    def _shares(self, response: Response) -> Array:
        counts = np.bincount(response.y.astype(int), response.weights, len(self.levels)) + 0.5
        return counts / counts.sum()


def _pick(m: Math, y: Any, options: list[Any], otherwise: Any) -> Any:
    """options[y]."""
    for code, option in enumerate(options):
        otherwise = m.where(m.equal(y, code), option, otherwise)
    return otherwise


class Multinomial(_Categorical):
    """mu_<class> is the log-odds of that class against the first."""

    name = "multinomial"
    aliases = ("categorical", "multinom", "MN3", "MN4", "MN5")
    has_cdf = False
    definitions = (Parameter("mu", "identity", "real", "location", prior_sd=2.5),)

    def definitions_for(self, levels: tuple[Level, ...]) -> tuple[Parameter, ...]:
        return tuple(
            Parameter(f"mu_{level}", "identity", "real", "location", prior_sd=2.5)
            for level in levels[1:]
        )

    def _checked_without_levels(self, parameters: dict[str, Any]) -> dict[str, Array]:
        if not parameters or not all(name.startswith("mu") for name in parameters):
            raise InputError(
                "The family multinomial takes the log-odds of each class but the first, in their "
                "order, such as mu_1=0.5, mu_2=-1."
            )
        return {name: np.asarray(value, dtype=float) for name, value in parameters.items()}

    def _class_count(self, parameters: dict[str, Array]) -> int:
        return len(parameters) + 1

    def log_density_in(self, m: Math, y: Any, **parameters: Any) -> Any:
        log_odds = [0.0, *parameters.values()]
        return _pick(m, y, log_odds, -np.inf) - reduce(m.logaddexp, log_odds)

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise InputError(
            "The classes of the family multinomial have no order, and so no cdf, quantiles or "
            "mean. Use log_density(), or the family ordered."
        )

    cdf = tails = quantile = mean = _refuse

    def sample(self, size: Any = None, *, seed: Any = None, **parameters: Any) -> Array:
        classes = self.scipy_distribution(**self._checked(parameters))
        size = np.shape(classes.probabilities[0]) if size is None else size
        return classes.ppf(np.random.default_rng(seed).random(size))

    def pymc_distribution(self, **parameters: Any) -> tuple[str, dict[str, Any]]:
        import pytensor.tensor as pt

        log_odds = list(parameters.values())
        return "Categorical", {"logit_p": pt.stack([0 * log_odds[0], *log_odds], axis=-1)}

    def start(self, response: Response) -> dict[str, float]:
        shares = self._shares(response)
        return dict(zip(self.parameters, np.log(shares[1:] / shares[0]), strict=True))

    def pulls(self, response: Response) -> list[Pull]:
        pulls = []
        for own, other in permutations(range(len(self.levels)), 2):
            rows = np.flatnonzero(response.y == own)
            factors = {code - 1: sign for code, sign in ((own, 1.0), (other, -1.0)) if code}
            pulls.append(Pull(factors, rows, np.ones(len(rows))))
        return pulls

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        log_p = self._log_probabilities(eta)
        is_own = np.arange(len(log_p))[:, None] == response.y
        return np.sum(log_p, axis=0, where=is_own), is_own[1:] - np.exp(log_p[1:])

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        p = np.exp(self._log_probabilities(eta)[1:])
        return p * (np.eye(len(p))[:, :, None] - p[:, None])

    @staticmethod
    def _log_probabilities(eta: Array) -> Array:
        log_odds = np.vstack([np.zeros(eta.shape[1]), eta])
        log_odds -= log_odds.max(axis=0)
        return log_odds - np.log(np.exp(log_odds).sum(axis=0))


class Ordered(_Categorical):
    """The cumulative logit model: the first j classes have the probability expit(cut_j - mu).

    The predictors of the cutpoints are cut_1 and the logs of the gaps, which keeps them in order.
    """

    name = "ordered"
    aliases = ("ordinal", "cumulative", "ordered_logit", "ordered_logistic", "ocat")
    definitions = (
        Parameter("mu", "identity", "real", "location", prior_sd=2.5, has_intercept=False),
    )

    def definitions_for(self, levels: tuple[Level, ...]) -> tuple[Parameter, ...]:
        first = Parameter(
            "cut_1", "identity", "real", "location", takes_formula=False, stands_in=-1
        )
        later = (
            Parameter(f"cut_{j}", "log gap", "real", "location", prior_sd=2.5, takes_formula=False)
            for j in range(2, len(levels))
        )
        return (Ordered.definitions[0], first, *later)

    def _checked_without_levels(self, parameters: dict[str, Any]) -> dict[str, Array]:
        classes = self.with_levels(tuple(range(max(len(parameters), 2))))
        given = super(_Categorical, classes)._checked(parameters)
        return {name: given[name] for name in classes.parameters}

    def _class_count(self, parameters: dict[str, Array]) -> int:
        return len(parameters)

    def from_predictors(self, m: Math, eta: Any) -> dict[str, Any]:
        cutpoints = accumulate([eta[1], *(m.exp(gap) for gap in eta[2:])])
        return dict(zip(self.parameters, [eta[0], *cutpoints], strict=True))

    def log_density_in(self, m: Math, y: Any, mu: Any, **cutpoints: Any) -> Any:
        # expit(b) - expit(a) = expit(b) expit(-a) (1 - exp(a - b)), which has no cancellation.
        cuts = list(cutpoints.values())
        log_gaps = [m.log(-m.expm1(a - b)) for a, b in pairwise(cuts)]
        above = m.softplus(mu - _pick(m, y, cuts, 0.0))
        below = m.softplus(_pick(m, y - 1, cuts, 0.0) - mu)
        ends = m.where(y < len(cuts), above, 0.0) + m.where(y > 0, below, 0.0)
        return _pick(m, y, [0.0, *log_gaps, 0.0], -np.inf) - ends

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, **cutpoints: Any) -> Any:
        return -m.softplus(side * (_pick(m, y, list(cutpoints.values()), 0.0) - mu))

    def pymc_distribution(self, mu: Any, **cutpoints: Any) -> tuple[str, dict[str, Any]]:
        import pytensor.tensor as pt

        cuts = pt.stack([cut[0] for cut in cutpoints.values()])
        return "OrderedLogistic", {"eta": mu, "cutpoints": cuts, "compute_p": False}

    def start(self, response: Response) -> dict[str, float]:
        cutpoints = special.logit(np.cumsum(self._shares(response))[:-1])
        return dict(zip(self.parameters, [0.0, *cutpoints], strict=True))

    def start_predictors(self, response: Response) -> Array:
        mu, *cutpoints = self.start(response).values()
        return np.r_[mu, cutpoints[0], np.log(np.diff(cutpoints))]

    def pulls(self, response: Response) -> list[Pull]:
        """In the cutpoints themselves, which are as free as their predictors."""
        pulls = []
        for j in range(1, len(self.levels)):
            rows = np.flatnonzero((response.y == j - 1) | (response.y == j))
            pulls.append(Pull({0: 1.0, j: -1.0}, rows, np.where(response.y[rows] == j, 1, -1)))
        return pulls
