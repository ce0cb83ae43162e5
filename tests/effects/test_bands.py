"""Bands are judged by exact probabilities or by fresh draws, never by those that built them."""

import numpy as np
import pytest
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.effects.credible_bands import Bands


def bands_of(draws):
    return Bands.of_values(draws.mean(axis=0), draws)


@pytest.mark.parametrize(
    "truth", [stats.norm(), stats.gamma(3), stats.t(5)], ids=lambda x: x.dist.name
)
@pytest.mark.parametrize(("points", "draws"), [(5, 4000), (500, 4000), (500, 400)])
def test_a_simultaneous_band_holds_its_share_of_independent_points(truth, points, draws):
    rng, held = np.random.default_rng(0), []
    for _ in range(6):
        band = bands_of(truth.rvs((draws, points), rng)).table(0.95, simultaneous=True)
        held.append(np.prod(truth.cdf(band["upper"]) - truth.cdf(band["lower"])))
    assert np.mean(held) == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / draws / 6))


def test_the_band_of_smooth_draws_is_smooth():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 400)
    waves = np.vstack([f(np.pi * np.arange(1, 9)[:, None] * grid) for f in (np.sin, np.cos)])
    band = bands_of(rng.normal(size=(4000, 16)) @ waves).table(0.95, simultaneous=True)
    assert np.abs(np.diff(band["upper"], 2)).max() < 3e-4 * band["upper"].mean()
    fresh = rng.normal(size=(20_000, 16)) @ waves
    inside = ((band["lower"] < fresh) & (fresh < band["upper"])).all(axis=1)
    assert inside.mean() == pytest.approx(0.95, abs=0.012)


def test_p_zero_is_where_the_band_first_touches_zero():
    bands = bands_of(np.random.default_rng(0).normal(np.linspace(0, 3, 30), 1, (4000, 30)))
    p = bands.zero_probability()
    assert 0.02 < p < 0.2
    assert (bands.table(1 - p - 0.003, True)["lower"] > 0).any()
    assert not (bands.table(1 - p + 0.003, True)["lower"] > 0).any()


def test_a_band_from_few_draws_says_so(example_model):
    with pytest.warns(bs.FitWarning, match="from 16 draws is rough"):
        example_model.fit("laml", draws=4).effect("signal(x)", band="simultaneous")
