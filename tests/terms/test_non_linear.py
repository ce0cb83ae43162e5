"""gp() is a Gaussian process, and af() recovers a known surface."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import bayes_sofr as bs
from bayes_sofr.terms.grids import trapezoid_weights
from tests.marks import small_sigma

GRID = np.linspace(0, 2, 30) ** 1.3
WEIGHTS = trapezoid_weights(GRID)
WAVES = np.cos(np.pi * np.arange(5)[:, None] * GRID / GRID[-1])


def curves(rows, seed):
    return np.random.default_rng(seed).normal(size=(rows, 5)) / np.arange(1, 6) @ WAVES


def test_the_predictions_are_those_of_the_process_near_and_far():
    """With the whole basis, and t and sigma fixed."""
    x, new = curves(40, 0), np.vstack([curves(5, 1), curves(3, 2) + 30])
    y = np.sin(x @ WEIGHTS) + np.random.default_rng(3).normal(0, 0.3, 40)
    priors = {"mu": {"Intercept": "Flat", "gp(x)": 2.0}, "sigma": {"Intercept": "Normal(-1, 1e-6)"}}
    model = bs.Model(
        "y ~ gp(x, length=1.5, k=39)", {"y": y, "x": bs.Curves(x, GRID)}, priors=priors
    )
    with pytest.warns(bs.FitWarning, match="more coefficients"):
        fit = model.fit("laplace", draws=5000)
    with pytest.warns(bs.InputWarning, match="3 of 8 rows have novel curves"):
        found = fit.predict_draws({"x": bs.Curves(new, GRID)})["mu"].to_numpy()

    def kernel(a, b):
        median = np.median(pdist(x, "sqeuclidean", w=WEIGHTS))
        return np.exp(-cdist(a, b, "sqeuclidean", w=WEIGHTS) / (1.5**2 * median))

    variance = 2.0**2 / (1 - kernel(x, x).mean())  # t is the sd of the centred process in the rows
    within, across = (variance * kernel(a, x) + 1e6 for a in (x, new))
    solved = np.linalg.solve(within + np.exp(-2) * np.eye(40), across.T).T
    assert_allclose(found.mean(axis=0), solved @ y, atol=1e-4)
    expected = np.sqrt(variance + 1e6 - np.sum(solved * across, axis=1))
    assert expected[-1] > 2 * expected[:5].max()
    assert_allclose(found.std(axis=0), expected, rtol=0.03)


@pytest.mark.parametrize("rows", [100, 700])
def test_the_effect_is_the_mean_gradient(rows):
    """The larger has more rows than anchors."""
    x = curves(rows, 0)
    y = np.sin(x @ (WEIGHTS * GRID)) + np.random.default_rng(1).normal(0, 0.1, rows)
    fit = bs.Model("y ~ gp(x)", {"y": y, "x": bs.Curves(x, GRID)}).fit("laplace", draws=50)
    for j in (0, 11, 29):
        step = 1e-3 * (np.arange(30) == j)
        up, down = (fit.predict({"x": bs.Curves(x + d, GRID)})["mu"].mean() for d in (step, -step))
        expected = (up - down) / 2e-3 / WEIGHTS[j]
        assert fit.effect("gp(x)")["mean"].iloc[j] == pytest.approx(expected, rel=1e-4, abs=1e-6)


@small_sigma
def test_the_process_does_not_depend_on_the_order_of_the_rows():
    x, order = curves(80, 0), np.random.default_rng(1).permutation(80)
    y = np.cos(x @ WEIGHTS) + np.random.default_rng(2).normal(0, 0.1, 80)
    a, b = (
        bs.Model("y ~ gp(x)", {"y": y[r], "x": bs.Curves(x[r], GRID)}).fit("laml")
        for r in (slice(None), order)
    )
    assert_allclose(a.predict()["mu"][order], b.predict()["mu"], atol=1e-5)


def surface(x, s):
    return np.tanh(x) * s - 0.3 * x**2


@pytest.mark.parametrize("term", ["gp(x)", "af(x)"])
@pytest.mark.parametrize("method", ["laplace", "laml", "backfit", "nuts"])
def test_a_non_linear_term_recovers_mu_and_sigma(term, method):
    x = curves(600, 0)
    value = surface(x, GRID) @ WEIGHTS
    log_sigma = -1 + 0.25 * np.clip(value, -4, None)
    y = np.random.default_rng(1).normal(value, np.exp(log_sigma))
    model = bs.Model([f"y ~ {term}", f"sigma ~ {term}"], {"y": y, "x": bs.Curves(x, GRID)})
    found = model.fit(method, seed=1).predict()
    assert np.std(found["mu"] - value) < 0.07 * np.std(value)
    assert np.std(np.log(found["sigma"]) - log_sigma) < 0.4 * np.std(log_sigma)


def test_the_surface_integrates_to_the_term_and_covers_the_truth():
    x = curves(300, 0)
    y = surface(x, GRID) @ WEIGHTS + stats.norm.rvs(0, 0.2, 300, random_state=1)
    fit = bs.Model("y ~ af(x)", {"y": y, "x": bs.Curves(x, GRID)}).fit("laplace")
    assert fit.effect("af(x)").index.names == ["x", "s"]
    band = fit.effect("af(x)", at=pd.DataFrame({"x": x[:20].ravel(), "s": np.tile(GRID, 20)}))
    value = fit.predict()["mu"][:20] - fit.effect("Intercept")["mean"].item()
    assert_allclose(band["mean"].to_numpy().reshape(20, -1) @ WEIGHTS, value, atol=1e-9)
    truth = (surface(x, GRID) - surface(x, GRID).mean(axis=0))[:20].ravel()
    assert ((band["lower"] < truth) & (truth < band["upper"])).mean() > 0.9
