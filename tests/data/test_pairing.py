"""Whatever has labels is matched by them."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayes_sofr as bs
from bayes_sofr.data.sources import Source
from bayes_sofr.engines.pymc import compatibility

GRID, ROWS = np.arange(4.0), np.arange(6)
IDS, MIXED = np.array([f"S{j}" for j in ROWS]), np.array([3, 0, 5, 1, 4, 2])
# A curve's first value is the number of its row.
VALUES = ROWS[:, None] + GRID / 10


def long(order, labels=IDS):
    columns = {"id": labels[order].repeat(4), "grid": np.tile(GRID, len(order))}
    return bs.Curves.from_long(columns | {"value": VALUES[order].ravel()})


def framed(order, labels=IDS):
    return bs.Curves(pd.DataFrame(VALUES[order], labels[order]), GRID)


def read(data):
    table = Source(data).table(["y"], ["x"])
    return table.curves["x"].values[:, 0], table.warnings


@pytest.mark.parametrize("curves", [long, framed])
@pytest.mark.parametrize(
    "rest",
    [
        {"y": pd.Series(ROWS, IDS)},
        {"y": pd.Series(ROWS, np.char.lower(IDS))},
        {"y": ROWS, "ID": IDS},
        {"y": ROWS, "subject": IDS},
        {"y": xr.DataArray(ROWS, {"sample": IDS})},
    ],
)
def test_curves_follow_the_labels_of_the_other_entries(curves, rest):
    found, warnings = read(rest | {"x": curves(MIXED)})
    assert_array_equal(found, ROWS)
    assert warnings == ()


@pytest.mark.parametrize("curves", [long, framed])
def test_a_row_without_a_curve_is_missing_and_the_others_keep_theirs(curves):
    y = pd.Series(ROWS, np.where(ROWS == 3, "T3", IDS))
    assert_array_equal(read({"y": y, "x": curves(MIXED)})[0], np.where(ROWS == 3, np.nan, ROWS))


def test_two_sets_of_curves_are_matched_and_a_plain_array_beside_them_gives_a_warning():
    found, (warning,) = read({"y": ROWS, "first": long(ROWS), "x": long(MIXED)})
    assert_array_equal(found, ROWS)
    assert "which y must share" in warning.text


@pytest.mark.parametrize(
    ("y", "x", "phrase"),
    [
        (pd.Series(ROWS), long(MIXED, ROWS), "only counts the rows"),
        (pd.Series(ROWS, MIXED), framed(ROWS, ROWS), "only counts the rows"),
        (pd.Series(ROWS, list("abcdef")), framed(MIXED), "none in common"),
        (pd.Series(ROWS, ROWS + 2), long(MIXED, ROWS + 1), "only 5 of 6"),
    ],
)
def test_labels_with_two_readings_give_a_warning(y, x, phrase):
    assert phrase in read({"y": y, "x": x})[1][0].text


def test_a_default_index_beside_other_labels_means_position():
    for x in (long(MIXED), long(MIXED, ROWS + 1), framed(MIXED)):
        found, warnings = read({"y": pd.Series(ROWS), "x": x})
        assert_array_equal(found, MIXED)
        assert warnings == ()


def test_headers_that_are_the_grid_say_which_column_is_which():
    frame = pd.DataFrame(VALUES, columns=900 + GRID)
    assert_array_equal(bs.Curves(frame.iloc[:, ::-1], 900 + GRID).values, VALUES)


def test_from_idata_reads_levels_by_their_coordinates():
    code = np.arange(120) % 6
    y = code + np.random.default_rng(0).normal(size=120)
    model = bs.Model("y ~ re(g)", {"g": IDS[code], "y": y})
    fit, dim = model.fit("laplace"), "mu_re(g)_level"
    posterior = compatibility.group(fit.idata, "posterior")
    again = model.from_idata(SimpleNamespace(posterior=posterior.isel({dim: MIXED})))
    assert_allclose(again.effect("re(g)"), fit.effect("re(g)"))
    with pytest.raises(bs.InputError, match="lacks S0"):
        model.from_idata(SimpleNamespace(posterior=posterior.assign_coords({dim: list("abcdef")})))
