"""Times to events: agreement with R, survival curves, scores, checks and refusals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.families.response import Response
from bayes_sofr.prediction.scores import concordance
from bayes_sofr.survival.survival_curves import kaplan_meier

LEFTS = {"right": "time | event(died)", "mixed": "low | cens(how, high)"}
FAMILIES = ["normal", "lognormal", "weibull", "log_logistic"]
TERMS = "age + arm + signal(x) + s(z) + re(site)"


@pytest.fixture(scope="module")
def data(reference):
    return reference("survival.csv")


@pytest.fixture(scope="module")
def from_r(reference):
    return reference("survival.json")


@pytest.fixture(scope="module")
def cox(data):
    return bs.Model(f"time | event(died) ~ {TERMS}", data, "cox").fit("laplace", draws=500)


def coefficients(fit):
    return fit.summary().tables["Coefficients"]


@pytest.mark.filterwarnings("ignore:.*heavy-tails")  # the data follow none of these families
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", LEFTS)
def test_laml_agrees_with_survreg(data, from_r, kind, family):
    fit = bs.Model(f"{LEFTS[kind]} ~ age + arm", data, family).fit("laml", draws=10)
    expected, signs = from_r["survreg"][kind][family], [1, 1, 1, -1 if family == "weibull" else 1]
    assert_allclose(coefficients(fit)["mean"] * signs, expected["coefficients"], atol=1e-5)
    assert_allclose(coefficients(fit)["sd"], expected["se"], rtol=1e-4)
    assert -fit.global_deviance() / 2 == pytest.approx(expected["log_likelihood"], abs=1e-5)


@pytest.mark.parametrize("method", ["laml", "laplace", "backfit"])
@pytest.mark.parametrize("clock", ["time", "year"])
def test_cox_agrees_with_mgcv_with_and_without_ties(data, from_r, clock, method):
    fit = bs.Model(f"{clock} | event(died) ~ {TERMS}", data, "cox").fit(method, draws=500)
    expected = {name: np.array(values) for name, values in from_r["cox"][clock].items()}
    assert (
        np.abs((coefficients(fit)["mean"] - expected["coefficients"]) / expected["se"]).max() < 0.3
    )
    assert_allclose(coefficients(fit)["sd"], expected["se"], rtol=0.1)
    beta = fit.effect("signal(x)")["mean"]
    assert np.abs((beta - expected["beta"]) / expected["beta_se"]).max() < 0.3
    # Breslow's curve has steps of its own, so it is held to one standard error.
    alive = fit.predict_survival(data[:5], [1, 3, 6])["median"]
    assert np.abs((alive - expected["survival"]) / expected["survival_se"]).max() < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"),
    [(f"{left} ~ age + arm", family) for left in LEFTS.values() for family in FAMILIES]
    + [(f"{clock} | event(died) ~ {TERMS}", "cox") for clock in ("time", "year")],
)
@pytest.mark.filterwarnings("ignore:.*heavy-tails")  # the data follow none of these families
def test_default_nuts_converges(data, formula, family):
    found = bs.Model(formula, data, family).fit(seed=1).diagnostics
    assert (found["divergences"], found["reruns"]) == (0, 0)
    assert found["max_r_hat"] <= 1.01


def test_kaplan_meier_concordance_and_the_test_of_proportionality_agree_with_r(data, from_r):
    response = design_of(bs.Model("year | event(died) ~ 1", data, "cox")).response
    curve = kaplan_meier(response).loc[1:6]
    for name, expected in from_r["kaplan_meier"].items():
        assert_allclose(curve[name], expected, rtol=1e-6)
    assert concordance(response, data["age"].to_numpy()) == pytest.approx(from_r["concordance"])
    fit = bs.Model("time | event(died) ~ age + arm", data, "cox").fit("laml", draws=10)
    assert_allclose(
        fit.summary().tables["Proportional hazards"]["z"].abs(), np.sqrt(from_r["zph"]), atol=0.02
    )


def test_concordance_counts_the_pairs_whose_order_is_certain():
    rng = np.random.default_rng(0)
    lower, weights, predicted = rng.integers(1, 9, (3, 77)).astype(float)
    upper = lower + rng.choice([0, 0, 2, np.inf], 77)
    lower[::7], upper[::7] = -np.inf, 3
    before = (upper[:, None] < lower) | ((upper[:, None] == lower) & (lower < upper))
    pairs = before * np.outer(weights, weights)
    expected = np.sum(pairs * (1 + np.sign(predicted - predicted[:, None])) / 2) / pairs.sum()
    response = Response(lower, weights, {}, np.array([lower, upper]))
    assert concordance(response, predicted) == pytest.approx(expected)


def test_an_effect_that_fades_is_warned_of():
    rng = np.random.default_rng(0)
    treated = rng.integers(2, size=600)
    early = rng.exponential(np.exp(1.5 * treated))
    data = {
        "time": np.where(early < 0.7, early, 0.7 + rng.exponential(size=600)),
        "treated": treated,
    }
    with pytest.warns(bs.FitWarning, match="not proportional.*treated fades"):
        bs.Model("time ~ treated", data, "cox").fit("laml", draws=10)


def test_the_summary_has_hazard_ratios_and_hides_the_baseline(cox):
    tables = cox.summary().tables
    assert_allclose(
        np.log(tables["Hazard ratios"]), tables["Coefficients"][["mean", "lower", "upper"]]
    )
    assert "baseline_" not in str(cox.summary())
    assert list(cox.predict().columns) == ["mu", "mean", "median", "lower", "upper"]
    assert list(cox.model.terms) == ["mu"]


def test_survival_curves_are_the_weibulls_own(data):
    fit = bs.Model("time | event(died) ~ age", data, "weibull").fit("laplace", draws=200)
    new, times = pd.DataFrame({"age": [40, np.nan, 75]}, list("abc")), [0, 2.5, 9]
    with pytest.warns(bs.InputWarning, match="missing values in row b"):
        table, draws = fit.predict_survival(new, times, level=0.8), fit.predict_draws(new)
    assert table.loc["b"].isna().all(axis=None)
    own = draws.sel(row="c")
    alive = stats.weibull_min.sf(np.c_[times], own["sigma"], scale=own["mu"])
    assert_allclose(table.loc["c", "mean"], alive.mean(axis=1))
    assert_allclose(table.loc["c", "upper"], np.quantile(alive, 0.9, axis=1))


def test_a_cox_fit_agrees_with_itself_on_medians_means_and_survival(cox, data):
    row = data[2:3]
    predicted = cox.predict(row).iloc[0]
    assert cox.predict_survival(row, predicted["median"])["mean"].item() == pytest.approx(
        0.5, abs=0.01
    )
    with pytest.warns(bs.InputWarning, match="No one was followed beyond"):
        alive = cox.predict_survival(row, np.linspace(0, 30, 300))["mean"]
    assert np.trapezoid(alive, dx=30 / 299) == pytest.approx(predicted["mean"], rel=0.02)


@pytest.mark.parametrize("family", ["cox", "ordered"])
def test_a_covariates_origin_does_not_matter_where_the_intercept_is_implied(data, family):
    data = data.assign(born=2020 - data["age"], stage=np.minimum(data["year"], 4))
    left = "time | event(died)" if family == "cox" else "stage"
    age, born = (
        bs.Model(f"{left} ~ {x}", data, family).fit("laplace").effect(x) for x in ("age", "born")
    )
    assert born["mean"].item() == pytest.approx(-age["mean"].item(), abs=0.1 * age["sd"].item())


def test_a_cox_fit_is_saved_whole_and_judged_on_new_rows(cox, data, tmp_path):
    cox.save(tmp_path / "fit.nc")
    loaded, new = bs.load(tmp_path / "fit.nc"), data.drop(columns=["time", "died"])[:4]
    assert_frame_equal(loaded.predict_survival(new, [2, 5]), cox.predict_survival(new, [2, 5]))
    assert str(loaded.summary()) == str(cox.summary())
    with pytest.warns(bs.FitWarning, match="50 of 50 test rows"):
        assert list(loaded.scores(data[:50]).index) == ["concordance", "log_density"]
    with pytest.raises(bs.InputError, match="new data lack died"):
        loaded.scores(data.drop(columns="died"))


@pytest.mark.parametrize(("left", "family"), [(LEFTS["right"], "cox"), (LEFTS["mixed"], "weibull")])
def test_loo_agrees_with_cross_validation(data, left, family):
    model = bs.Model(f"{left} ~ age + arm + signal(x)", data, family)
    scores = model.fit("laplace", draws=250).scores()
    folds = bs.cross_validate(model, bs.KFold(10), seed=1, draws=50, method="laml")
    assert_allclose(folds.scores[scores.index], scores, atol=0.02)
    assert "concordance" in repr(folds)


def test_boosting_reaches_the_cox_fit(data):
    model = bs.Model("time | event(died) ~ age + arm", data, "cox")
    boosted, exact = bs.boost(model, mstop={"mu": 300}), model.fit("laml", draws=10)
    assert_allclose(coefficients(boosted)["estimate"], coefficients(exact)["mean"], rtol=0.02)
    assert_allclose(boosted.predict()["median"], exact.predict()["median"], rtol=0.1)


def test_a_weight_acts_as_copies_in_a_cox_model(data):
    copies = data.assign(w=1 + data.index % 3)
    fits = (
        bs.Model("time | event(died) ~ age", own, "cox", weights=w).fit("laml", draws=10)
        for own, w in ((copies, "w"), (copies.loc[copies.index.repeat(copies["w"])], None))
    )
    assert_frame_equal(*map(coefficients, fits), atol=1e-7)


def test_the_report_checks_a_cox_fit(cox, data, tmp_path):
    cox.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for words in (
        "Survival by risk group",
        "Over time: ",
        "Hazard ratios",
        "gets that order right",
    ):
        assert words in page
    assert len(cox.plot_survival(data[:3]).axes[0].collections) == 3


def test_fits_that_are_censored_differently_are_not_compared(data):
    fits = {
        x: bs.Model(f"{x} ~ age", data, "weibull").fit("laml", draws=50)
        for x in ("time", LEFTS["right"])
    }
    with pytest.raises(bs.InputError, match="censored differently"):
        bs.compare(fits)


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_a_group_without_events_is_named(data, family):
    spared = data.assign(died=data["died"] * (data["arm"] == "a"))
    with pytest.warns(bs.FitWarning, match="arm in mu can single out .* all censored"):
        bs.Model("time | event(died) ~ arm", spared, family).fit("laplace", draws=10)


@pytest.mark.parametrize(
    ("left", "family", "changes", "message"),
    [
        (
            "time | event(died)",
            "cox",
            {"died": lambda d: d.died + 1},
            r"as R allows.*event\(died == 2\)",
        ),
        ("time | event(died)", "cox", {"died": lambda d: d.index % 3}, "0, 1 and 2.*other states"),
        ("time | event(arm)", "cox", {}, r"event\(arm == 'b'\)"),
        ("time | event(died)", "cox", {"died": 0}, "no events.*1 for an event"),
        (
            "time | event(died)",
            "normal",
            {"time": lambda d: d.time - 1},
            "negative.*start of follow-up",
        ),
        ("time | event(died)", "weibull", {"time": lambda d: d.year - 1}, "event at 0.*small time"),
        ("low | cens(how)", "normal", {}, r"upper ends too: low \| cens\(how, upper\)"),
        ("low | cens(how, high)", "normal", {"high": -5.0}, "upper end lies below"),
        ("low | cens(arm)", "normal", {}, "has a and b"),
        (
            "low | cens(how)",
            "gamma",
            {"how": lambda d: -(d.index % 2), "low": lambda d: d.low * (1 - d.index % 2)},
            "holds its limit",
        ),
        ("site | cens(died)", "multinomial", {}, "cannot be censored"),
        ("time | event(died) + cens(how)", "cox", {}, "Keep one"),
        ("Surv(time, died)", "cox", {}, r"write time \| event"),
    ],
)
def test_a_wrong_response_is_refused_with_a_remedy(data, left, family, changes, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Model(f"{left} ~ age", data.assign(**changes), family)


@pytest.mark.parametrize(
    "event", ["event(died == 1)", "event(dead)", "cens(1 - died)", "cens(side)"]
)
def test_censoring_may_be_spelt_in_any_of_its_ways(data, event):
    data = data.assign(dead=data["died"] == 1, side=np.where(data["died"], "none", "Right"))
    kinds = design_of(bs.Model(f"time | {event} ~ 1", data, "weibull")).response.kinds
    assert_allclose(kinds, 1 - data["died"])


def test_a_row_whose_event_is_unknown_is_dropped(data):
    with pytest.warns(bs.InputWarning, match=r"1 of 400 rows .* event\(died\)"):
        bs.Model("time | event(died) ~ age", data.assign(died=data["died"].drop(3)), "cox")
