"""Simulated data with a known truth, in the designs of Brockhaus, Fuest, Mayr and Greven,
"Signal regression models for location, scale and shape with an application to stock returns"."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import resolve_seed
from bayes_sofr.errors import check_choice, check_count
from bayes_sofr.terms.grids import trapezoid_weights

__all__ = ["Simulation", "appendix_example", "order_book", "paper_design"]

_FREQUENCIES = np.pi * (np.arange(1, 6) - 0.5)
_VARIANCES = {"const": np.ones(5), "lin": 0.1 * np.arange(1, 6), "exp": _FREQUENCIES**-2}
_COEFFICIENTS = {
    "coef0": (0, 0, 0, 0),
    "coef1": (2, 1.5, -0.5, -0.5),
    "coef2": (0.5, -1, -1, 1.5),
    "coef3": (3, 0, 0, 0),
}
_LAG_EFFECTS = np.array([0.05, 0.04, 0.03, 0.02, 0.01])
_BURN_IN = 50


@dataclass(frozen=True, eq=False)
class Simulation:
    """`data` and `formulas` are ready for `bs.Model`. `effects[parameter][label]` is a true
    coefficient function by grid point, and `parameters` has each row's true distribution."""

    data: pd.DataFrame
    formulas: list[str]
    effects: dict[str, dict[str, pd.Series]]
    parameters: pd.DataFrame


def paper_design(
    variances: str = "const",
    start: str = "zero",
    coefficient: str = "coef1",
    *,
    n: int = 500,
    seed: int | None = None,
) -> Simulation:
    """A setting of the paper's general study: two curves, acting on mu and on log sigma.

    Parameters
    ----------
    variances : {"const", "lin", "exp"}
        Of the curves' five sine components: 1, 0.1 c, or those of a Wiener process.
    start : {"zero", "random"}
        Whether each curve gets a random level.
    coefficient : {"coef0", "coef1", "coef2", "coef3"}
        All four coefficient functions: zero, falling, u-shaped or steep at the start.
    """
    variance = _VARIANCES[check_choice("variances", variances, _VARIANCES)]
    random_start = check_choice("start", start, ("zero", "random", "rand")) != "zero"
    weights = _COEFFICIENTS[check_choice("coefficient", coefficient, _COEFFICIENTS)]
    n, rng = check_count("n", n, least=2), np.random.default_rng(resolve_seed(seed))
    grid = np.linspace(0, 1, 100)
    components = np.sqrt(2) * np.sin(_FREQUENCIES[:, None] * grid)
    curves = {}
    for name in ("x1", "x2"):
        values = rng.normal(0, np.sqrt(variance), (n, 5)) @ components
        values += random_start * rng.normal(0, np.sqrt(variance[0]), (n, 1))
        values -= values.mean(axis=0)
        curves[name] = values / values.std(ddof=1)
    # Four clamped cubic B-splines are the Bernstein polynomials.
    j = np.arange(4)[:, None]
    beta = np.array(weights) @ (special.comb(3, j) * grid**j * (1 - grid) ** (3 - j))
    effects = {parameter: dict.fromkeys(curves, beta) for parameter in ("mu", "sigma")}
    mu, log_sigma = _signals(curves, grid, effects)
    scalars = {"y": rng.normal(mu, np.exp(log_sigma))}
    formulas = [f"{left} ~ signal(x1) + signal(x2)" for left in ("y", "sigma")]
    return _simulation(scalars, curves, grid, formulas, effects, mu=mu, sigma=np.exp(log_sigma))


def appendix_example(*, n: int = 500, seed: int | None = None) -> Simulation:
    """The paper's worked example: mu = 2 + z/2 + int x(s) 5 sin(pi s) ds, and
    log sigma = z/2 - int x(s) 2 cos(pi s) ds."""
    from scipy.interpolate import BSpline

    n, rng = check_count("n", n, least=2), np.random.default_rng(resolve_seed(seed))
    grid = np.linspace(0, 1, 120)
    z = rng.uniform(size=n)
    z -= z.mean()
    splines = BSpline.design_matrix(grid, np.r_[np.zeros(4), 0.5, np.ones(4)], 3).toarray()
    x = rng.uniform(-1, 1, (n, 5)) @ splines.T
    curves = {"x": x - x.mean(axis=0)}
    effects = {"mu": {"x": 5 * np.sin(np.pi * grid)}, "sigma": {"x": -2 * np.cos(np.pi * grid)}}
    in_mu, in_sigma = _signals(curves, grid, effects)
    mu, sigma = 2 + z / 2 + in_mu, np.exp(z / 2 + in_sigma)
    formulas = ["y ~ z + signal(x)", "sigma ~ z + signal(x)"]
    scalars = {"y": rng.normal(mu, sigma), "z": z}
    return _simulation(scalars, curves, grid, formulas, effects, mu=mu, sigma=sigma)


