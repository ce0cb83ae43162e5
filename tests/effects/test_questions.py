"""Draws, windows, parameters and contrasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_sofr as bs
from tests import family_cases

GRID = np.linspace(0, 1, 41)
BETA = 2 * np.sin(2 * np.pi * GRID)
# Raises the curve by 1 from 0.25 to 0.5. At each end, half of the point's stretch is inside.
STEP = np.interp(GRID, [0.225, 0.275, 0.475, 0.525], [0, 1, 1, 0])


def simulated(seed, n=200):
    rng = np.random.default_rng(seed)
    x = (
        rng.normal(size=(n, 12))
        / np.arange(1, 13) ** 0.5
        @ np.cos(np.pi * np.outer(range(12), GRID))
    )
    z, g = rng.normal(size=n), rng.choice(["a", "b"], n)
    y = np.trapezoid(x * BETA, GRID) + z + rng.normal(0, 0.5, n)
    return {"y": y, "z": z, "g": g, "id": np.arange(n) % 20, "x": bs.Curves(x, GRID)}


def raised(data):
    return data | {"x": bs.Curves(data["x"].values + STEP, GRID)}


@pytest.mark.parametrize("method", ["nuts", "laplace", "laml", "backfit", "boost"])
@pytest.mark.parametrize("term", ["signal(x)", "fpc(x, k=9)"])
def test_a_window_is_the_contrast_of_a_raised_curve(term, method):
    model = bs.Model(f"y ~ z + {term}", data := simulated(0))
    if method == "boost":
        fit = bs.boost(model, mstop=100, resampling=bs.Bootstrap(20), seed=1)
    else:
        fit = model.fit(method, seed=1)
    label = model.terms["mu"][-1]
    window, contrast = fit.window_effect(label, [(0.25, 0.5)]), fit.contrast(raised(data), data)
    assert_allclose(contrast, np.tile(window, (200, 1)), atol=1e-8)
    integral = fit.effect_draws(label).sel(s=slice(0.249, 0.501)).integrate("s")
    assert_allclose(bs.bands(integral).iloc[0, 1:], window.iloc[0, 1:])


@pytest.mark.slow
# By chance the true errors of one data set differ between ids, at p = 7e-6 in an F test.
@pytest.mark.filterwarnings("ignore:.*correlated-in-groups")
def test_a_window_and_a_contrast_cover_the_truth():
    truth, covered = np.trapezoid(STEP * BETA, GRID), []
    for seed in range(200):
        fit = bs.Model("y ~ z + signal(x)", data := simulated(seed)).fit("laplace", seed=seed)
        row = {name: column[:1] for name, column in data.items()}
        window = fit.window_effect("signal(x)", [(0.25, 0.5)], level=0.9).iloc[0]
        contrast = fit.contrast(raised(row) | {"z": row["z"] + 1}, row, level=0.9).iloc[0]
        covered.append(
            [window.lower < truth < window.upper, contrast.lower < truth + 1 < contrast.upper]
        )
    assert (np.sum(covered, axis=0) >= stats.binom.ppf(0.005, 200, 0.9)).all()
    assert (np.sum(covered, axis=0) < 200).all()


def test_levels_have_their_own_windows_and_can_be_compared():
    fit = bs.Model("y ~ z + g + signal(x, by=g)", simulated(0)).fit("laplace", seed=1)
    beta = fit.effect_draws("signal(x, by=g)")
    windows = fit.window_effect("signal(x, by=g)", [(0, 0.5), (0.5, 1)])
    expected = beta.sel(g="b", s=slice(0.499, 1)).integrate("s").mean()
    assert windows.loc[(0.5, 1, "b"), "mean"] == pytest.approx(float(expected))
    difference = bs.bands(beta.sel(g="a") - beta.sel(g="b"), band="simultaneous")
    assert ((difference["lower"] < 0) & (difference["upper"] > 0)).all()  # one beta made both


def test_a_window_runs_through_midnight():
    term = 'signal(x, basis="cyclic", period=1.025)'
    fit = bs.Model(f"y ~ z + {term}", simulated(0)).fit("laplace", seed=1)
    means = fit.window_effect("signal(x)", [(0.8, 0.2), (0.2, 0.8), (0, 1.025)])["mean"].to_numpy()
    assert means[0] + means[1] == pytest.approx(means[2])
    assert means[2] == pytest.approx(0.025 * fit.effect("signal(x)")["mean"].sum())


def test_a_risk_and_its_contrasts_follow_from_the_coefficients():
    data = pd.DataFrame({name: x for name, x in simulated(0).items() if name != "x"})
    model = bs.Model("y ~ z + re(id)", data.assign(y=data["y"] > 0), family="bernoulli")
    fit = model.fit("laplace", seed=1)
    intercept, slope = (fit.effect_draws(label) for label in ("Intercept", "z"))
    one, zero = pd.DataFrame({"z": [1.0]}), pd.DataFrame({"z": [0.0]})
    risk = special.expit(intercept + slope)
    assert_allclose(fit.predict_parameter(one, groups=False), bs.bands(risk).iloc[:, :5])
    difference = bs.bands(risk - special.expit(intercept))
    assert_allclose(fit.contrast(one, zero, scale="response", groups=False), difference)
    # A new group has one effect on both sides, and it cancels.
    assert_allclose(fit.contrast(one.assign(id=[0]), zero.assign(id=[0])), bs.bands(slope))
    both = (pd.DataFrame({"z": [z, z], "id": [0, 99]}) for z in (1, 0))
    assert_allclose(fit.contrast(*both).iloc[1], bs.bands(slope).iloc[0])


def test_tables_are_paired_by_their_labels(laml_fit, example):
    rows = example.data[:5]
    assert_allclose(laml_fit.contrast(rows, rows[::-1])["sd"], 0, atol=1e-12)
    with pytest.raises(bs.InputError, match="5 and 3 rows"):
        laml_fit.contrast(rows, rows[:3])


@pytest.mark.parametrize("name", bs.families.names())
def test_every_parameter_of_every_family_has_a_posterior(name):
    data, formulas, _ = family_cases.simulate(name)
    fit = bs.Model(formulas, data, family=name).fit("laml", seed=1, draws=200)
    draws = fit.predict_draws(data[:3])
    for parameter in fit.model.terms:
        expected = bs.bands(draws[parameter]).iloc[:, :5]
        assert_allclose(fit.predict_parameter(data[:3], parameter), expected, atol=1e-9)
        change = fit.contrast(data[:3], data[:1], parameter, scale="response")
        assert_allclose(change["mean"], expected["mean"] - expected["mean"].iloc[0], atol=1e-9)


@pytest.mark.parametrize("method", ["laml", "laplace"])
def test_the_summary_gives_the_sd_of_the_slopes(method):
    rng, g = np.random.default_rng(0), np.arange(1200) % 40
    z, slopes = rng.normal(0, 100, 1200), rng.normal(0, 0.03, 40)
    data = {"y": slopes[g] * z + rng.normal(size=1200), "z": z, "g": g}
    fit = bs.Model("y ~ z + re(g, by=z)", data).fit(method, seed=1)
    row = fit.summary().tables["Standard deviations"].iloc[0]
    # The slopes are all but known, so the interval is that of a sample's sd.
    expected = slopes.std(ddof=1) * np.sqrt(39 / stats.chi2.ppf([0.5, 0.975, 0.025], 39))
    assert_allclose(row[["estimate", "lower", "upper"]].astype(float), expected, rtol=0.06)
    assert "sd of the slopes" in fit._repr_html_()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.window_effect("z", [(0, 1)]), "fit.contrast"),
        (lambda fit: fit.window_effect("signal(x)", [(0, 2)]), "domain"),
        (lambda fit: fit.window_effect("signal(x)", [0, 0.5, 1]), "pairs of numbers"),
        (lambda fit: fit.predict_parameter(parameter="nu"), "sigma"),
        (lambda fit: fit.contrast(None, None, scale="logit"), "response"),
        (lambda fit: bs.bands(fit.effect_draws("signal(x)").mean(["chain", "draw"])), "draw"),
        (lambda fit: bs.boost(fit.model, mstop=5).effect_draws("z"), "Bootstrap"),
    ],
)
def test_a_question_without_an_answer_says_why(laml_fit, ask, message):
    with pytest.raises(bs.InputError, match=message):
        ask(laml_fit)
