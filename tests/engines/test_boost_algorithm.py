"""The boosting update and the search, against R, a textbook version and maximum likelihood."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.api.model import design_of
from bayes_sofr.engines.boosting import intercept_updates
from bayes_sofr.engines.boosting.early_stopping import search_mstop
from bayes_sofr.engines.boosting.path import fit_path
from bayes_sofr.engines.boosting.problem import make_problem
from bayes_sofr.engines.boosting.stopping_grid import make_grid
from bayes_sofr.engines.boosting.training_folds import TrainingFolds
from bayes_sofr.engines.boosting.updates import advance
from bayes_sofr.families.backends import NUMPY
from bayes_sofr.families.likelihood import Likelihood
from bayes_sofr.families.links import LINKS
from bayes_sofr.families.losses import Loss
from bayes_sofr.families.response import Response

PLAIN = {"mu": 0.1, "sigma": 0.01}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(3)
    z, w, v = rng.normal(size=(3, 150))
    group = rng.integers(4, size=150)
    y = 1 + z + 0.4 * group + np.exp(0.3 * w) * rng.standard_t(6, 150)
    return pd.DataFrame({"y": y, "z": z + 5, "w": w, "v": v, "g": np.array(list("abcd"))[group]})


@pytest.fixture(scope="module")
def rich(example):
    rng = np.random.default_rng(4)
    rows = len(example.data)
    extra = {"w": rng.normal(size=rows), "g": rng.choice(list("abcde"), rows)}
    return pd.concat([example.data, pd.DataFrame(extra)], axis=1)


def test_the_path_is_that_of_gamboostlss(reference):
    theirs = reference("reference/boosting_path.json")
    model = bs.Model(theirs["formulas"], reference("data/smooth_curves.csv"))
    fit = bs.boost(model, mstop=theirs["mstop"], step=theirs["step"], df=theirs["df"])
    assert fit.selected == theirs["selected"]
    for name in ("mu", "sigma"):
        np.testing.assert_allclose(fit.predict()[name], theirs[name], rtol=0, atol=1e-6)


def smoother(columns, penalty, df):
    """The hat matrix with trace(2S - S'S) = df, by dense algebra."""

    def hat(log_lambda):
        return columns @ np.linalg.solve(
            columns.T @ columns + np.exp(log_lambda) * penalty, columns.T
        )

    return hat(optimize.brentq(lambda x: np.trace(2 * hat(x) - hat(x) @ hat(x)) - df, -8, 16))


@pytest.mark.parametrize("cyclic", [True, False])
def test_the_updates_are_those_of_the_algorithm_with_hat_matrices(table, cyclic):
    model = bs.Model(["y ~ z + s(v) + re(g)", "sigma ~ s(w) + g"], table)
    design, y = design_of(model), table["y"].to_numpy()
    hats = {"mu": {}, "sigma": {}}
    for block in design.layout.blocks:
        columns = design.matrix_of(block)
        columns = columns.toarray() if block.term.is_group else columns
        if block.is_penalised:
            hat = smoother(columns, np.diag(block.term.penalties.weights[0]), 3)
        else:
            columns = columns - (block.label != "Intercept") * columns.mean(axis=0)
            hat = columns @ np.linalg.pinv(columns)
        hats[block.parameter][block.label] = hat
    eta = {"mu": np.full(150, y.mean()), "sigma": np.full(150, np.log(y.std(ddof=1)))}
    selected = {"mu": [], "sigma": []}

    def proposal(name):
        residual, precision = y - eta["mu"], np.exp(-2 * eta["sigma"])
        u = residual * precision if name == "mu" else residual**2 * precision - 1
        label = min(hats[name], key=lambda label: np.sum((u - hats[name][label] @ u) ** 2))
        new = eta | {name: eta[name] + 0.1 * hats[name][label] @ u}
        risk = np.sum((y - new["mu"]) ** 2 * np.exp(-2 * new["sigma"]) / 2 + new["sigma"])
        return risk, name, label, new

    for names in [["mu"], ["sigma"]] * 60 if cyclic else [["mu", "sigma"]] * 60:
        _, name, label, eta = min(map(proposal, names), key=lambda proposed: proposed[0])
        selected[name].append(label)
    fit = bs.boost(model, mstop=60, step=0.1, df=3, cyclic=cyclic)
    assert fit.selected == selected
    np.testing.assert_allclose(fit.predict()["mu"], eta["mu"], atol=1e-8)
    np.testing.assert_allclose(np.log(fit.predict()["sigma"]), eta["sigma"], atol=1e-8)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("s(z)", [2]),
        ("s(z, order=3)", [2, 2]),
        ("s(z, shrink=True)", [2]),
        ("s(z, by=g)", [9, 2]),
        ("te(z, w)", [3, 2]),
        ("re(g, by=w)", [2]),
        ("signal(x)", [2]),
        ("signal(x, order=2)", [2, 2]),
        ("signal(x, by=g)", [5, 2]),
        ("signal(x, over=z)", [2, 2]),
        ("fpc(x, k=4)", [4]),
        ('fpc(x, k=4, penalty="eigenvalue")', [2]),
        ("lags(y, 3)", [1, 1, 1]),
        ("g", [4]),
    ],
)
def test_learners_have_equal_df_once_a_large_null_space_is_split_off(rich, term, expected):
    model = bs.Model(f"y ~ {term}", rich)
    members = make_problem(design_of(model), None, 2, True).learners[0].members[1:]
    actual = []
    for member in members:
        columns = member.columns.toarray() if member.is_group else member.columns
        hat = columns @ np.linalg.solve(columns.T @ columns + np.diag(member.penalty), columns.T)
        actual.append(np.trace(2 * hat - hat @ hat))
    np.testing.assert_allclose(actual, expected, atol=1e-7)
    # The coefficients that users see give the loss that the learners reached.
    fit = bs.boost(model, mstop=30)
    reached = 2 * len(design_of(model)) * result_of(fit).estimate.details.losses[-1]
    assert fit.global_deviance() == pytest.approx(reached, rel=1e-9)


