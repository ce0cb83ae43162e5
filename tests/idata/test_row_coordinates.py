"""The labels of rows in a fit's draws, as a netCDF file gives them back."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_sofr as bs

DAYS = pd.date_range("2021-03-01", periods=8)
TOKYO = DAYS.tz_localize("Asia/Tokyo")
LETTERS = list("abcdefgh")
POSITIONS = range(8)
CASES = {
    "periods": (DAYS.to_period(), DAYS),
    "zone": (TOKYO, DAYS - pd.Timedelta(hours=9)),
    "dates": (pd.Index(DAYS.date), DAYS),
    "intervals": (pd.interval_range(0, 8), [f"({j}, {j + 1}]" for j in POSITIONS]),
    "categories": (pd.CategoricalIndex(LETTERS), LETTERS),
    "categories of periods": (pd.CategoricalIndex(DAYS.to_period()), DAYS),
    "categories of times": (pd.CategoricalIndex(TOKYO), DAYS - pd.Timedelta(hours=9)),
    "mixed": (pd.Index([1.5, *LETTERS[1:]]), ["1.5", *LETTERS[1:]]),
    "alike as text": (pd.Index([1, "1", *LETTERS[2:]]), POSITIONS),
    "levels": (pd.MultiIndex.from_arrays([LETTERS, TOKYO]), POSITIONS),
}


@pytest.mark.parametrize("name", CASES)
def test_draws_are_written_with_their_labels(name, tmp_path):
    index, expected = CASES[name]
    data = pd.DataFrame({"y": np.sin(POSITIONS)}, index)
    fit = bs.Model("y ~ 1", data).fit("laplace", seed=1, draws=10)
    fit.predict_draws(data, seed=1).to_netcdf(tmp_path / "draws.nc")
    fit.idata.to_netcdf(tmp_path / "idata.nc")
    for file, group in (("draws.nc", None), ("idata.nc", "observed_data")):
        assert list(xr.load_dataset(tmp_path / file, group=group).indexes["row"]) == list(expected)
