"""Typical parameters for every family, and data in which curves act on them."""

import numpy as np
import pandas as pd
from scipy import special

import bayes_sofr as bs
from bayes_sofr.families.backends import NUMPY
from bayes_sofr.families.links import LINKS

TYPICAL = {
    "normal": {"mu": 1.0, "sigma": 0.8},
    "t": {"mu": 1.0, "sigma": 0.8, "nu": 4.0},
    "logistic": {"mu": 1.0, "sigma": 0.6},
    "power_exponential": {"mu": 1.0, "sigma": 0.8, "nu": 1.3},
    "gumbel": {"mu": 1.0, "sigma": 0.8},
    "skew_normal": {"mu": 1.0, "sigma": 1.0, "nu": -3.0},
    "skew_t": {"mu": 1.0, "sigma": 0.7, "nu": 1.5, "tau": 5.0},
    "sinh_arcsinh": {"mu": 1.0, "sigma": 0.6, "nu": 0.4, "tau": 0.8},
    "johnson_su": {"mu": 1.0, "sigma": 0.8, "nu": -0.7, "tau": 1.4},
    "lognormal": {"mu": 1.0, "sigma": 0.5},
    "gamma": {"mu": 3.0, "sigma": 0.5},
    "inverse_gaussian": {"mu": 2.0, "sigma": 0.4},
    "weibull": {"mu": 3.0, "sigma": 2.0},
    "box_cox_normal": {"mu": 3.0, "sigma": 0.3, "nu": 0.7},
    "box_cox_t": {"mu": 3.0, "sigma": 0.25, "nu": 0.7, "tau": 5.0},
    "beta": {"mu": 0.4, "sigma": 0.3},
    "zero_one_inflated_beta": {"mu": 0.4, "sigma": 0.3, "nu": 0.15, "tau": 0.1},
    "poisson": {"mu": 4.0},
    "negative_binomial": {"mu": 12.0, "sigma": 0.4},
    "zero_inflated_poisson": {"mu": 5.0, "sigma": 0.3},
    "hurdle_poisson": {"mu": 3.0, "sigma": 0.4},
    "zero_inflated_negative_binomial": {"mu": 15.0, "sigma": 0.3, "nu": 0.2},
    "bernoulli": {"mu": 0.45},
    "binomial": {"mu": 0.4, "trials": 8.0},
    "beta_binomial": {"mu": 0.4, "sigma": 0.2, "trials": 20.0},
    "log_logistic": {"mu": 1.0, "sigma": 0.3},
    "cox": {"mu": 0.0},
    "multinomial": {"mu_1": 0.2, "mu_2": -0.1},
    "ordered": {"mu": 0.0, "cut_1": -1.0, "cut_2": 0.2, "cut_3": 1.4},
}
# A new family is tested in the middle of its parameters' domains, until it has a line above.
_MIDDLE = {"real": 0.5, "positive": 1.5, "unit": 0.4}
TYPICAL = {
    name: TYPICAL.get(name)
    or {d.name: _MIDDLE[d.domain] for d in bs.families.get(name).definitions}
    for name in bs.families.names()
}
GRID = np.linspace(0, 1, 30)
# Under the curves below, each adds about 0.5 standard deviations to a predictor.
EFFECTS = (2.0 * np.sin(np.pi * GRID), -1.5 * np.cos(np.pi * GRID))


def family_of(name):
    classes = {"multinomial": 3, "ordered": 4}.get(name)
    family = bs.families.get(name)
    return family.with_levels(tuple(range(classes))) if classes else family


def typical_predictors(family, parameters):
    values = [parameters[name] for name in family.parameters]
    if family.name == "ordered":
        return np.r_[values[:2], np.log(np.diff(values[1:]))]
    links = family.links.values()
    return np.array([LINKS[link].forward(x) for link, x in zip(links, values, strict=True)])


def simulate(name, n=500, seed=0, family=None, **changes):
    """Data, formulas, and the true coefficient function of each modelled parameter."""
    rng = np.random.default_rng(seed)
    family, parameters = family or family_of(name), TYPICAL[name] | changes
    shapes = np.array([special.eval_sh_legendre(j, GRID) for j in range(6)])
    x = (rng.standard_normal((n, 6)) * [0.35, 1, 1, 1, 1, 1]) @ shapes
    x -= x.mean(axis=0)
    modelled = [d.name for d in family.definitions[:2] if d.takes_formula]
    truth = dict(zip(modelled, EFFECTS, strict=False))
    eta = typical_predictors(family, parameters)[:, None] + np.zeros(n)
    for q, beta in enumerate(truth.values()):
        eta[q] += np.trapezoid(x * beta, GRID)
    known = {name: parameters[name] + rng.integers(-3, 4, n) for name in family.known}
    y = family.sample(seed=rng, **family.from_predictors(NUMPY, eta), **known)
    curve = {f"x_{point:.10f}": column for point, column in zip(GRID, x.T, strict=True)}
    lefts = ["y | trials(trials)" if known else "y", *modelled[1:]]
    formulas = [f"{left} ~ signal(x, k=10)" for left in lefts]
    return pd.DataFrame({"y": y, **known, **curve}), formulas, truth
