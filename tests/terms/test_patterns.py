"""patterns() finds shapes wherever they lie, and its features are what their definitions say."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.plots.pattern_examples import extreme_examples
from bayes_sofr.terms.pattern_features import (
    convolution_features,
    learn_thresholds,
    quantile_features,
)

GRID = np.arange(72.0)


def ripples(count, seed):
    """Return noisy curves with a ripple of random place and phase, its size, and its place."""
    rng = np.random.default_rng(seed)
    size, place = rng.uniform(0, 2, count), rng.uniform(10, 62, count)
    wave = np.sin(1.5 * GRID + rng.uniform(0, 2 * np.pi, (count, 1)))
    ripple = wave * np.exp(-(((GRID - place[:, None]) / 4) ** 2))
    return size[:, None] * ripple + rng.normal(0, 0.1, ripple.shape), size, place


def table(x, y):
    return {"x": bs.Curves(x, GRID), "y": y}


@pytest.fixture(scope="module")
def fit():
    x, size, _ = ripples(100, 0)
    y = size + np.random.default_rng(1).normal(0, 0.1, 100)
    return bs.Model("y ~ patterns(x)", table(x, y)).fit("laplace", draws=100)


def test_a_convolution_feature_is_the_share_of_positions_above_a_threshold():
    x = np.random.default_rng(0).normal(size=(3, 33))
    thresholds = learn_thresholds(x)
    features = convolution_features(x, thresholds).reshape(3, *thresholds.shape)
    for position, dilation in ((0, 1), (-1, 4)):  # at 4, nine taps span the 33 points
        taps = np.zeros(8 * dilation + 1)
        taps[::dilation] = [2, 2, 2, -1, -1, -1, -1, -1, -1]
        output = np.correlate(np.pad(x[1], 4 * dilation, mode="edge"), taps)
        assert features[1, position, 0] == np.mean(output > thresholds[position, 0])


def test_the_first_quantiles_are_those_of_the_whole_curve():
    x = np.random.default_rng(0).normal(size=(2, 9))
    expected = [x.min(axis=1), np.median(x, axis=1) - x.mean(axis=1), x.max(axis=1)]
    assert_allclose(quantile_features(x)[:, :3].T, expected)


def test_a_ripple_of_any_place_and_phase_is_measured_with_honest_intervals(fit):
    x, size, _ = ripples(300, 2)
    y = size + np.random.default_rng(3).normal(0, 0.1, 300)
    scores = fit.scores(table(x, y))
    assert scores["rmse"] < 0.4 * y.std()  # a linear term can do no better than y.std()
    assert 0.9 < scores["coverage"] <= 0.995


def test_the_effect_is_the_terms_association_with_each_point(fit):
    x, _, _ = ripples(100, 0)
    mu = fit.predict()["mu"].to_numpy()
    expected = (mu - mu.mean()) @ (x - x.mean(axis=0)) / 100 / x.std(axis=0)
    assert_allclose(fit.effect("patterns(x)")["mean"], expected, atol=2e-3)


def test_the_highest_examples_are_marked_at_their_ripples(fit):
    x, _, place = ripples(100, 0)
    result = result_of(fit)
    examples = extreme_examples(result, result.layout.find("patterns(x)"))
    assert [example.is_high for example in examples] == [True] * 3 + [False] * 3
    for example in examples[:3]:
        row = np.abs(x - example.values).sum(axis=1).argmin()
        assert example.stretch.start <= place[row] < example.stretch.stop


def test_units_level_and_row_order_change_nothing_even_with_flat_stretches():
    x, size, _ = ripples(40, 4)
    x = np.where(np.abs(x) < 0.2, 0, np.round(x, 1))
    new = x[:5, ::-1]
    means = []
    for factor, level, rows in ((1, 0, slice(None)), (1e-6, 3e-5, slice(None, None, -1))):
        data = table(factor * x[rows] + level, size[rows])
        fit = bs.Model("y ~ patterns(x, length=4, k=15)", data).fit("laplace", draws=10)
        means.append(fit.predict(table(factor * new + level, size[:5]))["mu"])
    assert_allclose(*means, atol=1e-5)


def test_no_gradient_is_summed_with_it():
    x, size, _ = ripples(60, 5)
    fit = bs.Model("y ~ signal(x, k=5) + patterns(x, k=8)", table(x, size)).fit("laml", draws=20)
    assert len(fit.plot().axes) == 3  # the signal, the association and the examples
