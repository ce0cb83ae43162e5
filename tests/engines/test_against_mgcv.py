"""LAML fits against mgcv's, on the same bases and penalties."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from tests.marks import linear_tecator, repeated_visits

REFERENCE = Path(__file__).parents[1] / "reference"
TERM_CASES = json.loads((REFERENCE / "mgcv_terms.json").read_text())
# For these the LAML is flat, with some smoothing parameter at infinity.
FLAT = ("dti", "order_book")


def reference_model(reference, name, family="normal"):
    theirs = reference(f"reference/mgcv_{name}.json")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rows have missing values", bs.InputWarning)
        return bs.Model(theirs["formulas"], reference(f"data/{name}.csv"), family), theirs


@pytest.mark.parametrize("name", ["smooth_curves", "tecator", "gasoline", *FLAT])
@linear_tecator
@repeated_visits
def test_laml_agrees_with_mgcv_on_the_reference_models(reference, name):
    model, theirs = reference_model(reference, name)
    fit = model.fit("laml")
    distance, edf_tolerance = (0.4, 0.3) if name in FLAT else (0.02, 0.05)
    assert len(fit.residuals()) == theirs["rows"]
    assert fit.edf == pytest.approx(theirs["edf"], abs=edf_tolerance)
    for effect in theirs["effects"]:
        ours = fit.effect(f"signal({effect['curve']})", effect["parameter"])
        assert_allclose(ours.index, effect["grid"])
        assert np.max(np.abs(ours["mean"] - effect["estimate"]) / effect["se"]) < distance
        if name not in FLAT:
            assert_allclose(ours["sd"], effect["se"], rtol=0.01)
    if name not in FLAT:
        assert fit.global_deviance() == pytest.approx(theirs["global_deviance"], abs=0.01)
        assert fit.aic() == pytest.approx(theirs["corrected_aic"], abs=1)
        assert_allclose(fit.predict()["sigma"], theirs["sigma"], rtol=1e-3)


@pytest.mark.parametrize("case", TERM_CASES)
def test_each_term_agrees_with_mgcv(case):
    theirs = TERM_CASES[case]
    fit = bs.Model(theirs["formulas"], pd.read_csv(REFERENCE / "mgcv_terms.csv")).fit("laml")
    ours = fit.predict()
    assert np.max(np.abs(ours["mu"] - theirs["mu"]) / theirs["mu_se"]) < 0.1
    assert (
        np.max(np.abs(np.log(ours["sigma"]) - theirs["log_sigma"]) / theirs["log_sigma_se"]) < 0.1
    )
    assert fit.edf == pytest.approx(theirs["edf"], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family"),
    [
        *((name, "normal") for name in ("smooth_curves", "tecator", "gasoline", *FLAT)),
        ("order_book", "t"),
    ],
)
@linear_tecator
@repeated_visits
def test_default_nuts_converges_on_the_reference_models(reference, name, family):
    diagnostics = reference_model(reference, name, family)[0].fit(seed=1).diagnostics
    assert diagnostics["divergences"] == 0
    assert diagnostics["max_r_hat"] <= 1.01
    assert diagnostics["min_ess_bulk"] >= 400


def test_laplace_is_close_to_nuts_on_smooth_curves(reference):
    model, _ = reference_model(reference, "smooth_curves")
    exact, approximate = model.fit(seed=1), model.fit("laplace", seed=1)
    for parameter in ("mu", "sigma"):
        target, ours = (fit.effect("signal(x)", parameter) for fit in (exact, approximate))
        assert np.max(np.abs(ours["mean"] - target["mean"]) / target["sd"]) < 0.3
        assert_allclose(ours.upper - ours.lower, target.upper - target.lower, rtol=0.15)


def test_laplace_has_the_sigma_and_predictive_width_of_nuts_on_gasoline(reference):
    model, _ = reference_model(reference, "gasoline")
    target, ours = (model.fit(method, seed=1).predict_draws() for method in ("nuts", "laplace"))
    assert_allclose(ours["sigma"].mean(), target["sigma"].mean(), rtol=0.04)
    # From all draws. The intervals of predict() take a quarter, and differ by 1.5% by chance alone.
    widths = (np.sqrt(x["mu"].var("draw") + (x["sigma"] ** 2).mean("draw")) for x in (ours, target))
    assert_allclose(*widths, rtol=0.04)


@pytest.mark.slow
def test_tract_profiles_with_gaps_and_repeated_visits_fit_by_nuts(reference):
    formulas = ["pasat ~ signal(cca) + fpc(rcst) + re(id)", "sigma ~ signal(cca)"]
    with pytest.warns(bs.InputWarning, match="missing values"):
        model = bs.Model(formulas, reference("data/dti.csv"))
    fit = model.fit(seed=1)
    assert len(fit.residuals()) == 334
    assert fit.diagnostics["converged"]
