import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.validation.backtest import coverage_tests
from tests.marks import normal_returns

FORMULAS = ["ret ~ lags(ret, 2) + signal(ask)", "sigma ~ lags(log(ret**2), 2) + fpc(bid, k=2)"]


@pytest.fixture(scope="module")
def data():
    table = bs.simulate.order_book(n=202, seed=1).data
    return table.set_axis(pd.bdate_range("2020-01-01", periods=202))


@normal_returns
@pytest.mark.parametrize("method", ["laml", "backfit"])
def test_each_step_is_a_fit_to_the_rows_before_it(data, method):
    steps = bs.rolling_forecast(bs.Model(FORMULAS, data), 0.97, method=method).steps
    assert steps.index.equals(data.index[196:])
    for row in range(196, 202):
        fit, new = bs.Model(FORMULAS, data[:row]).fit(method), data[row : row + 1]
        expected = fit.predict(new, continues=True).assign(
            log_density=fit.log_density(new, continues=True),
            deviance=fit.global_deviance(new, continues=True),
        )
        found = steps.loc[new.index, expected.columns]
        pd.testing.assert_frame_equal(found, expected, atol=2e-3, check_freq=False)


@pytest.mark.parametrize("method", ["laml", "backfit"])
def test_a_late_step_does_not_keep_the_zero_t_of_the_first_window(method):
    rng = np.random.default_rng(0)
    z = np.append([-1, 1], rng.uniform(-1, 1, 118))
    y = np.where(np.arange(120) < 40, 0, np.sin(2 * np.pi * z)) + rng.normal(0, 0.5, 120)
    table = pd.DataFrame({"z": z, "y": y})
    first, last = (bs.Model("y ~ s(z)", table[:n]).fit(method) for n in (40, 119))
    assert first.edf < 4 and last.edf > 7
    with warnings.catch_warnings(action="ignore", category=bs.FitWarning):  # of small windows
        steps = bs.rolling_forecast(
            bs.Model("y ~ s(z)", table), 1 / 3, method=method, draws=4
        ).steps
    assert steps["mu"][119] == pytest.approx(last.predict(table[119:])["mu"].item(), abs=1e-9)


@pytest.mark.parametrize("tail", ["lower", "upper"])
def test_a_back_test_of_counts_expects_what_lies_beyond_the_quantile(tail):
    y = np.random.default_rng(0).poisson(4.0, 2000)
    model = bs.Model("y ~ 1", {"y": y}, "poisson")
    test = bs.rolling_forecast(model, 0.5, False, method="laml", draws=50).backtest(0.05, tail)
    truth, bound = stats.poisson(y[:1000].mean()), test.steps["value_at_risk"].iloc[0]
    chance = truth.cdf(bound - 1) if tail == "lower" else truth.sf(bound)
    assert test.expected == pytest.approx(1000 * chance, rel=0.02)
    assert test.tests.loc["kupiec", "p_value"] > 0.01


def test_the_fixed_evaluation_has_one_fit_and_the_papers_52_rows():
    simulation = bs.simulate.order_book(seed=1)
    model = bs.Model(simulation.formulas, simulation.data)
    forecast = bs.rolling_forecast(model, refit=False, method="laml")
    assert list(forecast.steps.index) == list(range(475, 527))
    fit = bs.Model(simulation.formulas, simulation.data[:475]).fit("laml")
    deviance = fit.global_deviance(simulation.data[475:], continues=True)
    assert forecast.scores["deviance"] == pytest.approx(deviance / 52)


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "laml"},
        {"method": "laplace", "draws": 50},
        {"method": "boost", "mstop_resampling": bs.BlockBootstrap(4, 10)},
    ],
    ids=lambda options: options["method"],
)
def test_changing_a_later_row_never_changes_an_earlier_forecast(data, options, refit):
    def steps(table):
        return bs.rolling_forecast(bs.Model(FORMULAS, table), 0.98, refit, seed=1, **options).steps

    data = data.assign(ret=data["ret"].ewm(alpha=0.4).mean())  # so that boosting selects a lag
    changed = data.copy()
    changed.iloc[200, 0] += 3
    changed.iloc[201] *= 2
    before, after = steps(data), steps(changed)
    pd.testing.assert_frame_equal(after[:2], before[:2], check_exact=True)
    forecasts = ["mu", "sigma", "lower", "upper"]
    assert after[forecasts].iloc[2].equals(before[forecasts].iloc[2])  # nor does its own response
    assert after["mu"].iloc[3] != before["mu"].iloc[3]