def least_deviance(model, start):
    design = design_of(model)

    def deviance(coefficients):
        parameters = design.likelihood.parameters(design.predictors(coefficients))
        return -2 * design.family.log_density(design.response.y, **parameters).sum()

    return optimize.minimize(deviance, start, method="BFGS", jac="3-point")


@pytest.mark.parametrize(
    ("formulas", "family", "options"),
    [
        (["y ~ z + g + s(v, k=5)", "sigma ~ w"], "normal", {"mstop": 2500}),
        (["y ~ z + g", "sigma ~ w"], "normal", {"mstop": 1500, "cyclic": False}),
        (["y ~ 0 + g + w", "sigma ~ w"], "normal", {"mstop": 1500}),
        (
            ["y ~ z + g", "sigma ~ w"],
            "t",
            {"mstop": 1500, "step": {"mu": 0.5, "sigma": 0.3, "nu": 1}},
        ),
    ],
)
def test_a_long_run_without_penalty_reaches_maximum_likelihood(table, formulas, family, options):
    model = bs.Model(formulas, table, family)
    fit = bs.boost(model, df=None, **options)
    best = least_deviance(model, np.zeros(design_of(model).layout.size))
    assert fit.global_deviance() == pytest.approx(best.fun, abs=1e-5)
    actual, expected = (
        design_of(model).predictors(x) for x in (result_of(fit).estimate.point, best.x)
    )
    np.testing.assert_allclose(actual, expected, atol=1e-3)


def family_model(name):
    rng, family = np.random.default_rng(5), bs.families.get(name)
    z, w = rng.normal(size=(2, 120))
    data = {"z": z + 50, "w": w, "n": np.full(120, 30.0)}
    if family.kind == "categorical":
        y = np.digitize(z + rng.logistic(size=120), [-0.5, 0.7])
    else:
        typical = {"real": 0.5, "positive": 0.5, "unit": 0.3}
        values = {d.name: typical[d.domain] for d in family.definitions}
        values |= {d.name: 4.0 for d in family.definitions[2:] if d.link == "log"}
        link = LINKS[family.links["mu"]]
        values["mu"] = link.inverse(NUMPY, 0.5 + 0.8 * z)
        y = family.sample(seed=6, **values, **dict.fromkeys(family.known, data["n"]))
    return bs.Model(f"y{' | trials(n)' * bool(family.known)} ~ z + w", data | {"y": y}, name)


