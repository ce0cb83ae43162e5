"""What every response distribution provides."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.table import Level
from bayes_sofr.errors import InputError, check_choice, listing, name_rows, unknown
from bayes_sofr.families.backends import DUAL, NUMPY, Math
from bayes_sofr.families.compiled.kernel import KernelTask, kernel_for
from bayes_sofr.families.dual import Dual
from bayes_sofr.families.links import LINKS
from bayes_sofr.families.quadrature import log_tail_by_quadrature
from bayes_sofr.families.response import Response
from bayes_sofr.families.support import SUPPORTS, fitting_families

_CURVATURE_STEP, _SKEW_STEP = 2e-5, 0.02
# In operations. A longer kernel takes more time to compile than it saves on few rows.
_QUICKLY_COMPILED = 1200


@dataclass(frozen=True)
class Parameter:
    """A distribution parameter.

    `role` is "location", "scale", "precision" (an inverse scale), "shape" or "baseline" (one
    coefficient of a baseline hazard), and `domain` is "real", "positive" or "unit". `has_units`
    says that it is in the response's units. A shape parameter's likelihood can be flat, so its
    intercept gets a proper prior: normal around its start value on the link scale, with the
    standard deviation `prior_sd`. One that `stands_in` for the first parameter's intercept has
    the effect of that intercept times this sign.
    """

    name: str
    link: str
    domain: str
    role: str
    has_units: bool = False
    prior_sd: float = 5.0
    has_intercept: bool = True
    takes_formula: bool = True
    stands_in: int = 0


@dataclass(frozen=True, eq=False)
class Pull:
    """How the likelihood of the `rows` answers a sum of predictors, given by position with their
    factors. By `signs`, a row's likelihood never falls as the sum rises (1), never falls as it
    drops (-1), or vanishes at both ends (0)."""

    factors: dict[int, float]
    rows: Array
    signs: Array


class Family:
    """A response distribution, in the parameterisation of R's gamlss.

    `bs.families.get` and `bs.families.custom` return one, and `name` says which it is.
    """

    name: str
    definitions: tuple[Parameter, ...]
    aliases: tuple[str, ...] = ()
    # "continuous", "discrete", "mixed" (continuous with point masses) or "categorical"
    kind = "continuous"
    # A key of SUPPORTS.
    support = "real"
    # Quantities that come with the data, and go to the methods below as parameters do.
    known: tuple[str, ...] = ()
    # The classes of a categorical response, which is coded by position.
    levels: tuple[Level, ...] = ()
    # Where a mixed distribution has its point masses.
    atoms: tuple[float, ...] = ()
    has_cdf = True
    # The mean or the cdf comes from quadrature, so predictions average fewer draws.
    has_costly_mean = has_costly_cdf = False
    # The gradient jumps or is unbounded, so it need not vanish at the mode.
    has_cusp = False
    # The likelihood has a false summit, so a fit starts from a regression's residuals.
    starts_from_residuals = False
    # Whether a higher first parameter means a higher response (1) or a lower one (-1).
    direction = 1
    # False if the first parameter is no fitted value of the response, as a hazard is not.
    has_fitted_values = True
    # The two sides of the model's first line in a report, as HTML with a {} for each parameter,
    # where "y ~ family(parameters)" will not do.
    equation: tuple[str, str] | None = None

    @property
    def learned_state(self) -> object | None:
        """What the family learned from the training response, as a record that can be saved."""
        return None

    def with_learned_state(self, state: object) -> Self:
        """Return the family with the `learned_state` of a saved fit."""
        return self

    @property
    def follow_up_end(self) -> float:
        """The largest response that the data inform, for a family that cannot extrapolate."""
        return np.inf

    def predictor_name(self, parameter: str) -> str:
        """Return what plots call a parameter's linear predictor, such as "log sigma"."""
        link = self.links[parameter]
        return parameter if link == "identity" else f"{link} {parameter}"

    @property
    def parameters(self) -> tuple[str, ...]:
        """Their names, such as ("mu", "sigma")."""
        return tuple(definition.name for definition in self.definitions)

    @property
    def shown(self) -> tuple[str, ...]:
        """The parameters that mean something to a user on their own."""
        return tuple(d.name for d in self.definitions if d.role != "baseline")

    @property
    def links(self) -> dict[str, str]:
        """By parameter."""
        return {definition.name: definition.link for definition in self.definitions}

    def __repr__(self) -> str:
        links = ", ".join(f"{name}: {self.links[name]}" for name in self.shown)
        return f"<family {self.name} ({links})>"

    # A subclass sets `name` and `definitions`, and writes the first three of these. The rest have
    # defaults; a `log_tail_in` of its own makes censored rows faster.

    def log_density_in(self, m: Math, y: Any, /, *args: Any, **parameters: Any) -> Any:
        """The log-density inside the support, in the functions of `m`."""
        raise NotImplementedError

    def scipy_distribution(self, *args: Any, **parameters: Any) -> Any:
        """An object with SciPy's `cdf`, `sf`, `ppf` and `mean`."""
        raise NotImplementedError

    def start(self, response: Response) -> dict[str, float]:
        """Rough values of the parameters in a model without covariates."""
        raise NotImplementedError

    def log_tail_in(self, m: Math, y: Any, side: int, /, *args: Any, **parameters: Any) -> Any:
        """log P(Y > y) if `side` is 1, and log P(Y <= y) if it is -1, accurate where that is small.
        `y` is an array, and for counts holds whole numbers."""
        return log_tail_by_quadrature(
            m, lambda x: self.log_density_in(m, x, **parameters), y, side, self.support
        )

    def damping_in(self, m: Math, y: Any, /, *args: Any, **parameters: Any) -> Any:
        """A factor on the slope in the first predictor, where that has poles."""
        return 1.0

    def pymc_distribution(self, *args: Any, **parameters: Any) -> tuple[str, dict[str, Any]] | None:
        """The name and arguments of the same distribution in PyMC, if it has it."""
        return None

    def check_response(self, response: Response, name: str, index: pd.Index) -> None:
        """Refuse values outside the support."""
        support = SUPPORTS[self.support]
        if (outside := ~support.contains(response.y)).any():
            raise InputError(
                f"The family {self.name} needs a response that is {support.description}, but "
                f"{name} is {listing((f'{y:.10g}' for y in np.unique(response.y[outside])), 3)} in "
                f"{name_rows(index[outside])}. Correct the data, or use a family that allows "
                f"such values: {fitting_families(response.y)}."
            )

    def pulls(self, response: Response) -> list[Pull]:
        """The ways in which the likelihood can rise for ever, for finding separation."""
        return []

    def doubt_about_mode(self, parameters: Mapping[str, Array]) -> str | None:
        """Why a fit that rests on one mode is unreliable at these parameters, if it is."""
        return None

    def with_levels(self, levels: tuple[Level, ...]) -> Self:
        """A categorical family, for these classes."""
        return self

    def with_response(self, response: Response, name: str) -> Self:
        """With whatever the family learns from the fitted rows before the fit."""
        return self

    def censored(self, kind: int) -> "Family | None":
        """A faster form of the likelihood of such rows than `log_tail_in` gives, if it has one."""
        return None

    # The distribution

    def log_density(self, y: Any, **parameters: Any) -> Array:
        """log f(y): -inf outside the support, and NaN for parameters outside their range."""
        y, parameters = np.asarray(y, dtype=float), self._checked(parameters)
        with np.errstate(all="ignore"):  # the values that would warn are replaced below
            values = self.log_density_in(NUMPY, y, **parameters)
        if not (inside := SUPPORTS[self.support].contains(y)).all():
            values = np.where(inside, values, np.where(np.isnan(y), np.nan, -np.inf))
        if not np.all(is_valid := self.accepts(parameters)):
            values = np.where(is_valid, values, np.nan)
        return values[()]

    def accepts(self, parameters: Mapping[str, Array]) -> Any:
        """Where the parameters are in their ranges."""
        is_valid: Any = True
        for definition in self.definitions:
            if definition.domain != "real":
                is_valid = is_valid & (parameters[definition.name] >= 0)
            if definition.domain == "unit":
                is_valid = is_valid & (parameters[definition.name] <= 1)
        return is_valid

    def cdf(self, y: Any, **parameters: Any) -> Array:
        """P(Y <= y). As in all its methods, the parameters go by name and broadcast."""
        return self.scipy_distribution(**self._checked(parameters)).cdf(y)

    def tails(self, y: Any, **parameters: Any) -> tuple[Array, Array, Array]:
        """P(Y < y), P(Y = y) and P(Y > y), each accurate where it is small."""
        distribution = self.scipy_distribution(**self._checked(parameters))
        if self.kind == "continuous":
            below = distribution.cdf(y)
            return below, np.zeros_like(below), distribution.sf(y)
        mass = np.exp(self.log_density(y, **parameters))
        return distribution.cdf(np.ceil(y) - 1), mass, distribution.sf(y)

    def quantile(self, probability: Any, **parameters: Any) -> Array:
        """The least y whose cdf reaches the probability."""
        quantile = self.scipy_distribution(**self._checked(parameters)).ppf(probability)
        # SciPy puts a count's quantile for the probability 0 at -1.
        return np.maximum(quantile, 0) if self.kind == "discrete" else quantile

    def mean(self, **parameters: Any) -> Array:
        """The expected value, or NaN where the distribution has none."""
        mean = self.scipy_distribution(**self._checked(parameters)).mean()
        return np.where(np.isfinite(mean), mean, np.nan)

    def sample(self, size: Any = None, *, seed: Any = None, **parameters: Any) -> Array:
        """Random values, in the shape `size` or else in that of the parameters."""
        if size is None:
            size = np.broadcast_shapes(*(np.shape(value) for value in parameters.values()))
        rng = np.random.default_rng(seed)
        distribution = self.scipy_distribution(**self._checked(parameters))
        if hasattr(distribution, "rvs"):
            # It is faster than the quantile, which gives NaN where this refuses a parameter.
            with suppress(ValueError):
                return np.asarray(distribution.rvs(size=size, random_state=rng), dtype=float)
        return self.quantile(rng.random(size), **parameters)

    def _checked(self, parameters: dict[str, Any]) -> dict[str, Array]:
        names = (*self.parameters, *self.known)
        for name in parameters.keys() - set(names):
            raise unknown("parameter", name, names, f"family {self.name}")
        if absent := [name for name in names if name not in parameters]:
            raise InputError(f"The family {self.name} also needs {listing(absent)}.")
        return {name: np.asarray(value, dtype=float) for name, value in parameters.items()}

    # Links

    def with_links(self, links: Mapping[str, str]) -> Self:
        for name in links:
            check_choice("parameter", name, self.parameters, "links")
        definitions = []
        for definition in self.definitions:
            if (link := links.get(definition.name, definition.link)) != definition.link:
                suitable = [key for key in LINKS if definition.domain in LINKS[key].domains]
                check_choice("link", link, suitable, f"{definition.name} of {self.name}")
            definitions.append(replace(definition, link=link))
        if tuple(definitions) == self.definitions:
            return self
        changed = copy.copy(self)
        changed.definitions = tuple(definitions)
        return changed

    def from_predictors(self, m: Math, eta: Any) -> dict[str, Any]:
        """The parameters, from one predictor for each."""
        return {
            definition.name: LINKS[definition.link].inverse(m, predictor)
            for definition, predictor in zip(self.definitions, eta, strict=True)
        }

    def start_predictors(self, response: Response) -> Array:
        start = self.start(response.rough())
        with np.errstate(divide="ignore", invalid="ignore"):
            eta = np.array([LINKS[d.link].forward(start[d.name]) for d in self.definitions])
        for definition, value in zip(self.definitions, eta, strict=True):
            if not np.isfinite(value):
                raise InputError(
                    f"{definition.name} is about {start[definition.name]:.3g} for this response, "
                    f"which the {definition.link} link cannot reach. Choose another link."
                )
        return eta.astype(float)

    def predictor_scales(self, response: Response) -> Array:
        """The size of a large effect on each predictor: sd(y) carried through the link where
        the predictor has units, and otherwise 1."""
        response = response.rough()
        start = self.start(response)
        scales = np.ones(len(self.definitions))
        for position, definition in enumerate(self.definitions):
            if definition.has_units and definition.link != "log":
                forward, value = LINKS[definition.link].forward, start[definition.name]
                slope = 1.0
                if definition.link != "identity":
                    slope = (forward(value * 1.001) - forward(value)) / (value * 0.001)
                scales[position] = abs(slope) * response.sd
        return scales

    # Derivatives in the predictors, unweighted, with the higher ones from differences of the
    # gradient. `eta` has one row for each parameter. Engines reach them through `Likelihood`.

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """The log-density of each row, and its exact gradient."""
        eta, shape = np.ascontiguousarray(eta, dtype=float), (1, 1, eta.shape[1])
        # Only shapes are taken for constant, since each pattern must be compiled.
        is_constant = (eta == eta[:, :1]).all(axis=1) & (np.arange(len(eta)) > 1)
        task = KernelTask(tuple(is_constant.tolist()), tuple(range(len(eta))), False)
        kernel = kernel_for(self, response, task) if 0 < shape[2] == len(response.y) else None
        if kernel is None or kernel.operations > max(_QUICKLY_COMPILED, shape[2]):
            return self.dual_score(response, eta)
        results = np.empty((len(eta) + 1, eta.shape[1]))
        kernel.run([*eta, eta[0], *results], shape)
        return results[0], results[1:]

    def dual_score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """The same in NumPy, for what is not compiled."""
        is_constant = (eta == eta[:, :1]).all(axis=1)
        predictors = [
            Dual(row[0] if is_constant[q] and len(row) else row, {q: 1.0})
            for q, row in enumerate(eta)
        ]
        parameters = self.from_predictors(DUAL, predictors)
        result = self.log_density_in(DUAL, response.y, **parameters, **response.known)
        gradient = np.zeros(eta.shape)
        for q, slope in result.slopes.items():
            gradient[q] = slope
        values = {name: x.value for name, x in parameters.items()}
        gradient[0] *= self.damping_in(NUMPY, response.y, **values)
        if self.has_default_links:
            return result.value, gradient
        return np.where(self.accepts(values), result.value, -np.inf), gradient

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """Minus the second derivatives, of shape (parameters, parameters, rows)."""
        count = len(eta)
        information = np.empty((count, count, eta.shape[1]))
        for a, definition in enumerate(self.definitions):
            # The score's size tells how far the predictor moves before the density changes.
            reach = 1 / max(np.sqrt(np.mean(score[a] ** 2)), 1e-300)
            has_units = definition.has_units and definition.link != "log"
            limit = max(np.abs(eta[a]).max(), np.abs(response.y).max()) if has_units else 1.0
            if definition.link == "inverse":
                limit = np.abs(eta[a]).max()
            step = np.zeros((count, 1))
            step[a] = _CURVATURE_STEP * min(reach, limit)
            difference = self.score(response, eta - step)[1] - self.score(response, eta + step)[1]
            information[a] = difference / (2 * step[a])
        return (information + information.transpose(1, 0, 2)) / 2

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        """Third derivatives contracted with each row's covariance, sum_ab l_abc v_ab: the sum over
        b of the gradient's mixed second derivative along e_b and column b of v."""
        total = np.zeros_like(eta)
        for b in range(len(eta)):
            sd = np.sqrt(np.maximum(covariance[b, b], 1e-300))
            along_column = _SKEW_STEP * covariance[b] / sd
            along_axis = np.zeros_like(eta)
            along_axis[b] = _SKEW_STEP * sd
            for sign, step in ((1, along_column + along_axis), (-1, along_column - along_axis)):
                both = self.score(response, eta + step)[1] + self.score(response, eta - step)[1]
                total += sign * both
        return total / (4 * _SKEW_STEP**2)

    def skew_from_curvature(self, response: Response, eta: Array, covariance: Array) -> Array:
        """For a density with a kink, whose curvature is a smooth stand-in for the observed one."""

        def contracted(moved: Array) -> Array:
            curvature = self.curvature(response, moved, self.score(response, moved)[1])
            return np.einsum("abn,abn->n", curvature, covariance)

        total = np.empty_like(eta)
        for c in range(len(eta)):
            step = np.zeros((len(eta), 1))
            step[c] = _SKEW_STEP * np.sqrt(max(covariance[c, c].mean(), 1e-300))
            total[c] = (contracted(eta - step) - contracted(eta + step)) / (2 * step[c])
        return total

    @property
    def has_default_links(self) -> bool:
        """Closed forms of the derivatives hold only then."""
        return self.definitions is type(self).definitions


def scipy_stats() -> Any:
    """Imported on first use, because that takes about a second."""
    from scipy import stats

    return stats


def scale_of(family: Family) -> Parameter | None:
    """The parameter that sets the spread, if there is one."""
    return next((d for d in family.definitions if d.role in ("scale", "precision")), None)
