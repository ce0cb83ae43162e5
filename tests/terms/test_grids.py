"""Grids in pieces, round a circle, and on a logarithmic scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from bayes_sofr.terms.grids import removed_bands

WHOLE = np.arange(1400, 3001, 10.0)
KEPT = (WHOLE <= 1700) | (WHOLE >= 2700)
GRID, rng = WHOLE[KEPT], np.random.default_rng(0)
ALL = rng.normal(size=(300, 50)) @ np.exp(
    -0.5 * ((WHOLE - np.linspace(1400, 3000, 50)[:, None]) / 25) ** 2
)
X, LEFT = ALL[:, KEPT], GRID < 2000
BETA = np.where(LEFT, 0.01, -0.02)
Y = sum(np.trapezoid((X * BETA)[:, own], GRID[own]) for own in (LEFT, ~LEFT))
Y += 0.05 * rng.normal(size=300)


def test_only_a_long_step_between_even_ones_is_a_removed_band():
    assert removed_bands(GRID) == (2200,)
    assert len(removed_bands(np.delete(1e7 / WHOLE[::-1], np.r_[20:30, 90:120]))) == 2
    sound = [np.geomspace(1, 1e4, 30), np.delete(WHOLE, [9, 10]), np.r_[:20, 30, 60, 120, 240.0]]
    for grid in [*sound, *np.sort(rng.uniform(size=(200, 100)))]:
        assert removed_bands(grid) == ()


def test_each_piece_has_its_own_integral_and_its_own_beta():
    fit = bs.Model("y ~ signal(x)", {"y": Y, "x": bs.Curves(X, GRID)}).fit("laplace")
    assert_allclose(fit.effect("signal(x)")["mean"], BETA, atol=0.004)
    assert "nothing between 1700 and 2700" in fit.summary().facts["Curves"][0]
    assert np.isnan(fit.plot().axes[0].lines[0].get_ydata()).sum() == 1


@pytest.mark.parametrize("term", ["signal(deriv({}, 1))", "fpc({}, k=8)", "gp({}, k=8, length=4)"])
@pytest.mark.filterwarnings("ignore:.*(too few components|not linear|too coarse)")  # no matter here
def test_a_grid_in_pieces_is_the_whole_one_under_omit(term):
    cut = bs.Model(f"y ~ {term.format('x')}", {"y": Y, "x": bs.Curves(X, GRID)})
    whole = bs.Model(
        f"y ~ {term.format('omit(x, 1705, 2695)')}", {"y": Y, "x": bs.Curves(ALL, WHOLE)}
    )
    assert_allclose(*(model.fit("laml").predict()["mu"] for model in (cut, whole)), atol=1e-8)


def test_new_curves_are_not_interpolated_across_a_band():
    fit = bs.Model("y ~ signal(x, k=80)", {"y": Y, "x": bs.Curves(ALL, WHOLE)}).fit("laplace")
    with pytest.raises(bs.InputError, match="no points between 1700 and 2700"):
        fit.predict({"x": bs.Curves(X, GRID)})


@pytest.mark.parametrize(
    "options", ["basis='cyclic', period=12", "period=12", "k='auto', period=12"]
)
def test_december_and_january_are_neighbours(options):
    month = np.tile(np.arange(1, 13), 40)
    y = 3 * np.sin(np.pi * (month - 0.5) / 6) + 0.1 * rng.normal(size=480)
    fit = bs.Model(f"y ~ s(m, {options})", {"y": y, "m": month}).fit("laml")
    new = np.array([1, 12, 12.5, 13, -11])
    assert_allclose(fit.predict({"m": new})["mu"], 3 * np.sin(np.pi * (new - 0.5) / 6), atol=0.06)
    with pytest.warns(bs.FitWarning) as caught:
        bs.Model("y ~ s(m, basis='cyclic')", {"y": y, "m": month}).fit("laml")
    assert "give period=12" in str(caught[0].message)


def test_a_surface_is_periodic_in_the_direction_that_is_named():
    hour, z = rng.integers(24, size=400), rng.uniform(size=400)
    data = {"y": z * np.cos(np.pi * hour / 12) + 0.1 * rng.normal(size=400), "h": hour, "z": z}
    for options in ("period=(24, None)", "basis=('cyclic', 'pspline'), period=24"):
        found = (
            bs.Model(f"y ~ te(h, z, {options})", data)
            .fit("laml")
            .predict({"h": [0, 24], "z": [0.8] * 2})
        )
        assert found["mu"][0] == pytest.approx(found["mu"][1]) == pytest.approx(0.8, abs=0.06)
    with pytest.raises(bs.InputError, match="say which"):
        bs.Model("y ~ te(h, z, period=24)", data)


def test_a_curve_is_integrated_round_the_circle(tmp_path):
    hours, x = np.arange(24.0), rng.normal(size=(300, 24))
    beta = 1 + np.cos(np.pi * hours / 12)
    data = {"y": x @ beta + 0.1 * rng.normal(size=300), "x": bs.Curves(x, hours)}
    bs.Model("y ~ signal(x, basis='cyclic', period=24)", data).fit("laml").save(tmp_path / "f.nc")
    found = bs.load(tmp_path / "f.nc").effect("signal(x)", at=[*hours, 24])["mean"]
    assert_allclose(found, [*beta, 2], atol=0.03)


def test_even_knots_on_a_logarithmic_grid_are_named_and_the_advice_is_quiet():
    grid = np.geomspace(1, 1e4, 60)
    data = {"y": Y, "x": bs.Curves(rng.normal(size=(300, 60)), grid)}
    with pytest.warns(bs.FitWarning, match="between two neighbouring knots"):
        bs.Model("y ~ signal(x)", data).fit("laplace")
    assert bs.Model('y ~ signal(x, k="auto")', data).fit("laplace").diagnostics["warnings"] == []
