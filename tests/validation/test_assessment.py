"""Scores, novelty and replicates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import metrics

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from tests.marks import peaked_spectra

GRID = np.linspace(0, 1, 60)
PEAKS = np.exp(-(((GRID - np.linspace(0.1, 0.9, 12)[:, None]) / 0.08) ** 2))


def spectra(rows, seed):
    rng = np.random.default_rng(seed)
    amounts = rng.normal(size=(rows, 12)) * 0.7 ** np.arange(12)
    x = 2 + amounts @ PEAKS + rng.normal(0, 0.002, (rows, 60))
    table = pd.DataFrame(x).add_prefix("x_")
    return table.assign(y=amounts[:, 0] - 2 * amounts[:, 2] + rng.normal(0, 0.3, rows))


def with_curves(table, change):
    x = table.filter(like="x_")
    return table.assign(**pd.DataFrame(change(x.to_numpy()), table.index, x.columns))


TRAINING, TEST = spectra(120, 0), spectra(400, 1)


@pytest.fixture(scope="module")
def fit():
    return bs.Model("y ~ signal(x)", TRAINING).fit("laplace", seed=1)


def by_scikit_learn(y, rows):
    rmse = metrics.root_mean_squared_error(y, rows["mean"])
    return {
        "rmse": rmse,
        "mae": metrics.mean_absolute_error(y, rows["mean"]),
        "bias": np.mean(rows["mean"] - y),
        "slope": stats.linregress(rows["mean"], y).slope,
        "r2": metrics.r2_score(y, rows["mean"]),
        "rpd": y.std() / rmse,
        "coverage": y.between(rows["lower"], rows["upper"]).mean(),
    }


def test_scores_of_numbers_are_scikit_learns(fit):
    scores, rows = fit.scores(TEST), fit.predict(TEST)
    expected = by_scikit_learn(TEST.y, rows)
    assert list(scores.index) == [*expected, "crps", "log_density"]
    assert_allclose(scores[list(expected)], list(expected.values()))
    sd = (rows.upper - rows.lower) / (2 * stats.norm.ppf(0.975))
    z = (TEST.y - rows["mean"]) / sd
    normal = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert scores["crps"] == pytest.approx(normal.mean(), rel=0.01)
    assert scores["log_density"] == pytest.approx(fit.log_density(TEST).mean())


@pytest.mark.parametrize("family", ["bernoulli", "multinomial"])
def test_scores_of_classes_are_scikit_learns(family):
    edges = [0] if family == "bernoulli" else [-0.7, 0.7]
    noise = np.random.default_rng(2).logistic(size=520)
    both = pd.concat([TRAINING, TEST], ignore_index=True)
    both["y"] = np.array(list("abc"))[np.digitize(both.y + noise, edges)]
    fit = bs.Model('y ~ signal(x, k="auto")', both[:400], family).fit("laplace", seed=1)
    y, p = both.y[400:], fit.predict(both[400:]).filter(like="p_").to_numpy()
    own = p[:, 1] if family == "bernoulli" else p
    expected = [
        metrics.accuracy_score(y, np.array(list("abc"))[p.argmax(axis=1)]),
        metrics.roc_auc_score(y, own, multi_class="ovr"),
        np.mean((own - pd.get_dummies(y).to_numpy()[:, 1 if own.ndim == 1 else slice(3)]) ** 2)
        * (1 if own.ndim == 1 else 3),
        -metrics.log_loss(y, p),
    ]
    assert_allclose(fit.scores(both[400:]), expected, rtol=1e-6)
    assert fit.scores()["log_density"] == pytest.approx(fit.loo().elpd / 400)


@peaked_spectra
@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_scores_by_loo_are_those_of_a_refit_for_each_row(method):
    data = spectra(40, 3)
    model = bs.Model("y ~ signal(x)", data)
    refitted = bs.cross_validate(model, bs.KFold(40), seed=1)
    expected = by_scikit_learn(refitted.rows["observed"], refitted.rows)
    assert list(refitted.scores.index[:4]) == ["log_density", "deviance", "crps", "coverage"]
    assert_allclose(refitted.scores[list(expected)], list(expected.values()))
    fit = model.fit(method, seed=1)
    scores, names = fit.scores(), ["rmse", "mae", "slope", "r2", "crps"]
    assert_allclose(scores[names], refitted.scores[names], rtol=0.02)
    assert scores["log_density"] == pytest.approx(refitted.scores["log_density"], abs=0.02)
    assert scores["rmse"] > 1.1 * metrics.root_mean_squared_error(data.y, fit.predict()["mean"])


def test_a_forecast_has_the_same_scores(fit):
    forecast = bs.rolling_forecast(fit.model, 0.8, refit=False, seed=1)
    expected = by_scikit_learn(forecast.steps["observed"], forecast.steps)
    assert_allclose(forecast.scores[list(expected)], list(expected.values()))


def test_curves_of_the_same_kind_are_not_novel(fit):
    found = fit.novelty(spectra(5000, 4))
    assert list(found) == ["t2", "q", "is_novel"] and not found.is_novel.any()
    assert not fit.novelty().is_novel.any()
    # The limit is three times the 95% quantile.
    assert fit.novelty()["q"].quantile(0.95) <= 1 / 3 + 1e-9 and found["t2"].quantile(0.95) > 0.15


@pytest.mark.parametrize(
    ("change", "column"),
    [
        (lambda x: x + 0.02 * np.sin(90 * GRID), "q"),
        (lambda x: x + 40 * PEAKS[0], "t2"),
        (lambda x: 10**-x, "q"),
    ],
    ids=["fringes", "an extreme amount", "no logarithm"],
)
def test_changed_curves_are_novel_and_each_prediction_says_so_once(fit, change, column):
    new = pd.concat([TEST[:10], with_curves(TEST[10:14], change)])
    assert (fit.novelty(new)[column] > 1).tolist() == [False] * 10 + [True] * 4
    ensemble = bs.stack(
        {"a": fit, "b": bs.Model("y ~ fpc(x, k=10)", TRAINING).fit("laplace", seed=1)}
    )
    calls = [fit.predict_draws, fit.predict_parameter]
    calls += [
        getattr(x, name)
        for x in (fit, ensemble)
        for name in ("predict", "predict_quantiles", "scores")
    ]
    for call in calls:
        with pytest.warns(bs.InputWarning, match="4 of 14 rows have novel curves") as caught:
            call(new)
        assert len(caught) == 1


def test_a_change_that_the_models_steps_undo_is_not_novel():
    fit = bs.Model('y ~ signal(deriv(x, 2), k="auto")', TRAINING).fit("laplace", seed=1)
    assert not fit.novelty(with_curves(TEST, lambda x: x + 5 + 3 * GRID)).is_novel.any()


def test_novelty_follows_the_rows_and_survives_saving(fit, tmp_path):
    new = TEST[:5].assign(x_3=[np.nan, 9, *TEST.x_3[2:5]]).set_axis(list("abcde"))
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(bs.InputWarning, match="missing values in row a"):
        found, loaded = fit.novelty(new), bs.load(tmp_path / "fit.nc").novelty(new[::-1])
    assert found.is_novel.to_dict() == {"a": False, "b": True, "c": False, "d": False, "e": False}
    pd.testing.assert_frame_equal(found, loaded[::-1])
    assert bs.Model("y ~ x_3", TRAINING).fit("laml").novelty(TEST)["q"].isna().all()


@pytest.mark.parametrize("family", ["normal", "bernoulli"])
def test_loo_says_when_rows_are_replicate_scans(family):
    rng = np.random.default_rng(5)
    samples = spectra(60, 6)
    if family == "bernoulli":
        samples["y"] = (samples.y + rng.logistic(size=60) > 0).astype(int)
    scans = with_curves(pd.concat([samples] * 3), lambda x: x + rng.normal(0, 0.02, x.shape))
    # No warning here: gp(x) would fit these rows far better, but only by recognising replicates.
    fit = bs.Model('y ~ signal(x, k="auto")', scans, family).fit("laplace", seed=1)
    for call in (fit.loo, fit.scores, lambda: bs.stack({"a": fit})):
        with pytest.warns(bs.FitWarning, match="replicate scans.*optimistic"):
            call()


@pytest.mark.filterwarnings("ignore:mu is not linear in x")  # true of the response with a floor
@peaked_spectra
@pytest.mark.parametrize(
    "rounded", [np.round, lambda y: np.round(y, 1), lambda y: np.maximum(y, 0)]
)
def test_a_rounded_response_is_no_sign_of_replicates(rounded):
    amounts = np.random.default_rng(7).normal(0, 3, 300)
    x = bs.Curves(amounts[:, None] * PEAKS[3] + TEST.filter(like="x_")[:300].to_numpy() * 0.3, GRID)
    model = bs.Model("y ~ signal(x)", {"y": rounded(amounts), "x": x})
    assert result_of(model.fit("laml")).replicates is None
