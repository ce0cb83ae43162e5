import io

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import QuadMesh
from matplotlib.contour import ContourSet
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.plots import data, drawing, predictive_checks, residuals, style, subsets

# Mathtext cannot parse the first, and legends drop the second.
LEVELS = ["$\\nonsense{$", "_hidden", "plain"]


@pytest.fixture(scope="module")
def table(example):
    rng = np.random.default_rng(2)
    n = len(example.data)
    extra = {"g": rng.choice(LEVELS, n), "id": np.arange(n) % 30, "a": rng.uniform(size=n)}
    table = pd.concat([example.data, pd.DataFrame(extra)], axis=1)
    table["y"] += np.sin(6 * table["a"]) + rng.normal(size=30)[table["id"]]
    return table


@pytest.fixture(scope="module")
def every_shape(table):
    formulas = [
        "y ~ g + lags(z, 2) + te(a, z, k=4) + re(id) + signal(x, by=g, k=6)",
        "sigma ~ z + fpc(x, k=3)",
    ]
    return bs.Model(formulas, table).fit("laml", seed=1, draws=100)


def titles(figure):
    return [ax.get_title() for ax in figure.axes if ax.get_title()]


def new_axes():
    return style.new_figure()[1][0]


def band_limits(collection):
    corners = pd.DataFrame(collection.get_paths()[0].vertices, columns=["x", "y"])
    return corners.groupby("x")["y"].agg(["min", "max"]).to_numpy()


def test_a_function_is_drawn_with_both_bands_and_a_zero_line(laml_fit):
    (ax,) = laml_fit.plot("signal(x)", "sigma").axes
    for collection, band in zip(ax.collections, ("simultaneous", "pointwise"), strict=True):
        effect = laml_fit.effect("signal(x)", "sigma", band=band)
        np.testing.assert_allclose(band_limits(collection), effect[["lower", "upper"]])
    estimate, zero = ax.lines
    np.testing.assert_allclose(estimate.get_xydata(), effect["mean"].reset_index())
    assert list(zero.get_ydata()) == [0, 0]
    assert "log sigma" in ax.get_ylabel()


def test_every_shape_of_term_gets_its_panels_and_names_stay_text(every_shape):
    figure = every_shape.plot()
    assert sorted(titles(figure)) == sorted(
        [
            "Linear terms",
            "mu: lags(z)",
            "mu: te(a, z)",
            "mu: te(a, z), slices",
            "mu: re(id)",
            "mu: signal(x, by=g) [\\$\\nonsense{\\$]",
            "mu: signal(x, by=g) [_hidden]",
            "mu: signal(x, by=g) [plain]",
            "sigma: fpc(x)",
        ]
    )
    figure.savefig(io.BytesIO(), format="pdf")


def test_each_level_shows_its_own_function(every_shape):
    effect = every_shape.effect("signal(x, by=g)")
    for level, ax in zip(LEVELS, every_shape.plot("signal(x, by=g)").axes, strict=True):
        np.testing.assert_allclose(ax.lines[0].get_ydata(), effect.loc[level, "mean"])


def test_a_label_or_a_parameter_chooses_the_panels(laml_fit):
    assert titles(laml_fit.plot("signal( x )")) == ["mu: signal(x)", "sigma: signal(x)"]
    assert titles(laml_fit.plot(parameter="sigma")) == ["sigma: z", "sigma: signal(x)"]
    with pytest.raises(bs.InputError, match=r"Did you mean 'signal\(x\)'"):
        laml_fit.plot("signal(y)")
    with pytest.raises(bs.InputError, match="Did you mean 'sigma'"):
        laml_fit.plot(parameter="sigm")


def test_a_model_without_covariates_shows_its_intercepts(table):
    fit = bs.Model("y ~ 1", table[["y"]]).fit("laml", draws=100)
    assert titles(fit.plot()) == ["Linear terms"]
    assert style.png(fit.plot_residuals(), 40)


def test_a_surface_is_marked_where_its_band_excludes_zero():
    index = pd.MultiIndex.from_product([np.linspace(-2, 2, 41), np.linspace(0, 1, 5)])
    mean = pd.Series(index.get_level_values(0), index)
    widths = {"mean": 0, "lower": -0.5, "upper": 0.5, "outer_lower": -1, "outer_upper": 1}
    ax = drawing.draw_surface(new_axes(), pd.DataFrame({k: mean + w for k, w in widths.items()}))
    (mesh,) = (c for c in ax.collections if isinstance(c, QuadMesh))
    np.testing.assert_allclose(mesh.get_array(), np.tile(np.linspace(-2, 2, 41), (5, 1)))
    assert mesh.get_clim() == (-2, 2)
    marks = {c.filled: c.get_paths()[0].vertices for c in ax.findobj(ContourSet)}
    np.testing.assert_allclose(np.abs(marks[False][:, 0]), 0.5)
    assert np.abs(marks[True][:, 0]).min() == pytest.approx(1)


