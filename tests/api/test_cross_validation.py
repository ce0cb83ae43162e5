import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.design.applying.new_data import design_for_new_data
from bayes_sofr.prediction.posterior import PosteriorPredictive

QUICK = {"method": "laml", "draws": 50, "seed": 1}
FORMULAS = ["y ~ z + signal(x)", "sigma ~ z"]


@pytest.fixture(scope="module")
def data():
    return bs.simulate.appendix_example(n=150, seed=1).data.rename(index=lambda i: f"r{i}")


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("laml", {}),
        ("laplace", {"draws": 100}),
        ("backfit", {"algorithm": "cg"}),
        ("nuts", {"draws": 800}),
        ("boost", {"mstop": 50}),
    ],
)
def test_a_fold_is_what_a_user_would_fit_to_its_training_rows(data, method, options):
    split = [(np.arange(120), np.arange(120, 150))]
    model = bs.Model(FORMULAS, data)
    result = bs.cross_validate(model, split, method=method, seed=3, level=0.8, **options)
    model, new = bs.Model(FORMULAS, data[:120]), data[120:]
    fit = bs.boost(model, **options) if method == "boost" else model.fit(method, seed=3, **options)
    expected = fit.predict(new, level=0.8).assign(log_density=fit.log_density(new))
    # Rounding in the design is enough to send NUTS along another path.
    tolerance = 0.15 if method == "nuts" else 1e-6
    pd.testing.assert_frame_equal(result.rows[expected.columns], expected, atol=tolerance)
    if method != "nuts":
        assert result.scores["deviance"] == pytest.approx(fit.global_deviance(new) / 30)
        assert result.scores["log_density"] == pytest.approx(expected["log_density"].mean())
        inside = new["y"].between(expected["lower"], expected["upper"])
        assert result.scores["coverage"] == inside.mean()


@pytest.mark.filterwarnings("ignore:.*outside its training range:bayes_sofr.InputWarning")
@pytest.mark.parametrize("terms", ["s(z) + signal(x, k=10)", "z + fpc(x, k=3)"])
def test_changing_a_test_fold_never_changes_its_training_fit(data, terms):
    def rows(table):
        model = bs.Model(f"y ~ {terms}", table, missing="impute")
        return bs.cross_validate(model, bs.KFold(3), **QUICK).rows

    gappy = data[[*data.columns[:2], *data.columns[2::8]]].copy()
    gappy.iloc[::4, 6:9] = np.nan
    before = rows(gappy)
    witnesses, changed = np.split(before.index[before["fold"] == 1].to_numpy(), [10])
    gappy.loc[changed] = 3 * gappy.loc[changed] + 1
    after = rows(gappy)
    pd.testing.assert_frame_equal(after.loc[witnesses], before.loc[witnesses], rtol=1e-9)
    assert not np.allclose(*(x.loc[x["fold"] == 2, "mu"] for x in (before, after)))


def test_scores_approach_those_of_the_truth():
    simulation = bs.simulate.appendix_example(n=1500, seed=2)
    result = bs.cross_validate(bs.Model(simulation.formulas, simulation.data), bs.KFold(5), **QUICK)
    y, truth = simulation.data["y"], simulation.parameters
    assert result.rows.index.equals(y.index)
    best = stats.norm.logpdf(y, truth["mu"], truth["sigma"]).mean()
    assert result.scores["log_density"] == pytest.approx(best, abs=0.015)
    assert result.scores["deviance"] == pytest.approx(-2 * best, abs=0.03)
    score = truth["sigma"] * (mean_distance((y - truth["mu"]) / truth["sigma"], 1) - np.pi**-0.5)
    assert result.scores["crps"] == pytest.approx(score.mean(), rel=0.015)
    assert result.scores["coverage"] == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 1500))


def mean_distance(mean, sd):
    """E|X| for a normal X."""
    return 2 * sd * stats.norm.pdf(mean / sd) + mean * (2 * special.ndtr(mean / sd) - 1)


