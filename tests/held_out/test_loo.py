import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.fitting import refitted_loo
from bayes_sofr.held_out.importance import bridge_log_density
from bayes_sofr.held_out.pareto import smoothed_log_weights
from tests.marks import linear_tecator

FLAT = {"mu": {"Intercept": "Flat()", "z": "Flat()"}, "sigma": {"Intercept": "Flat()"}}


def line(rows=40, outlier=0.0):
    rng = np.random.default_rng(1)
    z = rng.uniform(-1, 1, rows)
    y = 1 + 2 * z + rng.normal(0, 0.5, rows)
    if outlier:
        z[7], y[7] = 9, 19 + outlier
    return pd.DataFrame({"y": y, "z": z}, index=[f"r{i}" for i in range(rows)])


def brute_force(data):
    """Each row's predictive without it: Student's t, under flat priors on beta and log sigma."""
    x, y = np.column_stack([np.ones(len(data)), data["z"]]), data["y"].to_numpy()
    locations, scales, df = [], [], len(data) - 3
    for row in range(len(data)):
        others = np.delete(x, row, axis=0)
        beta, (squares,), *_ = np.linalg.lstsq(others, np.delete(y, row))
        leverage = x[row] @ np.linalg.solve(others.T @ others, x[row])
        locations.append(x[row] @ beta)
        scales.append(np.sqrt(squares / df * (1 + leverage)))
    return stats.t(df, locations, scales)


@pytest.mark.parametrize("method", ["nuts", "laplace", "laml", "backfit"])
def test_psis_agrees_with_brute_force(method):
    data = line()
    priors = FLAT if method in ("nuts", "laplace") else None
    loo = bs.Model("y ~ z", data, priors=priors).fit(method, seed=1).loo()
    exact = brute_force(data)
    expected = exact.logpdf(data["y"])
    assert loo.pointwise.index.equals(data.index)
    # The Monte Carlo error of the sum is about sqrt(p / draws) = 0.03, and more with weights.
    assert loo.elpd == pytest.approx(expected.sum(), abs=0.15)
    np.testing.assert_allclose(loo.pointwise, expected, atol=0.08)
    assert loo.se == pytest.approx(np.sqrt(len(data)) * expected.std(), rel=0.03)
    np.testing.assert_allclose(loo.pit, exact.cdf(data["y"]), atol=0.015)
    assert loo.warnings == loo.notes == ()


def test_loo_agrees_with_the_installed_arviz(nuts_fit):
    theirs = compatibility.import_quietly("arviz").loo(nuts_fit.idata, pointwise=True)
    names = ("elpd_loo", "p_loo", "loo_i") if hasattr(theirs, "loo_i") else ("elpd", "p", "elpd_i")
    elpd, p, pointwise = (getattr(theirs, name) for name in names)
    loo = nuts_fit.loo()
    assert (loo.elpd, loo.p) == pytest.approx((elpd, p), abs=0.02)
    # One version divides the variance by n, and the other by n - 1.
    assert loo.se == pytest.approx(theirs.se, rel=1 / len(loo.pointwise))
    np.testing.assert_allclose(loo.pointwise, np.ravel(pointwise), atol=0.005)


def test_smoothing_gives_the_same_numbers_on_both_arviz_versions():
    """The expected values are those of `arviz.psislw(log_ratios, reff=1.01)` in version 0.23.4,
    once the ties in the second row have been broken by adding `np.linspace(0, 1e-9, 4000)`."""
    quantiles = (np.arange(4000) + 0.5) / 4000
    log_ratios = np.array([-0.3 * np.log(quantiles), stats.norm.ppf(quantiles) ** 2 / 2.5])
    log_weights, k = smoothed_log_weights(log_ratios, 1.0)
    np.testing.assert_allclose(k, [0.3126730692, 0.7167186338], atol=1e-8)
    np.testing.assert_allclose(log_weights.max(axis=1), [-5.9544776684, -3.6461072402], atol=1e-8)


def test_a_row_whose_ratios_are_constant_keeps_equal_weights():
    log_weights, k = smoothed_log_weights(np.zeros((1, 1000)), 1.0)
    np.testing.assert_allclose(log_weights, -np.log(1000))
    assert k[0] == 0


@pytest.fixture
def influential():
    data = line(outlier=1.5)
    return data, bs.Model("y ~ z", data, priors=FLAT).fit("laplace", seed=1)


