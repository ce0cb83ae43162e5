"""Leaving out whole groups: against linear algebra, quadrature and refits."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.cli import main
from bayes_sofr.engines.gaussian.algebra import cholesky, to_dense
from bayes_sofr.engines.gaussian.information import information_matrix
from bayes_sofr.held_out import routes
from bayes_sofr.held_out.deletion import QuadraticModel, delete_groups, group_batches
from bayes_sofr.plots import style


def patients(count, visits):
    """Visits of patients `g`, four to a `site`, with a response for each kind of model."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(count), visits)
    z, noise = rng.normal(size=(2, len(g)))
    first, second = rng.normal(size=(2, count))[:, g]
    eta = 0.5 * z + first
    time = rng.exponential(np.exp(-eta))
    return pd.DataFrame(
        {
            "g": g,
            "site": g // 4,
            "visit": np.tile(np.arange(visits), count),
            "z": z,
            "y": eta + 0.5 * second * z + 0.5 * noise,
            "spread": eta + np.exp(0.5 * second - 0.7) * noise,
            "count": rng.poisson(np.exp(7 + eta)),
            "yes": 1 * (rng.logistic(size=len(g)) < 1.5 * eta),
            "time": np.minimum(time, 2),
            "died": 1 * (time < 2),
            "w": rng.integers(1, 4, len(g)),
        }
    )


@pytest.fixture(scope="module")
def fits():
    data = patients(30, 4)
    formulas = {"levels": "y ~ z + re(g)", "plain": "y ~ z"}
    return {name: bs.Model(x, data).fit("laplace", seed=1) for name, x in formulas.items()}


@pytest.mark.parametrize("count", [12, 40], ids=["dense", "bordered"])
@pytest.mark.parametrize("by", ["g", "site", "visit", "uneven"])
def test_deletion_equals_inverting_the_precision_of_the_other_rows(count, by):
    data = patients(count, 3).assign(uneven=lambda x: np.sqrt(x.index).astype(int))
    design = design_of(bs.Model(["y ~ z + re(g) + re(g, by=z)", "sigma ~ re(g) + re(site)"], data))
    assert (design.grouping is not None) == (count == 40)
    rng = np.random.default_rng(1)
    roots = rng.normal(size=(2, 2, len(data)))
    curvature = np.einsum("acn,bcn->abn", roots, roots)
    score = rng.normal(size=(2, len(data)))
    precision = rng.uniform(0.1, 2, design.layout.size)
    factor = cholesky(information_matrix(design, curvature), precision)
    groups = data[by].to_numpy()
    batches = group_batches(design, groups)
    found = delete_groups(design, QuadraticModel(factor, score, curvature), batches)

    columns = design.predictors(np.eye(design.layout.size))
    whole = to_dense(information_matrix(design, curvature)) + np.diag(precision)
    for code in (0, groups.max()):
        rows = groups == code
        rest = to_dense(information_matrix(design, curvature * ~rows)) + np.diag(precision)
        x = columns[..., rows]
        step = np.linalg.solve(rest, np.einsum("apn,an->p", x, score[:, rows]))
        covariances = np.einsum("apn,pq,bqn->nab", x, np.linalg.inv(rest), x)
        assert_allclose(found.shifts[rows], -np.einsum("apn,p->na", x, step), atol=1e-9)
        assert_allclose(found.covariances[rows], covariances, atol=1e-9)
        assert found.distances[code] == pytest.approx(step @ rest @ step)
        log_ratio = np.linalg.slogdet(rest)[1] - np.linalg.slogdet(whole)[1]
        assert found.log_determinants[code] == pytest.approx(log_ratio)


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_random_intercept_agrees_with_quadrature_over_both_sds(method):
    data = patients(15, 4)
    priors = {
        "mu": {"Intercept": "Flat()", "re(g)": "HalfNormal(2)"},
        "sigma": {"Intercept": "Flat()"},
    }
    loo = bs.Model("y ~ re(g)", data, priors=priors).fit(method, seed=1).loo(groups="g")

    y = data["y"].to_numpy().reshape(15, 4)
    tau = np.linspace(0.01, 4, 150)[:, None, None]
    sigma = np.exp(np.linspace(-1.5, 0.8, 80))[:, None]
    of_mean = tau**2 + sigma**2 / 4
    expected = []
    for left_out in range(15):
        rest = np.delete(y, left_out, axis=0)
        means = rest.mean(axis=1)
        log_posterior = -42 * np.log(sigma) - 56 * rest.var(axis=1).mean() / (2 * sigma**2)
        log_posterior = (
            log_posterior - 6.5 * np.log(of_mean) - 7 * means.var() / of_mean - tau**2 / 8
        )
        sd = np.sqrt(tau**2 + sigma**2 + of_mean / 14)
        joint = special.log_softmax(log_posterior) + stats.norm.logpdf(y[left_out], rest.mean(), sd)
        expected += list(special.logsumexp(joint, axis=(0, 1)))
    assert_allclose(loo.pointwise, expected, atol=0.15)
    assert loo.elpd == pytest.approx(sum(expected), abs=1)
    assert loo.warnings == loo.notes == ()


