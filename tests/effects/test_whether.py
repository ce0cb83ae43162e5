"""p_zero and inclusion(), against closed forms, direct integration and simulated truths."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.effects.whether import term_scores
from bayes_sofr.effects.whether.mixture_test import mixture_p_value
from bayes_sofr.effects.whether.term_scores import TermScores
from bayes_sofr.effects.whether.term_tests import TermTests

GRID = np.linspace(0, 1, 30)


def curves(rng, rows):
    orders = np.arange(10)
    return rng.normal(0, 1 / (1 + orders), (rows, 10)) @ np.cos(np.pi * orders[:, None] * GRID)


def unit_effect(x, beta):
    effect = (x - x.mean(axis=0)) @ beta
    return effect / effect.std()


def p_zero(fit):
    return fit.summary().tables["Smooth terms"]["p_zero"]


def f_test(y, small, large):
    sums = [np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2) for x in (small, large)]
    extra = np.linalg.matrix_rank(large) - np.linalg.matrix_rank(small)
    left = len(y) - np.linalg.matrix_rank(large)
    return stats.f.sf((sums[0] - sums[1]) / extra / (sums[1] / left), extra, left)


@pytest.mark.parametrize("method", ["laplace", "laml", "backfit"])
def test_p_zero_of_an_unpenalised_term_is_that_of_the_f_test(method):
    rng = np.random.default_rng(0)
    x, z = curves(rng, 25), rng.normal(size=25)
    y = z + 0.6 * unit_effect(x, GRID) + rng.normal(size=25)
    data = {"y": y, "z": z, "x": bs.Curves(x, GRID)}
    fit = bs.Model("y ~ z + fpc(x, k=3)", data).fit(method)
    columns = result_of(fit).design.matrices[0].dense
    assert p_zero(fit).item() == pytest.approx(f_test(y, columns[:, :2], columns), rel=0.01)


@pytest.mark.parametrize("groups", [12, 200])
def test_p_zero_of_balanced_groups_is_that_of_the_analysis_of_variance(groups):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(groups), 3)
    y = rng.normal(0, 0.4, groups)[g] + rng.normal(size=len(g))
    fit = bs.Model("y ~ re(g)", {"y": y, "g": g}).fit("laplace")
    expected = stats.f_oneway(*y.reshape(groups, 3)).pvalue
    assert p_zero(fit).item() == pytest.approx(expected, rel=0.03)


def test_many_nested_groups_get_the_p_zero_that_diagonalising_them_gives(monkeypatch):
    rng, rows = np.random.default_rng(2), np.arange(720)
    y = rng.normal(size=80)[rows // 9] + rng.normal(0, 0.3, 240)[rows // 3] + rng.normal(size=720)
    fit = bs.Model("y ~ re(a) + re(b)", {"y": y, "a": rows // 9, "b": rows // 3}).fit("laml")
    quick = p_zero(fit)["mu", "re(b)"]
    monkeypatch.setattr(term_scores, "_MAX_DIAGONALISED_GROUPS", 1000)
    assert special.ndtri(quick) == pytest.approx(special.ndtri(p_zero(fit)["mu", "re(b)"]), abs=0.2)


@pytest.mark.parametrize("df", [np.inf, 12])
def test_the_mixture_test_has_uniform_p_values_for_independent_normal_scores(df):
    rng, eigenvalues = np.random.default_rng(3), np.r_[np.inf, 0.2 ** np.arange(5)]
    p_values = []
    for squares in rng.normal(size=(300, 12)) ** 2:
        scores = TermScores(eigenvalues, squares[:6], np.ones(6), squares.sum(), df)
        p_values.append(mixture_p_value(scores))
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_weights_act_as_copies_of_rows():
    rng = np.random.default_rng(4)
    x, copies = curves(rng, 60), rng.integers(1, 4, 60)
    y = 0.2 * unit_effect(x, GRID) + rng.normal(size=60)
    formulas = ["y ~ signal(x, k=6)", "sigma ~ signal(x, k=6)"]
    weighted = bs.Model(formulas, {"y": y, "x": bs.Curves(x, GRID), "w": copies}, weights="w")
    repeated = bs.Model(
        formulas, {"y": y.repeat(copies), "x": bs.Curves(x.repeat(copies, 0), GRID)}
    )
    fits = [model.fit("laml") for model in (weighted, repeated)]
    assert_allclose(*map(p_zero, fits), rtol=0.1)
    assert_allclose(*(fit.inclusion()["probability"] for fit in fits), atol=0.03)


def test_a_term_is_not_credited_with_what_a_shrunken_rival_could_fit():
    rng = np.random.default_rng(5)
    x = curves(rng, 200)
    y = unit_effect(x, np.cos(2 * np.pi * GRID)) + rng.normal(size=200)
    noisy = x + 0.1 * curves(rng, 200)
    data = {"y": y, "x": bs.Curves(x, GRID), "copy": bs.Curves(noisy, GRID)}
    result = result_of(bs.Model("y ~ signal(x) + signal(copy)", data).fit("laml"))
    # As if the fit had given all of the effect to the copy.
    estimate = replace(result.estimate, log_sd=np.array([-15.0, 0.0]))
    assert TermTests(result.design, estimate).p_zero([result.layout.find("signal(copy)")]) > 0.01


def evidence(y, columns, sizes):
    """The log marginal likelihood of a normal regression with a flat intercept and log sigma."""
    covariance = np.eye(len(y))
    for column, size in zip(columns, sizes, strict=True):
        centred = (column - column.mean()) / column.std()
        covariance += size**2 * np.outer(centred, centred)
    centred = y - y.mean()
    squares = centred @ np.linalg.solve(covariance, centred)
    return -(np.linalg.slogdet(covariance)[1] + (len(y) - 1) * np.log(squares)) / 2


@pytest.mark.parametrize("slope", [0.4, 30])
def test_inclusion_agrees_with_a_sum_over_all_models(slope):
    rng = np.random.default_rng(6)
    a = rng.normal(size=30)
    b = 100 + a + rng.normal(0, 0.1, 30)
    y = slope * a + rng.normal(size=30)
    sizes = np.append(0, stats.halfcauchy(scale=0.5).ppf(special.expit(np.linspace(-7, 9, 33))))
    masses = stats.logistic.pdf(np.linspace(-7, 9, 33))
    log_prior = np.log(np.append(1, masses / masses.sum()))
    joint = np.reshape([evidence(y, [a, b], pair) for pair in product(sizes, sizes)], (34, 34))
    joint += log_prior + log_prior[:, None]
    expected = [special.logsumexp(x[1:]) - special.logsumexp(x[0]) for x in (joint, joint.T)]
    table = bs.Model("y ~ a + b", {"y": y, "a": a, "b": b}).fit("laplace").inclusion()
    assert_allclose(table["probability"], special.expit(expected), atol=0.06)
    assert_allclose(table["log_bayes_factor"], expected, atol=0.3, rtol=0.02)


def test_the_bayes_factor_of_a_logistic_slope_agrees_with_quadrature():
    rng = np.random.default_rng(7)
    z = stats.zscore(rng.normal(size=300))
    y = rng.logistic(size=300) < 0.4 * z - 1
    intercepts, slopes = np.linspace(-2, 0, 41), np.linspace(-1, 2, 120)
    eta = intercepts[:, None, None] + np.append(0, slopes)[:, None] * z
    by_slope = special.logsumexp(special.log_expit(np.where(y, eta, -eta)).sum(axis=2), axis=0)
    sizes = stats.halfcauchy(scale=0.5).ppf((np.arange(2000) + 0.5) / 2000)
    masses = stats.norm.pdf(slopes[:, None], 0, sizes).mean(axis=1) * (slopes[1] - slopes[0])
    expected = special.logsumexp(by_slope[1:] - by_slope[0], b=masses)
    table = bs.Model("y ~ z", {"y": y, "z": z}, "bernoulli").fit("laplace").inclusion()
    # The likelihood is taken as quadratic, so it is off as the Wald statistic (9.3 here) is from
    # the likelihood ratio statistic (9.8). Half of that is allowed, beside the grids' error.
    assert table["log_bayes_factor"].item() == pytest.approx(expected, abs=0.3 + 0.05)


def test_inclusion_does_not_depend_on_units_or_on_the_reference_level():
    rng = np.random.default_rng(8)
    x, g = curves(rng, 80), rng.choice(list("abc"), 80)
    y = 0.3 * unit_effect(x, GRID) + 0.5 * (g == "a") + rng.normal(size=80)
    first = {"y": y, "g": g, "x": bs.Curves(x, GRID)}
    second = {"y": 1e4 * y + 1e7, "g": np.where(g == "a", "z", g), "x": bs.Curves(x / 50, 9 * GRID)}
    tables = [bs.Model("y ~ g + signal(x)", d).fit("laplace").inclusion() for d in (first, second)]
    assert_allclose(tables[0]["probability"], tables[1]["probability"], atol=0.01)


def test_inclusion_lists_every_term_but_the_intercepts_with_its_share():
    rng = np.random.default_rng(9)
    x, (a, b) = curves(rng, 600), rng.normal(size=(2, 600))
    y = 2 * unit_effect(x, GRID) + a + 0.5 * np.exp(0.4 * b) * rng.normal(size=600)
    data = {"y": y, "a": a, "b": b, "x": bs.Curves(x, GRID)}
    table = bs.Model(["y ~ a + b + signal(x)", "sigma ~ a + b"], data).fit("laplace").inclusion()
    assert table.index.names == ["parameter", "term"]
    assert list(table) == ["probability", "log_bayes_factor", "share"]
    assert (table["probability"] > 0.8).tolist() == [True, False, True, False, True]
    assert_allclose(table["share"], [0.2, 0, 0.8, 0, 1], atol=0.03)
    assert bs.Model("y ~ 1", data).fit("laplace").inclusion().empty


@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning", "ignore::bayes_sofr.InputWarning")
def test_of_two_curves_that_each_separate_the_classes_at_least_one_belongs():
    rng, y = np.random.default_rng(10), np.arange(80) % 2
    data = {name: bs.Curves(curves(rng, 80) + 12 * y[:, None], GRID) for name in ("a", "b")}
    model = bs.Model("y ~ signal(a, k=6) + signal(b, k=6)", data | {"y": y}, "bernoulli")
    assert model.fit("laplace").inclusion()["probability"].sum() > 0.95


def test_a_curve_is_tested_for_each_class_and_for_any():
    rng = np.random.default_rng(11)
    x, z = curves(rng, 300), rng.normal(size=300)
    y = np.argmax(np.outer(unit_effect(x, GRID), [0, 0, 1]) + rng.gumbel(size=(300, 3)), axis=1)
    data = {"y": np.array(list("abc"))[y], "z": z, "x": bs.Curves(x, GRID)}
    fit = bs.Model("y ~ z + signal(x, k=6)", data, "multinomial").fit("laplace")
    assert (p_zero(fit) < 0.001).tolist() == [False, True]
    any_class = fit.summary().tables["Terms in any class"]["p_zero"]["any class"]
    assert (any_class < 0.001).to_dict() == {"z": False, "signal(x)": True}
    assert (fit.inclusion()["probability"] > 0.8).tolist() == [False, True, False, True]


def test_the_answers_on_all_classes_do_not_depend_on_which_class_is_first():
    rng = np.random.default_rng(14)
    x, z = curves(rng, 120), rng.normal(size=120)
    eta = np.outer(0.4 * unit_effect(x, GRID), [1, 0, 0])
    y = np.argmax(eta + rng.gumbel(size=(120, 3)), axis=1)
    answers = []
    for names in ("abc", "cab"):
        data = {"y": np.array(list(names))[y], "z": z, "x": bs.Curves(x, GRID)}
        fit = bs.Model("y ~ z + signal(x, k=6)", data, "multinomial").fit("laplace")
        any_class = fit.summary().tables["Terms in any class"]["p_zero"]
        answers.append([*any_class, *fit.inclusion()["probability"]])
    assert_allclose(*answers, rtol=0.1)


def test_a_loaded_fit_gives_the_same_answers(laml_fit, tmp_path):
    laml_fit.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(p_zero(loaded), p_zero(laml_fit))
    pd.testing.assert_frame_equal(loaded.inclusion(), laml_fit.inclusion())


def test_a_boosted_fit_refuses_inclusion(example):
    with pytest.raises(bs.InputError, match="inclusion probabilities"):
        bs.boost(bs.Model("y ~ z", example.data), mstop=5).inclusion()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")
def test_p_zero_finds_a_constant_nearly_as_often_as_the_test_that_knows_the_shape():
    rng, found = np.random.default_rng(12), []
    for _ in range(60):
        x = curves(rng, 100)
        area = unit_effect(x, np.ones(30))
        y = 0.27 * area + rng.normal(size=100)
        fit = bs.Model("y ~ signal(x)", {"y": y, "x": bs.Curves(x, GRID)}).fit("laml", draws=2)
        found.append([p_zero(fit).item() < 0.05, stats.linregress(area, y).pvalue < 0.05])
    ours, knowing = np.sum(found, axis=0)
    assert ours >= 0.85 * knowing


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")
def test_heavy_tails_do_not_make_an_effect_on_sigma():
    rng, p_values = np.random.default_rng(13), []
    for _ in range(60):
        data = {"y": rng.standard_t(2.5, 300), "x": bs.Curves(curves(rng, 300), GRID)}
        fit = bs.Model(["y ~ 1", "sigma ~ signal(x)"], data).fit("laml", draws=2)
        p_values.append(p_zero(fit).item())
    assert np.sum(np.less(p_values, 0.05)) <= stats.binom.ppf(0.99, 60, 0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")
@pytest.mark.parametrize(("term", "family"), [('fpc(x, k="auto")', "normal"), ("re(g)", "gamma")])
def test_p_zero_keeps_its_level_where_a_plain_test_would_not(term, family):
    rng, p_values = np.random.default_rng(15), []
    for _ in range(100):
        x = bs.Curves(curves(rng, 120), GRID)
        data = {"y": rng.gamma(8, size=120), "x": x, "g": np.arange(120) // 3}
        p_values.append(p_zero(bs.Model(f"y ~ {term}", data, family).fit("laml", draws=2)).item())
    assert np.sum(np.less(p_values, 0.05)) <= stats.binom.ppf(0.99, 100, 0.05)