def test_a_high_pareto_k_gives_one_warning_with_the_row_and_the_remedy(influential):
    with pytest.warns(
        bs.FitWarning, match=r"row r7\. \[loo-unreliable\] Pass refit=True"
    ) as caught:
        loo = influential[1].loo()
    assert len(caught) == 1
    assert loo.warnings == (str(caught[0].message),)
    assert "refit=True" in repr(loo)
    assert f"{loo.elpd:.1f}" in loo.to_html()


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_refitting_mends_only_the_unreliable_rows(method):
    data = line(outlier=1.5)
    fit = bs.Model("y ~ z", data, priors=FLAT).fit(method, seed=1)
    with pytest.warns(bs.FitWarning, match="Pareto k"):
        rough = fit.loo()
    loo, exact = fit.loo(refit=True), brute_force(data)
    assert list(loo.refitted) == ["r7"]
    assert fit.loo(refit=True) is loo
    pd.testing.assert_series_equal(loo.pointwise.drop("r7"), rough.pointwise.drop("r7"))
    expected = exact.logpdf(data["y"])[7]
    assert abs(loo.pointwise["r7"] - expected) < 0.3 < abs(rough.pointwise["r7"] - expected)
    assert loo.pit["r7"] == pytest.approx(exact.cdf(data["y"])[7], abs=0.01)


def test_the_bridge_finds_a_predictive_density_that_few_draws_reach():
    """With theta ~ N(0, 1) and y ~ N(theta, 0.1^2), y is N(0, 1.01)."""
    scores, y = stats.norm.ppf((np.arange(1000) + 0.5) / 1000), 2.5
    within = y / 1.01 + scores * np.sqrt(0.01 / 1.01)
    equal = np.full(1000, -np.log(1000))
    found = bridge_log_density(
        stats.norm.logpdf(y, scores, 0.1), equal, stats.norm.logpdf(y, within, 0.1), equal
    )
    assert found == pytest.approx(stats.norm.logpdf(y, 0, np.sqrt(1.01)), abs=0.02)


def test_a_failed_refit_is_named_and_its_row_stays_unreliable(influential, monkeypatch):
    def fail(*_):
        raise bs.FitError("No maximum.")

    monkeypatch.setattr(refitted_loo, "run", fail)
    with pytest.warns(bs.FitWarning) as caught:
        loo = influential[1].loo(refit=True)
    assert "Row r7 could not be refitted: No maximum." in str(caught[0].message)
    assert loo.pareto_k["r7"] > 0.7
    assert len(loo.refitted) == 0


def test_a_weight_of_two_acts_as_two_copies():
    data = line().assign(w=[1, 2] * 20)
    weighted = bs.Model("y ~ z", data, weights="w").fit("laml").loo()
    copied = bs.Model("y ~ z", data.loc[data.index.repeat(data["w"])]).fit("laml").loo()
    assert (weighted.elpd, weighted.se, weighted.p) == pytest.approx(
        (copied.elpd, copied.se, copied.p), rel=1e-5
    )


def test_an_approximation_beyond_correction_is_reported():
    fit = bs.Model("y ~ z", line()).fit("laml")
    offsets = np.random.default_rng(1).normal(0, 10, 4000)
    estimate = result_of(fit).estimate
    details = replace(estimate.details, log_ratio_offset=offsets)
    poor = bs.Fit(fit.model, replace(estimate, details=details))
    with pytest.warns(bs.FitWarning, match="too far from the posterior"):
        assert poor.loo().elpd == pytest.approx(fit.loo().elpd, abs=1)


def test_a_nearly_exact_approximation_raises_no_alarm():
    assert bs.Model("y ~ z", line(2000)).fit("laplace", draws=250).loo().warnings == ()


def test_lags_give_a_warning_that_points_to_forecasts():
    with pytest.warns(bs.FitWarning, match="leaks the future.*rolling_forecast"):
        bs.Model("y ~ lags(y, 1)", line(80)).fit("laplace").loo()


def test_the_pit_of_counts_is_uniform():
    rng = np.random.default_rng(1)
    z = rng.normal(size=600)
    data = pd.DataFrame({"z": z, "y": rng.poisson(np.exp(0.5 * z))})
    loo = bs.Model("y ~ z", data, "poisson").fit("laplace", draws=250).loo()
    assert stats.kstest(loo.pit, "uniform").pvalue > 0.001


@linear_tecator
def test_on_tecator_the_approximations_agree_with_nuts_and_twins_are_noted():
    formulas = ["fat ~ signal(absorbance)", "sigma ~ signal(absorbance)"]
    model = bs.Model(formulas, bs.datasets.load("tecator"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LOO is unreliable", bs.FitWarning)
        exact, approximate = (model.fit(method, seed=1).loo() for method in ("nuts", "laplace"))
    # Without the importance correction the gap is above 3.
    assert approximate.elpd == pytest.approx(exact.elpd, abs=1.5)
    assert "22 row(s) are duplicates" in exact.notes[0]
