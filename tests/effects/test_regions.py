"""`local=True` and `fit.regions` find where a known coefficient function acts, and nowhere else."""

import re

import numpy as np
import pytest
from matplotlib.patches import Rectangle
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import bayes_sofr as bs
from bayes_sofr.effects.regions import simultaneous_intervals
from tests.advice import refusal

GRID = np.linspace(0, 1, 61)
QUICK = {"seed": 1, "draws": 500}


def peak(centre, half_width=0.05, grid=GRID):
    """A bump with the height 1 that is exactly zero beyond `half_width`."""
    return np.maximum(1 - ((grid - centre) / half_width) ** 2, 0) ** 2


TWO_PEAKS = peak(0.3) - peak(0.7)


def curves_and_signal(beta, seed=0, rows=250):
    """Brownian curves, and their integrals against beta scaled to a standard deviation of 1."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, len(GRID))).cumsum(axis=1)
    signal = np.trapezoid((x - x.mean(axis=0)) * beta, GRID)
    return bs.Curves(x, GRID), signal / (signal.std() or 1), rng


def simulate(beta, seed=0, noise=0.7):
    x, signal, rng = curves_and_signal(beta, seed)
    return {"x": x, "y": rng.normal(signal, noise)}


def true_signs(regions, beta, grid=GRID):
    inside = [(grid >= start) & (grid <= end) for start, end in regions[["start", "end"]].values]
    return np.sign([beta[points].sum() for points in inside])


def assert_finds_both_peaks_alone(regions):
    assert set(np.sign(regions["mean"])) == {-1, 1}
    assert list(np.sign(regions["mean"])) == list(true_signs(regions, TWO_PEAKS))


@pytest.fixture(scope="module")
def data():
    return simulate(TWO_PEAKS)


@pytest.fixture(scope="module")
def fit(data):
    return bs.Model("y ~ signal(x, local=True)", data).fit("laplace", seed=1)


def test_regions_are_narrow_disjoint_and_on_the_peaks(fit):
    regions = fit.regions("signal(x)")
    assert list(regions) == ["start", "end", "mean", "lower", "upper"]
    assert_finds_both_peaks_alone(regions)
    assert (regions["end"] - regions["start"]).max() < 0.15
    assert (regions["start"].to_numpy()[1:] >= regions["end"].to_numpy()[:-1]).all()
    assert (regions["lower"] * regions["upper"] > 0).all()


def test_a_region_has_its_windows_effect_and_a_wider_interval(fit):
    regions = fit.regions("signal(x)")
    windows = fit.window_effect("signal(x)", regions[["start", "end"]].to_numpy())
    assert_allclose(regions["mean"], windows["mean"])
    assert (regions["lower"].to_numpy() < windows["lower"].to_numpy()).all()
    assert (regions["upper"].to_numpy() > windows["upper"].to_numpy()).all()


def test_the_intervals_hold_new_heavy_tailed_draws_all_at_once():
    rng = np.random.default_rng(0)
    tail_df = np.repeat([3, 100], 50)
    used, new = rng.standard_t(tail_df, (2, 8000, 100)) + np.arange(100)
    table = simultaneous_intervals(used, np.repeat([0.05, 0.5], 50), 0.9)
    is_inside = (new >= table["lower"].to_numpy()) & (new <= table["upper"].to_numpy())
    assert is_inside.all(axis=1).mean() == pytest.approx(0.9, abs=0.02)


def test_a_smooth_prior_warns_of_narrow_features_and_its_remedy_is_the_local_fit(data, fit):
    with pytest.warns(bs.FitWarning, match="narrow-features") as caught:
        smooth = bs.Model('y ~ signal(x, k="auto")', data).fit("laplace", seed=1)
    advised = re.search("try: (.+)", str(caught[0].message)).group(1)
    assert advised == "y ~ signal(x, local=True)"
    assert_frame_equal(smooth.regions("signal(x)"), fit.regions("signal(x)"))


@pytest.mark.parametrize("noise", [0.05, 1])
def test_smooth_truths_do_not_ask_for_the_local_prior(noise):
    for seed, beta in enumerate([np.cos(2 * np.pi * GRID), GRID, 1 + 0 * GRID, 0 * GRID]):
        fit = bs.Model("y ~ signal(x)", simulate(beta, seed, noise)).fit("laml")
        assert not fit.diagnostics["warnings"]


@pytest.mark.filterwarnings("ignore:.*truncated-components")  # three cannot show the peaks
def test_the_regions_of_fpc_come_from_a_local_fit_without_its_priors(data, fit):
    model = bs.Model("y ~ fpc(x, k=3)", data, priors={"mu": {"fpc(x)": "Normal(0, 9)"}})
    assert_frame_equal(model.fit("laplace", seed=1).regions("fpc(x)"), fit.regions("signal(x)"))


@pytest.mark.slow
def test_the_regions_of_fpc_allow_for_its_gaps(data):
    is_missing = np.random.default_rng(0).random(data["x"].values.shape) < 0.03
    gappy = data | {"x": bs.Curves(np.where(is_missing, np.nan, data["x"].values), GRID)}
    fit = bs.Model("y ~ fpc(x, k=12)", gappy).fit("laml", seed=1)
    assert_finds_both_peaks_alone(fit.regions("fpc(x)"))


def test_a_curve_without_effect_has_no_region_and_the_summary_says_so():
    fit = bs.Model("y ~ signal(x, local=True)", simulate(0 * GRID)).fit("laplace", **QUICK)
    assert fit.regions("signal(x)").empty
    assert "has no region" in " ".join(fit.summary().notes)


def test_regions_are_found_in_sigma_and_for_a_binary_response():
    x, signal, rng = curves_and_signal(TWO_PEAKS, rows=500)
    data = {"x": x, "y": rng.normal(0, np.exp(0.6 * signal))}
    fit = bs.Model(["y ~ 1", "sigma ~ signal(x, local=True)"], data).fit("laplace", **QUICK)
    assert_finds_both_peaks_alone(fit.regions("signal(x)", "sigma"))
    data["y"] = rng.random(500) < special.expit(2 * signal)
    fit = bs.Model("y ~ signal(x, local=True)", data, "bernoulli").fit("laplace", **QUICK)
    assert_finds_both_peaks_alone(fit.regions("signal(x)"))


def test_each_level_has_its_own_regions():
    truths = {"a": peak(0.3), "b": -peak(0.7)}
    x, in_a, rng = curves_and_signal(truths["a"], rows=400)
    _, in_b, _ = curves_and_signal(truths["b"], rows=400)
    g = np.array(["a", "b"] * 200)
    data = {"x": x, "g": g, "y": rng.normal(np.where(g == "a", in_a, in_b), 0.5)}
    fit = bs.Model("y ~ g + signal(x, by=g, local=True, k=30)", data).fit("laplace", **QUICK)
    regions = fit.regions("signal(x, by=g)")
    for level, sign in (("a", 1), ("b", -1)):
        own = regions.loc[[level]]
        assert set(np.sign(own["mean"])) == set(true_signs(own, truths[level])) == {sign}
    terms = fit.summary().tables["Regions"].index.get_level_values("term")
    assert set(terms) == {"signal(x, by=g)[a]", "signal(x, by=g)[b]"}


def test_a_region_may_run_through_the_end_of_a_period():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 24))
    # So weak that only the whole night shows it.
    data = {"x": bs.Curves(x, np.arange(24.0)), "y": rng.normal(x[:, np.arange(-4, 5)].sum(1), 16)}
    fit = bs.Model("y ~ signal(x, period=24, local=True)", data).fit("laplace", **QUICK)
    regions = fit.regions("signal(x)")
    assert (regions["start"] > regions["end"]).any()
    assert (regions["mean"] > 0).all()


def test_regions_keep_clear_of_an_omitted_band(data):
    model = bs.Model("y ~ signal(omit(x, 0.4, 0.6), local=True)", data)
    assert_finds_both_peaks_alone(model.fit("laplace", **QUICK).regions(model.terms["mu"][1]))


def test_the_summary_plot_and_report_show_the_same_regions(fit, tmp_path):
    regions = fit.regions("signal(x)")
    tables = fit.summary().tables
    assert_allclose(tables["Regions"], regions)
    assert len(tables["Standard deviations"]) == 2  # of the two parts, without the multipliers
    shades = [x for x in fit.plot("signal(x)").axes[0].patches if isinstance(x, Rectangle)]
    ends = [(shade.get_x(), shade.get_x() + shade.get_width()) for shade in shades]
    assert_allclose(ends, regions[["start", "end"]])
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"signal(x) on mu is positive from {regions['start'].iloc[0]:.5g} to" in page
    assert "in total and not necessarily at every point" in page


def test_a_saved_local_fit_opens_whole(fit, data, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    assert_frame_equal(loaded.regions("signal(x)"), fit.regions("signal(x)"))
    assert_frame_equal(loaded.predict(data), fit.predict(data))
    assert loaded.loo().elpd == fit.loo().elpd


def test_a_users_priors_go_to_the_two_parts_and_can_switch_one_off(data):
    priors = {"mu": {"signal(x)": [1e-9, "HalfNormal(1)"]}}
    fit = bs.Model("y ~ signal(x, local=True)", data, priors=priors).fit("laplace", **QUICK)
    assert fit.summary().tables["Standard deviations"]["upper"].iloc[0] == pytest.approx(1e-9)
    assert_finds_both_peaks_alone(fit.regions("signal(x)"))


def test_what_cannot_be_local_or_have_regions_is_refused_with_a_remedy(data):
    data = data | {"z": np.linspace(0, 1, 250)}
    model = bs.Model("y ~ signal(x, local=True)", data)
    for method in ("laml", "backfit"):
        assert 'Use method="laplace"' in refusal(model.fit, method)
    assert 'Use method="laplace"' in refusal(bs.boost, model, mstop=5)
    assert "by=" in refusal(bs.Model, "y ~ signal(x, over=z, local=True)", data)
    assert "thinplate" in refusal(bs.Model, 'y ~ signal(x, basis="thinplate", local=True)', data)
    fit = bs.Model("y ~ z + gp(x)", data).fit("laplace", **QUICK)
    assert "range_scores" in refusal(fit.regions, "gp(x)")
    assert "no curve" in refusal(fit.regions, "z")


@pytest.mark.slow
@pytest.mark.parametrize("beta", [TWO_PEAKS, 1.0 * (GRID > 0.5)], ids=["peaks", "step"])
def test_few_data_sets_have_a_false_region_and_the_bands_cover(beta):
    has_false = []
    coverage = []
    for seed in range(25):
        x, signal, rng = curves_and_signal(beta, seed)
        size = np.trapezoid(x.values * beta, GRID).std()
        data = {"x": x, "y": size * rng.normal(signal, 1)}
        fit = bs.Model("y ~ signal(x, local=True)", data).fit("laplace", seed=seed, draws=500)
        regions = fit.regions("signal(x)")
        assert len(regions)
        has_false.append((np.sign(regions["mean"]) != true_signs(regions, beta)).any())
        band = fit.effect("signal(x)")
        coverage.append(np.mean((band["lower"] <= beta) & (beta <= band["upper"])))
    assert sum(has_false) <= 3  # at a rate of 5%, more have the probability 0.03
    assert np.mean(coverage) > 0.93