def test_the_crps_of_a_normal_mixture_has_its_closed_form(data):
    fit = bs.Model("y ~ z", data[:12]).fit("laml", draws=25)
    new = data[20:26].assign(z=[0, 0, 0, 3, 3, 30], y=[2, 9, -400, 0, 20, 50])
    draws = fit.predict_draws(new)
    mu, sigma = draws["mu"].to_numpy(), draws["sigma"].to_numpy()
    between = mean_distance(mu[:, None] - mu, np.hypot(sigma[:, None], sigma)).mean(axis=(0, 1))
    expected = mean_distance(mu - new["y"].to_numpy(), sigma).mean(axis=0) - between / 2
    design, _ = design_for_new_data(result_of(fit).layout, new, None, needs_response=True)
    np.testing.assert_allclose(
        PosteriorPredictive(design, result_of(fit).estimate).crps(), expected, rtol=2e-3
    )


def plug_in_rows(family, y):
    model = bs.Model("y ~ 1", pd.DataFrame({"y": y}), family)
    split = [(np.arange(8, len(y)), np.arange(8))]
    return bs.cross_validate(model, split, method="boost", mstop=0)


@pytest.mark.parametrize("mean", [0.2, 4, 3000])
def test_the_crps_of_counts_is_the_sum_over_all_counts(mean):
    rows = plug_in_rows("poisson", np.random.default_rng(1).poisson(mean, 100)).rows
    counts = np.arange(5000)[:, None]
    gaps = stats.poisson.cdf(counts, rows["mu"]) - (rows["observed"].to_numpy() <= counts)
    np.testing.assert_allclose(rows["crps"], np.sum(gaps**2, axis=0), rtol=2e-3)


def test_the_crps_of_a_binary_response_is_the_brier_score():
    rows = plug_in_rows("bernoulli", np.arange(60) % 3 == 0).rows
    np.testing.assert_allclose(rows["crps"], (rows["mu"] - rows["observed"]) ** 2)


@pytest.mark.parametrize("name", ["t", "gamma", "lognormal", "beta", "BEINF"])
def test_the_crps_of_heavy_skewed_and_mixed_families_agrees_with_quadrature(name):
    rng = np.random.default_rng(1)
    y = rng.beta(0.7, 1.5, 200) if name in ("beta", "BEINF") else rng.lognormal(0, 1.2, 200)
    family = bs.families.get(name)
    for position, atom in enumerate(family.atoms):
        y[position::5] = atom
    for _, row in plug_in_rows(name, y).rows[:4].iterrows():
        parameters = {key: row[key] for key in family.parameters}

        def gap(x, row=row, parameters=parameters):
            return (family.cdf(x, **parameters) - (row["observed"] <= x)) ** 2

        low, high = family.quantile(np.array([1e-7, 1 - 1e-7]), **parameters)
        x = [low, row["observed"], high]
        expected = integrate.tanhsinh(gap, x[:2], x[1:], rtol=1e-6).integral.sum()
        assert row["crps"] == pytest.approx(expected, rel=3e-3)


def test_unordered_classes_have_a_log_score_but_no_crps_or_coverage():
    data = pd.DataFrame({"y": list("abcc") * 20})
    scores = bs.cross_validate(bs.Model("y ~ 1", data, "multinomial"), bs.KFold(4), **QUICK).scores
    assert scores["log_density"] == pytest.approx(-1.5 * np.log(2), abs=0.08)
    assert scores[["crps", "coverage"]].isna().all()


def test_groups_stay_whole_however_they_are_given(data):
    data = data.assign(g=[f"g{i % 15}" for i in range(150)])
    model = bs.Model("y ~ z + re(g)", data)
    results = [
        bs.cross_validate(model, bs.KFold(3), groups=groups, **QUICK).rows
        for groups in ("g", list(data["g"]), data["g"].sample(frac=1, random_state=1))
    ]
    assert (results[0]["fold"].groupby(data["g"]).nunique() == 1).all()
    for rows in results[1:]:
        pd.testing.assert_frame_equal(rows, results[0])


def test_a_scikit_learn_splitter_gets_the_groups(data):
    selection = pytest.importorskip("sklearn.model_selection")
    groups, splitter = 2 - np.arange(150) % 3, selection.LeaveOneGroupOut()
    rows = bs.cross_validate(bs.Model("y ~ z", data), splitter, groups=groups, **QUICK).rows
    assert list(rows["fold"]) == list(groups + 1)


