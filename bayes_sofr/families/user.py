"""A user's own family, from a PyMC distribution or a log-density in PyTensor."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.types import Seed
from bayes_sofr.errors import InputError, check_choice, listing
from bayes_sofr.families.backends import DUAL, NUMPY
from bayes_sofr.families.base import Family
from bayes_sofr.families.compiled.graph import TRACED
from bayes_sofr.families.dual import chain, value_of
from bayes_sofr.families.from_density import IntegratedDistribution, SummedDistribution
from bayes_sofr.families.from_pytensor import evaluate_pytensor
from bayes_sofr.families.frozen import SampleShape
from bayes_sofr.families.links import LINKS, LinkName, ParameterDomain, checked_link_name
from bayes_sofr.families.operands import Backend, Operand
from bayes_sofr.families.parameters import Parameter, ParameterRole
from bayes_sofr.families.response import Response
from bayes_sofr.families.user_graph import (
    UserDensity,
    evaluate_density,
    evaluate_score,
    symbolic_density,
)

CustomSupport: TypeAlias = Literal["real", "positive", "unit", "count"]

# Arguments of a family's methods, and columns of predictions.
_RESERVED_NAMES = ("self", "y", "size", "seed", "probability", "mean", "median", "lower", "upper")
# The search for start values thins the response to about so many rows.
_ROWS_FOR_START = 2000
# The loss of parameters at which the likelihood is not finite.
_INFEASIBLE_LOSS = 1e300


def custom(
    name: str,
    parameters: Mapping[str, str],
    *,
    distribution: Callable[..., object] | None = None,
    log_density: Callable[..., object] | None = None,
    support: CustomSupport = "real",
    start: Mapping[str, float] | None = None,
) -> Family:
    """Define your own family, from a PyMC distribution or a log-density.

    Give either `distribution` or `log_density`. Derivatives, start values, the cdf, quantiles and
    the mean are all derived from it.

    Parameters
    ----------
    name : str
        The family's name in summaries and saved fits.
    parameters : dict
        The name of each parameter's link, by the parameter's name. The response's formula models
        the first parameter.
    distribution : PyMC distribution or callable, optional
        A class such as `pm.Laplace`, whose arguments are the parameters, or a function from the
        parameters to a `.dist()`.
    log_density : callable, optional
        A function from the response and the named parameters to each row's normalised
        log-density, written in PyTensor.
    support : {"real", "positive", "unit", "count"}, default "real"
        The values that the response can take. "unit" is the open interval from 0 to 1.
    start : dict, optional
        Rough values of some parameters, if the automatic search fails.

    Returns
    -------
    Family
        To pass as `family` to `Model`.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> import pytensor.tensor as pt
    >>> def log_density(y, mu, b):
    ...     return -pt.abs(y - mu) / b - pt.log(2 * b)
    >>> links = {"mu": "identity", "b": "log"}
    >>> bs.families.custom("laplace", links, log_density=log_density)
    <family laplace (mu: identity, b: log)>
    """
    if not isinstance(name, str) or not name:
        raise InputError('A custom family starts with its name, such as custom("laplace", ...).')
    links = _checked_links(parameters)
    function = distribution or log_density
    if (distribution is None) == (log_density is None) or not callable(function):
        raise InputError("Give either distribution= or log_density=, as a class or a function.")
    check_choice("support", support, get_args(CustomSupport))
    for parameter in start or {}:
        check_choice("parameter", parameter, parameters, "start")
    density = UserDensity(function, is_distribution=distribution is not None)
    family = UserFamily(name, links, density, support, start or {})
    family.check_graph()
    return family


def _checked_links(parameters: Mapping[str, str]) -> dict[str, LinkName]:
    """Return the user's link for each parameter, or raise if a name or a link is not allowed."""
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError(
            'parameters must give each one\'s link, such as {"mu": "identity", "sigma": "log"}.'
        )
    links = {}
    for name, link in parameters.items():
        if not (isinstance(name, str) and name.isidentifier()) or name in _RESERVED_NAMES:
            raise InputError(f"{name!r} cannot name a parameter. Choose another name.")
        links[name] = checked_link_name(link, list(LINKS), name)
    return links


