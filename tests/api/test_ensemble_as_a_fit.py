"""What a fit can do works on an ensemble too, and gives what the mixture of its members does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.cli import main
from tests.release.pins import FOLDER


def table(rows, seed):
    """Half of the rows follow `a` and half follow `b`, so that two members both earn weight."""
    rng = np.random.default_rng(seed)
    a, b, noise = rng.normal(size=(3, rows))
    y = np.where(rng.random(rows) < 0.5, a, b) + 0.3 * noise
    grade = pd.cut(y, [-np.inf, -0.5, 0.5, np.inf], labels=["low", "middle", "high"])
    columns = {"a": a, "b": b, "y": y, "time": np.exp(y), "died": rng.random(rows) < 0.8}
    columns |= {"grade": grade, "passed": np.where(y > 0, "yes", "no")}
    return pd.DataFrame(columns | {"batch": np.arange(rows) % 6})


DATA = table(150, 0)
NEW = table(40, 1)


def members(response="y", family="normal", data=DATA):
    """The second is fitted to the rows in reverse, which an ensemble must match by label."""
    models = {
        "a": bs.Model(f"{response} ~ a", data, family),
        "b": bs.Model(f"{response} ~ b", data[::-1], family),
    }
    return {name: model.fit("laplace", seed=1, draws=250) for name, model in models.items()}


def mixed(ensemble, of_member):
    weights = ensemble.table["weight"]
    assert weights.min() > 0.1
    return sum(weight * of_member(ensemble.fits[name]) for name, weight in weights.items())


@pytest.fixture(scope="module")
def fits():
    return members()


@pytest.fixture(scope="module")
def ensemble(fits):
    return bs.stack(fits)


def test_compare_gives_an_ensemble_its_own_held_out_score(fits, ensemble):
    ranking = bs.compare(fits | {"both": ensemble})
    assert ranking.index[0] == "both"
    assert ranking["elpd"]["both"] == pytest.approx(ensemble.scores()["log_density"] * len(DATA))
    assert ranking["elpd"]["a"] == pytest.approx(fits["a"].loo().elpd)
    assert any(x.startswith("both:") and "optimistic" in x for x in ranking.attrs["notes"])


def test_compare_holds_all_out_by_the_groups_of_an_ensemble(fits):
    grouped = bs.stack(fits, groups="batch")
    ranking = bs.compare({"a": fits["a"], "both": grouped})
    assert ranking["elpd"]["a"] == pytest.approx(grouped.table["elpd"]["a"])
    assert ranking["elpd"]["both"] == pytest.approx(grouped.scores()["log_density"] * len(DATA))
    assert "All are judged by held-out groups (6 of them)." in ranking.attrs["notes"]
    with pytest.raises(bs.InputError, match="different groups"):
        bs.compare({"six": grouped, "five": bs.stack(fits, groups=np.arange(150) % 5)})


def test_an_ensemble_is_stacked_again_and_saved(ensemble, tmp_path):
    both = bs.Model("y ~ a + b", DATA).fit("laplace", seed=1, draws=250)
    outer = bs.stack({"inner": ensemble, "both": both}, groups="batch")
    expected = mixed(outer, lambda member: member.predict(NEW)["mean"])
    assert_allclose(outer.predict(NEW)["mean"], expected)
    assert isinstance(outer.best, bs.Fit)
    outer.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    assert_frame_equal(loaded.predict(NEW), outer.predict(NEW))
    assert_frame_equal(loaded.fits["inner"].table, ensemble.table)
    assert_frame_equal(bs.compare({"x": loaded}), bs.compare({"x": outer}))


def test_cross_validation_finds_members_and_weights_in_each_fold(ensemble):
    training, test = np.arange(100), np.arange(100, 150)
    found = bs.cross_validate(ensemble, [(training, test)], seed=1).rows
    rows = ensemble.predict().index
    by_hand = bs.stack(members(data=DATA.loc[rows[training]]))
    assert list(found.index) == list(rows[test])
    assert_allclose(found["mean"], by_hand.predict(DATA.loc[rows[test]])["mean"], atol=0.03)
    assert not np.allclose(found["mean"], ensemble.predict()["mean"].iloc[test], atol=0.03)


def test_cross_validation_keeps_the_groups_of_an_ensemble_whole(fits, ensemble):
    def folds_of_a_batch(found):
        return found.rows["fold"].groupby(DATA["batch"]).nunique().max()

    grouped = bs.stack(fits, groups="batch")
    assert folds_of_a_batch(bs.cross_validate(grouped, bs.KFold(3), seed=1)) == 1
    assert folds_of_a_batch(bs.cross_validate(ensemble, bs.KFold(3), seed=1)) > 1
    assert folds_of_a_batch(bs.cross_validate(ensemble, bs.KFold(3), groups="batch", seed=1)) == 1


def test_an_older_file_without_its_groups_asks_for_them():
    old = bs.load(FOLDER / "saved_fits" / "version_3_ensemble_of_groups.nc")
    with pytest.raises(bs.InputError, match="Pass them again"):
        bs.cross_validate(old)
    with pytest.raises(bs.InputError, match="stacked by groups"):
        bs.compare({"old": old, "best": old.best})


def test_draws_follow_the_quantiles_of_the_mixture(ensemble):
    draws = ensemble.predict_draws(NEW, seed=1)
    assert dict(draws.sizes) == {"draw": 1000, "row": 40}
    assert list(draws) == ["y"]
    for probability, quantiles in ensemble.predict_quantiles(NEW, [0.1, 0.5, 0.9]).items():
        share_below = (draws["y"].to_numpy() < quantiles.to_numpy()).mean()
        assert share_below == pytest.approx(probability, abs=0.01)
    assert draws.equals(ensemble.predict_draws(NEW, seed=1))


def test_residuals_and_deviance_mix_the_members_at_their_estimates(ensemble):
    def at_estimate(member):
        parameters = member.predict(NEW)
        return stats.norm(parameters["mu"], parameters["sigma"])

    below = mixed(ensemble, lambda member: at_estimate(member).cdf(NEW["y"]))
    assert_allclose(ensemble.residuals(NEW), stats.norm.ppf(below))
    density = mixed(ensemble, lambda member: at_estimate(member).pdf(NEW["y"]))
    assert ensemble.global_deviance(NEW) == pytest.approx(-2 * np.log(density).sum())
    assert_allclose(ensemble.residuals(), ensemble.residuals(DATA)[ensemble.residuals().index])


def test_survival_is_the_weighted_mean_of_the_members(ensemble):
    lifetimes = bs.stack(members("time | event(died)", "lognormal"))
    found = lifetimes.predict_survival(NEW, [0.5, 2])
    expected = mixed(lifetimes, lambda member: member.predict_survival(NEW, [0.5, 2])["mean"])
    assert_allclose(found["mean"], expected)
    assert found.index.equals(expected.index)
    assert ((found["lower"] < found["mean"]) & (found["mean"] < found["upper"])).all()
    with pytest.raises(bs.InputError, match="Survival curves are for times"):
        ensemble.predict_survival(NEW, [1])


@pytest.mark.parametrize(
    ("response", "family", "classes"),
    [("passed", "bernoulli", ["no", "yes"]), ("grade", "ordered", ["low", "middle", "high"])],
)
def test_labels_name_the_classes(response, family, classes):
    ensemble = bs.stack(members(response, family))
    found = ensemble.predict(NEW, labels=True)
    cumulative = found[[f"p_{name}" for name in classes]].cumsum(axis=1).to_numpy()
    medians = np.array(classes)[(cumulative >= 0.5).argmax(axis=1)].tolist()
    assert found["median"].tolist() == medians
    assert ensemble.predict_quantiles(NEW, [0.5], labels=True)[0.5].tolist() == medians
    draws = ensemble.predict_draws(NEW, seed=1, labels=True)[response].to_numpy()
    assert_allclose((draws == classes[0]).mean(axis=0), found[f"p_{classes[0]}"], atol=0.06)


@pytest.mark.parametrize(
    "method", ["predict", "predict_quantiles", "log_density", "residuals", "novelty"]
)
def test_rows_that_cannot_be_predicted_give_nan(fits, ensemble, method):
    for predictor in (fits["a"], ensemble):
        with pytest.warns(bs.InputWarning, match="missing"):
            found = getattr(predictor, method)(NEW[:2].assign(a=np.nan))
        assert len(found) == 2
        assert pd.DataFrame(found).select_dtypes(float).isna().all(axis=None)


def test_the_command_compares_an_ensemble_with_a_fit(fits, ensemble, tmp_path, capsys):
    ensemble.save(tmp_path / "both.nc")
    fits["a"].save(tmp_path / "a.nc")
    files = [str(tmp_path / name) for name in ("a.nc", "both.nc")]
    assert main(["compare", *files, "--out", str(tmp_path)]) == 0
    assert f"{ensemble.scores()['log_density'] * len(DATA):.2f}" in capsys.readouterr().out
    assert "Ensemble: both" in (tmp_path / "comparison.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore:.*novel curves")
def test_a_searchs_members_are_the_fits_that_a_user_would_get():
    """With gaps in the curves, a fit resamples their decomposition, and so must a member."""
    rng = np.random.default_rng(0)
    values = np.cumsum(rng.normal(size=(60, 12)), axis=1)
    gappy = np.where(rng.random(values.shape) < 0.3, np.nan, values)
    data = {"x": bs.Curves(gappy, np.arange(12)), "y": values[:, 4] + rng.normal(size=60)}
    member = bs.search(data, "y", missing="impute", seed=1).fits["linear and smooth, raw"]
    alone = member.model.fit("laplace", seed=1, draws=250)
    assert len(result_of(alone).estimate.replicas) > 0
    assert_frame_equal(member.predict(data), alone.predict(data))
