"""Simulated data with a known truth.

The designs are those of Brockhaus, Fuest, Mayr and Greven, "Signal regression models for
location, scale and shape with an application to stock returns".
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import resolve_seed
from bayes_sofr.base.types import Seed
from bayes_sofr.errors import check_choice, check_count
from bayes_sofr.terms.grids import trapezoid_weights

__all__ = ["Simulation", "appendix_example", "order_book", "paper_design"]

VarianceSetting: TypeAlias = Literal["const", "lin", "exp"]
StartSetting: TypeAlias = Literal["zero", "random", "rand"]
CoefficientSetting: TypeAlias = Literal["coef0", "coef1", "coef2", "coef3"]
# The true coefficient functions on the grid, by distribution parameter and then by curve.
_TrueEffects: TypeAlias = dict[str, dict[str, Array]]

# The frequencies of the five sine components, as in a Wiener process's Karhunen-Loeve expansion.
_FREQUENCIES = np.pi * (np.arange(1, 6) - 0.5)
_COMPONENT_VARIANCES: dict[VarianceSetting, Array] = {
    "const": np.ones(5),
    "lin": 0.1 * np.arange(1, 6),
    "exp": _FREQUENCIES**-2,
}
_STARTS: tuple[StartSetting, ...] = ("zero", "random", "rand")
# The coefficient function's weights on four cubic B-splines.
_SPLINE_COEFFICIENTS: dict[CoefficientSetting, tuple[float, ...]] = {
    "coef0": (0, 0, 0, 0),
    "coef1": (2, 1.5, -0.5, -0.5),
    "coef2": (0.5, -1, -1, 1.5),
    "coef3": (3, 0, 0, 0),
}
# The effects on log sigma of the log squared returns of the last five days.
_LAG_EFFECTS = np.array([0.05, 0.04, 0.03, 0.02, 0.01])
_BURN_IN_DAYS = 50
_ERROR_DEGREES_OF_FREEDOM = 8.0


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated data set, with the model and the true values that generated it.

    Attributes
    ----------
    data : DataFrame
        The response, the scalar covariates and the curves, ready for `bs.Model`.
    formulas : list of str
        The formulas of a model that contains the truth.
    effects : dict
        The true coefficient functions. ``effects[parameter][label]`` is a Series by grid point.
    parameters : DataFrame
        The true parameters of each row's response distribution.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> simulation = bs.simulate.appendix_example(n=100, seed=1)
    >>> model = bs.Model(simulation.formulas, simulation.data)
    >>> simulation.effects["mu"]["signal(x)"].shape
    (120,)
    >>> list(simulation.parameters)
    ['mu', 'sigma']
    """

    data: pd.DataFrame
    formulas: list[str]
    effects: dict[str, dict[str, pd.Series]]
    parameters: pd.DataFrame


def paper_design(
    variances: VarianceSetting = "const",
    start: StartSetting = "zero",
    coefficient: CoefficientSetting = "coef1",
    *,
    n: int = 500,
    seed: Seed = None,
) -> Simulation:
    """Simulate one setting of the general study of Brockhaus, Fuest, Mayr and Greven.

    The response `y` is normal. Two curves, `x1` and `x2`, on 100 points from 0 to 1, act on its
    mean mu and on its log standard deviation, all through the same coefficient function.

    Parameters
    ----------
    variances : {"const", "lin", "exp"}, default "const"
        The variances of the curves' five sine components: all 1; 0.1, 0.2, ..., 0.5; or those
        of a Wiener process.
    start : {"zero", "random"}, default "zero"
        Whether all curves start at zero, or each gets a random level. "rand" means "random".
    coefficient : {"coef0", "coef1", "coef2", "coef3"}, default "coef1"
        The coefficient function: zero, falling, u-shaped, or steep at the start.
    n : int, default 500
        The number of rows.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same data.

    Returns
    -------
    Simulation
        The data, the formulas, and the true coefficient functions and parameters.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> simulation = bs.simulate.paper_design("exp", "random", "coef2", n=100, seed=1)
    >>> simulation.data.shape
    (100, 201)
    >>> simulation.formulas
    ['y ~ signal(x1) + signal(x2)', 'sigma ~ signal(x1) + signal(x2)']
    """
    variances = check_choice("variances", variances, _COMPONENT_VARIANCES)
    has_random_level = check_choice("start", start, _STARTS) != "zero"
    coefficient = check_choice("coefficient", coefficient, _SPLINE_COEFFICIENTS)
    n = check_count("n", n, least=2)
    rng = np.random.default_rng(resolve_seed(seed))
    grid = np.linspace(0, 1, 100)
    curves = {
        name: _sine_curves(rng, n, grid, _COMPONENT_VARIANCES[variances], has_random_level)
        for name in ("x1", "x2")
    }
    beta = np.array(_SPLINE_COEFFICIENTS[coefficient]) @ _cubic_bernstein_basis(grid)
    effects = {parameter: dict.fromkeys(curves, beta) for parameter in ("mu", "sigma")}
    mu = _integrate_effects(curves, grid, effects["mu"])
    sigma = np.exp(_integrate_effects(curves, grid, effects["sigma"]))
    scalars = {"y": rng.normal(mu, sigma)}
    formulas = ["y ~ signal(x1) + signal(x2)", "sigma ~ signal(x1) + signal(x2)"]
    return _as_simulation(scalars, curves, grid, formulas, effects, {"mu": mu, "sigma": sigma})


