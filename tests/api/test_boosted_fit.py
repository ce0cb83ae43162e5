"""Boosting as users meet it: the search, the results, selection and refusals."""

import numpy as np
import pandas as pd
import pytest

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.api.model import design_of
from bayes_sofr.base.messages import for_command
from bayes_sofr.errors import message_of
from bayes_sofr.terms.grids import trapezoid_weights

ACTIVE = {("mu", "signal(x0)"), ("mu", "signal(x1)"), ("sigma", "signal(x2)")}


@pytest.fixture(scope="module")
def boosted(example_model):
    return bs.boost(example_model, resampling=bs.Bootstrap(10), seed=1)


@pytest.fixture(scope="module")
def scalars():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(200, 4)), columns=["a", "b", "c", "noise"])
    return data.assign(y=2 * data["a"] + data["noise"], g=rng.choice(list("uvw"), 200))


def many_curves(seed):
    """200 rows and 50 curves: x0 and x1 act on mu, and x2 on sigma."""
    rng, grid = np.random.default_rng(seed), np.linspace(0, 1, 40)
    orders = np.arange(25)[:, None]
    curves = rng.normal(size=(50, 200, 25)) @ (np.cos(np.pi * orders * grid) / (1 + orders))
    first, second, third = (
        x @ (trapezoid_weights(grid) * beta)
        for x, beta in zip(curves, [1.5 * np.sin(np.pi * grid), 2 - 2 * grid, grid], strict=False)
    )
    data = {f"x{j}": bs.Curves(x, grid) for j, x in enumerate(curves)}
    terms = " + ".join(f"signal({name})" for name in data)
    y = rng.normal(first + second, np.exp(third))
    return bs.Model([f"y ~ {terms}", f"sigma ~ {terms}"], data | {"y": y})


def leaders(importance):
    return {*importance.loc[["mu"]].index[:2], importance.loc[["sigma"]].index[0]}


def test_three_of_fifty_curves_rank_first():
    fit = bs.boost(many_curves(0), resampling=bs.KFold(4))
    assert result_of(fit).design.layout.size == 2 * 1001
    assert leaders(fit.importance()) == ACTIVE


@pytest.mark.slow
def test_stability_selection_keeps_to_its_bound_over_simulations():
    false, missed = [], []
    for seed in range(12):
        table = bs.stability_selection(many_curves(seed), subsamples=40, seed=seed)
        selected = set(table.index[table["selected"]])
        false.append(len(selected - ACTIVE))
        missed.append(len(ACTIVE - selected))
    assert np.mean(false) <= table.attrs["bound"] <= 1
    assert np.mean(missed) < 0.5  # selecting nothing would keep to any bound


def test_a_mean_effect_of_a_skewed_covariate_is_not_taken_for_a_variance_effect():
    found = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.exponential(size=(400, 8)), columns=list("abcdefgh"))
        terms = " + ".join(data)
        data["y"] = rng.normal(4 * data["a"] + 2 * data["b"] + data["c"], np.exp(0.5 * data["h"]))
        model = bs.Model([f"y ~ {terms}", f"sigma ~ {terms}"], data)
        table = bs.stability_selection(model, q={"mu": 1, "sigma": 2}, subsamples=30).loc["sigma"]
        found.append(set(table.index[table["selected"]]))
    assert all("h" in own for own in found)
    assert np.mean([len(own - {"h"}) for own in found]) <= 0.25  # the bound is 1


def test_lags_are_selected_singly():
    rng = np.random.default_rng(0)
    y = rng.normal(size=600)
    for row in range(3, 600):
        y[row] += 0.5 * y[row - 3]
    model = bs.Model("y ~ lags(y, 8)", {"y": y})
    effect = bs.boost(model, mstop=8).effect("lags(y)")["mean"]
    assert effect.index[effect != 0].tolist() == [3]
    table = bs.stability_selection(model, subsamples=20)
    assert table["bound"].item() == table.attrs["q"]["mu"] ** 2 / (0.5 * 8)
    assert table["frequency"].item() == table.attrs["lags"]["mu", "lags(y)"][2] == 1


