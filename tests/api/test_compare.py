import numpy as np
import pandas as pd
import pytest

import bayes_sofr as bs
from bayes_sofr.ensembles.weights import stacking_weights
from tests.marks import linear_tecator


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    z, v = rng.uniform(-1, 1, (2, 150))
    return pd.DataFrame({"y": np.exp(2 + 0.2 * (z + v) + rng.normal(0, 0.15, 150)), "z": z, "v": v})


def fit(formula, data, **options):
    return bs.Model(formula, data, **options).fit("laplace", draws=500)


def test_the_table_ranks_fits_with_paired_standard_errors(data):
    fits = {"none": fit("y ~ 1", data), "both": fit("y ~ z + v", data), "z": fit("y ~ z", data)}
    table = bs.compare(fits)
    assert list(table.columns) == ["elpd", "se", "elpd_diff", "diff_se", "weight"]
    assert list(table.index) == ["both", "z", "none"]
    for name, row in table.iterrows():
        gaps = fits[name].loo().pointwise - fits["both"].loo().pointwise
        assert row["elpd_diff"] == pytest.approx(gaps.sum())
        assert row["diff_se"] == pytest.approx(np.sqrt(150) * gaps.std(ddof=0))
    assert table["weight"].sum() == pytest.approx(1)
    assert table.loc["both", "weight"] > 0.9


def test_stacking_finds_the_shares_of_rows_that_only_one_model_explains():
    log_densities = np.log(np.eye(3) + 1e-300)
    weights = stacking_weights(log_densities - 1e4, np.array([5.0, 3, 2]))
    np.testing.assert_allclose(weights, [0.5, 0.3, 0.2], atol=1e-6)


@pytest.mark.parametrize("spread", [0.05, 1, 30])
def test_stacking_weights_meet_the_conditions_for_a_maximum(spread):
    log_densities = np.random.default_rng(1).normal([0, 0, -0.1, -1], 1, (200, 4)) * spread
    weights = stacking_weights(log_densities, np.ones(200))
    densities = np.exp(log_densities)
    slopes = np.mean(densities.T / (densities @ weights), axis=1)
    np.testing.assert_allclose(slopes[weights > 0], 1, atol=1e-5)
    assert (slopes < 1 + 1e-5).all()


def test_rows_in_another_order_are_matched_by_label(data):
    table = bs.compare({"a": fit("y ~ z", data), "b": fit("y ~ z", data.iloc[::-1])})
    assert table["diff_se"].max() < 1e-4


def test_different_lags_are_refused_with_a_remedy_that_works(data):
    long = fit("y ~ lags(y, 3)", data)
    with pytest.raises(bs.InputError, match=r"Fit 'short' to data.iloc\[2:\]"):
        bs.compare({"long": long, "short": fit("y ~ lags(y, 1)", data)})
    with pytest.warns(bs.FitWarning, match="long and short: .*rolling_forecast") as caught:
        bs.compare({"long": long, "short": fit("y ~ lags(y, 1)", data.iloc[2:])})
    assert len(caught) == 1


def test_a_logged_response_is_refused_with_a_remedy_that_works(data):
    plain, logged = fit("y ~ z", data), fit("log(y) ~ z", data)
    with pytest.raises(bs.InputError, match=r"y and log\(y\), differ.*lognormal"):
        bs.compare({"plain": plain, "logged": logged})
    table = bs.compare({"plain": plain, "logged": fit("y ~ z", data, family="lognormal")})
    with_jacobian = logged.loo().elpd - np.log(data["y"]).sum()
    assert table.loc["logged", "elpd"] == pytest.approx(with_jacobian, abs=0.3)


def test_other_rows_values_weights_and_measures_are_refused(data):
    data = data.assign(y=data["y"].round(), w=2)
    first = fit("y ~ z", data[:-1])
    for other, message in [
        (fit("y ~ z", data[1:]), "only 'a' has row 0; only 'b' has row 149"),
        (fit("y ~ z", data[:-1].assign(y=10 * data["y"])), "same units"),
        (fit("y ~ z", data[:-1], weights="w"), "different weights"),
        (fit("y ~ z", data[:-1], family="poisson"), "a probability where"),
        (first.model, "'b' is a Model, not a fit"),
    ]:
        with pytest.raises(bs.InputError, match=message):
            bs.compare({"a": first, "b": other})
    with pytest.raises(bs.InputError, match="dict by name"):
        bs.compare([first, first])


def test_a_boosted_fit_is_sent_to_cross_validation(data):
    boosted = bs.boost(bs.Model("y ~ z", data), mstop=10)
    with pytest.raises(bs.InputError, match="cross_validate"):
        bs.compare({"a": fit("y ~ z", data), "b": boosted})


@pytest.mark.parametrize("name", ["tecator", "smooth_curves"])
@linear_tecator
def test_loo_prefers_a_varying_sigma(name, reference):
    if name == "tecator":
        data, response, terms = bs.datasets.load("tecator"), "fat", "signal(absorbance)"
    else:
        data, response, terms = reference("data/smooth_curves.csv"), "y", "z + signal(x)"
    formulas = [f"{response} ~ {terms}", f"sigma ~ {terms}"]
    fits = {"constant": fit(formulas[0], data), "varying": fit(formulas, data)}
    table = bs.compare(fits, refit=True)
    assert table.loc["constant", "elpd_diff"] < -2 * table.loc["constant", "diff_se"]
