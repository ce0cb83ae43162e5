"""Classes that separate get finite, accurate probabilities, and no warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.api.model import design_of
from bayes_sofr.design.checks.separation import separates_completely
from bayes_sofr.engines.classes.propagation import Propagation
from bayes_sofr.engines.priors.joint_prior import joint_prior
from bayes_sofr.families.response import Response
from tests.class_spectra import class_probabilities, class_spectra

pytestmark = pytest.mark.filterwarnings("ignore:.*unlike:bayes_sofr.InputWarning")

AUTO = 'y ~ signal(x, k="auto")'
CASES = {
    "multinomial": {"classes": 4},
    "bernoulli": {"classes": 2},
    "ordered": {"classes": 4, "graded": True},
}


def of_observed(probabilities, data):
    return probabilities.to_numpy()[np.arange(len(data)), pd.Categorical(data["y"]).codes]


@pytest.mark.parametrize("formula", [AUTO, "y ~ signal(x)", "y ~ gp(x)"])
@pytest.mark.parametrize("family", CASES)
def test_plain_classes_are_identified_without_a_warning(family, formula):
    data = class_spectra(0, n=160, **CASES[family])
    fit = bs.Model(formula, data[:60], family).fit("laplace", seed=1)
    right = of_observed(class_probabilities(fit, data[60:]), data[60:])
    assert np.mean(right > 0.5) >= 0.95
    assert right.mean() > 0.85
    assert fit.diagnostics["warnings"] == []
    assert fit.loo().warnings == ()


@pytest.mark.filterwarnings("ignore:z lies outside its training range")
@pytest.mark.parametrize("term", ["re(g) + s(z)", "gp(x)"])
def test_other_terms_do_not_hide_the_one_that_separates(term):
    data = class_spectra(1, n=120, classes=3, height=0.15).assign(g=np.arange(120) % 5)
    fit = bs.Model(f"{AUTO} + {term}", data[:60], "multinomial").fit("laplace", seed=1)
    assert np.mean(of_observed(class_probabilities(fit, data[60:]), data[60:]) > 0.5) >= 0.95


def test_overlapping_classes_are_found_by_a_slight_feature():
    """The peaks are as high as the noise, and a hundredth of the baseline. Chance gets 25%."""
    data = class_spectra(0, n=600, classes=4, height=0.01)
    fit = bs.Model("y ~ signal(x, order=0)", data[:300], "multinomial").fit("laplace", seed=1)
    likeliest = class_probabilities(fit, data[300:]).idxmax(axis=1)
    assert np.mean(likeliest == data["y"][300:]) > 0.6


@pytest.mark.slow
def test_a_local_term_identifies_plain_classes():
    data = class_spectra(0, n=120, classes=3)
    fit = bs.Model("y ~ signal(x, local=True)", data[:60], "multinomial").fit("laplace", seed=1)
    assert np.mean(of_observed(class_probabilities(fit, data[60:]), data[60:]) > 0.5) >= 0.95
    assert fit.diagnostics["warnings"] == []


@pytest.mark.parametrize("family", ["bernoulli", "multinomial"])
def test_propagation_is_exact_if_each_row_has_its_own_coefficients(family):
    """The wide prior makes each likelihood a wall. Importance sampling from it gives the truth."""
    y = list("ABBA" if family == "bernoulli" else "ABCB")
    data = pd.DataFrame({"y": y, "g": list("pqrs"), "w": [1, 1, 1, 0.5]})
    names = ["mu"] if family == "bernoulli" else ["mu_B", "mu_C"]
    # A Student t of so many degrees of freedom is normal, and keeps the classes independent.
    priors = {name: {"g": "StudentT(1000000, 8, 15)"} for name in names}
    with pytest.warns(bs.InputWarning, match="not whole numbers"):
        design = design_of(bs.Model("y ~ 0 + g", data, family, priors=priors, weights="w"))
    rng = np.random.default_rng(0)
    found = Propagation(design, joint_prior(design.layout), rng).run(np.empty(0))

    log_odds = rng.normal(8, 15, (len(names), 100_000))
    by_class = special.log_softmax(np.vstack([0 * log_odds[0], log_odds]), axis=0)
    likelihoods = np.exp(data[["w"]].to_numpy() * by_class[pd.Categorical(y).codes])
    weights = likelihoods / likelihoods.sum(axis=1, keepdims=True)
    means = (log_odds @ weights.T).ravel()
    sds = np.sqrt((log_odds**2 @ weights.T).ravel() - means**2)
    assert_allclose((found.gaussian.coefficients - means) / sds, 0, atol=0.1)
    assert_allclose(np.sqrt(found.gaussian.covariance.diagonal()), sds, rtol=0.1)
    log_evidence = found.log_evidence - len(means) * np.log(15)
    assert log_evidence == pytest.approx(np.log(likelihoods.mean(axis=1)).sum(), abs=0.1)


def test_the_share_of_separable_labellings_is_covers():
    """Cover (1965): of n points in d dimensions, the share is P(Binomial(n - 1, 1/2) < d)."""
    rng = np.random.default_rng(0)
    family = bs.families.get("bernoulli")
    found = [
        separates_completely(
            family.pulls(Response(rng.integers(2, size=10) * 1.0, np.ones(10), {})),
            [rng.standard_normal((10, 5))],
        )
        for _ in range(150)
    ]
    assert np.mean(found) == pytest.approx(stats.binom.cdf(4, 9, 0.5), abs=3 * 0.5 / np.sqrt(150))


def test_loo_agrees_with_refits_and_survives_saving(tmp_path):
    data = class_spectra(2, n=30, classes=3)
    formula = "y ~ signal(x, k=40, order=0)"
    with pytest.warns(bs.FitWarning, match="more coefficients"):
        fit = bs.Model(formula, data, "multinomial").fit("laplace", seed=1)
    pointwise = fit.loo().pointwise
    for row in pointwise.nsmallest(3).index:
        with pytest.warns(bs.FitWarning, match="more coefficients"):
            refit = bs.Model(formula, data.drop(row), "multinomial").fit("laplace", seed=1)
        expected = class_probabilities(refit, data.loc[[row]])[data["y"][row]].item()
        assert np.exp(pointwise[row]) == pytest.approx(expected, abs=0.1)
    fit.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    assert_allclose(loaded.loo().pointwise, pointwise)
    pairs = np.arange(30) // 2
    assert loaded.loo(groups=pairs).elpd == pytest.approx(fit.loo(groups=pairs).elpd)


def test_directions_that_no_row_sees_keep_their_prior():
    data = class_spectra(0, n=20, classes=2)
    priors = {"mu": {"signal(x)": 30.0}}
    model = bs.Model("y ~ signal(x, k=40, order=0)", data, "bernoulli", priors=priors)
    with pytest.warns(bs.FitWarning, match="more coefficients"):
        estimate = result_of(model.fit("laplace", seed=1)).estimate
    design = design_of(model)
    block = design.layout.find("signal(x)")
    unseen = np.linalg.svd(design.matrix_of(block)).Vh[20:]
    prior_sd = 30 / np.sqrt(block.term.penalties.weights[0, 0])
    sds = np.std(estimate.draws[:, block.coefficients] @ unseen.T, axis=0)
    assert_allclose(sds, prior_sd, rtol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("family", CASES)
def test_nuts_converges_and_agrees_with_laplace(family):
    data = class_spectra(0, n=100, **CASES[family] | {"classes": min(CASES[family]["classes"], 3)})
    model = bs.Model("y ~ signal(x, k=14, order=1)", data[:42], family)
    sampled = model.fit("nuts", seed=1)
    assert sampled.diagnostics["warnings"] == []
    assert sampled.loo().warnings == ()
    approximate = model.fit("laplace", seed=1)
    gaps = class_probabilities(sampled, data[42:]) - class_probabilities(approximate, data[42:])
    assert gaps.abs().max(axis=1).mean() < 0.02
