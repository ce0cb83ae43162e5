"""Families for classes. A class is coded by its position, from 0."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise, permutations
from typing import TYPE_CHECKING, NoReturn, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.types import Seed
from bayes_sofr.data.table import Level
from bayes_sofr.errors import InputError, listing
from bayes_sofr.families.base import Family
from bayes_sofr.families.frozen import PymcEquivalent, SampleShape
from bayes_sofr.families.operands import Backend, Operand, OperandT
from bayes_sofr.families.parameters import Parameter, Pull
from bayes_sofr.families.response import Response, TailSide

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


# More classes than this almost surely mean a continuous response or an identifier.
_MAX_CLASSES = 50


@dataclass(frozen=True, eq=False)
class ClassDistribution:
    """A distribution on the codes 0, 1, ..., given by the probability of each."""

    probabilities: list[Array]

    def _mass_where(self, compare: np.ufunc, y: ArrayLike) -> Array:
        """Return the total probability of the codes for which `compare(code, y)` holds."""
        total = np.where(np.isnan(y), np.nan, 0.0)
        for code, probability in enumerate(self.probabilities):
            total = total + probability * compare(code, y)
        return np.minimum(total, 1)

    def cdf(self, y: ArrayLike) -> Array:
        """Return P(Y <= y)."""
        return self._mass_where(np.less_equal, y)

    def sf(self, y: ArrayLike) -> Array:
        """Return P(Y > y)."""
        return self._mass_where(np.greater, y)

    def ppf(self, p: ArrayLike) -> Array:
        """Return the least code whose cdf reaches p."""
        code = np.zeros(())
        for cdf in accumulate(self.probabilities[:-1]):
            code = code + np.heaviside(np.subtract(p, cdf), 0)
        return code

    def mean(self) -> Array:
        """Return the expected value of the code."""
        return sum((code * p for code, p in enumerate(self.probabilities)), np.zeros(()))


class _CategoricalFamily(Family):
    """The base class of the families whose parameters depend on the response's classes.

    Until it has the classes, it infers them from the parameters that it is called with, in order.
    """

    kind = "categorical"
    support = "count"

    def definitions_for(self, levels: tuple[Level, ...]) -> tuple[Parameter, ...]:
        """Return the definitions of the parameters for a response with these classes."""
        raise NotImplementedError

    def with_levels(self, levels: tuple[Level, ...]) -> Self:
        """Return a copy with these classes and their parameters, or raise if too few or many."""
        if not 2 <= len(levels) <= _MAX_CLASSES:
            raise InputError(
                f"The family {self.name} takes 2 to {_MAX_CLASSES} classes, and the response has "
                f"{len(levels)}: {listing(levels)}. Check the column; for numbers, use a family "
                "such as normal or poisson."
            )
        family = copy.copy(self)
        family.levels = levels
        family.definitions = self.definitions_for(levels)
        return family

    def with_links(self, links: Mapping[str, str]) -> Self:
        """Return the family unchanged, or raise an InputError if a link would differ."""
        if super().with_links(links) is not self:
            option = Message("links=", "--link")
            raise InputError(f"The family {self.name} has fixed links. Leave out " + option + ".")
        return self

    @property
    def has_default_links(self) -> bool:
        """True, since the links cannot be changed."""
        return True

    def _parameter_arrays(self, parameters: Mapping[str, ArrayLike]) -> dict[str, Array]:
        """Return the checked parameters as float arrays, in the order of the classes."""
        if self.levels:
            arrays = super()._parameter_arrays(parameters)
            return {name: arrays[name] for name in self.parameters}
        return self._parameter_arrays_without_levels(parameters)

    def _parameter_arrays_without_levels(
        self, parameters: Mapping[str, ArrayLike]
    ) -> dict[str, Array]:
        """Return the checked parameters as float arrays, when the classes are not yet known."""
        raise NotImplementedError

    def accepts(self, parameters: Mapping[str, Array]) -> bool:
        """Return True, since the parameters may be any real numbers."""
        return True

    def _class_count(self, parameters: dict[str, Array]) -> int:
        """Return the number of classes that these parameters describe."""
        raise NotImplementedError

    def scipy_distribution(self, **parameters: Array) -> ClassDistribution:
        """Return the distribution of the class codes at these parameters."""
        codes = np.arange(float(self._class_count(parameters)))
        return ClassDistribution([np.exp(self.log_density(code, **parameters)) for code in codes])

    def _class_shares(self, response: Response) -> Array:
        """Return each class's share of the weights, after adding half an observation to each."""
        counts = np.bincount(response.y.astype(int), response.weights, len(self.levels)) + 0.5
        return counts / counts.sum()


