"""A fit as ArviZ sees it."""

import numpy as np
import pandas as pd
import pytest

import bayes_sofr as bs
from bayes_sofr.engines import stacks

az = stacks.import_quietly("arviz")
Z, NOISE = np.random.default_rng(0).normal(size=(2, 60))
DATA, DAYS = (
    pd.DataFrame({"z": Z, "y": Z + NOISE, "flag": Z > 0}),
    pd.date_range("2020", periods=60),
)


def elpd(idata):
    loo = az.loo(idata)
    return loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd


def test_arviz_counts_the_copies_that_weights_stand_for():
    data = DATA.assign(w=1 + np.arange(60) % 4)
    fit = bs.Model("y ~ z", data, weights="w").fit("laplace")
    assert elpd(fit.idata) == pytest.approx(fit.loo().elpd, abs=0.05)
    w = data["w"] * data["w"].sum() / np.sum(data["w"] ** 2)
    with pytest.warns(bs.FitWarning, match="knows no weights"):
        assert bs.Model("y ~ z", data.assign(w=w), weights="w").fit("laplace").idata


@pytest.mark.parametrize(
    "index",
    [
        DAYS.tz_localize("Europe/Paris"),
        DAYS.to_period(),
        DAYS.date,
        DAYS - DAYS[0],
        pd.interval_range(0, 60),
        pd.CategoricalIndex(range(60)),
        [0, *map(str, range(1, 60))],
        [(j, "a") for j in range(60)],
    ],
    ids=lambda index: type(index[0]).__name__,
)
def test_it_is_written_for_any_row_labels(index, tmp_path):
    fit = bs.Model("y ~ z + flag", DATA.set_axis(index)).fit("laml", draws=10)
    fit.idata.to_netcdf(tmp_path / "idata.nc")
    assert az.from_netcdf(tmp_path / "idata.nc").observed_data["y"].size == 60


@pytest.mark.parametrize("name", ["draw", "chain", "row", "mu_z"])
def test_the_response_may_have_any_name(name):
    model = bs.Model(f"{name} ~ z", DATA.rename(columns={"y": name}))
    fit = model.fit("laplace")
    assert elpd(fit.idata) == pytest.approx(fit.loo().elpd, abs=0.05)
    assert len(fit.predict_draws().data_vars) == 3
    assert len(model.to_pymc().observed_RVs) == 1