@pytest.mark.parametrize("name", bs.families.names())
def test_every_family_descends_and_finds_the_term_that_acts(name):
    model = family_model(name)
    fit = bs.boost(model, mstop=60)
    losses = result_of(fit).estimate.details.losses
    assert (np.diff(losses) < 1e-10).all()
    assert fit.global_deviance() == pytest.approx(240 * losses[-1], rel=1e-9)
    assert fit.importance()["importance"].idxmax()[1] == "z"
    assert fit.reduced_model().family.parameters == model.family.parameters


@pytest.mark.parametrize(
    ("name", "step"), [("binomial", None), ("gamma", None), ("multinomial", 1), ("ordered", 1)]
)
def test_other_families_reach_maximum_likelihood(name, step):
    model = family_model(name)
    fit = bs.boost(model, mstop=600, step=step)
    assert fit.global_deviance() == pytest.approx(model.fit("laml").global_deviance(), abs=1e-3)


@pytest.mark.parametrize("name", ["normal", "t", "skew_t", "zero_inflated_negative_binomial"])
def test_the_fast_losses_agree_with_the_familys_own_score(name):
    rng, family = np.random.default_rng(7), bs.families.get(name)
    response = Response(rng.poisson(2.0, 20).astype(float), np.ones(20), {})
    weights = rng.integers(3, size=(2, 1, 20)).astype(float)
    eta = [rng.normal(size=(2, 3, 20 if q < 2 else 1)) for q in range(len(family.parameters))]
    fast, plain = (
        Likelihood(family, response).loss(weights, eta),
        Loss(family, response, weights, eta),
    )
    assert type(fast) is not Loss
    for q, predictor in enumerate(eta):
        fast, plain = (
            fast.with_predictor(q, predictor + 0.3),
            plain.with_predictor(q, predictor + 0.3),
        )
        np.testing.assert_allclose(fast.value, plain.value, rtol=1e-11)
        for j, other in enumerate(eta):
            actual, expected = fast.negative_gradient(j), plain.negative_gradient(j)
            if other.shape[-1] == 1:
                actual, expected = actual.sum(axis=-1), expected.sum(axis=-1)
            np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("formulas", "family", "cyclic", "end", "points"),
    [
        (["y ~ z + s(v) + re(g)", "sigma ~ s(w)"], "normal", True, 30, 81),
        (["y ~ z + g", "sigma ~ w"], "t", True, {"mu": 5, "sigma": 3, "nu": 150}, 15),
        (["y ~ z + g", "sigma ~ w", "nu ~ v"], "t", True, 3, 27),
        (["y ~ z + g", "sigma ~ w"], "normal", False, 12, 12),
    ],
)
def test_shared_paths_give_the_risks_of_separate_fits(table, formulas, family, cyclic, end, points):
    design = design_of(bs.Model(formulas, table, family))
    problem = make_problem(design, None, 2, cyclic)
    training = np.random.default_rng(8).poisson(1.0, (2, 150)).astype(float)
    search = search_mstop(problem, make_grid(problem, end), training, 1.0 * (training == 0))
    assert len(np.unique(search.points, axis=0)) == points
    for weights, risks in zip(training, search.risks, strict=True):
        response = replace(design.response, weights=weights)
        alone = replace(problem, likelihood=Likelihood(design.family, response))
        for point, risk in zip(search.points, risks, strict=True):
            coefficients = fit_path(
                alone, search.grid.mstop(point, len(design.matrices))
            ).coefficients
            parameters = design.likelihood.parameters(design.predictors(coefficients[-1]))
            densities = design.family.log_density(design.response.y, **parameters)
            assert risk == pytest.approx(-densities[weights == 0].mean(), abs=1e-9)


@pytest.mark.parametrize("parameters", [[2], [1, 2]])
def test_interpolated_constants_follow_the_plain_updates(table, parameters, monkeypatch):
    problem = make_problem(design_of(bs.Model("y ~ z", table, "t")), None, 2, True)
    folds = TrainingFolds.from_weights(
        problem, np.random.default_rng(9).poisson(1.0, (3, 150)).astype(float)
    )
    plain = folds.zero_coefficients()
    advance(folds, plain, [0], 100)
    fast = plain.copy()
    advance(folds, plain, parameters, 1500)
    monkeypatch.setattr(intercept_updates, "advance", None)  # it must not fall back on them
    intercept_updates.advance_constants(folds, fast, parameters, 1500)
    np.testing.assert_allclose(fast, plain, atol=1e-7)


