"""A stack is the mixture of its members, and a search finds what is in the data."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import special, stats
from sklearn import metrics

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.cli import main
from bayes_sofr.ensembles.stacking import build_stack
from bayes_sofr.held_out.leaving_out import choose_scheme

GRID = np.linspace(0, 1, 16)
WAVES = np.cos(np.pi * np.arange(6)[:, None] * GRID)


def table(rows, seed):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(rows, 6))
    curves = pd.DataFrame(
        5 + scores / np.arange(1, 7) @ WAVES, columns=[f"x_{s:.6f}" for s in GRID]
    )
    a, b, z = scores[:, 0], scores[:, 1], rng.normal(size=rows)
    y = np.where(rng.random(rows) < 0.5, a, z) + rng.normal(0, 0.3, rows)
    return curves.assign(a=a, b=b, z=z, y=y, noise=rng.normal(size=rows))


@pytest.fixture(scope="module")
def fits():
    data = table(200, 0)
    return {
        "curve": bs.Model("y ~ signal(x, k=6)", data).fit("laplace", draws=250),
        "scalar": bs.Model("y ~ z", data[::-1], "t").fit("laplace", draws=250),
    }


@pytest.fixture(scope="module")
def ensemble(fits):
    return bs.stack(fits)


def test_the_table_is_that_of_compare(fits, ensemble):
    expected = bs.compare(fits)
    assert_allclose(ensemble.table[expected.columns], expected, atol=0.02)
    assert ensemble.table["weight"].min() > 0.2
    assert ensemble.table["formulas"]["scalar"] == "y ~ z"
    assert ensemble.best.model.formulas == fits[expected.index[0]].model.formulas


def test_predictions_are_those_of_the_mixture(fits, ensemble):
    new, weights = table(300, 1), ensemble.table["weight"]
    found = ensemble.predict(new, level=0.9)
    assert list(found) == ["mean", "median", "lower", "upper"]
    assert_allclose(
        found["mean"], sum(w * fits[name].predict(new)["mean"] for name, w in weights.items())
    )
    densities = sum(w * np.exp(fits[name].log_density(new)) for name, w in weights.items())
    assert_allclose(ensemble.log_density(new), np.log(densities))
    a, b = (fits[name].predict_draws(new) for name in ("curve", "scalar"))
    upper = found["upper"].to_numpy()
    below = weights["curve"] * stats.norm.cdf(upper, a["mu"], a["sigma"])
    below += weights["scalar"] * stats.t.cdf(upper, b["nu"], b["mu"], b["sigma"])
    assert_allclose(below.mean(axis=0), 0.95, atol=1e-6)
    assert_allclose(ensemble.predict_quantiles(new, [0.05])[0.05], found["lower"])
    assert_allclose(ensemble.predict(new[7:8], level=0.9), found[7:8])
    assert_allclose(
        ensemble.predict(), ensemble.predict(table(200, 0)).loc[ensemble.predict().index]
    )


def test_scores_agree_with_scikit_learn_and_with_sampling(fits, ensemble):
    new = table(100, 1)
    scores, mean = ensemble.scores(new), ensemble.predict(new)["mean"]
    assert scores["rmse"] == pytest.approx(metrics.root_mean_squared_error(new["y"], mean))
    assert scores["mae"] == pytest.approx(metrics.mean_absolute_error(new["y"], mean))
    assert scores["r2"] == pytest.approx(metrics.r2_score(new["y"], mean))
    assert scores["slope"] == pytest.approx(np.polyfit(mean, new["y"], 1)[0])
    parts = [
        fits[name].predict_draws(new, seed=1)["y"][: round(1000 * weight)]
        for name, weight in ensemble.table["weight"].items()
    ]
    draws = np.random.default_rng(0).permutation(np.vstack(parts))
    expected = (
        np.abs(draws - new["y"].to_numpy()).mean() - np.abs(np.diff(draws, axis=0)).mean() / 2
    )
    assert scores["crps"] == pytest.approx(expected, rel=0.02)
    assert "do not allow" in ensemble.scores().attrs["note"]


def test_a_row_that_one_member_cannot_predict_has_no_result(ensemble):
    new = table(3, 1).assign(z=[0, np.nan, 1])
    with pytest.warns(bs.InputWarning, match="row 1"):
        assert ensemble.predict(new)["mean"].isna().tolist() == [False, True, False]
    with pytest.warns(bs.InputWarning, match="row 1"):
        assert ensemble.predict(new[1:2]).isna().all(axis=None)


def test_a_saved_ensemble_is_whole(ensemble, tmp_path):
    ensemble.save(tmp_path / "fit.nc")
    loaded, new = bs.load(tmp_path / "fit.nc"), table(5, 1)
    assert_frame_equal(loaded.predict(new), ensemble.predict(new))
    assert_frame_equal(loaded.table, ensemble.table)
    assert_series_equal(loaded.scores(), ensemble.scores())
    assert repr(loaded) == repr(ensemble)


def test_held_out_groups_agree_with_cross_validation():
    data = table(150, 0).assign(g=np.arange(150) % 6)
    data["y"] += data["g"] / 3
    fit = bs.Model("y ~ z + signal(x, k=6)", data).fit("laplace")
    expected = bs.cross_validate(fit.model, bs.KFold(6), groups="g", seed=1).scores
    scores = bs.stack({"one": fit}, groups="g").scores()
    assert scores["log_density"] == pytest.approx(expected["log_density"], abs=0.02)
    assert scores["log_density"] < bs.stack({"one": fit}).scores()["log_density"] - 0.04


def test_duplicates_do_not_flatter_a_flexible_member():
    data = table(60, 0).assign(y=lambda x: x["noise"])
    twice = pd.concat([data, data], ignore_index=True)
    terms = {"flexible": "gp(x, length=1, k=50)", "plain": "1"}
    fits = {name: bs.Model(f"y ~ {term}", twice).fit("laplace") for name, term in terms.items()}
    assert fits["flexible"].loo().elpd > fits["plain"].loo().elpd
    assert bs.stack(fits).table["weight"]["plain"] > 0.8


def test_a_stack_refuses_what_cannot_be_mixed(fits):
    with pytest.raises(bs.InputError, match="no posterior"):
        bs.stack(fits | {"boosted": bs.boost(fits["curve"].model, mstop=5)})
    with pytest.raises(bs.InputError, match="different rows"):
        bs.stack(fits | {"fewer": bs.Model("y ~ z", table(50, 0)).fit("laml")})


def test_a_search_finds_a_non_linear_mean_and_a_varying_sigma():
    def with_response(data):
        return data.assign(
            y=data["a"] ** 2 + data["z"] + 0.3 * data["noise"] * np.exp(0.7 * data["b"])
        )

    ensemble = bs.search(with_response(table(250, 0)), "y", covariates="z")
    mu, sigma = ensemble.best.model.formulas
    assert ("y ~ z + " in mu, "gp(" in mu, "signal(" in sigma) == (True,) * 3
    scores = ensemble.scores(with_response(table(500, 1)))
    assert scores["rmse"] < 1.3 * 0.3 * np.exp(0.7**2)
    assert 0.9 < scores["coverage"] < 0.99


def test_a_member_that_is_denied_weight_is_not_the_best():
    data = table(120, 0)
    data = data.assign(y=data["a"] + 0.3 * data["noise"])
    fits = {"a": bs.Model("y ~ a", data), "z": bs.Model("y ~ z", data)}
    members = {name: result_of(model.fit("laplace")) for name, model in fits.items()}
    held = {name: result.held_out(None) for name, result in members.items()}
    for excluded, order in (([], ["a", "z"]), (["a"], ["z", "a"])):
        stack = build_stack(members, held, choose_scheme(None, None), excluded=excluded)
        assert list(stack.table.index) == order
        assert stack.best is members[order[0]]
    assert stack.table["weight"].to_dict() == {"z": 1, "a": 0}


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_a_search_serves_classes_and_counts(family, tmp_path):
    def with_response(data):
        rng, eta = np.random.default_rng(2), 1.5 * np.sin(1.5 * data["a"]) + data["b"]
        if family == "poisson":
            return data.assign(y=rng.poisson(np.exp(eta))), np.exp(eta)
        return data.assign(
            y=np.where(rng.logistic(size=len(eta)) < 2 * eta, "yes", "no")
        ), special.expit(2 * eta)

    ensemble, (new, truth) = (
        bs.search(with_response(table(200, 0))[0], "y", family=family),
        with_response(table(300, 1)),
    )
    found = ensemble.predict(new)
    assert np.corrcoef(found["mean"], truth)[0, 1] > 0.9
    if family == "bernoulli":
        scores, is_yes = ensemble.scores(new), new["y"] == "yes"
        assert scores["auc"] == pytest.approx(metrics.roc_auc_score(is_yes, found["p_yes"]))
        assert scores["brier"] == pytest.approx(metrics.brier_score_loss(is_yes, found["p_yes"]))
    else:
        assert (found[["lower", "upper"]] % 1 == 0).all(axis=None)
    ensemble.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(
        name in page for name in [*ensemble.table.index, "best single member", "do not allow"]
    )


def test_the_command_searches_in_parallel_as_python_does_alone(tmp_path, capsys):
    data = table(60, 0).assign(y=lambda x: x["a"] + x["noise"] / 3, batch=np.arange(60) % 10)
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = [
        "--response",
        "y",
        "--groups",
        "batch",
        "--jobs",
        "2",
        "--no-report",
        "--out",
        str(tmp_path),
    ]
    assert main(["search", str(tmp_path / "data.csv"), *flags]) == 0
    assert "held-out groups (10 of them)" in " ".join(capsys.readouterr().out.split())
    expected = bs.search(bs.read_csv(tmp_path / "data.csv"), "y", groups="batch")
    assert_frame_equal(bs.load(tmp_path / "fit.nc").table, expected.table)
    assert main(["predict", str(tmp_path / "fit.nc"), str(tmp_path / "data.csv")]) == 0
    assert capsys.readouterr().out.startswith("mean,median,lower,upper\n")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": "fat"}, "unknown column 'fat'"),
        ({"curves": "nir"}, "unknown curve 'nir'"),
        ({"curves": []}, "needs a curve"),
        ({"covariates": [1]}, "list of names"),
        ({"groups": [0, 1] * 20}, "at least three"),
        ({"family": "poisson"}, "needs a response"),
    ],
)
def test_a_search_names_bad_input(options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.search(table(40, 0), **{"response": "y"} | options)


@pytest.mark.slow
def test_the_search_and_the_showcase_predict_tecators_last_rows():
    meat = bs.datasets.load("tecator")
    outlier = "1 of 43 rows have novel curves.*row 184"  # its q is ten times any other's
    with pytest.warns(bs.InputWarning, match=outlier):
        assert bs.search(meat[:172], "fat").scores(meat[172:])["rmse"] < 0.5
    path = Path(__file__).parents[2] / "models" / "tecator.toml"
    fit = bs.Model(tomllib.loads(path.read_text())["formulas"], meat[:172]).fit(seed=1)
    with pytest.warns(bs.InputWarning, match=outlier):
        predicted = fit.predict(meat[172:])["mean"]
    assert metrics.root_mean_squared_error(meat["fat"][172:], predicted) < 0.6