def test_the_bar_marks_where_only_the_prior_speaks():
    function = pd.DataFrame({"mean": 0.0}, index=np.arange(6.0))
    bars = drawing.draw_function(new_axes(), function, [(0, 0.5), (2.5, 4.5)]).patches
    assert [(bar.get_x(), bar.get_width()) for bar in bars] == [(0, 0.5), (2.5, 2)]


def test_eigenfunctions_are_drawn_with_unit_norm_and_need_an_fpc_term(every_shape, laml_fit):
    functions, variance = every_shape.plot_components().axes
    for line in functions.lines[:3]:
        assert np.trapezoid(line.get_ydata() ** 2, line.get_xdata()) == pytest.approx(1)
    # The example's curves are made of five splines.
    assert variance.lines[0].get_ydata()[4] == pytest.approx(1)
    with pytest.raises(bs.InputError, match="fpc"):
        laml_fit.plot_components()


def test_sparse_curves_are_joined_through_their_own_points():
    curves = bs.Curves([[1, np.nan, np.nan, 2, np.nan], [np.nan, 3, np.nan, np.nan, 4]], range(5))
    lines = data.draw_curves(new_axes(), curves, pd.Series([0.0, 1.0], name="y")).collections[0]
    assert [s.tolist() for s in lines.get_segments()] == [[[0, 1], [3, 2]], [[1, 3], [4, 4]]]


def test_the_qq_plot_shows_the_fits_residuals(laml_fit):
    figure = laml_fit.plot_residuals()
    assert len(figure.axes) == 6
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), np.sort(laml_fit.residuals()))


def test_the_envelope_is_that_of_normal_order_statistics():
    table = residuals.order_statistics(np.zeros(40))
    assert table["upper"].iloc[-1] == pytest.approx(stats.norm.ppf(0.975 ** (1 / 40)))
    samples = np.sort(np.random.default_rng(1).normal(size=(4000, 40)), axis=1)
    inside = (samples > table["lower"].to_numpy()) & (samples < table["upper"].to_numpy())
    np.testing.assert_allclose(inside.mean(axis=0), 0.95, atol=0.015)


def test_thinning_a_qq_plot_keeps_its_tails():
    table = residuals.order_statistics(np.arange(50_000.0))
    assert len(table) < 2500
    assert table["residual"].iloc[-50:].tolist() == list(range(49_950, 50_000))


def test_autocorrelation_is_that_of_an_ar1_series_despite_gaps():
    rng = np.random.default_rng(1)
    series = np.convolve(rng.normal(size=40_000), 0.6 ** np.arange(40))
    series[rng.random(len(series)) < 0.02] = np.nan
    found = residuals.autocorrelation(series)
    np.testing.assert_allclose(found.loc[[1, 2, 3]], [0.6, 0.36, 0.216], atol=0.025)
    alternating = np.tile([1.0, -1.0, np.nan, -1.0], 100)
    assert residuals.autocorrelation(alternating)[4] == pytest.approx(0.99)


def test_the_pit_band_holds_uniform_samples_and_not_overconfident_ones():
    rng = np.random.default_rng(1)
    table = predictive_checks.pit_deviations(stats.norm.cdf(rng.normal(0, 1.6, 200)))
    assert (table["deviation"].abs() > table["limit"]).any()
    grid = table.index.to_numpy()
    deviations = (rng.random((2000, 200, 1)) <= grid).mean(axis=1) - grid
    held = (np.abs(deviations) <= table["limit"].to_numpy() + 1e-12).all(axis=1)
    assert held.mean() == pytest.approx(0.95, abs=0.02)


def test_checks_show_loo_pit_and_count_every_row(laml_fit):
    replicated, pit = laml_fit.plot_checks().axes
    assert replicated.lines[0].get_ydata().sum() == 300
    assert pit.get_title() == "LOO-PIT"


def test_a_weight_of_two_is_drawn_as_two_rows():
    assert subsets.representative_rows(np.array([2.0, 1, 3]), 100).tolist() == [0, 0, 1, 2, 2, 2]
    sample = subsets.representative_rows(np.tile([1.0, 3.0], 5000), 2000)
    assert len(sample) == 2000
    assert np.mean(sample % 2) == pytest.approx(0.75, abs=0.03)


def test_effects_of_several_fits_are_overlaid_by_name(every_shape, laml_fit, table):
    constant = bs.Model("y ~ signal(x)", table.drop(columns="id")).fit("laml", draws=100)
    fits = {"_first": laml_fit, "lacks it": every_shape, "$second": constant}
    (ax,) = bs.plot_effects(fits, "signal(x)").axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_first", "\\$second"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), constant.effect("signal(x)")["mean"])
    twice = {"a": every_shape, "b": every_shape}
    for label, count in {"g": 1, "re(id)": 1, "te(a, z)": 3, "signal(x, by=g)": 3}.items():
        assert len(bs.plot_effects(twice, label).axes) == count
    with pytest.raises(bs.InputError, match="unknown term"):
        bs.plot_effects(fits, "s(nothing)")