def order_book(*, n: int = 527, seed: int | None = None) -> Simulation:
    """Daily returns `ret` with cumulative volumes `ask` and `bid`, in the shape of the paper's
    proprietary data.

    mu has the coefficient functions 0.8 exp(-3 s) and -0.8 exp(-3 s). log sigma has the
    intercept 0.5, -0.3 (1 - s) for ask, nothing for bid, and 0.05, 0.04, ..., 0.01 on the lagged
    log squared returns. Errors are t with 8 degrees of freedom.
    """
    n, rng = check_count("n", n, least=2), np.random.default_rng(resolve_seed(seed))
    grid = np.linspace(0, 1, 201)
    days = n + _BURN_IN
    market = _persistent(rng, (days, 1))
    curves = {}
    for side in ("ask", "bid"):
        level = 0.2 * market + 0.2 * _persistent(rng, (days, 1))
        shape = _persistent(rng, (days, 4)) * (0.4 / np.arange(1, 5))
        log_volume = level + shape @ np.cos(np.pi * np.arange(1, 5)[:, None] * grid) - 1.5 * grid
        log_volume += rng.normal(0, 0.3, log_volume.shape)
        curves[side] = np.cumsum(0.08 * np.exp(log_volume), axis=1)
    decay = 0.8 * np.exp(-3 * grid)
    effects = {
        "mu": {"ask": decay, "bid": -decay},
        "sigma": {"ask": -0.3 * (1 - grid), "bid": np.zeros(len(grid))},
    }
    centred = {side: values - values[_BURN_IN:].mean(axis=0) for side, values in curves.items()}
    mu, log_sigma = _signals(centred, grid, effects)
    errors, returns, past = rng.standard_t(8, days), np.empty(days), np.zeros(len(_LAG_EFFECTS))
    for day in range(days):
        log_sigma[day] += 0.5 + _LAG_EFFECTS @ past
        returns[day] = mu[day] + np.exp(log_sigma[day]) * errors[day]
        past = np.append(np.log(returns[day] ** 2), past[:-1])
    formulas = [
        "ret ~ lags(ret, 10) + signal(ask) + signal(bid)",
        "sigma ~ lags(log(ret**2), 10) + signal(ask) + signal(bid)",
    ]
    kept = slice(_BURN_IN, None)
    curves = {side: values[kept] for side, values in curves.items()}
    truth = {"mu": mu[kept], "sigma": np.exp(log_sigma[kept]), "nu": np.full(n, 8.0)}
    return _simulation({"ret": returns[kept]}, curves, grid, formulas, effects, **truth)


def _persistent(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    """Columns of a stationary AR(1) series with unit variance."""
    series = rng.standard_normal(shape)
    for day in range(1, len(series)):
        series[day] = 0.8 * series[day - 1] + 0.6 * series[day]
    return series


def _signals(
    curves: dict[str, Array], grid: Array, effects: dict[str, dict[str, Array]]
) -> list[Array]:
    weights = trapezoid_weights(grid)
    return [
        np.sum([curves[name] @ (weights * beta) for name, beta in betas.items()], axis=0)
        for betas in effects.values()
    ]


def _simulation(
    scalars: dict[str, Array],
    curves: dict[str, Array],
    grid: Array,
    formulas: list[str],
    effects: dict[str, dict[str, Array]],
    **parameters: Array,
) -> Simulation:
    names = [*scalars, *(f"{name}_{point:.8g}" for name in curves for point in grid)]
    data = pd.DataFrame(np.column_stack([*scalars.values(), *curves.values()]), columns=names)
    index = pd.Index([float(f"{point:.8g}") for point in grid], name="s")
    truth = {
        parameter: {f"signal({name})": pd.Series(beta, index) for name, beta in betas.items()}
        for parameter, betas in effects.items()
    }
    return Simulation(data, formulas, truth, pd.DataFrame(parameters))
