"""A curve with gaps is judged for novelty on the points that it has."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bayes_sofr as bs
from bayes_sofr.diagnostics.curve_components import PrincipalComponents

pytestmark = pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")

GRID = np.linspace(0, 1, 30)


def sample(n, seed, missing=0.0):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, 3)) * [1, 0.7, 0.4]
    values = 5 + scores @ np.cos(np.pi * np.outer(range(3), GRID)) + rng.normal(0, 0.05, (n, 30))
    is_gap = rng.uniform(size=values.shape) < missing
    is_gap[np.arange(n), rng.integers(30, size=n)] = False
    return np.where(is_gap, np.nan, values), scores[:, 1] + rng.normal(0, 0.1, n)


def curves(values, grid=GRID):
    return {"x": bs.Curves(values, grid)}


@cache
def fit(missing):
    values, y = sample(120, 0, missing)
    model = bs.Model("y ~ fpc(x, k=3)", curves(values) | {"y": y})
    return model.fit("laml", seed=1, draws=1, chains=1)


@pytest.mark.parametrize("missing_in_training", [0, 0.03, 0.3, 0.8])
def test_changed_curves_with_gaps_are_novel_and_sound_ones_are_not(missing_in_training):
    fitted = fit(missing_in_training)
    for missing in (0.05, 0.5, 0.9):
        found = fitted.novelty(curves(sample(100, 1, missing)[0]))
        assert found["q"].notna().all()
        assert not found["is_novel"].any()
    values, _ = sample(4, 2, 0.3)
    values[1] *= 10
    values[2, np.flatnonzero(~np.isnan(values[2]))[5]] += 3
    assert fitted.novelty(curves(values))["is_novel"].tolist() == [False, True, True, False]
    with pytest.warns(bs.InputWarning, match="2 of 4 rows have novel curves"):
        fitted.predict(curves(values))


def test_a_gap_never_makes_a_curve_more_novel():
    fitted = fit(0)
    whole, _ = sample(200, 3)
    gappy = whole.copy()
    gappy[:100, 10:] = np.nan
    gappy[100:, ::2] = np.nan
    before, after = (fitted.novelty(curves(x))[["t2", "q"]].sum(axis=1) for x in (whole, gappy))
    assert (after <= before).all()


def test_the_completion_is_the_minimum_that_an_optimiser_finds():
    components = PrincipalComponents.of(sample(50, 4)[0], 6)
    limits = np.array([40.0, 0.9])
    values, _ = sample(1, 5, 0.2)
    is_gap = np.isnan(values)

    def total(filling):
        filled = values.copy()
        filled[is_gap] = filling
        return components.distances(filled)[:, 0] @ (1 / limits)

    best = optimize.minimize(total, np.full(is_gap.sum(), 5.0), tol=1e-10).x
    assert_allclose(components.least_novel_completion(values, limits)[is_gap], best, atol=1e-4)


def test_a_point_that_a_long_table_lacks_is_a_gap():
    def from_long(values):
        rows, points = np.nonzero(~np.isnan(values))
        return bs.Curves.from_long(
            {"id": rows, "grid": GRID[points], "value": values[rows, points]}
        )

    values, y = sample(120, 0)
    fitted = bs.Model("y ~ fpc(x, k=3)", {"x": from_long(values), "y": y}).fit("laml", draws=5)
    new = sample(2, 6)[0] * [[1], [10]]
    new[:, 7] = np.nan
    assert fitted.novelty({"x": from_long(new)})["is_novel"].tolist() == [False, True]