def _pick_by_class(
    m: Backend, y: Operand, options: Sequence[Operand], otherwise: Operand
) -> Operand:
    """Return options[y] elementwise, and `otherwise` where y is not the position of an option."""
    result = otherwise
    for code, option in enumerate(options):
        result = m.where(m.equal(y, code), option, result)
    return result


class Multinomial(_CategoricalFamily):
    """The multinomial logit model: mu_<class> is the log-odds of that class against the first.

    P(Y = k) = exp(mu_k) / sum_j exp(mu_j), where the mu of the first class is 0.
    """

    name = "multinomial"
    aliases = ("categorical", "multinom", "MN3", "MN4", "MN5")
    has_cdf = False
    definitions = (Parameter("mu", "identity", "real", "location", prior_sd=2.5),)

    def definitions_for(self, levels: tuple[Level, ...]) -> tuple[Parameter, ...]:
        """Return one log-odds parameter for each class but the first."""
        return tuple(
            Parameter(f"mu_{level}", "identity", "real", "location", prior_sd=2.5)
            for level in levels[1:]
        )

    def _parameter_arrays_without_levels(
        self, parameters: Mapping[str, ArrayLike]
    ) -> dict[str, Array]:
        """Return the log-odds as float arrays in the order given, if all are named mu_..."""
        if not parameters or not all(name.startswith("mu") for name in parameters):
            raise InputError(
                "The family multinomial takes the log-odds of each class but the first, in their "
                "order, such as mu_1=0.5, mu_2=-1."
            )
        return {name: np.asarray(value, dtype=float) for name, value in parameters.items()}

    def _class_count(self, parameters: dict[str, Array]) -> int:
        """Return the number of classes: one more than there are log-odds."""
        return len(parameters) + 1

    def log_density_in(self, m: Backend, y: Operand, **parameters: Operand) -> Operand:
        log_odds: list[Operand] = [0.0, *parameters.values()]
        return _pick_by_class(m, y, log_odds, -np.inf) - reduce(m.logaddexp, log_odds)

    def _refuse_unordered(self, *_: object, **__: object) -> NoReturn:
        """Raise the error that classes without an order have no cdf, quantiles or mean."""
        raise InputError(
            "The classes of the family multinomial have no order, and so no cdf, quantiles or "
            "mean. Use log_density(), or the family ordered."
        )

    cdf = tails = quantile = mean = _refuse_unordered

    def sample(
        self, size: SampleShape = None, *, seed: Seed = None, **parameters: ArrayLike
    ) -> Array:
        """Draw random class codes, in the shape `size` or else in that of the parameters."""
        classes = self.scipy_distribution(**self._parameter_arrays(parameters))
        size = np.shape(classes.probabilities[0]) if size is None else size
        return classes.ppf(np.random.default_rng(seed).random(size))

    def pymc_distribution(self, **parameters: "TensorVariable") -> PymcEquivalent:
        import pytensor.tensor as pt

        log_odds = list(parameters.values())
        return PymcEquivalent(
            "Categorical", {"logit_p": pt.stack([0 * log_odds[0], *log_odds], axis=-1)}
        )

    def start(self, response: Response) -> dict[str, float]:
        """Return the observed log-odds of each class against the first."""
        shares = self._class_shares(response)
        return dict(zip(self.parameters, np.log(shares[1:] / shares[0]), strict=True))

    def pulls(self, response: Response) -> list[Pull]:
        """Return that each row favours infinite log-odds of its class against every other."""
        constraints = []
        for observed, other in permutations(range(len(self.levels)), 2):
            rows = np.flatnonzero(response.y == observed)
            signs = {observed: 1.0, other: -1.0}
            # The first class has no predictor.
            factors = {code - 1: sign for code, sign in signs.items() if code > 0}
            constraints.append(Pull(factors, rows, np.ones(len(rows))))
        return constraints

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """Return each row's log-probability and its gradient in the log-odds, in closed form."""
        log_p = self._log_probabilities(eta)
        is_observed = np.arange(len(log_p))[:, None] == response.y
        log_density = np.sum(log_p, axis=0, where=is_observed)
        return log_density, is_observed[1:] - np.exp(log_p[1:])

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """Return minus each row's Hessian, diag(p) - p p', for the class probabilities p."""
        p = np.exp(self._log_probabilities(eta)[1:])
        return p * (np.eye(len(p))[:, :, None] - p[:, None])

    @staticmethod
    def _log_probabilities(eta: Array) -> Array:
        """Return the log-probability of every class, the first included: (classes, rows)."""
        log_odds = np.vstack([np.zeros(eta.shape[1]), eta])
        log_odds -= log_odds.max(axis=0)
        return log_odds - np.log(np.exp(log_odds).sum(axis=0))