def _infer_definition(
    position: int, name: str, link: LinkName, support: CustomSupport
) -> Parameter:
    """Return the definition of a user's parameter, inferred from its position and its link.

    The first is taken for the location, and a positive second one for the scale of a continuous
    response. All others are shapes.
    """
    domain: ParameterDomain = "positive" if link in ("log", "inverse") else LINKS[link].domains[0]
    role: ParameterRole
    if position == 0:
        role = "location"
        has_units = domain != "unit"
    elif position == 1 and domain == "positive" and support != "count":
        role = "scale"
        has_units = support == "real"
    else:
        return Parameter(name, link, domain, "shape", prior_sd=2.5)
    prior_sd = 10.0 if link == "identity" else 5.0
    return Parameter(name, link, domain, role, has_units, prior_sd)


class UserFamily(Family):
    """A family whose density the user wrote, and whose other methods are derived numerically.

    It holds no compiled code, so it can be pickled whenever the user's function can.
    """

    has_costly_mean = True
    has_costly_cdf = True

    def __init__(
        self,
        name: str,
        links: Mapping[str, LinkName],
        density: UserDensity,
        support: CustomSupport,
        start: Mapping[str, float],
    ) -> None:
        self.name = name
        self.support = support
        self.kind = "discrete" if support == "count" else "continuous"
        self.definitions = tuple(
            _infer_definition(position, parameter, link, support)
            for position, (parameter, link) in enumerate(links.items())
        )
        self._density = density
        self._given_start = dict(start)

    @property
    def has_default_links(self) -> bool:
        """False, since nothing ensures that the user's links keep the parameters in range."""
        return False

    def check_graph(self) -> None:
        """Raise an InputError unless the density gives a PyTensor vector of one value per row."""
        import pytensor.tensor as pt

        parameters = {name: pt.dvector(name) for name in self.parameters}
        try:
            graph = self._density.written_graph(pt.dvector("y"), parameters)
        except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
            raise InputError(
                f"The family {self.name} could not be evaluated with the parameters "
                f"{listing(parameters)} ({error}). Check their names, and compute with "
                "pytensor.tensor, not NumPy or SciPy."
            ) from error
        if getattr(graph, "ndim", None) != 1:
            raise InputError(
                f"The family {self.name} must give one log-density for each row, as a PyTensor "
                "expression. Do not sum over the rows."
            )

    def log_density_in(self, m: Backend, y: Any, /, **parameters: Any) -> Operand:
        """Return the user's log-density, by the route that suits the kind of operand of `m`."""
        values = [parameters[name] for name in self.parameters]
        if m is NUMPY:
            arrays = np.broadcast_arrays(y, *values)
            vectors = [array.flatten() for array in arrays]
            result = evaluate_density(self._density, self.parameters, vectors)
            return result.reshape(arrays[0].shape)
        if m is DUAL:
            return self._dual_log_density(y, values)
        if m is TRACED:
            output, inputs = symbolic_density(self._density, self.parameters)
            return evaluate_pytensor(output, dict(zip(inputs, [y, *values], strict=True)))
        return self._density.graph(y, parameters)

    def _dual_log_density(self, y: Array, parameters: list[Any]) -> Operand:
        """Return the log-density at dual parameters, by the chain rule on PyTensor's gradient."""
        arrays = np.broadcast_arrays(y, *map(value_of, parameters))
        no_links: dict[str, LinkName] = dict.fromkeys(self.parameters, "identity")
        outputs = evaluate_score(self._density, no_links, [array.flatten() for array in arrays])
        value, *slopes = (output.reshape(arrays[0].shape) for output in outputs)
        partials = [lambda *_, slope=slope: slope for slope in slopes]
        return chain(lambda *_: value, *partials)(*parameters)

    def dual_score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """Return each row's log-density and its gradient in the predictors, from PyTensor."""
        vectors = [np.ascontiguousarray(values) for values in (response.y, *eta)]
        log_density, *gradient = evaluate_score(self._density, self.links, vectors)
        return log_density, np.array(gradient)

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """Return minus each row's Hessian, with the squared score for a location with a cusp.

        At a cusp the location has no second derivative.
        """
        curvature = super().curvature(response, eta, score)
        if self.has_cusp:
            curvature[0] = curvature[:, 0] = 0
            curvature[0, 0] = score[0] ** 2
        return curvature

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        """Return the contracted third derivatives, from the substitute curvature at a cusp."""
        if self.has_cusp:
            return self.skew_from_curvature(response, eta, covariance)
        return super().skew(response, eta, covariance)

    def scipy_distribution(
        self, **parameters: Array
    ) -> IntegratedDistribution | SummedDistribution:
        """Return the distribution at these parameters, by summing or integrating the density."""
        log_density = partial(self.log_density, **parameters)
        if self.support == "count":
            return SummedDistribution(log_density)
        return IntegratedDistribution(log_density, self.support, parameters.values())

    def sample(
        self, size: SampleShape = None, *, seed: Seed = None, **parameters: ArrayLike
    ) -> Array:
        """Draw random values with PyMC's sampler if there is one, and else by inverting the cdf."""
        arrays = self._parameter_arrays(parameters)
        if self._density.is_distribution:
            import pymc as pm

            shape = np.broadcast_shapes(
                () if size is None else size, *map(np.shape, arrays.values())
            )
            full = {name: np.broadcast_to(value, shape).copy() for name, value in arrays.items()}
            variable = self._density.random_variable(full)
            rng = np.random.default_rng(seed)
            # NumPy's samplers need no compiler. They refuse what the quantile turns into NaN.
            with suppress(ValueError):
                return np.asarray(pm.draw(variable, random_seed=rng, mode="FAST_COMPILE"), float)
        return super().sample(size, seed=seed, **parameters)

    def start(self, response: Response) -> dict[str, float]:
        """Return the estimates of the model without covariates, and check the density there.

        This also sets `has_cusp`, since a cusp such as the Laplace density's shows only at actual
        parameters.
        """
        eta = self._fit_constant_model(response)
        start: dict[str, Array] = self.from_predictors(NUMPY, eta)
        total = float(self.scipy_distribution(**start).total_mass())
        if not abs(total - 1) < 0.02:
            raise InputError(
                f'The density of the family {self.name} has the total {total:.3g} on support="'
                f'{self.support}", and not 1. Give the right support=, and keep all constants in '
                "the log-density."
            )
        if self.support != "count":
            self.has_cusp = self._location_score_jumps(response, eta)
        return {name: float(value) for name, value in start.items()}

    def _fit_constant_model(self, response: Response) -> Array:
        """Return the constant predictors that fit best, by a simplex search from the best guess."""
        from scipy.optimize import minimize

        order = np.argsort(response.y, kind="stable")
        thinned = response.take(order[:: max(len(order) // _ROWS_FOR_START, 1)])

        def loss(eta: Array) -> float:
            """Return the negative log-likelihood at one value of each predictor."""
            parameters: dict[str, Array] = self.from_predictors(NUMPY, eta)
            value = -float(thinned.weights @ self.log_density(thinned.y, **parameters))
            return value if np.isfinite(value) else _INFEASIBLE_LOSS

        with np.errstate(all="ignore"):  # a guess may be out of a link's or the density's range
            options = [self._guesses(definition, response) for definition in self.definitions]
            guesses = map(np.array, product(*options))
            guess = min(guesses, key=loss, default=np.full(len(options), np.nan))
            if loss(guess) == _INFEASIBLE_LOSS:
                raise InputError(
                    f"The family {self.name} gives this response no finite likelihood at any "
                    "start value tried. Check its support= and links, or pass start=."
                )
            in_units = [
                definition.has_units and definition.link == "identity"
                for definition in self.definitions
            ]
            steps = np.where(in_units, response.sd, 1.0)
            origin = np.zeros(len(steps))
            # The mild penalty stops a parameter whose likelihood is flat.
            result = minimize(
                lambda move: loss(guess + steps * move) + move @ move / 8,
                origin,
                method="Nelder-Mead",
                options={"initial_simplex": np.vstack([origin, np.eye(len(steps))]), "xatol": 1e-3},
            )
        return guess + steps * result.x

    def _guesses(self, definition: Parameter, response: Response) -> list[float]:
        """Return the values of one parameter's predictor that the search for a start tries."""
        values = [0.5, 5.0]
        if definition.name in self._given_start:
            values = [self._given_start[definition.name]]
        elif definition.role != "shape" or len(self.definitions) <= 4:
            values += [response.mean, response.sd, 1 / response.sd, 0.0]
        predictors = np.asarray(LINKS[definition.link].forward(np.array(values, dtype=float)))
        return predictors[np.isfinite(predictors)].tolist()

    def _location_score_jumps(self, response: Response, eta: Array) -> bool:
        """Return whether the location's score is discontinuous in y, at the constant predictors.

        The largest step of a smooth score shrinks with the spacing of y, and a jump does not.
        """
        low, high = np.quantile(response.y, [0.02, 0.98])
        y = np.linspace(low, high, 4001)
        grid = Response(y, np.ones(len(y)), {})
        _, gradient = self.score(grid, np.repeat(eta[:, None], len(y), 1))
        fine_step = np.abs(np.diff(gradient[0])).max()
        coarse_step = np.abs(np.diff(gradient[0, ::10])).max()
        return bool(fine_step > 0.4 * coarse_step)
