"""The RS and CG algorithms."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.engines import registry as engines
from bayes_sofr.engines.gaussian import backfit
from bayes_sofr.fitting import refitted_loo
from tests.family_cases import simulate
from tests.marks import linear_tecator, repeated_visits


def distance(fit, other):
    """The largest difference between two fits' effects, in the second's standard errors."""
    pairs = (
        (fit.effect(label, parameter), other.effect(label, parameter))
        for parameter, labels in fit.model.terms.items()
        for label in labels
    )
    return max(np.max(np.abs(a["mean"] - b["mean"]) / b["sd"]) for a, b in pairs)


def check_agreement(model):
    rs, cg = (model.fit("backfit", algorithm=algorithm, draws=2) for algorithm in ("rs", "cg"))
    assert rs.diagnostics["converged"]
    assert cg.diagnostics["converged"]
    assert distance(rs, cg) < 0.02
    assert distance(rs, model.fit("laml", draws=2)) < 0.5


@pytest.mark.filterwarnings("ignore:48 of 382 rows have missing values")
@pytest.mark.parametrize("name", ["smooth_curves", "tecator", "gasoline", "dti", "order_book"])
@linear_tecator
@repeated_visits
def test_rs_cg_and_laml_agree_on_the_reference_models(name, reference):
    formulas = reference(f"reference/mgcv_{name}.json")["formulas"]
    check_agreement(bs.Model(formulas, reference(f"data/{name}.csv")))


@pytest.mark.parametrize("name", bs.families.names())
def test_rs_cg_and_laml_agree_for_every_family(name):
    data, formulas, _ = simulate(name)
    check_agreement(bs.Model(formulas, data, name))


def test_rs_cg_and_laml_agree_with_groups_and_several_penalties():
    rng = np.random.default_rng(0)
    u, v, g = rng.random(500), rng.random(500), rng.integers(20, size=500)
    mu = np.sin(5 * u) * np.cos(4 * v) + rng.normal(0, 0.5, 20)[g]
    data = pd.DataFrame({"u": u, "v": v, "g": g, "y": rng.normal(mu, 0.3 * np.exp(np.sin(4 * u)))})
    check_agreement(bs.Model(["y ~ te(u, v) + re(g)", "sigma ~ s(u, shrink=True)"], data))


@pytest.mark.parametrize("algorithm", ["rs", "cg"])
def test_a_balanced_group_variance_is_the_analysis_of_variance_estimate(algorithm):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(0, 2, (15, 1)), 1, (15, 6))
    data = pd.DataFrame({"y": y.ravel(), "g": np.repeat(np.arange(15), 6)})
    fit = bs.Model(["y ~ re(g)", "sigma ~ 0"], data).fit("backfit", algorithm=algorithm)
    expected = y.mean(axis=1).var(ddof=1) - 1 / 6  # sigma is fixed at 1
    assert np.exp(2 * result_of(fit).estimate.log_sd.item()) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("algorithm", ["rs", "cg"])
def test_a_loo_refit_keeps_the_options_of_the_fit(algorithm, monkeypatch, tmp_path):
    y = np.append(np.random.default_rng(0).normal(size=20), 30)
    model = bs.Model("y ~ 1", {"y": y})
    model.fit("backfit", algorithm=algorithm, tune=77).save(tmp_path / "fit.nc")
    seen = []
    monkeypatch.setattr(refitted_loo, "run", lambda *x: seen.append(x[2]) or engines.run(*x))
    with warnings.catch_warnings(action="ignore", category=bs.FitWarning):  # of the outlier
        bs.load(tmp_path / "fit.nc").loo(refit=True)
    assert {(x.algorithm, x.tune) for x in seen} == {(algorithm, 77)}


def test_rs_reaches_the_shape_that_laml_finds_on_a_growth_chart():
    """The mean spans a factor of six, so the residuals of a constant are far from normal."""
    rng, age = np.random.default_rng(0), np.linspace(12, 42, 400)
    y = (11 * age - 70) * np.exp((0.1 - 0.0013 * age) * rng.standard_t(10, 400))
    model = bs.Model(["y ~ s(age)", "sigma ~ s(age)"], {"y": y, "age": age}, "box_cox_t")
    joint, cyclic = model.fit("laml"), model.fit("backfit")
    assert cyclic.global_deviance() == pytest.approx(joint.global_deviance(), abs=1)
    assert cyclic.predict(level=0.5)["nu"][0] == pytest.approx(joint.predict()["nu"][0], abs=0.1)


def test_a_fixed_standard_deviation_stays_fixed_and_other_priors_are_noted(example):
    priors = {"mu": {"signal(x)": 0.25}, "sigma": {"signal(x)": "HalfNormal(1)"}}
    with pytest.warns(bs.FitWarning, match='"backfit" uses flat priors.*signal.x. in sigma'):
        fit = bs.Model(example.formulas, example.data, priors=priors).fit("backfit")
    assert np.exp(result_of(fit).estimate.log_sd[0]) == pytest.approx(0.25)


def test_the_units_of_the_response_change_nothing_else(example, example_model):
    scaled = bs.Model(example.formulas, example.data.assign(y=example.data.y * 1e6))
    expected = example_model.fit("backfit").effect("signal(x)")["mean"].to_numpy() * 1e6
    assert scaled.fit("backfit").effect("signal(x)")["mean"].to_numpy() == pytest.approx(
        expected, rel=1e-3
    )


def test_running_out_of_cycles_is_reported(example_model, monkeypatch):
    monkeypatch.setattr(backfit, "_MAX_CYCLES", 1)
    with pytest.warns(bs.FitWarning, match="did not converge"):
        assert not example_model.fit("backfit").diagnostics["converged"]
