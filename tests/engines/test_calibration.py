"""Simulation-based calibration (Talts et al. 2018): if the truth is drawn from the prior, its rank
among the posterior draws is uniform."""

import numpy as np
import pytest
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.engines.gaussian import marginal
from bayes_sofr.engines.interface import SamplingSettings
from bayes_sofr.engines.nuts import nutpie_runs, samplers
from bayes_sofr.engines.nuts.target import PosteriorDensity
from bayes_sofr.engines.nuts.transport import build_transport
from bayes_sofr.engines.priors.joint_prior import joint_prior

pytestmark = pytest.mark.slow

ROWS, KEPT, THINNING = 80, 39, 5
FORMULAS = ["y ~ signal(x, k=6, shrink=True)", "sigma ~ z"]
SD_SCALE = 0.5
NORMAL_PRIORS = {
    "normal": {"mu": (0, 1), "sigma": (-0.5, 0.3)},
    "t": {"mu": (0, 1), "sigma": (-0.5, 0.3), "nu": (2, 0.5)},
    "negative_binomial": {"mu": (2, 0.3), "sigma": (-1.5, 0.3)},
}


def ranks(family, replications, density=PosteriorDensity):
    """The truth's ranks, by replication: all coefficients, then both standard deviations."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 20)
    values = np.cumsum(rng.normal(size=(ROWS, 20)), axis=1)
    covariates = {"x": bs.Curves(values, grid), "z": rng.uniform(-1, 1, ROWS)}
    priors = {name: {"Intercept": f"Normal{pair}"} for name, pair in NORMAL_PRIORS[family].items()}
    priors["mu"]["signal(x)"] = f"HalfNormal({SD_SCALE})"
    priors["sigma"]["z"] = "Normal(0, 0.3)"

    def design_for(y):
        return design_of(bs.Model(FORMULAS, covariates | {"y": y}, family, priors=priors))

    template = design_for(np.arange(ROWS))
    found = []
    for number in range(replications):
        sds, truth = SD_SCALE * np.abs(rng.normal(size=2)), np.empty(template.layout.size)
        for block in template.layout.blocks:
            if block.is_penalised:
                precision = np.tensordot(sds**-2, block.term.penalties.matrices(), 1)
                spline = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=6))
                truth[block.coefficients] = np.linalg.solve(block.term.penalties.transform, spline)
            else:
                moments = (0, 0.3) if block.label == "z" else NORMAL_PRIORS[family][block.parameter]
                truth[block.coefficients] = rng.normal(*moments)
        design = design_for(
            template.family.sample(
                seed=rng, **template.likelihood.parameters(template.predictors(truth))
            )
        )
        prior, settings = (
            joint_prior(design.layout),
            SamplingSettings(seed=number, draws=KEPT * THINNING, tune=150, chains=1),
        )
        transport = build_transport(design, prior, marginal.maximise(design, prior, settings).mode)
        draws, log_sds, _ = samplers.sample(density(design, transport), settings, 0.85)
        kept = np.hstack([draws[0], log_sds[0]])[::THINNING]
        found.append(np.sum(kept < np.append(truth, np.log(sds)), axis=0))
    return np.array(found)


def uniformity(found):
    """The smallest p-value of a chi-squared test over 5 bins, times the number of variables."""
    counts = [np.bincount(column * 5 // (KEPT + 1), minlength=5) for column in found.T]
    return min(stats.chisquare(count).pvalue for count in counts) * len(counts)


@pytest.mark.parametrize("family", NORMAL_PRIORS)
def test_ranks_of_the_truth_are_uniform(family):
    p_value = uniformity(ranks(family, 200))
    print(f"{family}: adjusted p-value {p_value:.3g}")
    assert p_value > 0.01


def test_the_check_fails_when_the_jacobian_is_left_out(monkeypatch):
    class WithoutJacobian(PosteriorDensity):
        def log_jacobian(self, position):
            """Of the map from z to the coefficients, which is affine."""
            size = len(position) - 2
            moved = [self.unpack(position + step)[0] for step in np.eye(len(position))[:size]]
            return np.linalg.slogdet(moved - self.unpack(position)[0])[1]

        def __call__(self, position):
            density, gradient = super().__call__(position)
            jacobian = self.log_jacobian(position)
            for j in (-2, -1):
                moved = position + 1e-6 * np.eye(len(position))[j]
                gradient[j] -= (self.log_jacobian(moved) - jacobian) / 1e-6
            return density - jacobian, gradient

    # Or the sampler would not come through Python.
    monkeypatch.setattr(nutpie_runs, "TESTED_RELEASES", ("none",))
    monkeypatch.setattr(samplers, "cores", lambda: 1)
    p_value = uniformity(ranks("normal", 25, WithoutJacobian))
    print(f"without the Jacobian: adjusted p-value {p_value:.3g}")
    assert p_value < 1e-4
