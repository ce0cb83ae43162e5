"""The likelihood of censored rows, in every family that has a cdf."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.engines.registry import ENGINES
from bayes_sofr.families.backends import symbolic
from tests.families.test_families import differences
from tests.family_cases import TYPICAL, family_of, simulate, typical_predictors

NAMES = [name for name in bs.families.names() if name != "multinomial"]


def censored(data, family):
    """A quarter of the rows each as they are, at a limit that is fixed beforehand if they lie
    beyond it (on the left, and on the right), and in the cells of a fixed grid."""
    y, part = data["y"].to_numpy(float), np.arange(len(data)) % 4
    edges = np.unique(np.quantile(y, [0.2, 0.4, 0.6, 0.8], method="lower"))
    edges = edges[edges < y.max()]
    cell = np.searchsorted(edges, y)
    is_inner = (part == 3) & (cell > 0) & (cell < len(edges))
    cases = [(part == 1) & (y <= edges[0]), (part == 2) & (y > edges[-1]), is_inner]
    return data.assign(
        y=np.select(cases, [edges[0], edges[-1], edges[cell - 1]], y),
        how=np.select(cases, ["left", "right", "interval"], "none"),
        upper=np.where(is_inner, edges[np.minimum(cell, len(edges) - 1)], np.nan),
    )


def censored_model(name, n, right=None, family=None):
    data, formulas, truth = simulate(name, n)
    left, first_terms = formulas[0].split(" ~ ")
    left += " + " if "|" in left else " | "
    formulas = [f"{left}cens(how, upper) ~ {right or first_terms}", *formulas[1:] * (right is None)]
    return bs.Model(formulas, censored(data, family_of(name)), family or name), truth


def likelihood_of(name, family=None):
    design = design_of(censored_model(name, 60, "1", family)[0])
    typical = dict.fromkeys(design.family.parameters, 0.1) | TYPICAL[name]
    eta = typical_predictors(design.family, typical)[:, None]
    return design.likelihood, eta + np.random.default_rng(0).uniform(-0.1, 0.1, (len(eta), 60))


def check_likelihood(likelihood, eta, family, tolerance=1e-9):
    response, parameters = likelihood.response, likelihood.parameters(eta)
    lower, upper = (
        family.cdf(np.where(np.isinf(x), response.y, x), **parameters) for x in response.bounds
    )
    lower, upper = np.where(np.isinf(response.bounds), [[0], [1]], [lower, upper])
    chance = np.where(
        response.kinds == 0, np.exp(family.log_density(response.y, **parameters)), upper - lower
    )
    log_density, score = likelihood.score(eta)
    assert_allclose(log_density, np.log(chance), atol=tolerance)
    assert_allclose(likelihood.log_density(parameters), np.log(chance), atol=tolerance)
    expected = differences(lambda x: likelihood.log_density(likelihood.parameters(x)), eta, 1e-5)
    assert_allclose(score, expected, rtol=1e-4, atol=1e-6)
    return score


@pytest.mark.parametrize("name", NAMES)
def test_a_censored_row_has_the_chance_of_its_bounds_and_the_derivatives_of_that(name):
    likelihood, eta = likelihood_of(name)
    score = check_likelihood(likelihood, eta, likelihood.family)
    rows = (likelihood.response.kinds != 0) | (name == "cox")
    expected = -differences(lambda x: likelihood.score(x)[1], eta, 1e-4)
    assert_allclose(
        likelihood.curvature(eta, score)[..., rows], expected[..., rows], rtol=2e-3, atol=1e-4
    )
    below, mass, above = likelihood.tails(likelihood.parameters(eta))
    assert_allclose(below + mass + above, 1, atol=1e-9)


def test_the_third_derivatives_of_cox_agree_with_differences():
    likelihood, eta = likelihood_of("cox")
    covariance = (0.01 * np.eye(len(eta)) + 0.004)[:, :, None] * np.ones(eta.shape[1])
    slopes = differences(lambda x: likelihood.curvature(x, likelihood.score(x)[1]), eta, 1e-3)
    expected = -np.einsum("cabn,abn->cn", slopes, covariance)
    assert_allclose(likelihood.skew(eta, covariance), expected, rtol=0.01, atol=1e-3)


def test_an_interval_far_in_either_tail_keeps_its_digits():
    data = {"y": [-31.0, 30, 0, 1], "upper": [-30, 31, 0, 1], "how": [2, 2, 0, 0]}
    likelihood = design_of(bs.Model("y | cens(how, upper) ~ 1", data)).likelihood
    assert_allclose(likelihood.score(np.zeros((2, 4)))[0][:2], stats.norm.logsf(30), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gumbel", "weibull", "beta", "poisson"])
def test_a_custom_family_is_censored_as_its_built_in_twin(name):
    twin = bs.families.get(name)
    family = bs.families.custom(
        "mine",
        twin.links,
        log_density=lambda y, **parameters: twin.log_density_in(symbolic(), y, **parameters),
        support=twin.support,
    )
    check_likelihood(*likelihood_of(name, family), twin, tolerance=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_pymc_has_the_same_censored_likelihood(name):
    model = censored_model(name, 60, "1")[0]
    design, built = design_of(model), model.to_pymc()
    blocks = design.layout.blocks
    point = np.array([block.priors[0].arguments["mu"] + 0.05 for block in blocks])
    logp = built.compile_logp(built.observed_RVs, sum=False, mode="FAST_COMPILE")
    expected = design.likelihood.score(design.predictors(point))[0]
    assert_allclose(
        logp(dict(zip((b.name for b in blocks), point, strict=True)))[0], expected, atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_effects_are_recovered_through_censoring_in_every_family(name):
    model, truth = censored_model(name, 800)
    fit = model.fit("laplace", draws=500)
    for parameter, beta in truth.items():
        band = fit.effect("signal(x)", parameter, band="simultaneous", level=0.995)
        assert np.all((band["lower"] <= beta) & (beta <= band["upper"]))
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.001


@pytest.mark.parametrize("method", [x for x in ENGINES if ENGINES[x].fits_likelihood])
def test_every_engine_sees_through_a_limit_of_detection(method):
    """Half of the values are hidden, and taking the limit for them would halve the slope."""
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, 600)
    y = rng.normal(2 * z, np.exp(0.5 * z - 0.5))
    data = pd.DataFrame({"y": np.maximum(y, 0), "how": -1 * (y < 0), "z": z})
    model = bs.Model(["y | cens(how) ~ z", "sigma ~ z"], data)
    fit = bs.boost(model, mstop=1500) if method == "boost" else model.fit(method, seed=1, draws=500)
    # Three standard errors.
    assert fit.effect("z")["mean"].item() == pytest.approx(2, abs=0.4)
    assert fit.effect("z", "sigma")["mean"].item() == pytest.approx(0.5, abs=0.35)