def appendix_example(*, n: int = 500, seed: Seed = None) -> Simulation:
    """Simulate the worked example of Brockhaus, Fuest, Mayr and Greven.

    The response `y` is normal, and depends on a scalar `z` and on a curve `x` with 120 points
    s from 0 to 1::

        mu        = 2 + z/2 + integral of x(s) 5 sin(pi s) ds
        log sigma =     z/2 - integral of x(s) 2 cos(pi s) ds

    Parameters
    ----------
    n : int, default 500
        The number of rows.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same data.

    Returns
    -------
    Simulation
        The data, the formulas, and the true coefficient functions and parameters.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> simulation = bs.simulate.appendix_example(n=100, seed=1)
    >>> simulation.data.columns[:3].tolist()
    ['y', 'z', 'x_0']
    >>> simulation.formulas
    ['y ~ z + signal(x)', 'sigma ~ z + signal(x)']
    """
    from scipy.interpolate import BSpline

    n = check_count("n", n, least=2)
    rng = np.random.default_rng(resolve_seed(seed))
    grid = np.linspace(0, 1, 120)
    z = rng.uniform(size=n)
    z -= z.mean()
    knots = np.r_[np.zeros(4), 0.5, np.ones(4)]
    splines = BSpline.design_matrix(grid, knots, 3).toarray()
    x = rng.uniform(-1, 1, (n, 5)) @ splines.T
    curves = {"x": x - x.mean(axis=0)}
    effects = {"mu": {"x": 5 * np.sin(np.pi * grid)}, "sigma": {"x": -2 * np.cos(np.pi * grid)}}
    mu = 2 + z / 2 + _integrate_effects(curves, grid, effects["mu"])
    sigma = np.exp(z / 2 + _integrate_effects(curves, grid, effects["sigma"]))
    scalars = {"y": rng.normal(mu, sigma), "z": z}
    formulas = ["y ~ z + signal(x)", "sigma ~ z + signal(x)"]
    return _as_simulation(scalars, curves, grid, formulas, effects, {"mu": mu, "sigma": sigma})


def order_book(*, n: int = 527, seed: Seed = None) -> Simulation:
    """Simulate daily stock returns that depend on the curves of an order book.

    The returns `ret` and the cumulative volumes `ask` and `bid`, on 201 points s from 0 to 1,
    have the shape of the proprietary data of Brockhaus, Fuest, Mayr and Greven.

    The location mu has the coefficient functions 0.8 exp(-3 s) for `ask` and -0.8 exp(-3 s) for
    `bid`. The log scale has the intercept 0.5, the function -0.3 (1 - s) for `ask`, none for
    `bid`, and the effects 0.05, 0.04, ..., 0.01 of the last five log squared returns. The errors
    have a t distribution with 8 degrees of freedom.

    Parameters
    ----------
    n : int, default 527
        The number of days.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same data.

    Returns
    -------
    Simulation
        The data, the formulas, and the true coefficient functions and parameters.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> simulation = bs.simulate.order_book(n=100, seed=1)
    >>> simulation.formulas[0]
    'ret ~ lags(ret, 10) + signal(ask) + signal(bid)'
    >>> list(simulation.parameters)
    ['mu', 'sigma', 'nu']
    """
    n = check_count("n", n, least=2)
    rng = np.random.default_rng(resolve_seed(seed))
    grid = np.linspace(0, 1, 201)
    market = _autoregressive_series(rng, (n + _BURN_IN_DAYS, 1))
    curves = {side: _cumulative_volumes(rng, market, grid) for side in ("ask", "bid")}
    decay = 0.8 * np.exp(-3 * grid)
    effects = {
        "mu": {"ask": decay, "bid": -decay},
        "sigma": {"ask": -0.3 * (1 - grid), "bid": np.zeros(len(grid))},
    }
    kept = slice(_BURN_IN_DAYS, None)
    centred = {side: values - values[kept].mean(axis=0) for side, values in curves.items()}
    mu = _integrate_effects(centred, grid, effects["mu"])
    log_sigma_from_curves = _integrate_effects(centred, grid, effects["sigma"])
    returns, log_sigma = _simulate_returns(rng, mu, log_sigma_from_curves)
    formulas = [
        "ret ~ lags(ret, 10) + signal(ask) + signal(bid)",
        "sigma ~ lags(log(ret**2), 10) + signal(ask) + signal(bid)",
    ]
    curves = {side: values[kept] for side, values in curves.items()}
    parameters = {
        "mu": mu[kept],
        "sigma": np.exp(log_sigma[kept]),
        "nu": np.full(n, _ERROR_DEGREES_OF_FREEDOM),
    }
    return _as_simulation({"ret": returns[kept]}, curves, grid, formulas, effects, parameters)


