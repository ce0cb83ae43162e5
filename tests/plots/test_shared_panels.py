"""Scalar coefficients share one panel, and functions in like units share a scale."""

import numpy as np
import pytest
from matplotlib import pyplot

import bayes_sofr as bs


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(3, 300, 12)), rng.normal(size=300)
    data = {"z": z, "days": 1000 * rng.normal(size=300), "g": rng.choice(["a", "b", "c"], 300)}
    for name, values in {"ask": x[0], "bid": x[1], "grams": 1000 * x[2]}.items():
        data[name] = bs.Curves(values, range(12))
    data["y"] = z + x[0].sum(axis=1) + rng.normal(size=300)
    mean = "y ~ z + days + g + signal(ask, k=5) + signal(bid, k=5) + signal(grams, k=5)"
    return bs.Model([mean, "sigma ~ z + signal(ask, k=5)"], data).fit("laml", seed=1, draws=1000)


@pytest.fixture(scope="module")
def axes(fit):
    return {ax.get_title(): ax for ax in fit.plot().axes}


def test_slopes_and_levels_of_all_parameters_are_rows_of_one_panel(fit, axes):
    assert len(axes) == 5
    ax = axes["Linear terms"]
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == ["mu: z", "mu: days", "mu: g[b]", "mu: g[c]", "sigma: z"]
    terms = [("z", "mu"), ("days", "mu"), ("g", "mu"), ("z", "sigma")]
    means = np.concatenate([fit.effect(*term)["mean"] for term in terms])
    np.testing.assert_allclose(ax.lines[0].get_xdata(), means)
    # The effect of a day is too small to be read from the axis.
    assert ax.texts[1].get_text().startswith(f"{means[1]:.3g} (")


def test_only_curves_in_like_units_and_one_parameter_share_a_scale(fit, axes):
    low, high = axes["mu: signal(bid)"].get_ylim()
    band = fit.effect("signal(ask)", band="simultaneous")
    assert axes["mu: signal(ask)"].get_ylim() == (low, high)
    assert low < band["lower"].min() and band["upper"].max() < high
    assert axes["mu: signal(grams)"].get_ylim()[1] < high / 100
    assert axes["sigma: signal(ask)"].get_ylim() != (low, high)
    assert fit.plot("signal(bid)").axes[0].get_ylim()[1] < high / 2


def test_axes_for_each_parameter_and_factor_are_all_used(fit):
    _, given = pyplot.subplots(1, 7)
    fit.plot(ax=given)
    titles = [ax.get_title() for ax in given]
    assert [titles[0], titles[1], titles[5]] == ["mu: linear terms", "mu: g", "sigma: z"]
    pyplot.close("all")
