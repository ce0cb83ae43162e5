"""A user's own family, from a PyMC distribution or a log-density in PyTensor."""

import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError, check_choice, listing
from bayes_sofr.families.backends import DUAL, NUMPY, Math, symbolic
from bayes_sofr.families.base import Family, Parameter
from bayes_sofr.families.compiled.graph import TRACED
from bayes_sofr.families.dual import Dual, chain, value_of
from bayes_sofr.families.from_pytensor import interpreted
from bayes_sofr.families.links import LINKS
from bayes_sofr.families.quadrature import Integrated, Summed
from bayes_sofr.families.response import Response

_ROWS_FOR_START = 2000
# A PyTensor function keeps its buffers, so two threads must not call it at once.
_lock = threading.Lock()


def custom(
    name: str,
    parameters: Mapping[str, str],
    *,
    distribution: Any = None,
    log_density: Callable[..., Any] | None = None,
    support: str = "real",
    start: Mapping[str, float] | None = None,
) -> Family:
    """Your own family, for `Model(..., family=)`. Give `distribution` or `log_density`.

    Derivatives, start values, the cdf, quantiles and the mean are all derived from it.

    Parameters
    ----------
    name : str
        For summaries and saved fits.
    parameters : dict
        Each parameter's link. The response's formula models the first.
    distribution : PyMC distribution or function
        A class such as `pm.Laplace`, whose arguments are the parameters, or a function from the
        parameters to a `.dist()`.
    log_density : function
        From the response and the parameters to the normalised log-density, in PyTensor.
    support : {"real", "positive", "unit", "count"}
    start : dict, optional
        Rough values of some parameters, if the automatic search fails.

    Examples
    --------
    >>> gumbel = bs.families.custom("mine", {"mu": "identity", "beta": "log"},
    ...                             distribution=pm.Gumbel)
    >>> bs.Model(["y ~ signal(x)", "beta ~ z"], data, family=gumbel).fit()
    """
    if not isinstance(name, str) or not name:
        raise InputError('A custom family starts with its name, such as custom("laplace", ...).')
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError(
            'parameters must give each one\'s link, such as {"mu": "identity", "sigma": "log"}.'
        )
    for parameter, link in parameters.items():
        if not (isinstance(parameter, str) and parameter.isidentifier()) or parameter in _TAKEN:
            raise InputError(f"{parameter!r} cannot name a parameter. Choose another name.")
        check_choice("link", link, LINKS, parameter)
    if (distribution is None) == (log_density is None) or not callable(distribution or log_density):
        raise InputError("Give either distribution= or log_density=, as a class or a function.")
    check_choice("support", support, ("real", "positive", "unit", "count"))
    for parameter in start or {}:
        check_choice("parameter", parameter, parameters, "start")
    family = UserFamily(name, dict(parameters), distribution, log_density, support, start or {})
    family.check_graph()
    return family


# Arguments of a family's methods, and columns of predictions.
_TAKEN = ("self", "y", "size", "seed", "probability", "mean", "median", "lower", "upper")


def _definitions(links: dict[str, str], support: str) -> tuple[Parameter, ...]:
    """The first is taken for the location, and a positive second one for the scale."""
    definitions = []
    for q, (name, link) in enumerate(links.items()):
        domain = "positive" if link in ("log", "inverse") else LINKS[link].domains[0]
        is_scale = q == 1 and domain == "positive" and support != "count"
        role = "location" if q == 0 else "scale" if is_scale else "shape"
        has_units = role != "shape" and domain != "unit" and (q == 0 or support == "real")
        prior_sd = 2.5 if role == "shape" else 10.0 if link == "identity" else 5.0
        definitions.append(Parameter(name, link, domain, role, has_units, prior_sd))
    return tuple(definitions)


