"""Bases, integrals, derivatives and penalties against mathematics."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.engines.priors.joint_prior import joint_prior
from bayes_sofr.terms.bases import BASES, PSpline
from bayes_sofr.terms.grids import trapezoid_weights
from bayes_sofr.terms.steps.derivative import differentiate

GRIDS = {
    "even": np.linspace(0, 1, 201),
    "uneven": np.linspace(0, 1, 301) ** 2,
    "descending": np.linspace(1, 0, 201),
}


def spline_matrix(points, k):
    knots = np.arange(-3, k + 1) / (k - 3)
    return BSpline.design_matrix(points, knots, 3, extrapolate=True).toarray()


@pytest.mark.parametrize("k", [4, 7, 20])
def test_p_splines_are_scipys_b_splines(k):
    points = np.linspace(0, 1, 57)
    assert_allclose(PSpline(k, 2).values(points), spline_matrix(points, k), atol=1e-13)


@pytest.mark.parametrize("name", ["pspline", "natural", "thinplate"])
def test_splines_continue_along_their_tangents(name):
    basis = BASES[name].learn(np.linspace(0, 1, 40), 8, 2)
    for end, outward in ((0.0, -1), (1.0, 1)):
        inner, at_end, far = basis.values(end + outward * np.array([-1e-5, 0, 0.5]))
        assert_allclose(far, at_end + 0.5 * (at_end - inner) / 1e-5, atol=2e-3 * np.abs(far).max())


def test_cyclic_splines_join_up():
    basis = BASES["cyclic"].learn(np.linspace(0, 1, 40), 8, 2)
    assert_allclose(*basis.values(np.array([1e-9, 1 - 1e-9])), atol=1e-7)
    assert_allclose(*basis.values(np.array([0.3, 1.3])), atol=1e-12)


@pytest.mark.parametrize("name", ["pspline", "natural", "thinplate"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_penalty_leaves_polynomials_below_its_order_free(name, order):
    points = np.linspace(0, 1, 60)
    basis = BASES[name].learn(points, 9, order)
    for degree in range(order + 1):
        coefficients = np.linalg.lstsq(basis.values(points), points**degree)[0]
        roughness = np.linalg.norm(basis.penalty_root() @ coefficients)
        assert (roughness < 1e-8) == (degree < order)


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_a_signal_term_recovers_beta_from_closed_form_integrals(grid):
    """With beta(s) = 1 + 2s, the integral of s^j beta(s) is 1/(j + 1) + 2/(j + 2)."""
    rng = np.random.default_rng(0)
    scores, powers = rng.normal(size=(200, 4)), np.arange(4)
    y = scores @ (1 / (powers + 1) + 2 / (powers + 2)) + rng.normal(0, 1e-6, 200)
    data = {"y": y, "x": bs.Curves(scores @ grid ** powers[:, None], grid)}
    effect = bs.Model("y ~ signal(x, order=2)", data).fit("laml").effect("signal(x)")
    assert_allclose(effect["mean"], 1 + 2 * effect.index, atol=2e-3)


@pytest.mark.parametrize("grid", [np.linspace(0, 1, 120), np.linspace(0.2, 1, 160) ** 2])
@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_of_a_sine_are_right(grid, order):
    found = differentiate(np.sin(5 * grid)[None], grid, order, 11, order + 3)[0]
    assert_allclose(found, 5**order * np.sin(5 * grid + order * np.pi / 2), atol=2e-3 * 5**order)


def test_deriv_in_a_formula_is_the_derivative_curve():
    rng = np.random.default_rng(0)
    grid, waves = np.linspace(0.3, 1.3, 150) ** 2, np.arange(1, 7)[:, None]
    scores = rng.normal(size=(150, 6))
    second = scores @ (-(waves**2) * np.sin(waves * grid))
    data = {
        "y": second @ (trapezoid_weights(grid) * np.cos(2 * grid)) + rng.normal(size=150),
        "x": bs.Curves(scores @ np.sin(waves * grid), grid),
        "second": bs.Curves(second, grid),
    }
    ours = bs.Model("y ~ signal(deriv(x, 2))", data).fit("laml").effect("signal(deriv(x, 2))")
    exact = bs.Model("y ~ signal(second)", data).fit("laml").effect("signal(second)")
    assert np.max(np.abs(ours["mean"] - exact["mean"]) / exact["sd"]) < 0.05


def test_the_penalty_is_scaled_by_the_mean_diagonal_of_the_prior_covariance(example):
    block = design_of(bs.Model("y ~ signal(x)", example.data)).layout.find("signal(x)")
    grid, curves = np.linspace(0, 1, 120), example.data.filter(like="x_").to_numpy()
    columns = (curves - curves.mean(axis=0)) * trapezoid_weights(grid) @ spline_matrix(grid, 20)
    penalty = np.diff(np.eye(20), axis=0).T @ np.diff(np.eye(20), axis=0)
    scale = np.mean(np.diag(columns @ np.linalg.pinv(penalty) @ columns.T))
    assert_allclose(block.term.penalties.matrices()[0], scale * penalty, atol=1e-6 * scale)


def test_a_surface_has_the_kronecker_sum_penalty(mixed_data):
    block = design_of(bs.Model("y ~ signal(x, over=a)", mixed_data)).layout.blocks[1]
    first, second = np.diff(np.eye(10), axis=0), np.diff(np.eye(5), 2, axis=0)
    expected = np.kron(first.T @ first, np.eye(5)), np.kron(np.eye(10), second.T @ second)
    for ours, penalty in zip(block.term.penalties.matrices(), expected, strict=True):
        assert_allclose(ours / ours[0, 0], penalty, atol=1e-9)


@pytest.mark.parametrize(
    "terms",
    [
        "signal(x, over=a)",
        "signal(x) + signal(x, over=a, shrink=True)",
        "te(z, a)",
        "a + s(z) + te(z, a, k=(6, 4))",
        "signal(x, by=g, shrink=True)",
        "z + s(z, by=g)",
        'fpc(x, over=a, penalty="eigenvalue")',
    ],
)
def test_the_normalising_term_is_half_the_dense_log_pseudo_determinant(mixed_data, terms):
    layout = design_of(bs.Model(f"y ~ {terms}", mixed_data)).layout
    prior = joint_prior(layout, flat=True)
    for log_sd in np.random.default_rng(0).normal(size=(3, len(prior.weights))):
        dense = offset = 0.0
        for block in layout.blocks:
            if block.is_penalised:
                penalties = block.term.penalties
                total = np.tensordot(np.exp(-2 * log_sd[block.sds]), penalties.matrices(), 1)
                eigenvalues = np.linalg.eigvalsh(total)
                dense += np.log(eigenvalues[eigenvalues > 1e-12 * eigenvalues[-1]]).sum()
                offset += penalties.log_determinant_offset()
        assert prior.log_sd_terms(log_sd) + offset / 2 == pytest.approx(dense / 2, abs=1e-6)


@pytest.mark.parametrize("label", ["s(a)", "te(z, a)"])
def test_a_smooth_sums_to_zero_over_the_rows(mixed_data, label):
    fit = bs.Model(f"y ~ {label}", mixed_data).fit("laml")
    at = mixed_data["a"] if label == "s(a)" else mixed_data[["z", "a"]]
    assert fit.effect(label, at=at)["mean"].sum() == pytest.approx(0, abs=1e-9)


def test_a_smooth_beside_its_linear_term_has_no_slope_of_its_own(mixed_data):
    both, alone = (bs.Model(f, mixed_data).fit("laml") for f in ("y ~ z + s(z)", "y ~ s(z)"))
    assert both.effect("s(z)", at=mixed_data["z"])["mean"].to_numpy() @ mixed_data[
        "z"
    ] == pytest.approx(0, abs=1e-9)
    assert_allclose(both.predict()["mu"], alone.predict()["mu"], atol=1e-3)


def test_a_surface_beside_its_main_effect_is_the_deviation_from_it(mixed_data):
    fit = bs.Model("y ~ signal(x) + signal(x, over=a)", mixed_data).fit("laplace")
    surface = fit.effect("signal(x, over=a)", at={"s": [0.1, 0.7], "a": mixed_data["a"]})["mean"]
    assert surface.abs().max() > 1e-3
    assert_allclose(surface.groupby("s").mean(), 0, atol=1e-10)


def test_levels_beside_a_common_function_deviate_from_the_reference(mixed_data):
    fit = bs.Model("y ~ signal(x) + signal(x, by=g)", mixed_data).fit("laml")
    assert list(fit.effect("signal(x, by=g)").index.unique("g")) == ["q", "r"]


def test_shrink_lets_a_useless_term_vanish(mixed_data):
    def edf(formula):
        return (
            bs.Model(formula, mixed_data).fit("laml").summary().tables["Smooth terms"].edf.iloc[-1]
        )

    assert edf("y ~ z + signal(x) + s(a)") > 0.99
    assert edf("y ~ z + signal(x) + s(a, shrink=True)") < edf("y ~ z + signal(x) + s(a)") - 0.3
