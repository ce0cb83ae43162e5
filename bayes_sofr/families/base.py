"""The base class of all response distributions."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, Self, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.base.types import Seed
from bayes_sofr.data.table import Level
from bayes_sofr.errors import InputError, check_choice, listing, name_rows, unknown_name_error
from bayes_sofr.families import derivatives
from bayes_sofr.families.backends import NUMPY
from bayes_sofr.families.frozen import FrozenDistribution, PymcEquivalent, SampleShape
from bayes_sofr.families.frozen import scipy_stats as scipy_stats
from bayes_sofr.families.links import LINKS, LinkName, checked_link_name
from bayes_sofr.families.operands import Backend, Operand, OperandT
from bayes_sofr.families.parameters import Parameter as Parameter
from bayes_sofr.families.parameters import Pull as Pull
from bayes_sofr.families.quadrature import log_tail_by_quadrature
from bayes_sofr.families.response import CensoringKind, Response, TailSide
from bayes_sofr.families.support import SUPPORTS, SupportName, suggest_families

# "mixed" is continuous with point masses.
FamilyKind: TypeAlias = Literal["continuous", "discrete", "mixed", "categorical"]


class Family:
    """A response distribution, in the parameterisation of R's gamlss.

    `bs.families.get` and `bs.families.custom` return one. Its methods take the distribution's
    parameters by name, as numbers or as arrays that broadcast against each other.

    Attributes
    ----------
    name : str
        The family's name, such as "normal".

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> gamma = bs.families.get("gamma")
    >>> gamma.name, gamma.parameters
    ('gamma', ('mu', 'sigma'))
    >>> print(gamma.cdf(2.0, mu=2.0, sigma=1.0).round(3))
    0.632
    """

    name: str
    definitions: tuple[Parameter, ...]
    # Other spellings of the name, such as the code in gamlss.
    aliases: tuple[str, ...] = ()
    kind: FamilyKind = "continuous"
    support: SupportName = "real"
    # Quantities that come with the data, and go to the methods below as parameters do.
    known: tuple[str, ...] = ()
    # The classes of a categorical response, which is coded by position.
    levels: tuple[Level, ...] = ()
    # Where a mixed distribution has its point masses.
    atoms: tuple[float, ...] = ()
    has_cdf = True
    # The mean or the cdf comes from quadrature, so predictions average fewer draws.
    has_costly_mean = False
    has_costly_cdf = False
    # The gradient jumps or is unbounded, so it need not vanish at the mode.
    has_cusp = False
    # The likelihood has a spurious stationary point, so a fit starts from a regression's residuals.
    starts_from_residuals = False
    # Whether a higher first parameter means a higher response (1) or a lower one (-1).
    direction: Literal[1, -1] = 1
    # False if the first parameter is no fitted value of the response, as a hazard is not.
    has_fitted_values = True
    # The two sides of the model's first line in a report, as HTML with a {} for each parameter,
    # where "y ~ family(parameters)" will not do.
    equation: tuple[str, str] | None = None

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the distribution's parameters, such as ("mu", "sigma")."""
        return tuple(definition.name for definition in self.definitions)

    @property
    def shown(self) -> tuple[str, ...]:
        """The names of the parameters that results report: all but those of a baseline hazard."""
        return tuple(
            definition.name for definition in self.definitions if definition.role != "baseline"
        )

    @property
    def links(self) -> dict[str, LinkName]:
        """The name of each parameter's link function, such as {"mu": "log"}."""
        return {definition.name: definition.link for definition in self.definitions}

    @property
    def has_default_links(self) -> bool:
        """Whether no link was changed. Only then do closed forms of the derivatives hold."""
        return self.definitions is type(self).definitions

    @property
    def follow_up_end(self) -> float:
        """The largest response that the data inform, for a family that cannot extrapolate."""
        return np.inf

    def predictor_name(self, parameter: str) -> str:
        """Return what plots call a parameter's linear predictor, such as "log sigma"."""
        link = self.links[parameter]
        return parameter if link == "identity" else f"{link} {parameter}"

    def __repr__(self) -> str:
        links = ", ".join(f"{name}: {self.links[name]}" for name in self.shown)
        return f"<family {self.name} ({links})>"

    # A subclass sets `name` and `definitions`, and writes the first three of these methods. The
    # rest have defaults. `*args: Any, **parameters: Any` lets an override name its parameters.

    def log_density_in(self, m: Backend, y: Operand, /, *args: Any, **parameters: Any) -> Operand:
        """Return the log-density at a y inside the support, computed with the functions of `m`."""
        raise NotImplementedError

    def scipy_distribution(self, *args: Any, **parameters: Any) -> FrozenDistribution:
        """Return the distribution at these parameters, with SciPy's `cdf`, `sf`, `ppf`, `mean`."""
        raise NotImplementedError

    def start(self, response: Response) -> dict[str, float]:
        """Return rough estimates of the parameters in a model without covariates."""
        raise NotImplementedError

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, /, *args: Any, **parameters: Any
    ) -> Operand:
        """Return log P(Y > y) if `side` is 1, or log P(Y <= y) if it is -1, computed with `m`.

        It is accurate where the probability is small. For counts, `y` holds whole numbers. The
        default integrates the density, so a closed form makes censored rows faster.
        """
        return log_tail_by_quadrature(
            m, lambda x: self.log_density_in(m, x, **parameters), y, side, self.support
        )

    def damping_in(self, m: Backend, y: Operand, /, *args: Any, **parameters: Any) -> Operand:
        """Return the factor that damps the gradient in the first predictor near its poles."""
        return 1.0

    def pymc_distribution(self, *args: Any, **parameters: Any) -> PymcEquivalent | None:
        """Return the name and arguments of the same distribution in PyMC, if PyMC has it."""
        return None

    def check_response(self, response: Response, name: str, row_names: pd.Index) -> None:
        """Raise an InputError if the response, called `name`, has values outside the support."""
        support = SUPPORTS[self.support]
        is_outside = ~support.contains(response.y)
        if is_outside.any():
            values = [f"{y:.10g}" for y in np.unique(response.y[is_outside])]
            raise InputError(
                f"The family {self.name} needs a response that is {support.description}, but "
                f"{name} is {listing(values, 3)} in {name_rows(row_names[is_outside])}. Correct "
                f"the data, or use a family that allows such values: "
                f"{suggest_families(response.y)}."
            )

    def pulls(self, response: Response) -> list[Pull]:
        """Return, as `Pull` records, which way each row would drive the predictors to infinity.

        A success, say, is fitted ever better as its predictor rises. Perfect separation is detected
        from these. The default is none, for a family whose likelihood cannot rise for ever.
        """
        return []

    def doubt_about_mode(self, parameters: Mapping[str, Array]) -> Note | str | None:
        """Return a warning, or its text, if one mode misrepresents the likelihood at this fit."""
        return None

    def mode_warnings(self, parameters: Mapping[str, Array]) -> list[Note]:
        """Return the family's warning, if any, about a fit whose mode has these parameters."""
        warning = self.doubt_about_mode(parameters)
        if not warning:
            return []
        if isinstance(warning, Note):
            return [warning]
        return [Note("unreliable-mode", "{text}", {"text": warning})]

    def censored(self, kind: CensoringKind) -> "Family | None":
        """Return a family whose density is the likelihood of rows that are censored in this way.

        Return None if there is no faster form than the one that `log_tail_in` gives.
        """
        return None

    # What a family learns from the data

    def with_levels(self, levels: tuple[Level, ...]) -> Self:
        """Return the family for a response with these classes. Numeric families ignore them."""
        return self

    def with_response(self, response: Response, name: str) -> Self:
        """Return the family with what it learns from the training response before the fit."""
        return self

    @property
    def learned_state(self) -> object | None:
        """What the family learned from the training response, as a record that can be saved."""
        return None

    def with_learned_state(self, state: object) -> Self:
        """Return the family with the `learned_state` of a saved fit."""
        return self

    # The distribution

    def log_density(self, y: ArrayLike, **parameters: ArrayLike) -> Array:
        """Return the log of the density at y, or of the probability of y if that is discrete.

        Parameters
        ----------
        y : array_like
            Values of the response. A class is coded by its position, from 0.
        **parameters : array_like
            Each of the family's `parameters`, and `trials` for a binomial or beta-binomial.

        Returns
        -------
        numpy.ndarray
            In the broadcast shape of the arguments. It is -inf where y is outside the support,
            and NaN where a parameter is outside its range.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> bs.families.get("poisson").log_density([0, 1, -1], mu=2.0).round(3).tolist()
        [-2.0, -1.307, -inf]
        """
        y = np.asarray(y, dtype=float)
        arrays = self._parameter_arrays(parameters)
        with np.errstate(all="ignore"):  # the values that would warn are replaced below
            values = np.asarray(self.log_density_in(NUMPY, y, **arrays))
        is_inside = SUPPORTS[self.support].contains(y)
        if not is_inside.all():
            values = np.where(is_inside, values, np.where(np.isnan(y), np.nan, -np.inf))
        is_valid = self.accepts(arrays)
        if not np.all(is_valid):
            values = np.where(is_valid, values, np.nan)
        return values[()]

    def cdf(self, y: ArrayLike, **parameters: ArrayLike) -> Array:
        """Return the cumulative distribution function, P(Y <= y).

        Parameters
        ----------
        y : array_like
            Values of the response. An ordered class is coded by its position, from 0.
        **parameters : array_like
            Each of the family's `parameters`, and `trials` for a binomial or beta-binomial.

        Returns
        -------
        numpy.ndarray
            Probabilities, in the broadcast shape of the arguments.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> bs.families.get("normal").cdf([0, 1.96], mu=0, sigma=1).round(3).tolist()
        [0.5, 0.975]
        """
        return self._frozen(parameters).cdf(y)

    def tails(self, y: ArrayLike, **parameters: ArrayLike) -> tuple[Array, Array, Array]:
        """Return P(Y < y), P(Y = y) and P(Y > y), each accurate where it is small."""
        distribution = self._frozen(parameters)
        if self.kind == "continuous":
            below = distribution.cdf(y)
            return below, np.zeros_like(below), distribution.sf(y)
        mass = np.exp(self.log_density(y, **parameters))
        return distribution.cdf(np.ceil(y) - 1), mass, distribution.sf(y)

    def quantile(self, probability: ArrayLike, **parameters: ArrayLike) -> Array:
        """Return the quantile: the least y whose cdf reaches the probability.

        Parameters
        ----------
        probability : array_like
            Values from 0 to 1.
        **parameters : array_like
            Each of the family's `parameters`, and `trials` for a binomial or beta-binomial.

        Returns
        -------
        numpy.ndarray
            Values of the response, in the broadcast shape of the arguments.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> bs.families.get("poisson").quantile([0.1, 0.5, 0.9], mu=4.0).tolist()
        [2.0, 4.0, 7.0]
        """
        quantile = self._frozen(parameters).ppf(probability)
        # SciPy puts a count's quantile for the probability 0 at -1.
        return np.maximum(quantile, 0) if self.kind == "discrete" else quantile

    def mean(self, **parameters: ArrayLike) -> Array:
        """Return the expected value of the response, which is not mu in every family.

        Parameters
        ----------
        **parameters : array_like
            Each of the family's `parameters`, and `trials` for a binomial or beta-binomial.

        Returns
        -------
        numpy.ndarray
            In the broadcast shape of the parameters. It is NaN where the distribution has no mean.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> bs.families.get("lognormal").mean(mu=0, sigma=[0.5, 1]).round(3).tolist()
        [1.133, 1.649]
        """
        mean = self._frozen(parameters).mean()
        return np.where(np.isfinite(mean), mean, np.nan)

    def sample(
        self, size: SampleShape = None, *, seed: Seed = None, **parameters: ArrayLike
    ) -> Array:
        """Draw random values of the response.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default it is the broadcast shape of the parameters.
        seed : int or numpy.random.Generator, optional
            Makes the values reproducible.
        **parameters : array_like
            Each of the family's `parameters`, and `trials` for a binomial or beta-binomial.

        Returns
        -------
        numpy.ndarray
            Floats, for counts too. A class is coded by its position, from 0.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> bs.families.get("normal").sample((100, 2), seed=1, mu=[0, 5], sigma=1).shape
        (100, 2)
        """
        if size is None:
            size = np.broadcast_shapes(*(np.shape(value) for value in parameters.values()))
        rng = np.random.default_rng(seed)
        distribution = self._frozen(parameters)
        if hasattr(distribution, "rvs"):
            # It is faster than the quantile, which gives NaN where this refuses a parameter.
            with suppress(ValueError):
                return np.asarray(distribution.rvs(size=size, random_state=rng), dtype=float)
        return self.quantile(rng.random(size), **parameters)

    def accepts(self, parameters: Mapping[str, Array]) -> Array | bool:
        """Return, elementwise, whether all the parameters are within their ranges."""
        is_valid: Array | bool = True
        for definition in self.definitions:
            if definition.domain != "real":
                is_valid = is_valid & (parameters[definition.name] >= 0)
            if definition.domain == "unit":
                is_valid = is_valid & (parameters[definition.name] <= 1)
        return is_valid

    def _frozen(self, parameters: Mapping[str, ArrayLike]) -> FrozenDistribution:
        """Return the distribution at a caller's parameters, after checking their names."""
        return self.scipy_distribution(**self._parameter_arrays(parameters))

    def _parameter_arrays(self, parameters: Mapping[str, ArrayLike]) -> dict[str, Array]:
        """Return the parameters as float arrays, or raise if one is unknown or missing."""
        names = (*self.parameters, *self.known)
        for name in parameters:
            if name not in names:
                raise unknown_name_error("parameter", name, names, f"family {self.name}")
        if missing := [name for name in names if name not in parameters]:
            raise InputError(f"The family {self.name} also needs {listing(missing)}.")
        return {name: np.asarray(value, dtype=float) for name, value in parameters.items()}

    # Links

    def with_links(self, links: Mapping[str, str]) -> Self:
        """Return a copy with these links, given by parameter, or this family if none differs."""
        for name in links:
            check_choice("parameter", name, self.parameters, "links")
        definitions = []
        for definition in self.definitions:
            requested = links.get(definition.name, definition.link)
            if requested != definition.link:
                allowed = [name for name in LINKS if definition.domain in LINKS[name].domains]
                link = checked_link_name(requested, allowed, f"{definition.name} of {self.name}")
                definition = replace(definition, link=link)
            definitions.append(definition)
        if tuple(definitions) == self.definitions:
            return self
        changed = copy.copy(self)
        changed.definitions = tuple(definitions)
        return changed

    def from_predictors(self, m: Backend, eta: Sequence[OperandT] | Array) -> dict[str, OperandT]:
        """Return the parameters by name, by applying the inverse links to one predictor each."""
        return {
            definition.name: cast(OperandT, LINKS[definition.link].inverse(m, predictor))
            for definition, predictor in zip(self.definitions, eta, strict=True)
        }

    def start_predictors(self, response: Response) -> Array:
        """Return the start value of each parameter on its link scale."""
        start = self.start(response.without_censoring())
        with np.errstate(divide="ignore", invalid="ignore"):
            eta = np.array([LINKS[link].forward(start[name]) for name, link in self.links.items()])
        for definition, value in zip(self.definitions, eta, strict=True):
            if not np.isfinite(value):
                raise InputError(
                    f"{definition.name} is about {start[definition.name]:.3g} for this response, "
                    f"which the {definition.link} link cannot reach. Choose another link."
                )
        return eta.astype(float)

    def predictor_scales(self, response: Response) -> Array:
        """Return the size of a large effect on each predictor, by which priors are scaled.

        It is sd(y) carried through the link where the predictor has units, and otherwise 1.
        """
        response = response.without_censoring()
        start = self.start(response)
        scales = np.ones(len(self.definitions))
        for position, definition in enumerate(self.definitions):
            if not definition.predictor_has_units:
                continue
            slope = 1.0
            if definition.link != "identity":
                link = LINKS[definition.link].forward
                value = start[definition.name]
                slope = float((link(value * 1.001) - link(value)) / (value * 0.001))
            scales[position] = abs(slope) * response.sd
        return scales

    # Derivatives in the predictors `eta`, which have the shape (parameters, rows). They are by row
    # and unweighted. Engines reach them through `Likelihood`.

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """Return each row's log-density, and its exact gradient in the shape of `eta`."""
        eta = np.ascontiguousarray(eta, dtype=float)
        compiled = derivatives.score_by_kernel(self, response, eta)
        return self.dual_score(response, eta) if compiled is None else compiled

    def dual_score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """Return each row's log-density and its gradient, without a compiled kernel."""
        return derivatives.score_by_duals(self, response, eta)

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """Return minus the Hessian of each row's log-density, given the gradient `score`.

        The result has the shape (parameters, parameters, rows).
        """
        return derivatives.curvature_by_differences(self, response, eta, score)

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        """Return the log-density's third derivatives l_abc, contracted as sum_ab l_abc v_ab.

        v is the `covariance` of each row's predictors, of shape (parameters, parameters, rows).
        The result has the shape of `eta`.
        """
        return derivatives.third_derivatives_from_score(self, response, eta, covariance)

    def skew_from_curvature(self, response: Response, eta: Array, covariance: Array) -> Array:
        """Return the same as `skew`, but by differences of `curvature`.

        A density with a kink, whose `curvature` is a smooth substitute, uses this for its `skew`.
        """
        return derivatives.third_derivatives_from_curvature(self, response, eta, covariance)


def scale_parameter(family: Family) -> Parameter | None:
    """Return the parameter that sets the family's spread, or None if there is none."""
    for definition in family.definitions:
        if definition.role in ("scale", "precision"):
            return definition
    return None
