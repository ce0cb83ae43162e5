"""Which ranges of a curve the predictions need, and which would do alone."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import bayes_sofr as bs
from bayes_sofr.cli import main
from bayes_sofr.validation.paired_scores import PairedRows, RowScores

# The effects here have sharp edges, and the fits rightly say so.
pytestmark = pytest.mark.filterwarnings("ignore:.*narrow-features")

ROWS = 90
GRID = np.arange(30.0)
PEAK = (10, 19)


def table_of(curves, name="x", grid=GRID, **columns):
    return pd.DataFrame(curves, columns=[f"{name}_{point:g}" for point in grid]).assign(**columns)


def fitted(formulas, data, **options):
    return bs.Model(formulas, data, **options).fit("laplace", seed=1, draws=250)


def marks(table):
    return table["is_needed"].tolist(), table["is_enough"].tolist()


@pytest.fixture(scope="module")
def curves():
    """Independent points around a wave, so that no range can stand in for another."""
    return 3 * np.sin(GRID / 2) + np.random.default_rng(1).normal(size=(ROWS, len(GRID)))


@pytest.fixture(scope="module")
def effect(curves):
    """Only the middle third has an effect, whose sd is 1."""
    total = curves[:, 10:20].sum(axis=1)
    return (total - total.mean()) / total.std()


@pytest.fixture(scope="module")
def data(curves, effect):
    noise = np.random.default_rng(2).normal(size=ROWS)
    return table_of(curves, y=2 * effect + noise, batch=np.arange(ROWS) // 9)


@pytest.fixture(scope="module")
def fit(data):
    return fitted("y ~ signal(x)", data)


def test_the_only_range_with_an_effect_is_needed_and_enough(fit):
    table = fit.range_scores(3)
    assert table[["start", "end"]].to_numpy().tolist() == [[0, 9], [10, 19], [20, 29]]
    assert marks(table) == ([False, True, False], [False, True, False])
    # The noise has the sd 1, and the response sqrt(2² + 1).
    assert table["rmse_alone"].tolist() == pytest.approx([5**0.5, 1, 5**0.5], rel=0.15)
    assert table["rmse_without"].tolist() == pytest.approx([1, 5**0.5, 1], rel=0.15)
    assert table.attrs["rmse_no_curve"] == pytest.approx(5**0.5, rel=0.15)


def test_of_two_ranges_that_say_the_same_each_is_enough_and_neither_is_needed(curves, data):
    twice = curves.copy()
    twice[:, 20:] = curves[:, 10:20]
    table = fitted("y ~ signal(x)", table_of(twice, y=data["y"])).range_scores(3)
    assert marks(table) == ([False] * 3, [False, True, True])
    assert "the rest can stand in" in table.attrs["notes"][-1]


@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")
@pytest.mark.slow
def test_a_range_that_only_holds_the_knots_in_place_is_not_needed(curves):
    # beta(s) is one of the whole curve's eight B-splines, and is zero in the window.
    beta = np.nan_to_num(BSpline.basis_element(np.arange(1, 6) * 29 / 5, False)(GRID))
    y = curves @ beta + np.random.default_rng(3).normal(0, 0.02, ROWS)
    table = fitted("y ~ signal(x, k=8)", table_of(curves, y=y)).range_scores([(0, 4), PEAK])
    assert table["rmse_without"][0] > 1.5 * table["rmse_whole"][0]
    assert table["is_needed"].tolist() == [False, True]
    assert any("the loss is not clear: 0 to 4" in note for note in table.attrs["notes"])


def test_no_range_of_a_useless_curve_is_enough(curves):
    data = table_of(curves, y=np.random.default_rng(3).normal(size=ROWS))
    table = fitted("y ~ signal(x)", data).range_scores(2)
    assert marks(table) == ([False] * 2, [False] * 2)
    assert "not clearly better than no curve" in table.attrs["notes"][-1]


@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")
def test_the_scores_are_those_of_formulas_that_cut_the_curve_first(data):
    weighted = data.assign(copies=np.arange(ROWS) % 3 + 1, z=np.linspace(0, 1, ROWS))
    model = "y ~ offset(z) + signal(snv({}), k=8)"
    row = fitted(model.format("x"), weighted, weights="copies").range_scores([PEAK]).iloc[0]
    for side, curve in {"alone": "crop(x, 10, 19)", "without": "omit(x, 10, 19)"}.items():
        scores = fitted(model.format(curve), weighted, weights="copies").scores()
        elpd = scores["log_density"] * weighted["copies"].sum()
        assert row[f"rmse_{side}"] == pytest.approx(scores["rmse"], rel=0.01)
        assert row[f"elpd_{side}"] == pytest.approx(elpd, abs=1)


@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")
@pytest.mark.parametrize(
    "terms",
    [
        "signal(msc(x))",
        pytest.param('signal(deriv(snv(x), 1, window=13), k="auto")', marks=pytest.mark.slow),
        "signal(crop(detrend(x, 1), 5, 25))",
        pytest.param("fpc(snv(x), k=3) + gp(deriv(x), k=10, length=4)", marks=pytest.mark.slow),
        pytest.param("af(snv(x), k=4)", marks=pytest.mark.slow),
    ],
)
def test_nothing_leaks_from_the_points_that_are_cut(curves, data, terms):
    changed = curves.copy()
    changed[:, 10:20] += data[["y"]].to_numpy() / 4
    windows = [PEAK, (20, 29)]
    first = fitted(f"y ~ {terms}", data).range_scores(windows)
    second = fitted(f"y ~ {terms}", table_of(changed, y=data["y"])).range_scores(windows)
    assert second["elpd_without"][0] == pytest.approx(first["elpd_without"][0], abs=1e-6)
    assert second["elpd_alone"][1] == pytest.approx(first["elpd_alone"][1], abs=1e-6)
    assert abs(second["elpd_whole"][0] - first["elpd_whole"][0]) > 0.1


@pytest.mark.parametrize("group_size", [1, 5])
def test_standard_errors_are_the_spread_of_differences_over_data_sets(group_size):
    rng = np.random.default_rng(1)
    groups = np.arange(500) // group_size
    rows = PairedRows(np.ones(500), None if group_size == 1 else groups)
    differences, errors = [], []
    for _ in range(1000):
        shared, extra = rng.normal(size=(2, groups.max() + 1))[:, groups]
        first, second = (RowScores(-(x**2) / 2, x**2) for x in (shared + extra / 2, shared))
        differences.append([score(first) - score(second) for score in (rows.rmse, rows.elpd)])
        errors.append([rows.rmse_se(first, second), rows.elpd_se(first, second)])
    assert np.mean(errors, axis=0) == pytest.approx(np.std(differences, axis=0), rel=0.08)


@pytest.mark.slow
def test_replicate_scans_warn_and_count_once_as_groups(curves, data, fit):
    scans = np.repeat(curves, 3, axis=0) + np.random.default_rng(4).normal(0, 0.01, (3 * ROWS, 30))
    samples = np.repeat(np.arange(ROWS), 3)
    thrice = fitted("y ~ signal(x)", table_of(scans, y=data["y"].to_numpy()[samples]))
    with pytest.warns(bs.FitWarning, match="replicate-scans.*groups="):
        thrice.range_scores([PEAK])
    grouped = thrice.range_scores([PEAK], groups=samples).iloc[0]
    once = fit.range_scores([PEAK]).iloc[0]
    assert grouped["rmse_without"] == pytest.approx(once["rmse_without"], rel=0.05)
    assert grouped["rmse_without_se"] == pytest.approx(once["rmse_without_se"], rel=0.15)


@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")
@pytest.mark.slow
def test_windows_have_equally_many_points_and_stop_at_gaps(curves, data):
    grid = np.geomspace(1, 1000, 30)
    uneven = fitted('y ~ signal(x, k="auto")', {"y": data["y"], "x": bs.Curves(curves, grid)})
    table = uneven.range_scores(3)
    assert table["start"].tolist() == grid[::10].tolist()
    assert marks(table) == ([False, True, False], [False, True, False])
    assert uneven.plot_range_scores(3).axes[0].get_xscale() == "log"
    table = fitted("y ~ signal(omit(crop(x, 2, 29), 8, 9))", data).range_scores(3)
    assert table[["start", "end"]].to_numpy().tolist() == [[2, 7], [10, 19], [20, 29]]


@pytest.mark.slow
def test_every_term_and_parameter_of_the_named_curve_is_cut_and_no_other_curve(curves, effect):
    rng = np.random.default_rng(5)
    other = rng.normal(size=(ROWS, 30))
    y = other.sum(axis=1) + np.exp(effect) * rng.normal(size=ROWS)
    data = {"y": y, "x": bs.Curves(curves, GRID), "w": bs.Curves(other, GRID)}
    formulas = ["y ~ signal(w, k=4) + signal(crop(x, 0, 9), k=4)", "sigma ~ signal(x, k=6)"]
    priors = {"mu": {"signal(crop(x, 0, 9))": "HalfNormal(0.1)"}}
    fit = fitted(formulas, data, priors=priors)
    with pytest.raises(bs.InputError, match='curve="w"'):
        fit.range_scores()
    table = fit.range_scores([PEAK], curve="x")
    assert marks(table) == ([True], [True])
    assert table["rmse_without"][0] < y.std() / 2
    assert fit.plot_range_scores([PEAK], curve="x").axes[1].get_ylabel() == "held-out elpd"


@pytest.mark.slow
def test_classes_get_the_root_brier_score_and_censored_times_no_rmse(curves, effect):
    rng = np.random.default_rng(6)
    times = rng.weibull(2, ROWS) * np.exp(effect)
    is_case = 4 * effect + rng.logistic(size=ROWS) > 0
    data = table_of(curves, case=is_case, time=np.minimum(times, 2), died=times < 2)
    classes = fitted("case ~ signal(x, k=6)", data, family="bernoulli")
    table = classes.range_scores([PEAK])
    assert table["rmse_whole"][0] ** 2 == pytest.approx(classes.scores()["brier"], rel=0.05)
    assert marks(table) == ([True], [True])
    by_indicators = classes.model.fit("indicators", draws=10)
    assert marks(by_indicators.range_scores([PEAK], groups=np.arange(ROWS) // 3)) == (
        [True],
        [True],
    )
    survival = fitted("time | event(died) ~ signal(x, k=6)", data, family="cox")
    table = survival.range_scores([PEAK])
    assert table.filter(like="rmse").isna().all(axis=None)
    assert marks(table) == ([True], [True])


def test_a_row_with_no_value_in_a_window_is_predicted_there_as_the_average(curves, data):
    gappy = curves.copy()
    gappy[:8, 10:20] = np.nan
    fit = fitted("y ~ signal(x)", table_of(gappy, y=data["y"]), missing="impute")
    table = fit.range_scores([PEAK])
    gappy[:8, 10:20] = curves[8:, 10:20].mean(axis=0)
    filled = fitted("y ~ signal(crop(x, 10, 19))", table_of(gappy, y=data["y"]))
    assert table["rmse_alone"][0] == pytest.approx(filled.scores()["rmse"], rel=0.01)
    assert any("10 to 19 (8)" in note for note in table.attrs["notes"])


@pytest.mark.slow
def test_sparse_curves_need_the_range_in_which_their_effect_lies():
    rng = np.random.default_rng(7)
    scores, times = rng.normal(size=(2, 200, 1)), rng.random((200, 8))
    values = scores[0] * (1 - times) ** 4 + scores[1] * times**4 + rng.normal(0, 0.1, times.shape)
    long = {"id": np.repeat(np.arange(200), 8), "grid": times.ravel(), "value": values.ravel()}
    data = {"y": scores[1, :, 0] + rng.normal(0, 0.5, 200), "x": bs.Curves.from_long(long)}
    fit = fitted("y ~ fpc(x)", data)
    assert marks(fit.range_scores(2)) == ([False, True], [False, True])
    assert len(fit.plot_range_scores(2).axes) == 3


@pytest.mark.filterwarnings("ignore:.*coarse")
def test_a_window_too_short_for_a_step_costs_only_its_own_scores(data):
    fit = fitted("y ~ signal(deriv(x, 2), k=8)", data)
    with pytest.warns(bs.FitWarning, match="1 to 3 alone.*needs 4 grid points.*range-not-scored"):
        table = fit.range_scores([(1, 3), (10, 13)])
    assert table["elpd_alone"].isna().tolist() == [True, False]
    assert table["elpd_without"].notna().all()
    assert not table["is_enough"][0]


def test_a_range_in_which_all_curves_agree_predicts_as_no_curve_does(curves, data):
    padded = np.where(GRID < 5, 0, curves)
    table = fitted("y ~ signal(x)", table_of(padded, y=data["y"])).range_scores([(0, 4), (5, 6)])
    assert table["elpd_alone"][0] == table.attrs["elpd_no_curve"]
    assert table["elpd_alone"].notna().all()


@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")
@pytest.mark.slow
def test_snv_replaces_msc_where_the_mean_curve_is_flat(data):
    by_step = {
        x: fitted(f"y ~ signal({x}(x))", data).range_scores([(14, 17)]) for x in ("msc", "snv")
    }
    assert by_step["msc"]["elpd_alone"][0] == pytest.approx(by_step["snv"]["elpd_alone"][0])
    assert any("snv() replaces msc()" in note for note in by_step["msc"].attrs["notes"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")
def test_a_local_term_is_refitted_as_an_automatic_one(data):
    local = fitted("y ~ signal(x, local=True)", data).range_scores(3)
    pd.testing.assert_frame_equal(local, fitted('y ~ signal(x, k="auto")', data).range_scores(3))
    assert any("local=True" in note for note in local.attrs["notes"])


def test_an_ensemble_answers_by_its_best_member_with_the_curve_and_by_its_groups(data, effect, fit):
    shuffled = data.assign(z=effect).sample(frac=1, random_state=1)
    ensemble = bs.stack({"oracle": fitted("y ~ z", shuffled), "curve": fit}, groups="batch")
    assert next(iter(ensemble.fits)) == "oracle"
    table = ensemble.range_scores([PEAK])
    pd.testing.assert_frame_equal(table, fit.range_scores([PEAK], groups="batch"))
    assert "y ~ signal(x)" in table.attrs["notes"][0]


def test_the_command_prints_a_saved_fits_table_and_draws_it(data, fit, tmp_path, capsys):
    data.to_csv(tmp_path / "data.csv", index=False)
    options = ["--method", "laplace", "--seed", "1", "--no-report", "--out", str(tmp_path)]
    assert main(["fit", str(tmp_path / "data.csv"), "-f", "y ~ signal(x)", *options]) == 0
    capsys.readouterr()
    command = ["ranges", str(tmp_path / "fit.nc"), "--out", str(tmp_path), "--window", "19", "10"]
    assert main([*command, "--groups", "batch"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    pd.testing.assert_frame_equal(printed, fit.range_scores([PEAK], groups="batch"))
    assert (tmp_path / "ranges.png").read_bytes().startswith(b"\x89PNG")
    assert main([*command, "--windows", "3"]) == 2
    assert main([*command, "--groups", "bacth"]) == 2
    assert "Did you mean 'batch'" in capsys.readouterr().err


def test_the_figure_marks_the_mean_curve_and_has_a_bar_for_each_score(curves, fit):
    table = fit.range_scores(3)
    mean_axes, *score_axes = fit.plot_range_scores(table).axes
    assert mean_axes.lines[0].get_ydata() == pytest.approx(curves.mean(axis=0))
    assert len(mean_axes.patches) == 2
    for axes, side in zip(score_axes, ("alone", "without"), strict=True):
        ends = [bar.get_y() + bar.get_height() for bar in axes.patches]
        assert ends == pytest.approx(table[f"rmse_{side}"].tolist())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"windows": 16}, "Use windows=15 or fewer"),
        ({"windows": 0}, "at least 1"),
        ({"windows": [(3, 3.5)]}, "holds 1 of the grid points"),
        ({"windows": [(900, 950)]}, "run from 0 to 29"),
        ({"windows": [1, 2, 3]}, "pairs of numbers"),
        ({"curve": "nir"}, "unknown curve 'nir'"),
    ],
)
def test_a_question_without_an_answer_is_refused(fit, arguments, message):
    with pytest.raises(bs.InputError, match=message):
        fit.range_scores(**arguments)


@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")
def test_a_model_without_an_answer_is_refused(curves, data):
    ending = table_of(
        np.where(15 + np.arange(ROWS)[:, None] % 15 < GRID, np.nan, curves), y=data["y"]
    )
    refusals = {
        "no curve": fitted("y ~ batch", data),
        "its own end": fitted('y ~ signal(x, domain="variable", k=4)', ending),
        "wrap round": fitted("y ~ signal(x, period=30)", data),
        'method="laplace"': bs.boost(bs.Model("y ~ signal(x)", data), mstop=5),
    }
    for message, fit in refusals.items():
        with pytest.raises(bs.InputError, match=message):
            fit.range_scores([(25, 5)])
