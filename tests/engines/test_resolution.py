"""k="auto" follows the truth, in any parameter and family, and says what it chose."""

import numpy as np
import pytest
from scipy import special, stats

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.engines.gaussian.evidence import WorkingModel, WorkingResponse
from tests.marks import peaked_spectra

GRID = np.linspace(0, 1, 200)
WAVES = np.cos(np.pi * np.arange(80)[:, None] * GRID) / np.sqrt(np.arange(1, 81))[:, None]
X = np.random.default_rng(0).normal(size=(600, 80)) @ WAVES
BETAS = {"smooth": np.sin(3 * GRID), "peak": np.exp(-(((GRID - 0.4) / 0.01) ** 2))}
VALUES = {name: stats.zscore(np.trapezoid(X * beta, GRID)) for name, beta in BETAS.items()}
NOISE = np.random.default_rng(1).normal(size=600)


def chosen(formulas, y, family="normal", x=X, **more):
    model = bs.Model(formulas, {"y": y, "x": bs.Curves(x, GRID), **more}, family)
    return [block.term.chosen for block in design_of(model).layout.blocks if block.term.chosen]


def test_the_evidence_is_the_marginal_likelihood():
    rng, ones = np.random.default_rng(0), np.ones(30)
    columns, other, z = rng.normal(size=(30, 4)), rng.normal(size=(30, 2)), rng.normal(size=30)
    z += columns[:, 0]
    working = WorkingModel.of(
        WorkingResponse(z, ones, ones, 1.0, has_free_scale=False), np.empty((30, 0)), other
    )
    log_t, covariance = np.linspace(-12, 8, 800), np.eye(30) + other @ other.T
    likelihoods = [
        stats.multivariate_normal.logpdf(z, cov=covariance + np.exp(2 * x) * columns @ columns.T)
        for x in log_t
    ]
    prior = stats.halfcauchy.pdf(np.exp(log_t)) * np.exp(log_t) * (log_t[1] - log_t[0])
    expected = special.logsumexp(likelihoods, b=prior) - stats.multivariate_normal.logpdf(
        z, cov=covariance
    )
    found = (
        working.evidence_for_term(columns).evidence
        - working.evidence_for_term(columns[:, :0]).evidence
    )
    assert found == pytest.approx(expected, abs=0.01)


RESPONSES = {
    "normal": lambda value: value + 0.2 * NOISE,
    "t": lambda value: value + 0.2 * np.random.default_rng(1).standard_t(4, 600),
    "poisson": lambda value: np.random.default_rng(1).poisson(np.exp(2 + value)),
    "bernoulli": lambda value: 1 * (np.random.default_rng(1).logistic(size=600) < 5 * value),
}


@pytest.mark.parametrize("family", RESPONSES)
def test_a_smooth_truth_gets_a_small_basis_and_a_peak_a_large_one(family):
    smooth, peak = (
        chosen('y ~ signal(x, k="auto")', RESPONSES[family](x), family)[0] for x in VALUES.values()
    )
    assert smooth == {"k": 20, "order": 2}
    assert peak["k"] >= 80


def test_each_parameter_gets_its_own():
    y = VALUES["smooth"] + 0.2 * NOISE * np.exp(VALUES["peak"])
    mu, sigma = chosen(['y ~ signal(x, k="auto")', 'sigma ~ signal(x, k="auto")'], y)
    assert (mu["k"], sigma["k"] > 20) == (20, True)


def test_a_given_order_stays_and_modifiers_work():
    g, z = np.arange(600) % 2 == 0, np.linspace(1, 2, 600)
    y = VALUES["peak"] * z + 0.1 * NOISE
    assert chosen('y ~ signal(x, k="auto", order=1)', y)[0].keys() == {"k"}
    assert chosen('y ~ signal(x, k="auto", by=g)', y, g=g)[0]["k"] >= 80
    assert chosen('y ~ signal(x, k=("auto", 4), over=z)', y, z=z)[0]["k"] == 40


