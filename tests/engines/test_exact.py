"""The normal model with a constant sigma, against sums over a dense grid of t and sigma."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_sofr as bs
from bayes_sofr.api.model import design_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:The model has more coefficients:bayes_sofr.FitWarning"
)
GRID, ROWS = np.linspace(0, 1, 120), 35
PRIORS = {
    "mu": {"Intercept": "Normal(1, 2)", "z": "Normal(0.5, 0.2)"},
    "sigma": {"Intercept": "Normal(-1, 1)"},
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z, e = rng.normal(size=(ROWS, 120)).cumsum(axis=1) / 5, *rng.normal(size=(2, ROWS))
    y = z + np.trapezoid(x * 9 * np.sin(9 * GRID), GRID) + rng.normal(0, 0.3 * np.exp(e / 4))
    return {"y": y, "z": z, "e": e / 4, "x": bs.Curves(x, GRID)}


def model_of(data):
    return bs.Model(["y ~ z + signal(x, k=60, order=0)", "sigma ~ offset(e)"], data, priors=PRIORS)


@pytest.fixture(scope="module")
def by_brute_force(data):
    """For each (t, sigma): its weight, sigma, and the mean of mu and each row's LOO density."""
    design = design_of(model_of(data))
    block = design.layout.find("signal(x)")
    columns = design.matrix_of(block) / np.sqrt(block.term.penalties.weights[0])
    linear, residual = 4 + 0.04 * np.outer(data["z"], data["z"]), data["y"] - 1 - 0.5 * data["z"]
    found = []
    for t in np.geomspace(0.2, 60, 70):
        for sigma in np.geomspace(0.01, 3, 70):
            signal = linear + t**2 * columns @ columns.T
            precision = np.linalg.inv(signal + np.diag((sigma * np.exp(data["e"])) ** 2))
            pull, diagonal = precision @ residual, precision.diagonal()
            log_weight = (
                np.linalg.slogdet(precision)[1] - residual @ pull - (np.log(sigma) + 1) ** 2
            ) / 2
            log_weight += np.log(t) - np.log1p((t / np.std(data["y"], ddof=1)) ** 2)
            loo = stats.norm.logpdf(pull / diagonal, 0, diagonal**-0.5)
            variance = np.diag(signal - signal @ precision @ signal)
            found.append(
                (log_weight, np.log(sigma), data["y"] - residual + signal @ pull, variance, loo)
            )
    log_weights, *rest = map(np.array, zip(*found, strict=True))
    return special.softmax(log_weights), *rest


def test_the_posterior_is_exact_with_more_coefficients_than_rows(data, by_brute_force):
    weights, log_sigma, means, variances, _ = by_brute_force
    draws = model_of(data).fit("laplace", draws=5000).predict_draws()
    found = np.log(draws["sigma"][:, 0]) - data["e"][0]
    sd = np.sqrt(weights @ log_sigma**2 - (weights @ log_sigma) ** 2)
    assert float(found.mean()) == pytest.approx(weights @ log_sigma, abs=0.02 * sd)
    assert float(found.std()) == pytest.approx(sd, rel=0.05)
    sds = np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2)
    assert np.max(np.abs(draws["mu"].mean("draw") - weights @ means) / sds) < 0.02
    assert_allclose(draws["mu"].std("draw"), sds, rtol=0.03)


def test_loo_is_exact_too(data, by_brute_force):
    weights, *_, densities = by_brute_force
    with np.errstate(divide="ignore"):  # the far corners of the grid have no weight
        log_weights = np.log(weights)[:, None]
    expected = -special.logsumexp(log_weights - densities, axis=0)
    # No importance sampler can reach a posterior that moves to where the whole one has no mass.
    is_reachable = special.logsumexp(log_weights + 2 * (expected - densities), axis=0) < np.log(4)
    assert is_reachable.sum() >= ROWS - 2
    found = model_of(data).fit("laplace").loo().pointwise
    assert_allclose(found[is_reachable], expected[is_reachable], atol=0.05)


def test_a_few_pairs_give_the_group_sd_of_nuts():
    rng = np.random.default_rng(0)
    pairs = {"g": np.arange(40) // 2, "y": rng.normal(size=20).repeat(2) + rng.normal(size=40)}
    model = bs.Model("y ~ re(g)", pairs)
    ours, theirs = (
        model.fit(x, seed=1, draws=4000).idata.posterior["mu_re(g)_sd"] for x in ("laplace", "nuts")
    )
    assert_allclose(
        ours.quantile([0.1, 0.5, 0.9]), theirs.quantile([0.1, 0.5, 0.9]), atol=0.1 * theirs.std()
    )


def test_several_penalties_and_a_fixed_one_agree_with_nuts(mixed_data):
    formula = "y ~ z + signal(x) + s(a, k=6) + re(site) + re(id)"
    model = bs.Model(formula, mixed_data, weights="copies", priors={"mu": {"re(site)": 0.2}})
    ours, theirs = model.fit("laplace"), model.fit(seed=1)
    for label in model.terms["mu"]:
        a, b = ours.effect(label), theirs.effect(label)
        assert np.max(np.abs(a["mean"] - b["mean"]) / b["sd"]) < 0.15
        assert_allclose(a["sd"], b["sd"], rtol=0.12)