def test_a_comparison_shows_differences_with_their_errors():
    table = pd.DataFrame({"elpd_diff": [0.0, -10], "diff_se": [0.0, 3]}, index=["best", "other"])
    (ax,) = bs.plot_comparison(table).axes
    assert [c.get_segments()[1][:, 0].tolist() for c in ax.collections] == [[-13, -7], [-16, -4]]
    assert [text.get_text() for text in ax.get_yticklabels()] == ["best", "other"]
    with pytest.raises(bs.InputError, match=r"bs\.compare"):
        bs.plot_comparison({"best": None})


def test_pyplot_holds_a_figure_once_and_keeps_its_settings(laml_fit, monkeypatch, tmp_path):
    settings = mpl.rcParams.copy()
    figure = laml_fit.plot("z")
    laml_fit.report(tmp_path / "report.html")
    assert [pyplot.figure(number) for number in pyplot.get_fignums()] == [figure]
    assert mpl.rcParams.copy() == settings
    shown = []
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure.show()
    pyplot.close(figure)
    figure.show()
    assert shown == [figure, figure]


def test_panels_go_into_the_users_axes(laml_fit):
    figure, axes = pyplot.subplots(2, 2)
    assert laml_fit.plot("signal(x)", "mu", ax=axes[0, 0]) is axes[0, 0]
    laml_fit.plot("signal(x)", ax=axes[1])
    assert [ax.has_data() for ax in figure.axes] == [True, False, True, True]
    assert pyplot.get_fignums() == [figure.number]
    with pytest.raises(bs.InputError, match="2 panel"):
        laml_fit.plot("signal(x)", ax=axes[0, 1])


def test_an_axis_has_the_name_and_unit_that_the_data_gave(tmp_path):
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=50), rng.normal(size=(50, 30))
    named = pd.DataFrame(x, columns=pd.Index(np.arange(30.0), name="time (h)"))
    with_unit = pd.DataFrame(x, columns=[f"x_{850 + j}nm" for j in range(30)]).assign(y=y)
    for given, expected in (
        ({"y": y, "x": bs.Curves(named, named.columns)}, "time (h)"),
        (with_unit, "nm"),
    ):
        bs.Model("y ~ signal(x)", given).fit("laml").save(tmp_path / "fit.nc")
        assert expected in bs.load(tmp_path / "fit.nc").plot("signal(x)").axes[0].get_xlabel()


def test_centiles_are_those_of_a_typical_row(mixed_data):
    fit = bs.Model(["y ~ z + a + g + signal(x)", "sigma ~ z"], mixed_data).fit("laplace", seed=1)
    (ax,) = fit.plot_conditional("z", probabilities=[0.9, 0.1]).axes
    z = ax.lines[0].get_xdata()
    typical = pd.DataFrame([mixed_data.filter(like="x_").mean()] * len(z)).assign(
        z=z, a=mixed_data["a"].quantile(interpolation="lower"), g=mixed_data["g"].mode()[0]
    )
    drawn = np.transpose([line.get_ydata() for line in ax.lines[:2]])
    np.testing.assert_allclose(drawn, fit.predict_quantiles(typical, [0.1, 0.9]), rtol=1e-6)
    assert len(fit.plot_conditional("g").axes[0].get_xticklabels()) == 3
    with pytest.raises(bs.InputError, match="is a curve"):
        fit.plot_conditional("x")


def test_a_bootstrap_is_drawn_as_resampled_curves_with_their_quantiles(example_model):
    fit = bs.boost(example_model, mstop=40, resampling=bs.Bootstrap(12), seed=1)
    (ax,) = fit.plot("signal(x)", "mu").axes
    assert len(ax.collections[0].get_segments()) == 12
    drawn = np.transpose([line.get_ydata() for line in ax.lines[:4]])
    np.testing.assert_allclose(drawn, fit.effect("signal(x)")[["lower", "upper", "median", "mean"]])
    assert "bootstrap" in ax.get_legend().get_texts()[1].get_text()
    (ax,) = bs.plot_effects({"boosted": fit}, "signal(x)").axes
    assert ax.get_legend().get_texts()[0].get_text() == "boosted (bootstrap)"


def test_boosting_without_a_bootstrap_draws_no_bands_and_no_unselected_terms(example_model):
    figure = bs.boost(example_model, mstop={"mu": 3, "sigma": 0}).plot()
    assert titles(figure) == ["mu: signal(x)"]
    assert not figure.axes[0].collections
    assert "3 term(s) that were never selected" in figure.get_supxlabel()