def test_the_start_is_the_best_constant_beside_an_offset():
    rng = np.random.default_rng(1)
    e = np.exp(2 * rng.normal(size=300))
    data = {"e": e, "count": rng.poisson(e), "y": rng.normal(3, e)}
    counts = bs.boost(bs.Model("count ~ offset(log(e))", data, "poisson"), mstop=0)
    assert counts.predict()["mu"].sum() == pytest.approx(data["count"].sum())
    start = bs.boost(bs.Model(["y ~ 1", "sigma ~ offset(log(e))"], data), mstop=0).predict()
    mean = np.average(data["y"], weights=e**-2)
    np.testing.assert_allclose(start["mu"], mean, rtol=1e-6)
    np.testing.assert_allclose(
        start["sigma"] / e, np.mean(((data["y"] - mean) / e) ** 2) ** 0.5, 1e-5
    )


@pytest.mark.parametrize("mstop", [200, 2000])
def test_a_new_group_has_the_spread_of_the_whole_response(mstop):
    rng, g = np.random.default_rng(0), np.arange(400) // 10
    y = 3 * rng.normal(size=40)[g] + rng.normal(size=400)
    fit = bs.boost(bs.Model("y ~ re(g)", {"y": y, "g": g}), mstop={"mu": mstop, "sigma": 2000})
    row = fit.predict({"g": [-1]}).iloc[0]
    assert (row["upper"] - row["lower"]) / 3.92 == pytest.approx(y.std(), rel=0.03)


def test_each_subsample_selects_q_terms_and_the_bound_follows(scalars):
    model = bs.Model(["y ~ a + b + c + g", "sigma ~ a + b"], scalars)
    table = bs.stability_selection(model, q={"mu": 2, "sigma": 1}, threshold=0.9, subsamples=30)
    assert table["frequency"].groupby("parameter").sum().tolist() == pytest.approx([2, 1])
    assert table.index[0] == ("mu", "a")
    assert table.iloc[0].tolist() == [1, True, pytest.approx(2**2 / (0.8 * 4))]
    assert table.attrs["bound"] == pytest.approx(2**2 / (0.8 * 4) + 1 / (0.8 * 2))


def test_the_search_recovers_the_coefficient_functions(boosted, example):
    for parameter, effects in example.effects.items():
        truth = effects["signal(x)"].to_numpy()
        estimate = boosted.effect("signal(x)", parameter)["mean"].to_numpy()
        assert np.sum((estimate - truth) ** 2) < 0.25 * np.sum(truth**2)
    assert boosted.risk.idxmin() == tuple(boosted.mstop.values())
    again = bs.boost(boosted.model, mstop=boosted.mstop)
    pd.testing.assert_frame_equal(again.predict(), boosted.predict())


def test_an_optimum_on_the_edge_extends_the_default_grid_and_otherwise_warns(scalars):
    model, options = bs.Model("y ~ a", scalars), {"resampling": bs.KFold(3)}
    slow = {"mu": 0.002, "sigma": 0.1}
    extended = bs.boost(model, step=slow, **options)
    assert extended.mstop["mu"] > 500
    assert extended.mstop["sigma"] == extended.risk.index.max()
    with pytest.warns(bs.FitWarning, match=r"mu is on the edge of the grid \(500\)"):
        short = bs.boost(model, step=slow, max_iterations=500, **options)
    assert short.diagnostics["warnings"]
    assert short.risk.min() > extended.risk.min()


def test_a_constant_stays_off_the_grid_and_runs_to_the_maximum(scalars):
    model = bs.Model(["y ~ a + b", "sigma ~ c"], scalars, "t")
    fit = bs.boost(model, resampling=bs.KFold(3), max_iterations=600)
    assert fit.risk.index.names == ["mu", "sigma"]
    assert fit.mstop["nu"] == 600