def test_a_smooth_and_principal_components_get_what_they_need():
    z = np.linspace(0, 1, 600)
    assert chosen('y ~ s(z, k="auto")', np.sin(3 * z) + 0.2 * NOISE, z=z)[0]["k"] == 10
    assert chosen('y ~ s(z, k="auto")', np.sin(60 * z) + 0.2 * NOISE, z=z)[0]["k"] >= 40
    scores = np.random.default_rng(2).normal(size=(600, 12))
    x = scores / 3.0 ** np.arange(12) @ WAVES[1:13]
    assert chosen('y ~ fpc(x, k="auto")', scores[:, 5] + 0.2 * NOISE, x=x)[0]["k"] in (6, 7)


def test_the_choice_is_in_the_summary_and_the_file(tmp_path):
    data = {"y": RESPONSES["normal"](VALUES["smooth"]), "x": bs.Curves(X, GRID)}
    bs.Model('y ~ signal(x, k="auto")', data).fit("laplace", draws=10).save(tmp_path / "fit.nc")
    assert bs.load(tmp_path / "fit.nc").summary().facts["Chosen"] == [
        "signal(x) in mu: k=20, order=2"
    ]


def test_a_fold_chooses_from_its_training_rows_alone():
    y = np.where(np.arange(600) < 200, 0.1 * VALUES["smooth"], VALUES["peak"]) + 0.02 * NOISE
    data, first, rest = {"y": y, "x": bs.Curves(X, GRID)}, np.arange(200), np.arange(200, 600)
    assert chosen('y ~ signal(x, k="auto")', y)[0]["k"] > 20
    found = bs.cross_validate(
        bs.Model('y ~ signal(x, k="auto")', data), [(first, rest)], method="laml"
    )
    training, test = ({name: x[rows] for name, x in data.items()} for rows in (first, rest))
    expected = bs.Model("y ~ signal(x, k=20, order=2)", training).fit("laml").predict(test)
    np.testing.assert_allclose(found.rows["mu"], expected["mu"], atol=1e-8)


@peaked_spectra
def test_duplicated_rows_do_not_drive_sigma_to_zero():
    rows = np.r_[:50, :15]
    data = {"y": RESPONSES["normal"](VALUES["peak"])[rows], "x": bs.Curves(X[rows], GRID)}
    for term in ('signal(x, k="auto")', "gp(x)"):
        assert bs.Model(f"y ~ {term}", data).fit("laplace").predict()["sigma"].iloc[0] > 0.1


@pytest.mark.parametrize(("power", "basis"), [(0, "quantile"), (1, "per_point")])
def test_a_logarithmic_grid_gets_its_knots_by_its_points(power, basis):
    grid = np.geomspace(1, 1e4, 200)
    beta = np.sin(2 * np.pi * GRID) / grid**power
    signal, covered = np.trapezoid(X * beta, grid), []
    # One band's errors are correlated along s, so coverage takes replications.
    for noise in np.random.default_rng(1).normal(0, signal.std() / 15, (10, len(X))):
        data = {"y": signal + noise, "x": bs.Curves(X, grid)}
        fit = bs.Model('y ~ signal(x, k="auto")', data).fit("laplace")
        band = fit.effect("signal(x)")
        assert basis in fit.summary().facts["Chosen"][0]
        assert fit.predict()["sigma"].iloc[0] == pytest.approx(noise.std(), rel=0.1)
        covered.append((band["lower"] < beta) & (beta < band["upper"]))
    assert np.mean(covered) > 0.9


def test_the_default_k_on_a_short_grid_is_a_note_and_the_users_a_warning():
    data = {"y": NOISE, "x": bs.Curves(X[:, ::25], GRID[::25])}
    assert "20 basis functions" in bs.Model("y ~ signal(x)", data).fit("laml").summary().notes[0]
    with pytest.warns(bs.FitWarning, match="k=20 is more than the 8 grid points"):
        bs.Model("y ~ signal(x, k=20)", data).fit("laml")
    assert (
        bs.Model('y ~ signal(x, k="auto")', data)
        .fit("laml")
        .summary()
        .facts["Chosen"][0]
        .count("k=8")
    )


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ('signal(x, k="best")', 'a number or "auto"'),
        ('signal(x, over=y, k=(9, "auto"))', "only the first direction"),
        ("gp(x, length=0)", "median distance"),
    ],
)
def test_a_wrong_request_is_named(term, message):
    with pytest.raises(bs.InputError, match=message):
        chosen(f"y ~ {term}", NOISE)
