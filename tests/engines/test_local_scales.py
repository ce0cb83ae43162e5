"""The sampler of a local term's prior sds, against known densities and against NUTS."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.engines.gaussian.conjugate import ConjugateRegression
from bayes_sofr.engines.gaussian.hamiltonian import HamiltonianSampler
from bayes_sofr.engines.gaussian.local_scales import LocalScaleProposal
from bayes_sofr.engines.priors.hyperprior import log_sd_density
from bayes_sofr.engines.priors.joint_prior import joint_prior
from tests.effects.test_regions import TWO_PEAKS, curves_and_signal, simulate


def test_the_chains_sample_a_skewed_density_with_unlike_scales():
    shapes = np.array([1.0, 4.0, 50.0])

    def log_gamma_density(x):
        return np.sum(shapes * x - np.exp(x), axis=1), shapes - np.exp(x)

    rng = np.random.default_rng(0)
    sampler = HamiltonianSampler(log_gamma_density, rng.normal(2, 1, (16, 3)), np.ones(3), rng)
    draws, log_densities = sampler.sample(8000)
    assert_allclose(log_densities, log_gamma_density(draws)[0])
    sds = np.sqrt(special.polygamma(1, shapes))
    assert_allclose(draws.mean(axis=0) / sds, special.digamma(shapes) / sds, atol=0.08)
    assert_allclose(draws.std(axis=0), sds, rtol=0.08)


def test_a_chain_that_starts_where_it_cannot_move_gives_no_draws_from_there():
    def log_quartic_density(x):
        return -np.sum(x**4, axis=1), -4 * x**3

    rng = np.random.default_rng(0)
    starts = rng.normal(size=(16, 3))
    starts[0] = 30
    with np.errstate(all="ignore"):  # its trajectories overflow
        draws, _ = HamiltonianSampler(log_quartic_density, starts, np.ones(3), rng).sample(512)
    assert np.abs(draws).max() < 2.5


def test_given_sigma_the_proposal_is_the_normal_models_marginal_posterior():
    design = design_of(bs.Model("y ~ signal(x, local=True, k=8)", simulate(TWO_PEAKS)))
    prior = joint_prior(design.layout)
    mode = ConjugateRegression(design, prior).mode(prior.log_scales, log_sigma=0.0)
    log_sds = np.tile(mode.log_sd, (4, 1))
    gains = LocalScaleProposal(design.layout, prior, mode, np.random.default_rng(0)).fill(log_sds)
    columns = design.matrices[0].dense

    def log_posterior(log_sd):
        variances = 1 / (prior.linear_precision + prior.penalty(log_sd))[:-1]
        covariance = columns * variances @ columns.T + np.eye(len(columns))
        marginal = stats.multivariate_normal(columns @ prior.location[:-1], covariance)
        return marginal.logpdf(design.response.y) + log_sd_density(log_sd, prior.forms).value.sum()

    expected = [log_posterior(log_sd) - log_posterior(mode.log_sd) for log_sd in log_sds]
    assert np.ptp(log_sds, axis=0).all()
    assert_allclose(gains, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_laplace_agrees_with_nuts_beside_other_terms(family):
    x, signal, rng = curves_and_signal(TWO_PEAKS, rows=300)
    z = rng.uniform(0, 6, 300)
    site = rng.integers(15, size=300)
    eta = 0.5 * signal + 0.5 * np.sin(z) + rng.normal(0, 0.3, 15)[site]
    y = rng.normal(eta, 0.7) if family == "normal" else rng.poisson(np.exp(eta))
    data = {"x": x, "z": z, "site": site, "y": y}
    model = bs.Model("y ~ s(z) + signal(x, local=True) + re(site)", data, family)
    fits = [model.fit(method, seed=1, draws=2000) for method in ("laplace", "nuts")]
    quick, exact = (fit.effect("signal(x)") for fit in fits)
    assert (abs(quick["mean"] - exact["mean"]) / exact["sd"]).max() < 0.25
    widths = [table["upper"] - table["lower"] for table in (quick, exact)]
    assert np.mean(widths[0] / widths[1]) == pytest.approx(1, abs=0.1)
    assert fits[0].loo().elpd == pytest.approx(fits[1].loo().elpd, abs=1.5)
