"""Simulated data follow their stated truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sofr as bs


def integral(simulation, parameter, name):
    curves = simulation.data.filter(like=f"{name}_")
    beta = simulation.effects[parameter][f"signal({name})"]
    return np.trapezoid((curves - curves.mean()) * beta.to_numpy(), beta.index)


@pytest.mark.parametrize(
    ("variances", "expected"),
    [("const", np.ones(5)), ("lin", [5, 4, 3, 2, 1]), ("exp", (np.arange(5) + 0.5) ** -2)],
)
def test_the_papers_curves_have_their_eigenvalues(variances, expected):
    curves = bs.simulate.paper_design(variances, n=20000, seed=1).data.filter(like="x1_").to_numpy()
    eigenvalues = np.linalg.eigvalsh(np.cov(curves.T))[::-1]
    assert_allclose(eigenvalues[:5] / eigenvalues.sum(), expected / np.sum(expected), rtol=0.08)
    assert curves.std() == pytest.approx(1, abs=1e-3)
    assert np.ptp(curves[:, 0]) == 0


def test_the_papers_design_has_its_coefficient_function_and_noise():
    simulation = bs.simulate.paper_design("exp", "random", "coef3", seed=1)
    beta, truth = simulation.effects["sigma"]["signal(x2)"], simulation.parameters
    assert_allclose(beta, 3 * (1 - beta.index) ** 3, atol=1e-6)
    expected = integral(simulation, "sigma", "x1") + integral(simulation, "sigma", "x2")
    assert_allclose(np.log(truth.sigma), expected, atol=1e-6)
    assert simulation.data["x1_0"].std() > 0.3
    assert stats.kstest((simulation.data.y - truth.mu) / truth.sigma, "norm").pvalue > 0.01


def test_order_books_rise_and_drive_the_returns_as_stated():
    simulation = bs.simulate.order_book(n=3000, seed=1)
    data, truth = simulation.data, simulation.parameters
    assert (np.diff(data.filter(like="bid_")) > 0).all()
    lagged = sum(0.01 * (6 - lag) * np.log(data.ret**2).shift(lag) for lag in range(1, 6))
    expected = 0.5 + integral(simulation, "sigma", "ask") + lagged
    assert_allclose(np.log(truth.sigma)[5:], expected[5:], atol=1e-6)
    assert stats.kstest((data.ret - truth.mu) / truth.sigma, "t", (8,)).pvalue > 0.01