def _sine_curves(
    rng: np.random.Generator, n: int, grid: Array, variances: Array, has_random_level: bool
) -> Array:
    """Draw `n` curves from five sine components, centred and scaled to an overall sd of 1."""
    components = np.sqrt(2) * np.sin(_FREQUENCIES[:, None] * grid)
    values = rng.normal(0, np.sqrt(variances), (n, 5)) @ components
    # The levels are always drawn, so that both settings share their other random numbers.
    levels = rng.normal(0, np.sqrt(variances[0]), (n, 1))
    if has_random_level:
        values += levels
    values -= values.mean(axis=0)
    return values / values.std(ddof=1)


def _cubic_bernstein_basis(grid: Array) -> Array:
    """Return the four clamped cubic B-splines on [0, 1], one a row: the Bernstein polynomials."""
    power = np.arange(4)[:, None]
    return special.comb(3, power) * grid**power * (1 - grid) ** (3 - power)


def _autoregressive_series(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    """Draw columns of a stationary AR(1) series, with autocorrelation 0.8 and unit variance."""
    series = rng.standard_normal(shape)
    for day in range(1, len(series)):
        series[day] = 0.8 * series[day - 1] + 0.6 * series[day]
    return series


def _cumulative_volumes(rng: np.random.Generator, market: Array, grid: Array) -> Array:
    """Draw one side of the order book: for each day, the cumulative volume along the grid.

    `market`, of shape (days, 1), is the part of the log volume's level that both sides share.
    """
    days = len(market)
    level = 0.2 * market + 0.2 * _autoregressive_series(rng, (days, 1))
    shape = _autoregressive_series(rng, (days, 4)) * (0.4 / np.arange(1, 5))
    log_volume = level + shape @ np.cos(np.pi * np.arange(1, 5)[:, None] * grid) - 1.5 * grid
    log_volume += rng.normal(0, 0.3, log_volume.shape)
    return np.cumsum(0.08 * np.exp(log_volume), axis=1)


def _simulate_returns(
    rng: np.random.Generator, mu: Array, log_sigma_from_curves: Array
) -> tuple[Array, Array]:
    """Draw the returns day by day, and give them with log sigma, which past returns feed into."""
    days = len(mu)
    errors = rng.standard_t(_ERROR_DEGREES_OF_FREEDOM, days)
    returns = np.empty(days)
    log_sigma = log_sigma_from_curves.copy()
    lagged_log_squares = np.zeros(len(_LAG_EFFECTS))
    for day in range(days):
        log_sigma[day] += 0.5 + _LAG_EFFECTS @ lagged_log_squares
        returns[day] = mu[day] + np.exp(log_sigma[day]) * errors[day]
        lagged_log_squares = np.append(np.log(returns[day] ** 2), lagged_log_squares[:-1])
    return returns, log_sigma


def _integrate_effects(curves: dict[str, Array], grid: Array, betas: dict[str, Array]) -> Array:
    """Return each row's sum over the curves of the integral of x(s) beta(s) ds."""
    weights = trapezoid_weights(grid)
    return np.sum([curves[name] @ (weights * beta) for name, beta in betas.items()], axis=0)


def _as_simulation(
    scalars: dict[str, Array],
    curves: dict[str, Array],
    grid: Array,
    formulas: list[str],
    effects: _TrueEffects,
    parameters: dict[str, Array],
) -> Simulation:
    """Assemble a `Simulation` from arrays, with each curve in columns such as x_0.25."""
    points = [f"{point:.8g}" for point in grid]
    names = list(scalars)
    for name in curves:
        names += [f"{name}_{point}" for point in points]
    data = pd.DataFrame(np.column_stack([*scalars.values(), *curves.values()]), columns=names)
    index = pd.Index([float(point) for point in points], name="s")
    true_effects = {}
    for parameter, betas in effects.items():
        true_effects[parameter] = {
            f"signal({name})": pd.Series(beta, index) for name, beta in betas.items()
        }
    return Simulation(data, formulas, true_effects, pd.DataFrame(parameters))
