"""Heavy tails and correlated residuals are found, the remedies work, and sound fits are quiet."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats

import bayes_sofr as bs
from bayes_sofr.base.messages import for_command
from bayes_sofr.diagnostics.heavy_tails import _gain_of_t, _Residuals

N = 400


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def warnings_of(formulas, data, family="normal", method="laplace", **options):
    """The text of each of the fit's warnings, by its code."""
    model = bs.Model(formulas, data, family, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.FitWarning)
        fit = bs.boost(model, mstop=200) if method == "boost" else model.fit(method, seed=1)
    return {re.search(r"\[([a-z-]+)\]", text)[1]: text for text in fit.diagnostics["warnings"]}


def advised_family(text):
    return re.search(r'family="(\w+)"', text)[1]


def autoregression(rng, shape, rho):
    noise = rng.normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise)


# Tails


def test_the_gain_of_the_t_is_that_of_scipys_maximum_likelihood(rng):
    values, copies = rng.standard_t(3, 100), rng.integers(1, 4, 100)
    sample = np.repeat(values, copies)
    expected = stats.t.logpdf(sample, *stats.t.fit(sample, f0=4)).mean()
    expected -= stats.norm.logpdf(sample, *stats.norm.fit(sample)).mean()
    assert _gain_of_t(_Residuals(values[None], copies)) == pytest.approx([expected], abs=1e-6)


@pytest.mark.parametrize("method", ["laplace", "laml", "nuts", "boost"])
def test_every_engine_warns_of_heavy_tails_and_names_the_worst_row(rng, method):
    data = pd.DataFrame({"y": rng.standard_t(2.5, N), "z": rng.normal(size=N)})
    data.index += 1000
    text = warnings_of(["y ~ 1", "sigma ~ z"], data, method=method)["heavy-tails"]
    assert f"rows {data['y'].abs().idxmax()}," in text
    assert "--family t." in for_command(text)


@pytest.mark.parametrize(
    ("family", "draw", "heavier"),
    [
        ("normal", lambda rng: rng.standard_t(2.5, N), "t"),
        ("normal", lambda rng: rng.lognormal(0, 0.8, N), "skew_t"),
        ("logistic", lambda rng: rng.standard_t(1.5, N), "t"),
        ("gamma", lambda rng: np.exp(0.1 * rng.standard_t(2.5, N)), "box_cox_t"),
        ("lognormal", lambda rng: np.exp(0.1 * rng.standard_t(2.5, N)), "box_cox_t"),
    ],
)
def test_the_advised_family_has_tails_that_are_heavy_enough(rng, family, draw, heavier):
    data = {"y": draw(rng), "z": rng.normal(size=N)}
    formulas = ["y ~ z", "sigma ~ z"]
    assert advised_family(warnings_of(formulas, data, family)["heavy-tails"]) == heavier
    assert warnings_of(formulas, data, heavier) == {}


def test_heavy_tailed_shares_are_sent_to_their_logit(rng):
    data = {"y": special.expit(0.2 * rng.standard_t(2, N))}
    assert 'family="t" for logit(y)' in warnings_of("y ~ 1", data, "beta")["heavy-tails"]
    assert warnings_of("logit(y) ~ 1", data, "t") == {}


def test_tied_returns_are_sent_to_intervals_where_a_t_does_not_collapse(rng):
    y = np.round(rng.standard_t(1.2, N))
    data = {"y": y, "low": y - 0.5, "high": y + 0.5, "c": ["interval"] * N}
    assert "low | cens(c, high)" in warnings_of("y ~ 1", data)["heavy-tails"]
    assert "cens(" not in warnings_of("low | cens(c, high) ~ 1", data)["heavy-tails"]
    assert warnings_of("low | cens(c, high) ~ 1", data, "t") == {}


