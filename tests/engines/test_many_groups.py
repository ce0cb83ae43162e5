"""Bordered algebra for a factor with many levels gives what dense algebra does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.api.model import design_of
from bayes_sofr.design import largest_factor
from bayes_sofr.engines.gaussian import marginal
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.nuts.target import PosteriorDensity
from bayes_sofr.engines.nuts.transport import build_transport
from bayes_sofr.engines.priors.joint_prior import joint_prior

MODELS = {
    "one term": ("y ~ z + s(a) + re(g)", "normal"),
    "slopes, crossed": ("count ~ z + re(g, by=z) + re(site) + re(g)", "poisson"),
    "two parameters": (["y ~ z + re(g)", "sigma ~ s(a) + re(g)"], "normal"),
    "nothing else": ("count ~ 0 + re(g)", "poisson"),
}


def patients(groups, visits):
    rng, g = np.random.default_rng(0), np.arange(groups * visits) % groups
    z, a, site = rng.normal(size=len(g)), rng.random(len(g)), rng.integers(8, size=len(g))
    own = rng.normal(0, [0.6, 0.3, 0.3], (groups, 3))[g]
    mean = np.sin(4 * a) / 2 + own[:, 0] + z * own[:, 1] + site / 10
    y = rng.normal(mean, np.exp(own[:, 2] + a**2))
    return pd.DataFrame(
        {"g": g, "z": z, "a": a, "site": site, "y": y, "count": rng.poisson(np.exp(mean))}
    )


def both(name, monkeypatch):
    formulas, family = MODELS[name]
    bordered, dense = (bs.Model(formulas, patients(110, 40), family) for _ in range(2))
    assert design_of(bordered).grouping is not None
    with monkeypatch.context() as patch:
        patch.setattr(largest_factor, "_MIN_EFFECTS", np.inf)
        assert design_of(dense).grouping is None
    return bordered, dense


@pytest.mark.parametrize("name", MODELS)
def test_the_marginal_likelihood_and_its_derivatives_are_the_same(name, monkeypatch):
    found = []
    for design in map(design_of, both(name, monkeypatch)):
        prior = joint_prior(design.layout)
        mode = marginal.first_mode(design, prior)
        found.append(
            [
                marginal.log_marginal(prior, mode),
                mode.edf,
                *marginal.derivatives(design, prior, mode),
            ]
        )
    for ours, expected in zip(*found, strict=True):
        assert_allclose(ours, expected, rtol=1e-7, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*overdispersion")  # "nothing else" omits the covariates
@pytest.mark.parametrize("method", ["laml", "backfit", "laplace"])
@pytest.mark.parametrize("name", MODELS)
def test_the_fits_are_the_same_and_are_saved_whole(name, method, monkeypatch, tmp_path):
    fit, expected = (model.fit(method) for model in both(name, monkeypatch))
    fit.save(tmp_path / "fit.nc")
    fit = bs.load(tmp_path / "fit.nc")
    # Laplace's sds come from draws, 2,000 pairs in each fit.
    tolerance = 0.1 if method == "laplace" else 2e-3
    for label in fit.model.terms["mu"]:
        ours, theirs = fit.effect(label), expected.effect(label)
        assert np.max(np.abs(ours["mean"] - theirs["mean"]) / theirs["sd"]) < tolerance
        assert_allclose(ours["sd"], theirs["sd"], rtol=tolerance)
    assert fit.aic() == pytest.approx(expected.aic(), abs=10 * tolerance)
    spreads = (
        result_of(x).design.predictors(result_of(x).estimate.draws)[0, :, :50].std(axis=0)
        for x in (fit, expected)
    )
    assert_allclose(*spreads, rtol=0.1)


@pytest.mark.parametrize("name", MODELS)
def test_nuts_sees_a_nearly_standard_normal_posterior(name, monkeypatch):
    design = design_of(both(name, monkeypatch)[0])
    prior, size = joint_prior(design.layout), design.layout.size
    transport = build_transport(design, prior, marginal.maximise(design, prior, Settings()).mode)
    target, z = PosteriorDensity(design, transport), np.random.default_rng(0).normal(size=size)
    gradient = target(position := np.append(z, transport.log_sd))[1]
    assert np.std(gradient[:size] + z) < 0.3
    step = 1e-5 * np.random.default_rng(1).normal(size=len(position))
    change = target(position + step)[0] - target(position - step)[0]
    assert change == pytest.approx(2 * gradient @ step, rel=1e-5)


def test_more_groups_than_dense_algebra_could_take():
    data = patients(12_000, 4)
    data["y"] = np.random.default_rng(1).normal(
        np.random.default_rng(2).normal(0, 0.5, 12_000)[data["g"]]
    )
    fit = bs.Model("y ~ z + re(g)", data).fit("laplace", draws=50)
    within = data.groupby("g")["y"].var().mean()
    between = data.groupby("g")["y"].mean().var() - within / 4
    assert fit.predict(data[:1])["sigma"].item() == pytest.approx(np.sqrt(within), rel=1e-3)
    assert np.exp(result_of(fit).estimate.log_sd[0]) == pytest.approx(np.sqrt(between), rel=3e-3)