def test_default_steps_are_the_papers_on_the_standardised_response(example):
    y = example.data["y"]
    standardised = example.data.assign(y=(y - y.mean()) / y.std())
    plain = bs.boost(bs.Model(example.formulas, standardised), mstop=150, step=PLAIN)
    for unit in (1e-6, 1, 1e6):
        fit = bs.boost(bs.Model(example.formulas, example.data.assign(y=y * unit)), mstop=150)
        assert fit.selected == plain.selected
        expected = plain.predict()[["mu", "sigma"]] * y.std() + [y.mean(), 0]
        np.testing.assert_allclose(fit.predict()[["mu", "sigma"]] / unit, expected, atol=1e-9)


def test_default_steps_work_where_plain_ones_would_overshoot():
    rng = np.random.default_rng(10)
    z = rng.normal(size=200)
    counts = bs.Model("y ~ z", {"y": rng.poisson(np.exp(10 + z / 2)), "z": z}, "poisson")
    assert bs.boost(counts, mstop=300).effect("z")["mean"].item() == pytest.approx(0.5, abs=2e-3)
    with pytest.raises(bs.FitError, match=r"diverged.*step=None"):
        bs.boost(counts, mstop=300, step=0.1)


def test_the_search_runs_on_until_a_constant_has_settled():
    rng = np.random.default_rng(11)
    z, noise = rng.normal(size=(2, 100))
    model = bs.Model("y ~ z", {"y": z + 1e-4 * noise, "z": z})
    fit = bs.boost(model, resampling=bs.KFold(3))
    expected = 1e-4 * np.std(noise - np.polyval(np.polyfit(z, noise, 1), z))
    assert fit.predict()["sigma"].iloc[0] == pytest.approx(expected, rel=0.01)


def test_a_weight_of_two_acts_as_two_copies(table):
    formulas = ["y ~ z + s(v) + re(g)", "sigma ~ s(w)"]
    weighted = table.assign(n=1 + np.arange(150) % 3)
    copies = weighted.loc[weighted.index.repeat(weighted["n"])]
    first = bs.boost(bs.Model(formulas, weighted, weights="n"), mstop=80)
    second = bs.boost(bs.Model(formulas, copies), mstop=80)
    assert first.selected == second.selected
    np.testing.assert_allclose(first.predict(table), second.predict(table), rtol=1e-8)


def test_an_offset_in_the_mean_acts_as_a_shift_of_the_response(table):
    data = table.assign(e=100 * table["v"], total=table["y"] + 100 * table["v"])
    first = bs.boost(bs.Model(["total ~ z + offset(e)", "sigma ~ w"], data), mstop=50).predict()
    second = bs.boost(bs.Model(["y ~ z", "sigma ~ w"], data), mstop=50).predict()
    np.testing.assert_allclose(first["mu"] - data["e"], second["mu"], atol=1e-9)
    np.testing.assert_allclose(first["sigma"], second["sigma"], rtol=1e-9)


def test_an_exposure_gives_the_poisson_rate():
    exposure = np.random.default_rng(12).uniform(1, 50, 80)
    y = np.random.default_rng(13).poisson(0.3 * exposure)
    fit = bs.boost(bs.Model("y ~ offset(log(e))", {"y": y, "e": exposure}, "poisson"))
    rate = np.exp(fit.effect("Intercept")["mean"].item())
    assert rate == pytest.approx(y.sum() / exposure.sum(), rel=1e-6)


def test_constant_and_collinear_terms_change_no_prediction(table):
    data = table.assign(c=0.1, twice=2 * table["z"] - 1)
    fit = bs.boost(bs.Model("y ~ c + z + twice + w", data), mstop=100)
    expected = bs.boost(bs.Model("y ~ z + w", data), mstop=100)
    np.testing.assert_allclose(fit.predict(), expected.predict(), atol=1e-9)
    assert fit.effect("c")["mean"].item() == 0
    assert "c in mu is constant" in repr(fit.summary())
