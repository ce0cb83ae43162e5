"""Anything that implements `Predictor` is scored, compared and stacked, as a fit is."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import LeaveOneGroupOut, LeaveOneOut, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor

import bayes_sofr as bs
from bayes_sofr.api.facade import Facade
from tests.prediction import nearest_neighbours
from tests.prediction.nearest_neighbours import NearestNeighbours


def table(rows, seed):
    """The neighbours see `a`, and the linear model sees `b`. Each explains half of the rows."""
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, rows))
    y = np.where(rng.random(rows) < 0.5, np.sin(3 * a), b) + rng.normal(0, 0.2, rows)
    return pd.DataFrame({"a": a, "b": b, "y": y})


DATA = table(200, 0)
NEW = table(50, 1)
NEIGHBOURS = NearestNeighbours(DATA, ["a"])
PEER = KNeighborsRegressor(10)


@pytest.fixture(scope="module")
def linear():
    """With no more draws than an ensemble uses, so that their means agree exactly."""
    return bs.Model("y ~ b", DATA[::-1]).fit("laplace", seed=1, draws=250)


def rmse(predicted, data):
    return np.sqrt(np.mean((predicted - data["y"]) ** 2))


def test_the_example_predictor_takes_under_60_lines():
    assert len(Path(nearest_neighbours.__file__).read_text("utf-8").splitlines()) < 60


def test_its_scores_are_those_of_scikit_learn():
    left_out = cross_val_predict(PEER, DATA[["a"]], DATA["y"], cv=LeaveOneOut())
    assert Facade(NEIGHBOURS).scores()["rmse"] == pytest.approx(rmse(left_out, DATA))
    predicted = PEER.fit(DATA[["a"]], DATA["y"]).predict(NEW[["a"]])
    assert Facade(NEIGHBOURS).scores(NEW)["rmse"] == pytest.approx(rmse(predicted, NEW))
    assert_allclose(Facade(NEIGHBOURS).predict(NEW.drop(columns="y"))["mean"], predicted)


def test_it_is_compared_with_a_fit(linear):
    ranking = bs.compare({"linear": linear, "neighbours": NEIGHBOURS})
    nearest = PEER.fit(DATA[["a"]], DATA["y"]).kneighbors(return_distance=False)
    y = DATA["y"].to_numpy()
    expected = stats.norm.logpdf(y, y[nearest].mean(axis=1), y[nearest].std(axis=1, ddof=1))
    assert ranking["elpd"]["neighbours"] == pytest.approx(expected.sum())
    assert ranking["elpd"]["linear"] == pytest.approx(linear.loo().elpd)


def test_it_is_stacked_with_a_fit(linear):
    ensemble = bs.stack({"linear": linear, "neighbours": NEIGHBOURS})
    weights = ensemble.table["weight"]
    assert weights.min() > 0.1
    predicted = PEER.fit(DATA[["a"]], DATA["y"]).predict(NEW[["a"]])
    expected = weights["linear"] * linear.predict(NEW)["mean"] + weights["neighbours"] * predicted
    assert_allclose(ensemble.predict(NEW)["mean"], expected)
    assert ensemble.scores()["log_density"] > ensemble.table["elpd"].max() / len(DATA)
    assert ensemble.best.model.formulas == ["y ~ b"]
    assert "neighbours" in repr(ensemble)


def test_it_is_held_out_by_the_users_groups(linear):
    groups = pd.Series(pd.qcut(DATA["a"], 5, labels=False))
    ensemble = bs.stack({"linear": linear, "neighbours": NEIGHBOURS}, groups=groups)
    left_out = cross_val_predict(PEER, DATA[["a"]], DATA["y"], groups=groups, cv=LeaveOneGroupOut())
    assert ensemble.table["rmse"]["neighbours"] == pytest.approx(rmse(left_out, DATA))


def test_what_needs_its_code_is_refused(linear, tmp_path):
    ensemble = bs.stack({"linear": linear, "neighbours": NEIGHBOURS})
    with pytest.raises(bs.InputError, match="NearestNeighbours cannot be saved"):
        ensemble.save(tmp_path / "fit.nc")
    with pytest.raises(bs.InputError, match="NearestNeighbours cannot be fitted again"):
        bs.cross_validate(ensemble)
