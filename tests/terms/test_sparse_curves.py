"""A few noisy points a curve, with one dominant component, and the doubt that they leave."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of

GRID, SDS = np.linspace(0, 1, 60), 1 / np.arange(1, 5)
FUNCTIONS = np.cos(np.pi * np.outer(np.arange(4), GRID))
BETA = np.array([1, 2, -3, 0]) @ FUNCTIONS
SLOPES = np.trapezoid(FUNCTIONS * BETA, GRID)


def visits(seed, n=200):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, 4)) * SDS
    seen = rng.uniform(size=(n, 60)) < 0.1
    seen[np.arange(n), rng.integers(60, size=n)] = True
    values = np.where(seen, rng.normal(scores @ FUNCTIONS, 0.3), np.nan)
    return {"y": rng.normal(scores @ SLOPES, 0.2), "x": bs.Curves(values, GRID)}, scores @ SLOPES


def covered(table, truth):
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


@pytest.fixture(scope="module")
def fit():
    return bs.Model("y ~ fpc(x, k=4)", visits(0)[0]).fit("laplace")


@pytest.mark.slow
def test_the_later_components_survive_and_the_bands_cover():
    fits = [bs.Model("y ~ fpc(x, k=4)", visits(seed)[0]).fit("laplace") for seed in range(20)]
    effects = [fit.effect("fpc(x)") for fit in fits]
    errors = [np.mean((effect["mean"] - BETA) ** 2) for effect in effects]
    assert np.median(errors) < 0.4
    assert max(errors) < 2
    assert np.mean([covered(effect, BETA) for effect in effects]) > 0.9


def test_a_parameters_band_has_the_doubt_about_that_rows_scores(fit):
    new, mu = visits(1, n=2000)
    table = fit.predict_parameter(new)
    assert covered(table, mu) == pytest.approx(0.95, abs=0.03)
    variances = []
    for seen in ~np.isnan(new["x"].values):
        precision = FUNCTIONS[:, seen] @ FUNCTIONS[:, seen].T / 0.3**2 + np.diag(SDS**-2)
        variances.append(SLOPES @ np.linalg.solve(precision, SLOPES))
    assert np.corrcoef(table["sd"], np.sqrt(variances))[0, 1] > 0.9


def test_a_prediction_from_few_points_is_wider_and_covers(fit):
    new = visits(2, n=4000)[0]
    table, counts = fit.predict(new), np.sum(~np.isnan(new["x"].values), axis=1)
    assert covered(table[counts <= 3], new["y"][counts <= 3]) > 0.9
    assert covered(table, new["y"]) == pytest.approx(0.96, abs=0.02)


def test_the_decomposition_widens_the_bands_and_moves_no_mean(fit):
    known = bs.Fit(fit.model, replace(result_of(fit).estimate, replicas=()))
    for ask in (lambda x: x.effect("fpc(x)"), lambda x: x.window_effect("fpc(x)", [(0, 0.3)])):
        assert_allclose(ask(fit)["mean"], ask(known)["mean"])
        assert (ask(fit)["sd"] > ask(known)["sd"]).all()
    assert_allclose(fit.effect_draws("fpc(x)").std(["chain", "draw"]), fit.effect("fpc(x)")["sd"])


def test_a_contrast_of_a_curve_with_itself_is_zero(fit):
    new = visits(3, n=5)[0]
    assert_allclose(fit.contrast(new, new)[["lower", "upper"]], 0, atol=1e-12)


def test_the_doubt_is_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, new = bs.load(tmp_path / "fit.nc"), visits(3, n=5)[0]
    assert_frame_equal(loaded.effect("fpc(x)"), fit.effect("fpc(x)"))
    assert_frame_equal(loaded.predict_parameter(new), fit.predict_parameter(new))


def test_components_that_the_points_cannot_determine_are_left_out_with_a_note():
    fit = bs.Model("y ~ fpc(x, k=9)", visits(0)[0]).fit("laplace")
    assert "left out" in str(fit.summary())
    assert np.mean((fit.effect("fpc(x)")["mean"] - BETA) ** 2) < 2


@pytest.mark.parametrize("kind", ["fpc", "signal"])
def test_a_function_of_sparse_curves_comes_before_their_gaps_are_filled(kind):
    data = visits(0)[0]
    raised = data | {"x": bs.Curves(np.exp(data["x"].values), GRID)}
    plain = bs.Model(f"y ~ {kind}(x)", data, missing="impute").fit("laml").predict()
    logged = bs.Model(f"y ~ {kind}(log(x))", raised, missing="impute").fit("laml").predict()
    assert_allclose(logged, plain, atol=1e-4)


def test_a_gap_in_a_new_curve_widens_its_band_by_what_the_gap_hides():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2400, 60)).cumsum(axis=1) / 8
    mu = np.trapezoid(values * BETA, GRID)
    data = {"y": rng.normal(mu[:2000], 0.02), "x": bs.Curves(values[:2000], GRID)}
    fit = bs.Model("y ~ signal(x)", data, missing="impute").fit("laplace")
    values[:, 20:45] = np.nan
    table = fit.predict_parameter({"x": bs.Curves(values[2000:], GRID)})
    assert covered(table, mu[2000:]) == pytest.approx(0.95, abs=0.04)