@pytest.mark.parametrize("route", ["deletion", "folds"])
def test_a_new_groups_effect_is_integrated_where_the_likelihood_is_narrow(route, monkeypatch):
    if route == "folds":
        monkeypatch.setattr(routes, "predict_without_groups", lambda *_: None)
    data = patients(12, 3)
    data["count"] = np.random.default_rng(2).poisson(np.exp(12 + np.linspace(-3, 3, 12))[data["g"]])
    priors = {"mu": {"Intercept": "Normal(12, 0.001)", "re(g)": 1.0}}
    fit = bs.Model("count ~ re(g)", data, "poisson", priors=priors).fit("laplace", seed=1)
    # Such large counts are their means, which are lognormal.
    expected = stats.lognorm.logpdf(data["count"], 1.0, scale=np.exp(12))
    assert_allclose(fit.loo(groups="g").pointwise, expected, atol=0.01)


def test_a_new_groups_slope_and_scale_are_integrated():
    data = patients(12, 4)
    priors = {
        "mu": {"Intercept": "Normal(0, 0.001)", "re(g)": 1.0, "re(g, by=z)": 0.5},
        "sigma": {"Intercept": "Normal(0, 0.001)", "re(g)": 0.4},
    }
    model = bs.Model(["spread ~ re(g) + re(g, by=z)", "sigma ~ re(g)"], data, priors=priors)
    fit = model.fit("laplace", seed=1)
    # The prior of a new group is what `predict` draws from.
    draws = fit.predict_draws(data.assign(g=-1), seed=1)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    sd = np.sqrt(draws["mu"].var("draw").to_numpy() + np.exp(0.8 * nodes)[:, None])
    expected = np.log(weights @ stats.norm.pdf(data["spread"], 0, sd) / weights.sum())
    assert_allclose(fit.loo(groups="g").pointwise, expected, atol=0.06)


def test_every_call_gives_one_figure_for_one_grouping(fits):
    groups = np.repeat(np.arange(30), 4)
    table = bs.compare(dict(reversed(fits.items())), groups="g")
    ensemble = bs.stack(fits, groups=groups)
    with_ensemble = bs.compare(fits | {"both": ensemble})
    for name, fit in fits.items():
        loo = fit.loo(groups=groups)
        for other in (table, ensemble.table, with_ensemble):
            assert_allclose(other.loc[name, ["elpd", "se"]].tolist(), [loo.elpd, loo.se])
    assert fits["plain"].loo(groups=np.arange(120)).elpd == fits["plain"].loo().elpd
    assert bs.plot_comparison(table).axes[0].get_title() == "Comparison on held-out groups"


def test_standard_errors_count_groups(fits):
    totals = [
        fit.loo(groups="g").pointwise.to_numpy().reshape(30, 4).sum(1) for fit in fits.values()
    ]
    table = bs.compare(fits, groups="g")
    assert table["se"]["levels"] == pytest.approx(np.sqrt(30) * totals[0].std(ddof=1))
    assert table["diff_se"].max() == pytest.approx(np.sqrt(30) * np.subtract(*totals).std(ddof=1))


def test_groups_follow_each_fits_own_order_of_rows(fits):
    shuffled = bs.Model("y ~ z + re(g)", patients(30, 4).sample(frac=1, random_state=0))
    both = {"levels": fits["levels"], "shuffled": shuffled.fit("laplace", seed=1)}
    table = bs.compare(both, groups=np.repeat(np.arange(30), 4))
    assert table["elpd_diff"].min() > -0.2


def test_scores_of_known_groups_say_so_without_a_warning(fits):
    fit = fits["levels"]
    assert "known groups of g" in fit.loo().notes[0]
    assert "known groups of g" in fit.scores().attrs["note"]
    assert "levels: The scores are for known groups" in bs.compare(fits).attrs["notes"][0]
    assert "known groups of g" in fit.loo(groups="visit").notes[0]
    assert fit.loo(groups="site").notes == fits["plain"].loo().notes == ()
    assert "each of 30 groups" in str(fit.loo(groups="g"))


def test_a_group_far_from_the_others_does_not_keep_the_spread_that_it_caused():
    data = patients(12, 4)
    data.loc[data["g"] == 0, "y"] += 6
    model = bs.Model("y ~ z + re(g)", data)
    fit = model.fit("laplace", seed=1)
    without = bs.Model("y ~ z + re(g)", data[4:]).fit("laplace", seed=1)
    expected = without.log_density(data[:4]).sum()
    assert fit.log_density(data[:4].assign(g=-1)).sum() > expected + 10
    assert fit.loo(groups="g").pointwise[:4].sum() == pytest.approx(expected, rel=0.15)