def test_two_odd_samples_matter_only_to_effects_on_sigma(rng):
    data = {"y": rng.normal(size=100) + 10 * (np.arange(100) < 2), "z": rng.normal(size=100)}
    assert warnings_of("y ~ z", data) == {}
    assert "effect on sigma" in warnings_of(["y ~ z", "sigma ~ z"], data)["heavy-tails"]


@pytest.mark.parametrize("family", ["poisson", "zero_inflated_poisson", "binomial"])
def test_overdispersed_counts_are_sent_to_a_family_with_a_free_spread(rng, family):
    formula, y = "y ~ 1", rng.negative_binomial(2, 0.2, N)
    if family == "binomial":
        formula, y = "y | trials(m) ~ 1", rng.binomial(20, rng.beta(3, 3, N))
    elif family == "zero_inflated_poisson":
        y *= rng.random(N) < 0.7
    data = {"y": y, "m": np.full(N, 20)}
    text = warnings_of(formula, data, family)["overdispersion"]
    assert warnings_of(formula, data, advised_family(text)) == {}
    if family == "poisson":
        assert f"{y.var() / y.mean():.1f} times" in text


def test_a_table_of_frequencies_is_judged_by_its_weights(rng):
    y, copies = np.unique(rng.poisson(30, 5000), return_counts=True)
    assert warnings_of("y ~ 1", {"y": y, "w": copies}, "poisson", weights="w") == {}


def test_groups_of_one_row_whose_residuals_vanish_are_no_heavy_tails(rng):
    ids = np.repeat(np.arange(202), [1] * 200 + [50, 50])
    data = {"y": rng.normal(0, 10, 202)[ids] + rng.normal(size=300), "id": ids}
    assert "heavy-tails" not in warnings_of("y ~ re(id)", data)


# Correlation


def test_an_id_that_the_model_ignores_is_found_and_its_correlation_estimated(rng):
    ids = np.repeat(np.arange(100), 4)
    y = rng.normal(size=100)[ids] + rng.normal(size=N)
    data = pd.DataFrame({"y": y, "patient id": ids}).sample(frac=1, random_state=0)
    text = warnings_of("y ~ 1", data)["correlated-in-groups"]
    assert float(re.search(r"correlation of (\S+),", text)[1]) == pytest.approx(0.5, abs=0.12)
    assert warnings_of("y ~ " + re.search(r"Add (.+) to the", text)[1], data) == {}


def test_groups_with_one_response_are_not_sent_to_a_group_effect(rng):
    ids = np.repeat(np.arange(100), 4)
    data = pd.DataFrame({"y": rng.random(100)[ids] < 0.5, "id": ids})
    assert "keep one row" in warnings_of("y ~ 1", data, "bernoulli")["correlated-in-groups"]


def test_another_measurement_in_whole_numbers_is_no_group(rng):
    y = rng.normal(size=N)
    assert warnings_of("y ~ 1", pd.DataFrame({"y": y, "water": np.round(5 * y)})) == {}


def long_table(noise):
    groups, points = noise.shape
    columns = {"t": np.tile(np.arange(points), groups), "id": np.repeat(np.arange(groups), points)}
    return pd.DataFrame(columns).assign(y=noise.ravel())


def test_curves_in_a_long_table_are_mended_by_either_remedy(rng):
    data = long_table(autoregression(rng, (30, 40), 0.7) + rng.normal(size=(30, 1)))
    shuffled = data.sample(frac=1, random_state=0)
    text = warnings_of("y ~ s(t) + re(id)", shuffled)["autocorrelation"]
    assert "in t within each id" in text and "lags(y, 2, by=id)" in text
    assert warnings_of("y ~ s(t) + re(id) + lags(y, 2, by=id)", data) == {}
    step = int(re.search(r"every (\d+)", text)[1])
    assert warnings_of("y ~ t + re(id)", data[data["t"] % step == 0]) == {}


