"""Dates and durations are days wherever they are read, and never ticks."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayes_sofr as bs
from bayes_sofr.data.sources import Source
from tests.advice import quick_fit, refusal

DAYS = np.array([0.0, 1, 2, 4, 7, 11])
MARCH_FIRST = 18687  # of 2021, in days since 1970
DURATIONS = pd.to_timedelta(DAYS, unit="D")
DATES = pd.Timestamp("2021-03-01") + DURATIONS
RNG = np.random.default_rng(3)
X = RNG.normal(size=(80, 6))
Y = np.trapezoid(2 * X, DAYS) + 0.01 * RNG.normal(size=80)  # beta is 2 a day

GRIDS = {
    **{f"m8[{u}]": (DURATIONS.to_numpy().astype(f"m8[{u}]"), 0) for u in ("D", "s", "ns")},
    **{f"M8[{u}]": (DATES.to_numpy().astype(f"M8[{u}]"), MARCH_FIRST) for u in ("D", "s", "ns")},
    "timedelta": (list(DURATIONS.to_pytimedelta()), 0),
    "date": (list(DATES.date), MARCH_FIRST),
    "zone": (DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"), MARCH_FIRST),
    "period": (DATES.to_period("D"), MARCH_FIRST),
    "text": (list(DATES.strftime("%d %b %Y")), MARCH_FIRST),
}


@pytest.mark.parametrize("kind", GRIDS)
def test_a_grid_of_times_is_in_days_in_every_container(kind):
    grid, origin = GRIDS[kind]
    labels = pd.Index(grid)
    long = pd.DataFrame({"id": np.repeat([0, 1], 6), "grid": labels.append(labels)})
    wide = pd.DataFrame(X[:2], columns=labels)
    dataset = xr.Dataset({"x": (("row", "t"), X[:2])}, {"t": grid})
    for curves in (
        bs.Curves(X[:2], grid),
        bs.Curves(wide.iloc[:, ::-1], grid),
        bs.Curves.from_long(long.assign(value=X[:2].ravel())),
        Source(dataset).curve("x"),
    ):
        assert_array_equal(curves.grid, origin + DAYS)
        assert_array_equal(curves.values, X[:2])


@pytest.mark.parametrize("dtype", ["m8[m]", "m8[h]", "m8[W]", "M8[M]", "M8[Y]"])
def test_a_numpy_grid_keeps_the_unit_that_was_chosen_for_it(dtype):
    """Programs give period=24 or a window in hours beside such a grid."""
    counts = np.arange(6)
    assert_array_equal(bs.Curves(X, counts.astype(dtype)).grid, counts)
    with_gap = counts.astype(dtype)
    with_gap[2] = "NaT"
    assert "finite" in refusal(bs.Curves, X, with_gap)


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_a_fit_on_ticks_predicts_curves_on_the_same_dates(unit):
    """Fits from earlier releases have such grids."""
    ticks = bs.Curves(X, DATES.as_unit(unit).asi8)
    fit = quick_fit("y ~ signal(x, k=5)", {"y": Y, "x": ticks})
    assert fit.predict({"x": bs.Curves(X, DATES)}).equals(fit.predict({"x": ticks}))


def test_a_polars_table_of_dates_gives_days():
    long = pl.DataFrame({"id": [1] * 6, "grid": list(DATES.date), "value": X[0]})
    assert_array_equal(bs.Curves.from_long(long).grid, MARCH_FIRST + DAYS)


@pytest.mark.parametrize("times", [DURATIONS, DATES])
def test_a_missing_time_is_missing(times):
    gappy = times.where(DAYS != 2)
    assert "finite" in refusal(bs.Curves, X, gappy)
    assert_array_equal(np.isnan(bs.Curves(gappy.to_numpy(), DAYS).values[0]), DAYS == 2)
    long = pd.DataFrame({"id": "P7", "grid": gappy, "value": X[0]})
    assert "missing in row 2 (P7). Fill in or remove" in refusal(bs.Curves.from_long, long)
    assert_array_equal(bs.Curves.from_long(long.dropna()).values[0], X[0, DAYS != 2])


def test_nat_among_numbers_is_a_gap():
    curves = bs.Curves([[1.5, np.datetime64("NaT", "ns"), pd.NaT]], [1, 2, 3])
    assert_array_equal(curves.values, [[1.5, np.nan, np.nan]])


def test_a_grid_of_dates_with_two_readings_is_refused():
    assert "like 2021-03-01" in refusal(bs.Curves, X, DATES.strftime("%d/%m/%Y"))
    assert_array_equal(bs.Curves(X, DATES.strftime("%Y-%m-%d")).grid, MARCH_FIRST + DAYS)


@pytest.mark.parametrize("times", [DURATIONS, DATES])
def test_an_effect_is_by_day_and_can_be_asked_at_times(times):
    fit = quick_fit("y ~ signal(x, k=4)", {"y": Y, "x": bs.Curves(X, times.as_unit("ns"))})
    coarse = times.as_unit("s")
    assert_allclose(fit.predict({"x": bs.Curves(X, coarse)})["mean"], Y, atol=0.05)
    for at in (coarse[1:3], list(times[1:3]), {"s": times[1:3]}, pd.DataFrame({"s": times[1:3]})):
        assert_allclose(fit.effect("signal(x)", at=at)["mean"], [2, 2], atol=0.01)
    window = fit.window_effect("signal(x)", [(times[0], times[-1])])
    assert_allclose(window["mean"], 22, atol=0.05)


def test_durations_are_refused_on_an_axis_of_unknown_unit():
    fit = quick_fit("y ~ signal(x, k=4)", {"y": Y, "x": bs.Curves(X, DAYS)})
    assert "/ pd.Timedelta(days=1)" in refusal(fit.effect, "signal(x)", at=DURATIONS)
    assert "durations" in refusal(fit.window_effect, "signal(x)", [DURATIONS[:2].to_numpy()])
    effect = fit.effect("signal(x)", at=DURATIONS / pd.Timedelta(days=1))
    assert_allclose(effect["mean"], 2, atol=0.01)


@pytest.mark.parametrize("term", ["s(t, k=4)", "C(t)"])
def test_the_effect_of_a_date_can_be_asked_at_dates(term):
    data = pd.DataFrame({"t": np.tile(DATES, 10), "y": np.tile(DAYS, 10) + 0.01 * X[:60, 0]})
    label = "s(t)" if term.startswith("s") else "C(t)"
    fit = quick_fit(f"y ~ {term}", data)
    effect = fit.effect(label, at=DATES.as_unit("ns")[[1, 4]].to_numpy())
    assert_allclose(np.diff(effect["mean"]), 6, atol=0.05)


def test_headers_that_number_dates_are_pointed_out():
    dates = DATES - pd.Timedelta(days=3)
    wide = pd.DataFrame(X, columns=dates.strftime("x_%Y%m%d"))
    (warning,) = Source(wide).table([], ["x"]).warnings
    assert "bs.Curves(values, dates)" in warning.text
    assert_array_equal(np.diff(bs.Curves(wide, dates).grid), np.diff(DAYS))
    assert not Source(wide.set_axis(DATES.strftime("x_%Y%m%d"), axis=1)).table([], ["x"]).warnings