class UserFamily(Family):
    """It holds no compiled code, so it can be pickled whenever the user's function can."""

    has_costly_mean = has_costly_cdf = True

    def __init__(
        self,
        name: str,
        links: dict[str, str],
        distribution: Any,
        log_density: Callable[..., Any] | None,
        support: str,
        start: Mapping[str, float],
    ) -> None:
        self.name, self.support, self.definitions = name, support, _definitions(links, support)
        self.kind = "discrete" if support == "count" else "continuous"
        self._source = (distribution, log_density)
        self._given_start = dict(start)

    @property
    def has_default_links(self) -> bool:
        return False

    def check_graph(self) -> None:
        import pytensor.tensor as pt

        parameters = {name: pt.dvector(name) for name in self.parameters}
        try:
            graph = _graph(self._source, pt.dvector("y"), parameters)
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

    def log_density_in(self, m: Math, y: Any, /, **parameters: Any) -> Any:
        if m is DUAL:
            return self._with_slopes(y, parameters)
        if m is TRACED:
            output, variables = _symbolic_density(self._source, self.parameters)
            values = [y, *(parameters[name] for name in self.parameters)]
            return interpreted(output, dict(zip(variables, values, strict=True)))
        if m is not NUMPY:
            return _graph(self._source, y, parameters)
        arrays = np.broadcast_arrays(y, *(parameters[name] for name in self.parameters))
        with _lock:
            function = _density_function(self._source, self.parameters)
            return function(*(array.flatten() for array in arrays)).reshape(arrays[0].shape)

    def _with_slopes(self, y: Any, parameters: dict[str, Any]) -> Dual:
        given = [parameters[name] for name in self.parameters]
        arrays = np.broadcast_arrays(y, *map(value_of, given))
        with _lock:
            function = _score_function(
                self._source, tuple((x, "identity") for x in self.parameters)
            )
            outputs = function(*(array.flatten() for array in arrays))
        value, *slopes = (output.reshape(arrays[0].shape) for output in outputs)
        return chain(lambda *_: value, *(lambda *_, x=x: x for x in slopes))(*given)

    def dual_score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        with _lock:
            function = _score_function(self._source, tuple(self.links.items()))
            log_density, *gradient = function(*map(np.ascontiguousarray, (response.y, *eta)))
        return log_density, np.array(gradient)

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """At a cusp the location has no second derivative, and its squared score stands in."""
        curvature = super().curvature(response, eta, score)
        if self.has_cusp:
            curvature[0] = curvature[:, 0] = 0
            curvature[0, 0] = score[0] ** 2
        return curvature

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        method = self.skew_from_curvature if self.has_cusp else super().skew
        return method(response, eta, covariance)

    def _score_jumps(self, response: Response, eta: Array) -> bool:
        """A smooth score's largest step shrinks with the spacing of y, and a jump does not."""
        low, high = np.quantile(response.y, [0.02, 0.98])
        y = np.linspace(low, high, 4001)
        score = self.score(Response(y, np.ones(len(y)), {}), np.repeat(eta[:, None], len(y), 1))
        fine, coarse = (np.abs(np.diff(score[1][0, ::step])).max() for step in (1, 10))
        return bool(fine > 0.4 * coarse)

    def scipy_distribution(self, **parameters: Array) -> Any:
        def log_density(y: Any) -> Array:
            return self.log_density(y, **parameters)

        if self.support == "count":
            return Summed(log_density)
        return Integrated(log_density, self.support, parameters.values())

    def sample(self, size: Any = None, *, seed: Any = None, **parameters: Any) -> Array:
        distribution, given = self._source[0], self._checked(parameters)
        if distribution is not None:
            import pymc as pm

            shape = np.broadcast_shapes(
                () if size is None else size, *map(np.shape, given.values())
            )
            full = {name: np.broadcast_to(value, shape).copy() for name, value in given.items()}
            variable, rng = _variable(distribution, full), np.random.default_rng(seed)
            # NumPy's samplers need no compiler. They refuse what the quantile turns into NaN.
            with suppress(ValueError):
                return np.asarray(pm.draw(variable, random_seed=rng, mode="FAST_COMPILE"), float)
        return super().sample(size, seed=seed, **parameters)

    def start(self, response: Response) -> dict[str, float]:
        """The constant model, by a simplex search from the best of some guesses. A cusp, such
        as the Laplace density's, shows only at actual parameters, and so is looked for here."""
        from scipy.optimize import minimize

        order = np.argsort(response.y, kind="stable")
        rows = response.take(order[:: max(len(order) // _ROWS_FOR_START, 1)])

        def parameters(eta: Any) -> dict[str, Array]:
            return self.from_predictors(NUMPY, eta)

        def loss(eta: Any) -> float:
            value = -float(rows.weights @ self.log_density(rows.y, **parameters(eta)))
            return value if np.isfinite(value) else 1e300

        with np.errstate(all="ignore"):  # a guess may be out of a link's or the density's range
            guesses = product(*(self._guesses(d, response) for d in self.definitions))
            guess = np.array(min(guesses, key=loss, default=[np.nan] * len(self.definitions)))
            if loss(guess) == 1e300:
                raise InputError(
                    f"The family {self.name} gives this response no finite likelihood at any "
                    "start value tried. Check its support= and links, or pass start=."
                )
            in_units = [d.has_units and d.link == "identity" for d in self.definitions]
            steps = np.where(in_units, response.sd, 1.0)
            origin = np.zeros(len(steps))
            # The mild penalty stops a parameter whose likelihood is flat.
            found = minimize(
                lambda x: loss(guess + steps * x) + x @ x / 8,
                origin,
                method="Nelder-Mead",
                options={"initial_simplex": np.vstack([origin, np.eye(len(steps))]), "xatol": 1e-3},
            )
        start = parameters(guess + steps * found.x)
        if not abs((total := float(self.scipy_distribution(**start).total())) - 1) < 0.02:
            raise InputError(
                f'The density of the family {self.name} has the total {total:.3g} on support="'
                f'{self.support}", and not 1. Give the right support=, and keep all constants in '
                "the log-density."
            )
        if self.support != "count":
            self.has_cusp = self._score_jumps(response, guess + steps * found.x)
        return {name: float(value) for name, value in start.items()}

    def _guesses(self, definition: Parameter, response: Response) -> list[float]:
        values = [0.5, 5.0]
        if definition.name in self._given_start:
            values = [self._given_start[definition.name]]
        elif definition.role != "shape" or len(self.definitions) <= 4:
            values += [response.mean, response.sd, 1 / response.sd, 0.0]
        predictors = LINKS[definition.link].forward(np.array(values, dtype=float))
        return predictors[np.isfinite(predictors)].tolist()


def _graph(source: tuple[Any, Any], y: Any, parameters: dict[str, Any]) -> Any:
    import pytensor.tensor as pt

    distribution, log_density = source
    if distribution is None:
        return log_density(pt.as_tensor(y), **parameters)
    import pymc as pm

    variable = _variable(distribution, parameters)
    return pm.logp(variable, pt.cast(y, variable.dtype))


def _variable(distribution: Any, parameters: dict[str, Any]) -> Any:
    return getattr(distribution, "dist", distribution)(**parameters)


@lru_cache(maxsize=64)
def _symbolic_density(source: tuple[Any, Any], names: tuple[str, ...]) -> tuple[Any, list[Any]]:
    import pytensor.tensor as pt

    y, parameters = pt.dvector("y"), {name: pt.dvector(name) for name in names}
    return _graph(source, y, parameters), [y, *parameters.values()]


@lru_cache(maxsize=64)
def _density_function(source: tuple[Any, Any], names: tuple[str, ...]) -> Any:
    output, variables = _symbolic_density(source, names)
    return _compile(variables, output)


@lru_cache(maxsize=64)
def _score_function(source: tuple[Any, Any], links: tuple[tuple[str, str], ...]) -> Any:
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph import rewrite_graph

    y, eta = pt.dvector("y"), {name: pt.dvector(name) for name, _ in links}
    parameters = {name: LINKS[link].inverse(symbolic(), eta[name]) for name, link in links}
    # Simplify log(sigmoid(x)) and its kin first, so that their gradients are stable too.
    graph: Any = rewrite_graph(_graph(source, y, parameters), include=("canonicalize", "stabilize"))
    gradient = [pytensor.grad(graph.sum(), x, disconnected_inputs="ignore") for x in eta.values()]
    return _compile([y, *eta.values()], [graph, *gradient])


def _compile(inputs: list[Any], outputs: Any) -> Any:
    import pytensor

    if "pymc" not in sys.modules:
        return pytensor.function(inputs, outputs, on_unused_input="ignore")
    from pymc.pytensorf import compile as compile_for_pymc

    # PyMC's own compiler turns its checks of parameters into a log-density of -inf.
    return compile_for_pymc(inputs, outputs, on_unused_input="ignore")