def test_groups_that_differ_in_slope_are_mended_by_the_advised_terms(rng):
    data = long_table(rng.normal(0, 0.4, (30, 1)) * np.arange(12) + rng.normal(size=(30, 12)))
    assert "re(id, by=t)" in warnings_of("y ~ t + re(id)", data)["autocorrelation"]
    assert warnings_of("y ~ t + re(id) + re(id, by=t)", data) == {}


@pytest.mark.parametrize("family", ["normal", "negative_binomial"])
def test_dates_give_the_order_however_the_rows_lie_and_the_advised_lags_mend_it(rng, family):
    y = autoregression(rng, N, 0.45)
    if family != "normal":
        y = rng.poisson(20 * np.exp(0.5 * y))
    data = pd.DataFrame({"y": y}, pd.date_range("2020", periods=N)).sort_values("y")
    text = warnings_of("y ~ 1", data, family)["autocorrelation"]
    assert warnings_of("y ~ " + re.search(r"Add (.+), with", text)[1], data, family) == {}


def test_a_covariate_that_is_named_as_a_time_gives_the_order(rng):
    data = pd.DataFrame({"y": autoregression(rng, N, 0.4), "day": np.arange(N)})
    text = warnings_of("y ~ s(day)", data.sample(frac=1, random_state=0))["autocorrelation"]
    assert "Sort the rows by day, and add lags(y, 2)" in text
    assert warnings_of("y ~ s(day) + lags(y, 2)", data) == {}


def test_the_bare_order_of_rows_counts_only_when_it_is_overwhelming(rng):
    assert warnings_of("y ~ 1", {"y": autoregression(rng, N, 0.35)}) == {}
    assert "autocorrelation" in warnings_of("y ~ 1", {"y": autoregression(rng, N, 0.85)})


@pytest.mark.parametrize("blur", [0, 0.2, 0.6])
@pytest.mark.parametrize("pieces", [1, 8])
def test_rows_sorted_by_the_response_or_its_like_are_sound(rng, blur, pieces):
    y = rng.normal(size=(pieces, N // pieces))
    y = np.take_along_axis(y, np.argsort(rng.normal(y, blur)), axis=1)
    assert warnings_of("y ~ 1", {"y": y.ravel()}) == {}


def test_clustered_volatility_is_warned_of_where_sigma_has_effects(rng):
    y = rng.normal(size=1000) * np.exp(0.5 * autoregression(rng, 1000, 0.95))
    data = pd.DataFrame({"y": y, "z": rng.normal(size=1000)}, pd.date_range("2020", periods=1000))
    assert warnings_of("y ~ z", data, "t") == {}
    assert (
        "lags(abs(y), 10)" in warnings_of(["y ~ 1", "sigma ~ z"], data, "t")["volatility-clusters"]
    )
    assert warnings_of(["y ~ 1", "sigma ~ z + lags(abs(y), 10)"], data, "t") == {}


# Components that fpc leaves out


@pytest.mark.parametrize("has_gaps", [False, True])
def test_an_effect_spread_thinly_over_later_components_is_sent_to_signal(rng, has_gaps):
    grid, orders = np.linspace(0, 1, 60), np.arange(40)[:, None]
    scores = rng.normal(size=(500, 40))
    x = scores @ (np.cos(np.pi * orders * grid) / (1 + orders))
    if has_gaps:
        x[:10, 20:23] = np.nan
    y = scores[:, 0] + scores[:, 3:23] @ (0.8 / np.arange(4, 24)) + rng.normal(size=500)
    data = {"y": y, "x": bs.Curves(x, grid)}
    text = warnings_of("y ~ fpc(x, k=3)", data)["truncated-components"]
    assert text.endswith('Try: y ~ signal(x, k="auto")')
    assert ('missing="impute"' in text) == has_gaps
    # The cosines add up to a peak at 0, which may rightly be noted.
    assert set(warnings_of('y ~ signal(x, k="auto")', data, missing="impute")) <= {
        "narrow-features"
    }