def test_many_parameters_share_one_stopping_iteration(scalars):
    data = scalars.assign(y=pd.qcut(scalars["y"], 6, labels=False))
    with pytest.warns(bs.FitWarning, match="edge"):
        fit = bs.boost(
            bs.Model("y ~ a", data, "multinomial"), resampling=bs.KFold(2), max_iterations=10
        )
    assert list(fit.mstop.values()) == [10] * 5


def test_the_non_cyclic_search_has_one_stopping_iteration(example_model):
    fit = bs.boost(example_model, cyclic=False, resampling=bs.KFold(3))
    assert fit.risk.idxmin() == sum(fit.mstop.values())
    assert bs.boost(example_model, cyclic=False, mstop=fit.mstop).selected == fit.selected


def test_bootstrap_bands_of_a_converged_line_match_least_squares(scalars):
    fit = bs.boost(bs.Model("y ~ a", scalars), mstop=150, resampling=bs.Bootstrap(300), seed=1)
    effect, a = fit.effect("a"), scalars["a"] - scalars["a"].mean()
    slope = a @ scalars["y"] / (a @ a)
    residuals = scalars["y"] - scalars["y"].mean() - slope * a
    sandwich = np.sqrt(np.sum((a * residuals) ** 2)) / (a @ a)
    assert effect["mean"].item() == pytest.approx(slope, abs=1e-6)
    assert effect["sd"].item() == pytest.approx(sandwich, rel=0.15)
    assert (effect["upper"] - effect["lower"]).item() == pytest.approx(3.92 * sandwich, rel=0.2)
    assert effect.attrs["band"] == "pointwise quantiles of 300 bootstrap samples"


def test_the_searchs_bands_are_those_of_refits_at_its_mstop(boosted):
    refitted = bs.boost(boosted.model, mstop=boosted.mstop, resampling=bs.Bootstrap(10), seed=1)
    np.testing.assert_allclose(refitted.effect("signal(x)"), boosted.effect("signal(x)"), atol=1e-9)


def test_there_are_no_bands_without_a_bootstrap(scalars):
    fit = bs.boost(bs.Model("y ~ a + b + c", scalars), resampling=bs.KFold(3))
    assert fit.effect("a")[["sd", "lower", "upper"]].isna().all(axis=None)
    assert "have no intervals" in repr(fit.summary())


def test_lags_are_resampled_in_blocks_by_default(scalars):
    fit = bs.boost(bs.Model("y ~ a + lags(y, 2)", scalars))
    assert "block-bootstrap" in fit.effect("a").attrs["band"]


def test_groups_are_held_out_whole(scalars):
    model, labels = bs.Model("y ~ a + b + c", scalars), np.arange(200) // 100
    halves = [(np.flatnonzero(labels == j), np.flatnonzero(labels != j)) for j in (0, 1)]
    grouped = bs.boost(model, resampling=bs.KFold(2), groups=labels)
    np.testing.assert_allclose(grouped.risk, bs.boost(model, resampling=halves).risk)


