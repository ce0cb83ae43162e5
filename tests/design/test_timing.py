"""Lags and forecasts follow time, and not the order of the rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import TimeSeriesSplit

import bayes_sofr as bs
from bayes_sofr.cli import main

rng = np.random.default_rng(0)
DAYS, U = pd.date_range("2021-01-20", periods=200), rng.normal(size=200)
SERIES = pd.DataFrame({"u": U, "y": np.r_[0, 0.9 * U[:-1]] + 0.1 * rng.normal(size=200)}, DAYS)
SLOPE = np.polyfit(U[:-1], SERIES["y"][1:], 1)[0]


def slope(data, term="lags(u, 1)"):
    model = bs.Model(f"y ~ {term}", data)
    return model.fit("laml").effect(model.terms["mu"][1])["mean"].item()


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS.to_period(),
        DAYS.date,
        DAYS - DAYS[0],
        DAYS.strftime("%Y-%m-%d"),
        DAYS.strftime("%d/%m/%Y"),
        DAYS.strftime("%m/%d/%Y"),
        DAYS.strftime("%d %b %Y"),
        pd.Index(np.arange(1800, 2000), name="year"),
    ],
    ids=lambda times: str(times[0]),
)
def test_lags_follow_a_time_index_in_any_spelling(times):
    data = SERIES.set_axis(times)
    assert slope(data[::-1]) == pytest.approx(SLOPE)
    assert slope(data.sample(frac=1, random_state=0)) == pytest.approx(SLOPE)


def test_a_column_of_dates_is_followed_if_it_is_in_order_and_otherwise_named():
    data = SERIES.reset_index(names="when")
    assert slope(data[::-1]) == pytest.approx(SLOPE)
    with pytest.warns(bs.InputWarning, match="not in the order of the column 'when'"):
        assert slope(data.assign(when=rng.permutation(DAYS))) == pytest.approx(SLOPE)


@pytest.mark.parametrize("label", [None, "date"])
def test_the_command_follows_the_dates_of_a_file(label, tmp_path):
    SERIES[::-1].to_csv(tmp_path / "newest_first.csv", index_label=label)
    options = ["-f", "y ~ lags(u, 1)", "--method", "laml", "--no-report", "--out", str(tmp_path)]
    main(["fit", str(tmp_path / "newest_first.csv"), *options])
    assert bs.load(tmp_path / "fit.nc").effect("lags(u)")["mean"].item() == pytest.approx(SLOPE)


@pytest.fixture(scope="module")
def panel():
    """Four copies of the series, each shifted, and sorted by day."""
    parts = [
        SERIES.assign(id=name, u=U + j, y=SERIES["y"] + SLOPE * j) for j, name in enumerate("abcd")
    ]
    return pd.concat(parts).sort_index(kind="stable")


def test_lags_stay_within_each_series_of_a_panel(panel):
    for data in (panel, panel[::-1], panel.reset_index(drop=True)):
        assert slope(data, "lags(u, 1, by=id)") == pytest.approx(SLOPE)
    with pytest.warns(bs.InputWarning, match=r"repeat the time.*by=id"):
        bs.Model("y ~ lags(u, 1)", panel)


def test_new_rows_of_a_panel_continue_their_own_series(panel, tmp_path):
    bs.Model("y ~ lags(u, 2, by=id)", panel[:600]).fit("laml").save(tmp_path / "fit.nc")
    fit, new = bs.load(tmp_path / "fit.nc"), panel[600:][::-1]
    assert_allclose(fit.predict(new, continues=True)["mu"][::-1], fit.predict(panel)["mu"][600:])


def test_continuing_rows_find_their_past_by_date():
    fit = bs.Model("y ~ lags(u, 2)", SERIES[:150]).fit("laml")
    expected = fit.predict(SERIES)["mu"]
    for rows in (slice(150, 160), slice(100, 103), slice(145, 155)):
        assert_allclose(fit.predict(SERIES[rows], continues=True)["mu"], expected[rows])
    with pytest.warns(bs.InputWarning, match="stale"):
        fit.predict(SERIES[170:], continues=True)


def test_forecasts_and_splits_for_time_series_run_forwards():
    def results(data):
        model = bs.Model("y ~ u", data)
        folds = bs.cross_validate(model, TimeSeriesSplit(2), method="laml").rows.sort_index()
        return bs.rolling_forecast(model, 0.98, method="laml").steps[["mu"]], folds[["mu"]]

    for found, expected in zip(results(SERIES[::-1]), results(SERIES), strict=True):
        pd.testing.assert_frame_equal(found, expected, check_freq=False)


def test_a_panel_is_forecast_a_day_at_a_time(panel):
    formula, data = "y ~ lags(u, 1, by=id)", panel.sort_values("id", kind="stable")
    steps = bs.rolling_forecast(bs.Model(formula, data), 0.99, method="laml").steps
    assert steps.index.equals(panel.index[-8:])
    before = bs.Model(formula, panel[:-4]).fit("laml")
    assert_allclose(steps["mu"][-4:], before.predict(panel[-4:], continues=True)["mu"])


def test_other_signs_of_the_order_are_heeded():
    plain = SERIES.reset_index(drop=True)
    assert slope(plain.assign(time=np.arange(200))[::-1]) == pytest.approx(SLOPE)
    assert slope(plain.assign(year=np.arange(200) // 12)) == pytest.approx(SLOPE)
    x = bs.Curves(pd.DataFrame(np.ones((200, 4)), DAYS[::-1]), range(4))
    assert slope({"u": U[::-1], "y": SERIES["y"].to_numpy()[::-1], "x": x}) == pytest.approx(SLOPE)
    with pytest.warns(bs.InputWarning, match="shuffled"):
        slope(plain.sample(frac=1, random_state=0))