def test_the_twins_of_tecator_share_a_fold():
    meat = bs.datasets.load("tecator")
    model = bs.Model("fat ~ signal(absorbance)", meat)
    result = bs.cross_validate(model, bs.KFold(4), **QUICK)
    assert (result.rows["fold"].groupby(meat.apply(tuple, axis=1)).nunique() == 1).all()
    assert "stayed with their twins" in repr(result)
    parted = bs.cross_validate(model, bs.KFold(4), groups=np.arange(215), **QUICK)
    assert "part some from their twins" in parted.notes[0]


def test_a_weight_counts_as_copies_in_the_fit_and_the_scores(data):
    data = data.assign(w=[1, 3] * 75, id=range(150))
    copied = data.loc[data.index.repeat(data["w"])]
    weighted = bs.cross_validate(bs.Model("y ~ z", data, weights="w"), bs.KFold(3), **QUICK)
    plain = bs.cross_validate(bs.Model("y ~ z", copied), bs.KFold(3), groups=copied["id"], **QUICK)
    pd.testing.assert_series_equal(weighted.scores, plain.scores)


def test_boosting_chooses_mstop_inside_each_bootstrap_sample(data):
    result = bs.cross_validate(
        bs.Model(FORMULAS, data),
        bs.Bootstrap(2),
        method="boost",
        seed=1,
        mstop_resampling=bs.Bootstrap(5),
    )
    constant = bs.cross_validate(bs.Model("y ~ 1", data), bs.Bootstrap(2), **QUICK)
    assert result.rows.index.equals(constant.rows.index)
    assert result.scores["crps"] < 0.9 * constant.scores["crps"]


def test_a_failed_fold_is_numbered_and_spoils_the_means(data):
    model = bs.Model("y ~ z + g", data.assign(g=["a", "b"] * 74 + ["a", "rare"]))
    rows = np.arange(150)
    splits = [(rows[50:], rows[:50]), (rows[:100], rows[100:])]
    with pytest.warns(bs.FitWarning, match="1 of 2 folds failed.*Fold 2 failed.*rare"):
        result = bs.cross_validate(model, splits, **QUICK)
    assert list(result.failures) == [2]
    assert result.scores.isna().all()
    assert list(result.rows["log_density"].isna()) == [False] * 50 + [True] * 50
    with pytest.raises(bs.InputError, match="Folds 1 and 2 failed"):
        bs.cross_validate(model, splits[1:] * 2, **QUICK)


def test_the_warnings_of_folds_come_once(data):
    model = bs.Model("y ~ s(z)", data, priors={"mu": {"Intercept": "Normal(0, 1)"}})
    with pytest.warns((bs.FitWarning, bs.InputWarning)) as caught:
        result = bs.cross_validate(model, bs.KFold(4), **QUICK)
    assert result.warnings == tuple(str(warning.message) for warning in caught)
    assert [warning.category for warning in caught] == [bs.FitWarning, bs.InputWarning]
    assert result.warnings[0].startswith("Folds 1, 2, 3 and 4 warned")
    assert "extrapolated" in result.warnings[1]


def test_lags_of_the_response_warn_unless_training_comes_first(data):
    model = bs.Model("y ~ lags(y, 2)", data)
    with pytest.warns(bs.FitWarning, match="leaks the future.*rolling_forecast"):
        result = bs.cross_validate(model, bs.KFold(3), **QUICK)
    assert result.rows.index.equals(data.index[2:])
    assert bs.cross_validate(model, [(np.arange(99), np.arange(99, 148))], **QUICK).warnings == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lapalce"}, "Did you mean 'laplace'"),
        ({"drwas": 10}, "Did you mean 'draws'"),
        ({"mstop": 10}, "unknown option 'mstop'"),
        ({"method": "boost", "mstop": -1}, "mstop must be"),
        ({"groups": "site"}, "groups: unknown column 'site'"),
        ({"groups": [1, 2]}, "each of the 150 rows"),
        ({"groups": [None] + ["a"] * 149}, "missing in row r0"),
        ({"level": 95}, "between 0 and 1"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.cross_validate(bs.Model("y ~ z", data), **options)
