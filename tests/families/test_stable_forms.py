"""A custom family's log-density and gradient far in the tails, against SciPy's."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_sofr as bs
from bayes_sofr.families.compiled.kernel import KernelTask, kernel_for
from bayes_sofr.families.likelihood import Likelihood
from bayes_sofr.families.response import Response

X = np.array([-900, -60, -9, -1.5, -0.2, 0, 0.3, 2, 9, 60, 900])
ROOT_TWO = np.sqrt(2)


def normal_lcdf(x):
    return pm.logcdf(pm.Normal.dist(), x)


# By name: the form as someone would write it, and its value by SciPy.
FORMS = {
    "erf": (lambda x: pt.log(0.5 * (1 + pt.erf(x / ROOT_TWO))), special.log_ndtr),
    "erfc": (lambda x: pt.log(pt.erfc(x / ROOT_TWO) / 2), stats.norm.logsf),
    "survival": (lambda x: pt.log(1 - (0.5 + 0.5 * pt.erf(x / ROOT_TWO))), stats.norm.logsf),
    "log1p_erfc": (lambda x: pt.log1p(-pt.erfc(x / ROOT_TWO) / 2), special.log_ndtr),
    "logcdf": (normal_lcdf, special.log_ndtr),
    "log1mexp": (lambda x: pt.log1mexp(normal_lcdf(x / 40)), lambda x: stats.norm.logsf(x / 40)),
    "log1p_exp": (lambda x: -pt.log1p(pt.exp(-x)), special.log_expit),
    "one_plus_exp": (lambda x: -pt.log(pt.exp(-x) + 1), special.log_expit),
    "sigmoid": (lambda x: pt.log(pt.sigmoid(x) * (1 - pt.sigmoid(x))), stats.logistic.logpdf),
    "ratio": (lambda x: pt.log(1 - pt.exp(x) / (1 + pt.exp(x))), stats.logistic.logsf),
    "power": (lambda x: pt.log(pt.exp(-x) / (1 + pt.exp(-x)) ** 2), stats.logistic.logpdf),
    "tanh": (lambda x: pt.log((1 + pt.tanh(x / 2)) / 2), special.log_expit),
    "cosh": (lambda x: pt.log(2 * pt.cosh(x)), lambda x: np.logaddexp(x, -x)),
    "mixture": (
        lambda x: pt.log(0.3 * pt.exp(-(x**2)) + 0.7 * pt.exp(-((x - 1) ** 2))),
        lambda x: special.logsumexp([-(x**2), -((x - 1) ** 2)], axis=0, b=[[0.3], [0.7]]),
    ),
    "difference": (
        lambda x: pt.log(pt.exp(x) - pt.exp(x - 2)),
        lambda x: x + np.log1p(-np.exp(-2)),
    ),
    "one_minus_exp": (
        lambda x: pt.log(1 - pt.exp(-pt.exp(x / 20))),
        lambda x: stats.gumbel_l.logcdf(x / 20),
    ),
    "expm1": (lambda x: pt.log(pt.expm1(pt.softplus(x / 2) + 1e-300)), lambda x: x / 2),
    "open_bound": (
        lambda x: pm.logp(pm.TruncatedNormal.dist(x, 2.0, lower=0), 1.0),
        lambda x: stats.norm.logpdf(1, x, 2) - special.log_ndtr(x / 2),
    ),
    "skew_normal": (
        lambda x: pm.logp(pm.SkewNormal.dist(mu=0.0, sigma=1.0, alpha=4.0), x),
        lambda x: np.log(2) + stats.norm.logpdf(x) + special.log_ndtr(4 * x),
    ),
}


def family_of(form):
    return bs.families.custom("form", {"mu": "identity"}, log_density=lambda y, mu: form(y + mu))


def check(value, slope, truth):
    assert_allclose(value, truth(X), rtol=1e-6, atol=1e-12)
    assert_allclose(slope, (truth(X + 1e-5) - truth(X - 1e-5)) / 2e-5, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", FORMS)
def test_the_compiled_density_and_gradient_hold_in_the_tails(name):
    form, truth = FORMS[name]
    response = Response(X / 2, np.ones(len(X)), {})
    kernel = kernel_for(family_of(form), response, KernelTask((False,), (0,), False))
    results = np.empty((2, len(X)))
    kernel.run([X / 2, response.weights, *results], (1, 1, len(X)))
    check(*results, truth)


@pytest.mark.parametrize("name", ["erf", "mixture", "power"])
def test_they_hold_in_pytensor_too(name):
    form, truth = FORMS[name]
    with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
        value, (slope,) = family_of(form).dual_score(Response(X, np.ones(len(X)), {}), 0 * X[None])
    check(value, slope, truth)


def censored_above(family, bounds, eta):
    response = Response(bounds, np.ones(len(bounds)), {}, np.array([bounds, bounds + np.inf]))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return Likelihood(family, response).score(np.full((1, len(bounds)), eta))


def test_a_count_that_is_censored_far_above_its_mean_has_its_probability():
    family = bs.families.custom("count", {"mu": "log"}, distribution=pm.Poisson, support="count")
    bounds = np.array([1.0, 12, 17, 30])
    value, (slope,) = censored_above(family, bounds, np.log(2))
    assert_allclose(value, stats.poisson.logsf(bounds, 2), rtol=1e-6)
    assert_allclose(slope, 2 * stats.poisson.pmf(bounds, 2) / stats.poisson.sf(bounds, 2), 1e-5)