class Ordered(_CategoricalFamily):
    """The cumulative logit model: the first j classes have the probability expit(cut_j - mu).

    The predictors of the cutpoints are cut_1 and the logs of the gaps, which keeps them in order.
    """

    name = "ordered"
    aliases = ("ordinal", "cumulative", "ordered_logit", "ordered_logistic", "ocat")
    definitions = (
        Parameter("mu", "identity", "real", "location", prior_sd=2.5, has_intercept=False),
    )

    def definitions_for(self, levels: tuple[Level, ...]) -> tuple[Parameter, ...]:
        """Return mu, and one cutpoint between each pair of neighbouring classes."""
        first = Parameter(
            "cut_1", "identity", "real", "location", takes_formula=False, stands_in=-1
        )
        later = (
            Parameter(f"cut_{j}", "log gap", "real", "location", prior_sd=2.5, takes_formula=False)
            for j in range(2, len(levels))
        )
        return (Ordered.definitions[0], first, *later)

    def _parameter_arrays_without_levels(
        self, parameters: Mapping[str, ArrayLike]
    ) -> dict[str, Array]:
        """Return mu and the cutpoints as float arrays in order, inferring how many there are."""
        classes = self.with_levels(tuple(range(max(len(parameters), 2))))
        arrays = super(_CategoricalFamily, classes)._parameter_arrays(parameters)
        return {name: arrays[name] for name in classes.parameters}

    def _class_count(self, parameters: dict[str, Array]) -> int:
        """Return the number of classes: one for each cutpoint, and one more."""
        return len(parameters)

    def from_predictors(self, m: Backend, eta: Sequence[OperandT] | Array) -> dict[str, OperandT]:
        """Return mu and the cutpoints, from the predictors: mu, cut_1 and the logs of the gaps."""
        gaps = [cast(OperandT, m.exp(log_gap)) for log_gap in eta[2:]]
        cutpoints = accumulate([eta[1], *gaps])
        return dict(zip(self.parameters, [eta[0], *cutpoints], strict=True))

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, **cutpoints: Operand) -> Operand:
        # expit(b) - expit(a) = expit(b) expit(-a) (1 - exp(a - b)), which has no cancellation.
        cuts = list(cutpoints.values())
        log_gaps = [m.log(-m.expm1(a - b)) for a, b in pairwise(cuts)]
        above = m.softplus(mu - _pick_by_class(m, y, cuts, 0.0))
        below = m.softplus(_pick_by_class(m, y - 1, cuts, 0.0) - mu)
        ends = m.where(y < len(cuts), above, 0.0) + m.where(y > 0, below, 0.0)
        return _pick_by_class(m, y, [0.0, *log_gaps, 0.0], -np.inf) - ends

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, **cutpoints: Operand
    ) -> Operand:
        return -m.softplus(side * (_pick_by_class(m, y, list(cutpoints.values()), 0.0) - mu))

    def pymc_distribution(self, mu: Operand, **cutpoints: "TensorVariable") -> PymcEquivalent:
        import pytensor.tensor as pt

        cuts = pt.stack([cut[0] for cut in cutpoints.values()])
        return PymcEquivalent("OrderedLogistic", {"eta": mu, "cutpoints": cuts, "compute_p": False})

    def start(self, response: Response) -> dict[str, float]:
        """Return a mu of 0, and the cutpoints that give the observed shares of the classes."""
        cutpoints = special.logit(np.cumsum(self._class_shares(response))[:-1])
        return dict(zip(self.parameters, [0.0, *cutpoints], strict=True))

    def start_predictors(self, response: Response) -> Array:
        """Return the start values of mu, of the first cutpoint and of the logs of the gaps."""
        mu, *cutpoints = self.start(response).values()
        return np.r_[mu, cutpoints[0], np.log(np.diff(cutpoints))]

    def pulls(self, response: Response) -> list[Pull]:
        """Return that rows of the classes beside each cutpoint favour a mu far on their side of it.

        The constraints are in the cutpoints themselves, which are as free as their predictors.
        """
        constraints = []
        for cut in range(1, len(self.levels)):
            rows = np.flatnonzero((response.y == cut - 1) | (response.y == cut))
            signs = np.where(response.y[rows] == cut, 1, -1)
            constraints.append(Pull({0: 1.0, cut: -1.0}, rows, signs))
        return constraints