def test_more_influential_groups_than_are_refitted_give_a_warning(monkeypatch):
    monkeypatch.setattr(routes, "_MAX_WHOLE_REFITS", 0)
    data = patients(12, 4)
    data.loc[data["g"] == 0, "y"] += 15
    fit = bs.Model("y ~ z + re(g)", data).fit("laplace", seed=1)
    with pytest.warns(bs.FitWarning, match="unreliable in 1 of 12 groups"):
        loo = fit.loo(groups="g")
    assert loo.pareto_k.index[loo.pareto_k > loo.threshold].tolist() == [0, 1, 2, 3]
    refitted = fit.loo(groups="g", refit=True)
    assert refitted.refitted.tolist() == [0, 1, 2, 3]
    assert refitted.elpd < loo.elpd - 20
    assert (refitted.pit[:4] > 0.999).all()


def test_a_few_groups_keep_the_smoothing_unless_they_are_refitted():
    fit = bs.Model("y ~ s(z)", patients(12, 4)).fit("laplace", seed=1)
    assert "3 of 3 groups are predicted at smoothing" in fit.loo(groups="site").notes[0]
    refitted = fit.loo(groups="site", refit=True)
    assert (refitted.notes, len(refitted.refitted)) == ((), 48)


def test_lags_leak_unless_each_series_is_left_out_whole():
    fit = bs.Model("y ~ lags(y, 1, by=g)", patients(12, 5)).fit("laplace", seed=1)
    assert fit.loo(groups="site").warnings == ()
    with pytest.warns(bs.FitWarning, match="lags-leak"):
        fit.loo(groups="visit")


def test_what_cannot_be_left_out_is_refused(fits):
    with pytest.raises(bs.InputError, match="at least three"):
        fits["plain"].loo(groups=np.arange(120) % 2)
    with pytest.raises(bs.InputError, match="patient"):
        bs.compare(fits, groups="patient")
    with pytest.raises(bs.InputError, match="cross_validate"):
        bs.boost(fits["plain"].model, mstop=5).loo(groups="g")


def test_the_report_gives_the_error_of_known_and_of_new_groups(fits, tmp_path, monkeypatch):
    monkeypatch.setattr(style, "png", lambda figure, dpi: b"")
    fits["levels"].report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "(for known groups of g)" in page
    new_rmse = float(re.search(r"For new groups of g, .*?RMSE ([\d.]+)", page)[1])
    folds = bs.cross_validate(fits["levels"].model, groups="g", seed=1)
    assert new_rmse == pytest.approx(folds.scores["rmse"], rel=0.03)
    assert f">{fits['levels'].loo(groups='g').elpd / 120:.3g}<" in page


def test_the_command_compares_saved_fits_by_groups(fits, tmp_path, capsys):
    paths = [str(tmp_path / f"{name}.nc") for name in fits]
    for path, fit in zip(paths, fits.values(), strict=True):
        fit.save(path)
    assert main(["compare", *paths[::-1], "--groups", "g", "--no-report"]) == 0
    assert f"{fits['levels'].loo(groups='g').elpd:.2f}" in capsys.readouterr().out
    assert main(["compare", *paths, "--no-report"]) == 0
    assert "--groups g" in capsys.readouterr().err
    assert main(["compare", *paths, "--groups", "clinic"]) != 0
    assert "no column 'clinic'" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")  # of the refits, on small groups
@pytest.mark.parametrize(
    ("formulas", "family", "size", "by"),
    [
        ("y ~ z + offset(z) + re(g) + re(g, by=z)", "normal", (56, 3), "site"),
        ("y ~ z + re(g)", "normal", (110, 4), "visit"),
        (["spread ~ z + re(g)", "sigma ~ re(g)"], "normal", (20, 8), "g"),
        ("count ~ z + re(g)", "poisson", (20, 4), "g"),
        ("yes ~ z + re(g)", "bernoulli", (30, 4), "g"),
        ("time | event(died) ~ z + re(g)", "cox", (16, 5), "g"),
    ],
)
def test_it_agrees_with_refits_without_each_group(formulas, family, size, by):
    data = patients(*size)
    model = bs.Model(formulas, data, family, weights="w" if by == "site" else None)
    loo = model.fit("laplace", seed=1).loo(groups=by)
    folds = bs.cross_validate(model, bs.KFold(data[by].nunique()), groups=by, seed=1)
    assert np.median(np.abs(loo.pointwise - folds.rows["log_density"])) < 0.1
    assert loo.elpd == pytest.approx(bs.compare({"refits": folds})["elpd"].item(), abs=loo.se / 3)
