"""`bs.compare` for cross-validations and forecasts."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayes_sofr as bs
from bayes_sofr.held_out.standard_errors import error_by_groups, error_in_time

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"z": RNG.normal(size=60), "g": np.arange(60) // 3, "w": 1 + np.arange(60) % 2})
DATA["y"] = DATA["z"] + RNG.normal(size=60)
FORMULAS = {"z": "y ~ z", "none": "y ~ 1"}


def validated(formula, resampling=None, data=DATA, weights=None, seed=1, **options):
    model = bs.Model(formula, data, weights=weights)
    return bs.cross_validate(model, resampling or bs.KFold(3), method="laml", seed=seed, **options)


def forecast(formula, start=0.5, data=DATA):
    return bs.rolling_forecast(bs.Model(formula, data), start, False, method="laml")


def test_cross_validations_are_paired_by_row_and_count_weights():
    runs = {name: validated(x, weights="w") for name, x in FORMULAS.items()}
    table = bs.compare(runs)
    differences = (runs["none"].rows - runs["z"].rows)["log_density"].repeat(DATA["w"])
    assert list(table) == ["elpd", "se", "elpd_diff", "diff_se", "weight"]
    assert table["elpd"]["z"] == pytest.approx(90 * runs["z"].scores["log_density"])
    assert table["elpd_diff"]["none"] == pytest.approx(differences.sum())
    assert table["diff_se"]["none"] == pytest.approx(np.sqrt(90) * differences.std(ddof=0))
    assert bs.plot_comparison(table).axes[0].get_title() == "Comparison by cross-validation"


def test_the_errors_count_the_groups_that_folds_kept_whole():
    runs = {name: validated(x, groups="g") for name, x in FORMULAS.items()}
    totals = (runs["none"].rows - runs["z"].rows)["log_density"].groupby(DATA["g"]).sum()
    for table in (bs.compare(runs), bs.compare(runs, groups="g")):
        assert table["diff_se"]["none"] == pytest.approx(np.sqrt(20) * totals.std())
    with pytest.raises(bs.InputError, match="do not hold the groups out whole"):
        bs.compare({"z": validated("y ~ z")}, groups="g")


def test_a_row_that_is_held_out_several_times_counts_once():
    run = validated("y ~ z", bs.Bootstrap(5))
    means = run.rows["log_density"].groupby(level=0).mean()
    assert len(means) < 60 < len(run.rows)
    table = bs.compare({"z": run})
    assert table["elpd"].item() == pytest.approx(means.sum())
    assert table["se"].item() == pytest.approx(np.sqrt(len(means)) * means.std(ddof=0))


def test_folds_are_matched_by_their_rows_in_any_order():
    halves = np.arange(60).reshape(2, 30)
    splits = [halves, halves[::-1]]
    runs = {"a": validated("y ~ z", list(map(list, splits)))}
    runs["b"] = validated("y ~ z", list(map(list, splits)), DATA[::-1])
    assert bs.compare(runs)["diff_se"].max() < 0.05


def test_other_folds_rows_and_kinds_are_refused():
    run = validated("y ~ z")
    for other, message in [
        (validated("y ~ 1", seed=2), "different folds .3 folds each"),
        (validated("y ~ 1", bs.KFold(2)), "different folds .3 and 2"),
        (validated("y ~ 1", data=DATA[1:]), "different rows"),
        (validated("y ~ 1", data=DATA.assign(y=2 * DATA["y"])), "different values"),
        (forecast("y ~ 1"), "Pass every model through bs.cross_validate"),
        (bs.Model("y ~ 1", DATA).fit("laml"), "Pass every model through bs.cross_validate"),
    ]:
        with pytest.raises(bs.InputError, match=message):
            bs.compare({"z": run, "other": other})
    with pytest.warns(bs.FitWarning, match="folds-failed"):
        failed = validated("y ~ kind", data=DATA.assign(kind=["rare", *"ab" * 29, "a"]))
    with pytest.raises(bs.InputError, match="'kind' has no score"):
        bs.compare({"z": run, "kind": failed})


def test_forecasts_are_paired_by_step():
    runs = {"lags": forecast("y ~ lags(y, 2)"), "z": forecast("y ~ z", data=DATA[2:])}
    table = bs.compare(runs)
    differences = (runs["lags"].steps - runs["z"].steps)["log_density"].to_numpy()
    assert table["elpd_diff"]["lags"] == pytest.approx(differences.sum())
    assert table["diff_se"]["lags"] == pytest.approx(
        error_in_time(np.arange(29))(differences, np.ones(29))
    )
    with pytest.raises(bs.InputError, match=r"different steps.*data.iloc\[2:\]"):
        bs.compare(runs | {"z": forecast("y ~ z")})
    with pytest.raises(bs.InputError, match=r"different steps.*same start"):
        bs.compare({"a": forecast("y ~ z"), "b": forecast("y ~ z", 0.6)})
    with pytest.raises(bs.InputError, match="no groups"):
        bs.compare(runs, groups="g")


def test_rows_of_one_time_are_one_step():
    panel = DATA.set_index(pd.to_datetime(DATA["g"], unit="D").rename(None))
    assert "count 10 steps" in bs.compare({"z": forecast("y ~ z", data=panel)}).attrs["notes"][0]


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_the_error_of_a_series_is_that_of_an_autoregression(correlation):
    series = lfilter([1], [1, -correlation], np.random.default_rng(1).normal(size=(50, 2000)))
    errors = [error_in_time(np.arange(2000))(values, np.ones(2000)) for values in series]
    assert np.mean(errors) == pytest.approx(np.sqrt(2000) / (1 - correlation), rel=0.08)


def test_the_error_of_unequal_groups_does_not_depend_on_the_units():
    error = error_by_groups(np.sqrt(np.arange(60)).astype(int))
    scores = DATA["z"].to_numpy()
    assert error(scores + np.log(1000), np.ones(60)) == pytest.approx(error(scores, np.ones(60)))