def test_results_do_not_depend_on_n_jobs(scalars):
    model = bs.Model("y ~ a + b + c", scalars)
    one, two = (bs.boost(model, resampling=bs.Bootstrap(30), seed=2, n_jobs=n) for n in (1, 2))
    pd.testing.assert_series_equal(one.risk, two.risk, check_exact=True)
    pd.testing.assert_frame_equal(one.effect("b"), two.effect("b"), check_exact=True)
    one, two = (bs.stability_selection(model, q=2, seed=2, n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one, two)


def test_importance_is_the_fall_in_the_loss(scalars):
    model = bs.Model("y ~ a + b + c", scalars)
    start, fit = (bs.boost(model, mstop={"mu": m, "sigma": 0}) for m in (0, 200))
    table = fit.importance()
    fall = (start.global_deviance() - fit.global_deviance()) / 400
    assert table["importance"].sum() == pytest.approx(fall)
    assert table["share"].sum() == pytest.approx(1)
    assert table.loc[("mu", "a"), "updates"] == fit.selected["mu"].count("a")
    assert start.predict()["sigma"].iloc[0] == pytest.approx(scalars["y"].std())


def test_a_coefficient_path_is_that_of_shrunken_least_squares(scalars):
    fit = bs.boost(bs.Model("y ~ a", scalars), mstop={"mu": 40, "sigma": 0})
    path, slope = fit.path("a")["a"], np.polyfit(scalars["a"], scalars["y"], 1)[0]
    np.testing.assert_allclose(path, slope * (1 - 0.9**path.index), atol=1e-12)


def test_predictions_are_plug_in_and_a_new_group_has_the_mean_effect(scalars):
    fit = bs.boost(bs.Model("y ~ re(g)", scalars), mstop=50)
    row = fit.predict(pd.DataFrame({"g": ["new"]})).iloc[0]
    assert row["mean"] == pytest.approx(fit.effect("Intercept")["mean"].item())
    table = fit.predict()
    np.testing.assert_allclose(table["upper"], table["mu"] + 1.959964 * table["sigma"], rtol=1e-6)
    np.testing.assert_allclose(fit.residuals(), (scalars["y"] - table["mu"]) / table["sigma"])


def test_the_reduced_model_keeps_the_selected_terms_with_their_options(example):
    rng = np.random.default_rng(2)
    data = example.data.copy().assign(u=rng.normal(size=300), e=rng.normal(size=300) / 10)
    signal = 'signal(x, k=8, basis="natural", shrink=True)'
    priors = {"mu": {"signal(x)": "HalfNormal(2)", "u": "Normal(0, 1)"}}
    model = bs.Model([f"y ~ u + {signal} + offset(e)", "sigma ~ u"], data, priors=priors)
    fit = bs.boost(model, mstop={"mu": 5, "sigma": 0})
    priors = {"mu": {"signal(x)": "HalfNormal(2)"}}
    for rows in (None, data.iloc[:100]):
        expected = bs.Model(
            f"y ~ {signal} + offset(e)", data if rows is None else rows, priors=priors
        )
        found = fit.reduced_model(rows)
        assert repr(found).partition("Family")[2] == repr(expected).partition("Family")[2]
        pd.testing.assert_frame_equal(*(bs.boost(x, mstop=9).predict() for x in (found, expected)))


@pytest.mark.parametrize(
    "right",
    [
        "signal(deriv(x, 1, window=11), k=9, by=z)",
        "signal(x, over=z, k=(6, 4))",
        "fpc(x, pve=0.9)",
        "lags(log(y**2), 3)",
        "0 + z:I(z**2)",
    ],
)
def test_a_model_whose_terms_are_all_selected_reduces_to_itself(example, right):
    model = bs.Model(f"y ~ {right}", example.data)
    reduced = bs.boost(model, mstop=5).reduced_model()
    assert (
        design_of(reduced).layout.specification.parsed
        == design_of(model).layout.specification.parsed
    )


def test_a_saved_fit_answers_as_before(boosted, tmp_path):
    boosted.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    assert (loaded.mstop, loaded.selected) == (boosted.mstop, boosted.selected)
    assert repr(loaded.summary()) == repr(boosted.summary())
    assert loaded.reduced_model().formulas == boosted.reduced_model().formulas
    pd.testing.assert_series_equal(loaded.risk, boosted.risk)
    for method in ("effect", "path"):
        found, expected = (getattr(fit, method)("signal(x)") for fit in (loaded, boosted))
        pd.testing.assert_frame_equal(found, expected)


def test_the_plots_show_the_chosen_point_and_the_selected_terms(boosted, scalars):
    surface = boosted.plot_risk().axes[0]
    x, y = np.ravel(surface.lines[0].get_xydata()).astype(int)
    assert surface.images[0].get_array()[y, x] == 0
    names = {text.get_text() for text in boosted.plot_paths().axes[0].get_legend().get_texts()}
    assert names == set(boosted.selected["mu"]) - {"Intercept"}
    line = bs.boost(bs.Model("y ~ a + b + c", scalars), resampling=bs.KFold(3))
    assert line.plot_risk().axes[0].lines[1].get_xdata()[0] == line.mstop["mu"]


@pytest.mark.parametrize(
    "ask", [lambda f: f.loo(), lambda f: f.aic(), lambda f: f.edf, lambda f: f.idata]
)
def test_what_needs_a_posterior_names_cross_validation(boosted, ask):
    with pytest.raises(bs.InputError, match="cross_validate"):
        ask(boosted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"df": 6}, r"df=6 is more than the rank of signal\(x\) in mu, which is 5"),
        ({"df": 0}, "df must be a positive number"),
        ({"step": 0}, r"step must lie in \(0, 1\]"),
        ({"step": {"sigma": 1.5}}, "is 1.5 for sigma"),
        ({"step": {"sgima": 0.1}}, "Did you mean 'sigma'"),
        ({"mstop": -1}, "mstop must be a whole number"),
        ({"mstop": {"mu": 5}}, "mstop has no value for sigma"),
        ({"mstop": 5, "max_iterations": 9}, "not both"),
        ({"mstop": 5, "resampling": bs.KFold(3)}, "only for bands"),
        ({"max_iterations": 0}, "max_iterations must be"),
        ({"resampling": bs.BlockBootstrap(5, length=400)}, "block length 400"),
        ({"groups": [1, 2]}, "each of the 300 rows"),
        ({"m_stop": 5}, "Did you mean 'mstop'"),
    ],
)
def test_impossible_settings_are_refused_by_name(example_model, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.boost(example_model, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"threshold": 0.5}, "threshold"), ({"q": 3}, "q for mu"), ({"method": "laml"}, "boost")],
)
def test_impossible_stability_settings_are_refused_by_name(example_model, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.stability_selection(example_model, **options)


@pytest.mark.parametrize("options", [{"mstop": 50}, {"max_iterations": 20}])
def test_a_diverging_loss_is_an_error(scalars, options):
    model = bs.Model(["y ~ a", "sigma ~ b"], scalars.assign(y=scalars["y"] * 1e-6))
    with pytest.raises(bs.FitError, match=r"loss diverged.*step=None"):
        bs.boost(model, step=0.1, **options)


def test_plain_gradients_that_stall_give_a_warning(scalars):
    model = bs.Model("y ~ a", scalars.assign(y=scalars["y"] * 1e6))
    with pytest.warns(bs.FitWarning, match="mu has hardly moved"):
        fit = bs.boost(model, mstop=50, step=0.1)
    assert abs(fit.effect("a")["mean"].item()) < 1


def test_plain_gradients_that_overshoot_give_a_warning_in_both_spellings():
    x, noise = np.random.default_rng(0).normal(size=(2, 90))
    model = bs.Model("y ~ x", {"y": x + 0.1 * noise, "x": x})
    with pytest.warns(bs.FitWarning, match=r"\[step-too-long\].*step=None") as caught:
        bs.boost(model, mstop=300, step=0.1)
    assert "smaller --step" in for_command(message_of(caught[0].message))


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"df": 0}, "--df must be a positive number, not 0"),
        ({"df": 50}, "Use a --df of at most"),
        ({"max_iterations": 0}, "--max-iterations must be a whole number"),
    ],
)
def test_an_error_names_the_flag_for_the_command(scalars, options, advice):
    with pytest.raises(bs.InputError) as caught:
        bs.boost(bs.Model("y ~ s(a)", scalars), **options)
    assert advice in for_command(message_of(caught.value))
