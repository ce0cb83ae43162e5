"""The prior's density is defined once. It is SciPy's, and the kernel's and PyMC's copies are it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.engines.priors.hyperprior import hyperprior_form, log_sd_density
from bayes_sofr.engines.priors.joint_prior import CoefficientPrior, joint_prior, stack_forms
from bayes_sofr.formula.priors import Prior
from tests.engines.test_posterior_density import MODELS, pymc_point, target_of

HYPERPRIORS = {
    "HalfCauchy": ({"beta": 2.0}, stats.halfcauchy(0, 2).logpdf),
    "HalfNormal": ({"sigma": 0.5}, stats.halfnorm(0, 0.5).logpdf),
    "Exponential": ({"lam": 2.0}, stats.expon(0, 0.5).logpdf),
    "LogNormal": ({"mu": -1.0, "sigma": 0.5}, stats.lognorm(0.5, 0, np.exp(-1)).logpdf),
    "HalfStudentT": ({"nu": 4.0, "sigma": 0.3}, lambda x: np.log(2 * stats.t.pdf(x, 4, 0, 0.3))),
}


@pytest.mark.parametrize("name", HYPERPRIORS)
def test_a_hyperprior_has_scipys_density_and_its_derivatives(name):
    arguments, scipy_log_density = HYPERPRIORS[name]
    forms = stack_forms([hyperprior_form(Prior(name, arguments))])
    log_sd = np.linspace(-4, 1.5, 12)
    step = 1e-4
    below, at, above = (
        scipy_log_density(np.exp(x)) + x for x in (log_sd - step, log_sd, log_sd + step)
    )
    density = log_sd_density(log_sd, forms)
    assert_allclose(density.value, at, atol=1e-12)
    assert_allclose(density.slope, (above - below) / (2 * step), atol=1e-5)
    assert_allclose(density.curvature, (above - 2 * at + below) / step**2, atol=1e-4)


def test_the_coefficients_have_scipys_density():
    """A Student t, a normal and a flat coefficient, and two under overlapping penalties."""
    prior = CoefficientPrior(
        location=np.array([0.2, 1, 0, 0, 0]),
        linear_precision=np.array([0.1**-2, 3.0**-2, 0, 0, 0]),
        tail_df=np.array([3, np.inf, np.inf, np.inf, np.inf]),
        weights=np.array([[0, 0, 0, 1, 4], [0, 0, 0, 0, 9.0]]),
    )
    rng = np.random.default_rng(0)
    values = rng.normal(size=(6, 5))
    sds = rng.uniform(0.2, 3, size=(6, 2))
    expected = (
        stats.t.logpdf(values[:, 0], 3, 0.2, 0.1)
        + stats.norm.logpdf(values[:, 1], 1, 3)
        + stats.norm.logpdf(values[:, 3], 0, sds[:, 0])
        + stats.norm.logpdf(values[:, 4], 0, (4 / sds[:, 0] ** 2 + 9 / sds[:, 1] ** 2) ** -0.5)
    )
    assert_allclose(prior.log_density(values, np.log(sds)), expected)


def defined_log_prior(design, coefficients, log_sd):
    prior = joint_prior(design.layout)
    of_sds = log_sd_density(log_sd, prior.forms).value.sum()
    return prior.log_density(coefficients, log_sd) + of_sds


@pytest.mark.parametrize("name", ["every prior", "groups", "levels and shrinkage", "local"])
def test_the_compiled_kernel_has_the_defined_prior_up_to_a_constant(mixed_data, name):
    model = bs.Model(data=mixed_data, **MODELS[name])
    design = design_of(model)
    target, centre, _ = target_of(model)
    gaps = []
    for position in centre + np.random.default_rng(0).normal(size=(5, len(centre))):
        coefficients, log_sd = target.unpack(position)
        # Given the sds the map is affine, so unit steps give its Jacobian exactly.
        steps = np.eye(design.layout.size, len(position))
        moves = [target.unpack(position + step)[0] - coefficients for step in steps]
        log_jacobian = np.linalg.slogdet(moves).logabsdet
        by_row, _ = design.likelihood.score(design.predictors(coefficients))
        kernels_prior = target(position)[0] - log_jacobian - design.response.weights @ by_row
        gaps.append(kernels_prior - defined_log_prior(design, coefficients, log_sd))
    assert np.ptp(gaps) < 1e-7


def test_the_pymc_model_has_the_defined_prior(mixed_data):
    model = bs.Model(data=mixed_data, **MODELS["every prior"])
    design = design_of(model)
    pymc_model = model.to_pymc(likelihood=False)
    pymc_log_prior = pymc_model.compile_logp(mode="FAST_COMPILE")
    # PyMC's variables are the basis coefficients, and not the engines' coordinates.
    penalised = [block for block in design.layout.blocks if block.is_penalised]
    log_jacobian = sum(block.term.penalties.log_determinant_offset() for block in penalised) / 2
    target, centre, _ = target_of(model)
    for position in centre + np.random.default_rng(0).normal(size=(3, len(centre))):
        draw = target.unpack(position)
        expected = defined_log_prior(design, *draw) + log_jacobian
        point = pymc_point(model, pymc_model, *draw)
        assert pymc_log_prior(point) == pytest.approx(expected, abs=1e-6)
