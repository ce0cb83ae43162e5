"""Designs that the data cannot determine give a plain warning or refusal."""

import warnings

import numpy as np
import pytest

import bayes_sofr as bs
from bayes_sofr.terms.grids import trapezoid_weights
from tests.marks import linear_tecator


@pytest.fixture(scope="module")
def meat():
    return bs.datasets.load("tecator")


def spectra(meat, values):
    return {"fat": meat["fat"].to_numpy(), "x": bs.Curves(values, np.linspace(850, 1050, 100))}


def assert_finite(fit):
    assert np.isfinite(fit.effect("signal(x)").to_numpy()).all()
    assert np.isfinite(fit.predict().to_numpy()).all()


@pytest.mark.parametrize(
    "term",
    [
        "signal(absorbance)",
        "signal(absorbance, order=2)",
        "signal(absorbance, k=60)",
        "signal(deriv(absorbance, 1))",
        "signal(deriv(absorbance, 2))",
        "signal(deriv(absorbance, 2), k=40)",
    ],
)
@linear_tecator
def test_ordinary_spectra_set_off_no_warning_about_identifiability(meat, term):
    model = bs.Model(f"fat ~ {term}", meat)
    assert model.identifiability()["identified"].all()
    assert all("Try: fat ~" in text for text in model.fit("laml").diagnostics["warnings"])


@pytest.mark.parametrize(
    ("method", "normalisation"),
    [("laml", "area"), ("laml", "sum"), ("laplace", "rounded"), ("nuts", "area")],
)
@linear_tecator
def test_spectra_of_one_area_hide_a_constant(meat, method, normalisation):
    values = meat.filter(like="absorbance").to_numpy()
    weights = np.ones(100) if normalisation == "sum" else trapezoid_weights(np.arange(100.0))
    values = 100 * values / (values @ weights)[:, None]
    values = values.round(6) if normalisation == "rounded" else values
    model = bs.Model("fat ~ signal(x)", spectra(meat, values))
    assert not model.identifiability()["identified"].item()
    with pytest.warns(bs.FitWarning, match="not identifiable"):
        fit = model.fit(method, seed=1)
    assert_finite(fit)
    assert "not identifiable" in str(fit.summary())


@pytest.mark.parametrize("method", ["laml", "laplace"])
def test_curves_of_rank_two_are_named(method):
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 50)
    scores = rng.normal(size=(100, 2))
    data = {
        "y": scores @ [1, 2] + rng.normal(size=100),
        "x": bs.Curves(scores @ [grid, grid**3], grid),
    }
    with pytest.warns(bs.FitWarning, match="rank 2"):
        assert_finite(bs.Model("y ~ signal(x)", data).fit(method))


@pytest.mark.parametrize("method", ["laml", "laplace"])
def test_more_basis_functions_than_grid_points_are_named(method):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(100, 6))
    data = {"y": values[:, 2] + rng.normal(size=100), "x": bs.Curves(values, np.arange(6))}
    with pytest.warns(bs.FitWarning, match="k=20 is more than the 6 grid points"):
        assert_finite(bs.Model("y ~ signal(x, k=20)", data).fit(method))


@pytest.mark.parametrize("method", ["laml", "laplace"])
def test_more_coefficients_than_rows_are_named(example, method):
    with pytest.warns(bs.FitWarning, match="more coefficients"):
        assert_finite(bs.Model("y ~ signal(x, k=40)", example.data[:30]).fit(method))


def test_more_unpenalised_coefficients_than_rows_are_refused(example):
    with pytest.raises(bs.InputError, match="unpenalised coefficients and only 12 rows"):
        bs.Model("y ~ lags(z, 18)", example.data[:30]).fit("laml")


@pytest.mark.parametrize(
    ("terms", "message"),
    [("z + I(2*z)", r"I\(2\*z\) in mu is collinear with z"), ("I(0*z + 3)", "is constant")],
)
def test_constant_and_collinear_linear_terms_are_refused_by_name(example, terms, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Model(f"y ~ {terms}", example.data).fit("laml")


def test_a_curve_entered_twice_is_shrunk_with_a_warning(example):
    twin = example.data.filter(like="x_").rename(columns=lambda name: "twin" + name[1:])
    with pytest.warns(bs.FitWarning, match="signal.twin. in mu.*not identifiable"):
        assert_finite(bs.Model("y ~ signal(x) + signal(twin)", example.data.join(twin)).fit("laml"))


def test_the_summary_says_where_the_curves_are_silent():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 101)
    values = rng.normal(size=(400, 101)) * (grid <= 0.6)
    y = values @ (trapezoid_weights(grid) * 30 * np.sin(12 * grid)) + rng.normal(0, 0.1, 400)
    fit = bs.Model("y ~ signal(x)", {"y": y, "x": bs.Curves(values, grid)}).fit("laml")
    (note,) = (note for note in fit.summary().notes if "prior" in note)
    assert "hardly vary from 0.61 to 1," in note


def test_the_prior_is_named_when_it_has_flattened_beta_and_not_on_a_sound_fit(example):
    def notes(method, t=None):
        model = bs.Model("y ~ signal(x)", example.data, priors=t and {"mu": {"signal(x)": t}})
        with warnings.catch_warnings(action="ignore", category=bs.FitWarning):  # of the misfit
            return [note for note in model.fit(method).summary().notes if "prior" in note]

    assert notes("laml") == notes("laplace") == []
    for method in ("laml", "laplace"):
        assert "smoothed away its shape" in notes(method, 1e-4)[0]


def test_few_differentiated_spectra_get_a_note_and_no_warning(reference):
    fit = bs.Model("octane ~ signal(deriv(nir, 2))", reference("data/gasoline.csv")).fit("laplace")
    assert fit.diagnostics["warnings"] == []
    assert any("not identifiable" in note for note in fit.summary().notes)


def test_groups_of_one_row_are_named():
    data = {"y": np.random.default_rng(0).normal(size=30), "g": np.arange(30)}
    with pytest.warns(bs.FitWarning, match="one row in each group"):
        bs.Model("y ~ re(g)", data).fit("laml")
