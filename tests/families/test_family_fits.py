"""Fitting and predicting with each family."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from tests.family_cases import TYPICAL, simulate

REFERENCE = Path(__file__).parents[1] / "reference"
NAMES = bs.families.names()


def check_recovery(fit, truth):
    for parameter, beta in truth.items():
        effect = fit.effect("signal(x)", parameter)
        error = effect["mean"].to_numpy() - beta
        # Close to the truth, and about as close as the standard errors claim.
        assert np.linalg.norm(error) < 0.5 * np.linalg.norm(beta)
        assert np.sqrt(np.mean((error / effect["sd"]) ** 2)) < 2
    if fit.model.family.has_cdf:
        residuals = fit.residuals(seed=1)
        assert stats.kstest(residuals, "norm").pvalue > 0.001
        assert residuals.std() == pytest.approx(1, abs=4 / np.sqrt(2 * len(residuals)))


@pytest.mark.slow
# These chains are too short for the limits at which users are warned, so the test has its own.
@pytest.mark.filterwarnings("ignore:R-hat is", "ignore:.*effective sample size")
@pytest.mark.parametrize("method", ["laml", "laplace", "backfit", "nuts"])
@pytest.mark.parametrize("name", NAMES)
def test_every_engine_recovers_signal_effects(name, method):
    data, formulas, truth = simulate(name, n=800)
    fit = bs.Model(formulas, data, name).fit(method, seed=1, chains=2, draws=400, tune=250)
    check_recovery(fit, truth)
    assert fit.diagnostics.get("max_r_hat", 1) < 1.05
    assert fit.diagnostics.get("min_ess_bulk", np.inf) > 100


@pytest.mark.parametrize("name", NAMES)
def test_a_fit_recovers_its_effects_predicts_and_reopens(name, tmp_path):
    data, formulas, truth = simulate(name, n=800)
    fit = bs.Model(formulas, data, name).fit("laml", draws=500)
    check_recovery(fit, truth)
    family, new = fit.model.family, data.drop(columns="y").head(6)
    predicted, draws = fit.predict(new, level=0.8), fit.predict_draws(new, seed=1)["y"].to_numpy()
    noise = 5 / np.sqrt(len(draws))
    for code, level in enumerate(family.levels):
        shares = np.mean(draws == code, axis=0)
        assert predicted[f"p_{level}"].to_numpy() == pytest.approx(shares, abs=noise / 2)
    if family.kind != "categorical":
        assert np.all(np.abs(predicted["mean"] - draws.mean(axis=0)) < noise * draws.std(axis=0))
    if family.has_cdf:
        for column, probability in (("lower", 0.1), ("median", 0.5), ("upper", 0.9)):
            bound = predicted[column].to_numpy()
            assert np.all(np.mean(draws < bound, axis=0) < probability + noise / 2)
            assert np.all(np.mean(draws <= bound, axis=0) > probability - noise / 2)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bs.load(tmp_path / "fit.nc").predict(new, level=0.8), predicted)


@pytest.mark.parametrize("name", NAMES)
def test_the_pymc_model_has_the_same_likelihood(name):
    import pymc as pm
    import pytensor

    data, formulas, _ = simulate(name, n=40)
    data["copies"], data["z"] = 1 + np.arange(40) % 3, np.linspace(0, 1, 40)
    left = formulas[0].split("~")[0]
    model = bs.Model(f"{left} ~ z", data, name, weights="copies")
    design, pymc_model = design_of(model), model.to_pymc()
    point = {key: value + 0.1 for key, value in pymc_model.initial_point().items()}
    coefficients = np.concatenate([np.ravel(point[block.name]) for block in design.layout.blocks])
    parameters = design.likelihood.parameters(design.predictors(coefficients))
    expected = data.copies @ model.family.log_density(data.y, **parameters)
    total = pymc_model.logp([pymc_model["y"], *pymc_model.potentials])
    # Plain Python evaluates a graph once much sooner than a compiler does.
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        assert total.eval(point, on_unused_input="ignore") == pytest.approx(expected, rel=1e-7)
        fixed = pm.do(pymc_model, point)
        assert np.isfinite(model.family.log_density(pm.draw(fixed["y"]), **parameters)).all()


@pytest.mark.parametrize(
    "case", json.loads((REFERENCE / "mgcv_families.json").read_text()), ids=lambda c: c["family"]
)
def test_laml_agrees_with_mgcv(case):
    lefts = [case["response"], *(effect["parameter"] for effect in case["effects"][1:])]
    formulas = [f"{left} ~ z + signal(x, k=10)" for left in lefts]
    data = pd.read_csv(REFERENCE / "mgcv_families.csv")
    fit = bs.Model(formulas, data, case["family"]).fit("laml")
    edf = fit.summary().tables["Smooth terms"]["edf"]
    for expected in case["effects"]:
        effect = fit.effect("signal(x)", expected["parameter"])
        assert np.max(np.abs(effect["mean"] - expected["estimate"]) / expected["se"]) < 0.02
        assert effect["sd"].to_numpy() == pytest.approx(expected["se"], rel=0.01)
        assert edf[expected["parameter"], "signal(x)"] == pytest.approx(expected["edf"], abs=0.05)


@pytest.mark.parametrize("name", ["gamma", "zero_inflated_poisson", "binomial", "ordered"])
def test_a_weight_of_two_is_two_copies(name):
    data, formulas, _ = simulate(name, n=200)
    data["copies"] = 1 + np.arange(200) % 2
    weighted = bs.Model(formulas, data, name, weights="copies").fit("laml")
    copied = bs.Model(formulas, data.loc[data.index.repeat(data.copies)], name).fit("laml")
    pd.testing.assert_frame_equal(
        weighted.effect("signal(x)"), copied.effect("signal(x)"), atol=1e-3
    )


@pytest.mark.parametrize(
    ("link", "forward"),
    [("probit", special.ndtri), ("cloglog", lambda p: np.log(-np.log1p(-p))), ("log", np.log)],
)
def test_a_link_gives_the_difference_of_two_shares_on_its_own_scale(link, forward):
    data = pd.DataFrame({"won": [3, 14], "of": [20, 20], "g": ["a", "b"], "copies": 2})
    model = bs.Model("won | trials(of) ~ g", data, "BI", links={"mu": link}, weights="copies")
    assert model.fit("laml").effect("g")["mean"].item() == pytest.approx(
        forward(0.7) - forward(0.15)
    )


@pytest.mark.filterwarnings("ignore:.*heavy-tails")  # the true sigma varies
def test_an_identity_link_keeps_a_scale_positive():
    data, _, _ = simulate("gamma", n=200)
    fits = [
        bs.Model("y ~ signal(x, k=6)", data, "gamma", links={"sigma": link}).fit("laml")
        for link in ("log", "identity")
    ]
    assert fits[1].predict().sigma.iloc[0] == pytest.approx(
        fits[0].predict().sigma.iloc[0], rel=1e-3
    )


def test_classes_without_covariates_get_their_observed_shares():
    order = ["low", "middle", "high"]
    data = pd.DataFrame({"y": pd.Categorical(np.repeat(order, [200, 500, 300]), order)})
    ordered = bs.Model("y ~ 1", data, "ordered").fit("laml")
    cutpoints = ordered.summary().tables["Constant parameters"]["estimate"]
    assert cutpoints.to_dict() == pytest.approx({"cut_1": np.log(2 / 8), "cut_2": np.log(7 / 3)})
    for fit in (ordered, bs.Model("y ~ 1", data, "multinomial").fit("backfit")):
        shares = fit.predict(data.head(1))[[f"p_{level}" for level in order]]
        assert shares.iloc[0].to_numpy() == pytest.approx([0.2, 0.5, 0.3], abs=0.002)


def test_two_words_or_booleans_fit_as_zero_and_one_do():
    data, formulas, _ = simulate("bernoulli", n=150)
    expected = bs.Model(formulas, data, "bernoulli").fit("laml").predict()["p_1"]
    for y, column in ((np.where(data.y, "yes", "no"), "p_yes"), (data.y == 1, "p_True")):
        fit = bs.Model(formulas, data.assign(y=y), "bernoulli").fit("laml")
        assert fit.predict()[column].to_numpy() == pytest.approx(expected)
    two_classes = bs.Model(formulas, data, "multinomial").fit("laml")
    assert two_classes.predict()["p_1"].to_numpy() == pytest.approx(expected, abs=1e-4)


def test_a_class_without_a_formula_follows_the_first():
    data = pd.DataFrame({"y": list("abcd") * 5, "z": np.arange(20.0)})
    assert bs.Model(["y ~ z", "mu_c ~ 1"], data, "multinomial").terms == {
        "mu_b": ["Intercept", "z"],
        "mu_c": ["Intercept"],
        "mu_d": ["Intercept", "z"],
    }


def test_ordered_text_warns_that_the_alphabet_sets_its_order():
    data = pd.DataFrame({"y": ["low", "middle", "high"] * 5})
    with pytest.warns(bs.InputWarning, match="alphabetical order: high, low and middle"):
        bs.Model("y ~ 1", data, "ordered")


@pytest.mark.parametrize(
    ("name", "y", "message"),
    [
        ("gamma", [1.5, 0, 2], "above 0, but y is 0 in row b.*normal"),
        ("gamma", [1, 0, 2], "row b.*poisson"),
        ("poisson", [1, 2.5, 3], "whole number.*2.5 in row b.*gamma"),
        ("beta", [0.2, 0, 1], "rows b and c.*zero_one_inflated_beta"),
        ("bernoulli", [0, 2, 1], "0 or 1, but y is 2 in row b.*poisson"),
        ("bernoulli", ["u", "v", "w"], "two classes.*multinomial"),
        ("BEINF", [0, 1, 0], "bernoulli"),
        ("multinomial", ["u", "u", "u"], "2 to 50 classes"),
    ],
)
def test_a_response_outside_the_support_is_refused(name, y, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Model("y ~ 1", pd.DataFrame({"y": y}, index=list("abc")), name)


@pytest.mark.parametrize(
    ("trials", "message"), [([3, 1, 3], "exceeds.*row 1.*poisson"), ([3, 3, 2.5], "whole.*row 2")]
)
def test_impossible_trials_are_refused(trials, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Model("y | trials(n) ~ 1", pd.DataFrame({"y": [1, 2, 0], "n": trials}), "binomial")


def test_new_responses_are_checked_too():
    fit = bs.Model("y ~ 1", pd.DataFrame({"y": [1, 2, 0, 4]}), "poisson").fit("laml")
    with pytest.raises(bs.InputError, match="row 1"):
        fit.log_density(pd.DataFrame({"y": [1, -2]}))


def test_the_skew_normal_finds_a_skewness_that_covariates_hide():
    rng = np.random.default_rng(0)
    z = rng.exponential(3, 600)
    data = pd.DataFrame({"z": z, "y": z + stats.skewnorm.rvs(-4, size=600, random_state=rng)})
    assert stats.skew(data.y) > 1
    nu = bs.Model("y ~ z", data, "skew_normal").fit("laml").effect("Intercept", "nu").iloc[0]
    assert abs(nu["mean"] + 4) < 3 * nu["sd"] < 3


@pytest.mark.parametrize("method", ["laml", "backfit"])
def test_laplace_errors_fit_despite_the_cusp_and_sharper_ones_warn(method):
    data, formulas, truth = simulate("power_exponential", nu=1.0)
    check_recovery(bs.Model(formulas, data, "PE").fit(method), truth)
    data, formulas, _ = simulate("power_exponential", nu=0.7)
    with pytest.warns(bs.FitWarning, match="local maximum at every observation"):
        bs.Model(formulas, data, "PE").fit(method)


@pytest.mark.parametrize("method", ["laml", "backfit"])
def test_a_shape_that_runs_to_infinity_is_named(method):
    data = pd.DataFrame({"y": [3, 4, 5] * 20})  # less dispersed than any negative binomial
    with pytest.warns(bs.FitWarning, match="do not determine sigma"):
        fit = bs.Model("y ~ 1", data, "negative_binomial").fit(method)
    assert fit.predict().mu.iloc[0] == pytest.approx(4)


@pytest.mark.parametrize("method", ["laml", "backfit"])
@pytest.mark.parametrize("name", ["normal", "gamma", "weibull", "beta"])
def test_a_collapsing_sigma_is_named(name, method):
    y = bs.families.get(name).sample(40, seed=0, **TYPICAL[name])
    y[:10] = y[0]
    data = pd.DataFrame({"y": y, "g": np.where(np.arange(40) < 10, "tied", "free")})
    with pytest.raises(bs.FitError, match="sigma collapses to zero in 10 of 40 rows"):
        bs.Model(["y ~ g", "sigma ~ g"], data, name).fit(method)
