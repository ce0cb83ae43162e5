"""Shuffling labelled rows, reordering columns and renaming levels change no result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs

GRID, DAYS, SITES = np.linspace(900, 1100, 15), 80, 8
FORMULAS = ["y ~ kind + lags(z, 2, by=site) + s(z) + signal(x, k=6) + re(site)", "sigma ~ z"]
FITS = {
    "laml": lambda model: model.fit("laml"),
    "laplace": lambda model: model.fit("laplace", draws=100),
    "backfit": lambda model: model.fit("backfit"),
    "boost": lambda model: bs.boost(model, mstop=100),
}


def panel(rng):
    days, sites = pd.date_range("2021-01-01", periods=DAYS), [f"site {j}" for j in range(SITES)]
    index = pd.MultiIndex.from_product([sites, days], names=["place", "day"])
    x, z = rng.normal(size=(len(index), 15)).cumsum(axis=1), rng.normal(size=len(index))
    data = pd.DataFrame(x, index, [f"x_{s:g}" for s in GRID])
    data = data.assign(z=z, site=index.get_level_values(0), kind=rng.choice(["a", "b"], len(z)))
    mean = 0.05 * (x[:, 3] - x[:, 9]) + np.sin(2 * z) + 0.5 * np.roll(z, 1)
    return data.assign(y=rng.normal(mean + rng.normal(size=SITES).repeat(DAYS), np.exp(0.3 * z)))


def shuffled(data, rng):
    return data.iloc[rng.permutation(len(data))]


def with_columns_reordered(data, rng):
    return data.iloc[:, rng.permutation(data.shape[1])]


def with_each_entry_in_its_own_order(data, rng):
    entries = {name: shuffled(data[name], rng) for name in ("y", "z", "site", "kind")}
    return entries | {"x": bs.Curves(shuffled(data.filter(like="x_"), rng), GRID)}


def renamed(data, rng):
    names = dict(zip(data["site"].unique(), rng.permutation(SITES) + 100, strict=True))
    return data.assign(site=data["site"].map(names), kind=data["kind"].map({"a": "u", "b": "t"}))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("method", FITS)
@pytest.mark.parametrize(
    "change", [shuffled, with_columns_reordered, with_each_entry_in_its_own_order, renamed]
)
def test_a_change_of_no_meaning_changes_no_result(change, method, seed):
    rng = np.random.default_rng(seed)
    data = panel(rng)
    a, b = (FITS[method](bs.Model(FORMULAS, x)) for x in (data, change(data, rng)))
    # Renamed levels deal the same random numbers to other coefficients.
    is_redrawn = change is renamed and method != "boost"
    # Otherwise only rounding differs, by which a search may stop 0.001 sd elsewhere.
    columns, slack = ["mu", "sigma"] + ["upper"] * (not is_redrawn), 0.01 if is_redrawn else 1e-4
    assert_allclose(a.predict()[columns], b.predict()[columns].loc[a.predict().index], atol=slack)
    for label in ("signal(x)", "lags(z, by=site)"):
        assert_allclose(a.effect(label)["mean"], b.effect(label)["mean"], atol=slack / 10)
    if method != "boost" and not is_redrawn:
        assert_allclose(*(x.summary().tables["Smooth terms"]["p_zero"] for x in (a, b)), atol=1e-3)


def test_a_term_that_acts_in_every_other_row_is_found(example):
    data = pd.concat([example.data] * 2, ignore_index=True)
    treated = np.arange(600) % 2
    y = treated * data["y"] + np.random.default_rng(0).normal(size=600)
    fit = bs.Model("y ~ z + t + signal(x, by=t)", data.assign(t=treated, y=y)).fit("laplace")
    assert fit.summary().tables["Smooth terms"]["p_zero"].item() < 0.001


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_new_groups_get_one_prediction_whatever_their_names(family):
    rng, g = np.random.default_rng(2), np.arange(120) // 20
    y = rng.poisson(np.exp(2 + rng.normal(size=6))[g])
    fit = bs.Model("y ~ re(g)", {"y": y, "g": g}, family).fit("laplace")
    new = {"g": ["k", "l", 700, 701]}
    table = fit.predict(new)
    assert (table.nunique() == 1).all()
    assert (table["lower"] < table["mean"]).all() and (table["mean"] < table["upper"]).all()
    draws = fit.predict_draws(new)["mu"].to_pandas()
    assert draws.corr("spearman").iloc[0, 1] < 0.4  # they share only the intercept


def test_randomised_residuals_do_not_share_the_stream_that_made_the_data():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=1000)
    fit = bs.Model("y ~ x", {"x": x, "y": rng.binomial(1, 0.5, 1000)}, "bernoulli").fit("laml")
    for values in (fit.residuals(), fit.residuals(seed=0), fit.loo().pit):
        assert abs(np.corrcoef(values, x)[0, 1]) < 4 / np.sqrt(1000)