@normal_returns
@pytest.mark.parametrize("cyclic", [True, False])
def test_boosting_keeps_the_mstop_of_the_first_window(data, cyclic):
    folds = bs.BlockBootstrap(4, 10)
    options = {"cyclic": cyclic, "seed": 1}
    model = bs.Model(FORMULAS, data)
    forecast = bs.rolling_forecast(model, 0.99, method="boost", mstop_resampling=folds, **options)
    stops = bs.boost(bs.Model(FORMULAS, data[:200]), resampling=folds, **options).mstop
    mstop = stops if cyclic else sum(stops.values())
    fit = bs.boost(bs.Model(FORMULAS, data[:201]), mstop=mstop, **options)
    expected = fit.global_deviance(data[201:], continues=True)
    assert forecast.steps["deviance"].iloc[-1] == pytest.approx(expected)


def test_a_new_level_fails_its_own_step_and_the_larger_model_starts_cold(data):
    data = data.assign(g=["a", "b"] * 99 + ["a", "new", "a", "new"])
    with pytest.warns(bs.FitWarning, match="Step 2 failed.*new"):
        forecast = bs.rolling_forecast(bs.Model("ret ~ g", data), 0.981, method="laml")
    assert list(forecast.failures) == [2]
    assert forecast.scores.isna().all()
    assert forecast.steps["mu"].iloc[3] == pytest.approx(data["ret"].iloc[199])
    with pytest.raises(bs.FitError, match=r"step\(s\) 2 failed"):
        forecast.backtest()


def test_a_zero_return_is_named_and_the_offset_mends_it(data):
    data = data.reset_index(drop=True)
    data.loc[[50, 198], "ret"] = 0.0
    with pytest.raises(bs.InputError, match=r"rows 50 and 198.*log\(ret\*\*2 \+ 0.01\)"):
        bs.Model(["ret ~ 1", "sigma ~ lags(log(ret**2), 2)"], data)
    model = bs.Model(["ret ~ 1", "sigma ~ lags(log(ret**2 + 0.01), 2)"], data)
    assert np.isfinite(bs.rolling_forecast(model, 0.97, method="laml").steps).all(axis=None)


def test_the_value_at_risk_is_the_predictive_quantile(data):
    forecast = bs.rolling_forecast(bs.Model(FORMULAS, data), 0.95, method="laml", level=0.6)
    steps = forecast.steps
    lower, upper = forecast.backtest(0.2), forecast.backtest(0.2, tail="upper")
    np.testing.assert_allclose(lower.steps["value_at_risk"], steps["lower"])
    np.testing.assert_allclose(upper.steps["value_at_risk"], steps["upper"])
    assert lower.exceedances == (data["ret"][-10:] < steps["lower"]).sum()
    assert upper.exceedances == (data["ret"][-10:] > steps["upper"]).sum()
    assert lower.expected == 2
    assert "kupiec" in repr(lower)
    with pytest.raises(bs.InputError, match="chance of an exceedance"):
        forecast.backtest(0.95)


def test_the_statistics_are_scipys_g_tests():
    exceeded = np.random.default_rng(1).random(300) < 0.1
    exceeded[100:106] = True
    tests = coverage_tests(exceeded, 0.05)
    rate = stats.power_divergence(np.bincount(exceeded), [285, 15], lambda_=0)
    transitions = pd.crosstab(exceeded[:-1], exceeded[1:])
    chain = stats.chi2_contingency(transitions, correction=False, lambda_=0)
    both = rate.statistic + chain.statistic
    np.testing.assert_allclose(tests["statistic"], [rate.statistic, chain.statistic, both])
    np.testing.assert_allclose(tests["p_value"], [rate.pvalue, chain.pvalue, np.exp(-both / 2)])


@pytest.mark.parametrize("steps", [1, 250])
def test_no_exceedance_at_all_has_finite_statistics(steps):
    statistics = coverage_tests(np.zeros(steps, dtype=bool), 0.01)["statistic"]
    np.testing.assert_allclose(statistics, -2 * steps * np.log(0.99) * np.array([1, 0, 1]))


def test_the_back_test_passes_the_true_volatility_and_fails_a_constant_one():
    z = np.sin(np.arange(6000) / 40)
    data = pd.DataFrame({"z": z, "ret": np.random.default_rng(1).normal(0, np.exp(2 * z))})

    def p_value(formula):
        model = bs.Model(["ret ~ 1", formula], data)
        forecast = bs.rolling_forecast(model, 0.4, refit=False, method="laml", draws=10)
        return forecast.backtest().tests.loc["christoffersen", "p_value"]

    assert p_value("sigma ~ 1") < 0.01 < p_value("sigma ~ z")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"start": 180}, "between 0 and 1"), ({"start": 0.001}, "later"), ({"refit": 5}, "True")],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.rolling_forecast(bs.Model(FORMULAS, data), **options)


@pytest.mark.slow
def test_the_papers_table_is_full_and_its_likelihood_methods_agree():
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "paper_table.py"))
    table = script["paper_table"](bs.simulate.order_book(seed=1).data, samples=3, start=0.99)
    assert table.shape == (6, 6)
    assert np.isfinite(table).all(axis=None)
    laml, backfit = (table.xs(name, level="method") for name in ("LAML", "backfitting"))
    np.testing.assert_allclose(laml, backfit, atol=0.05)
