"""Each kind of term recovers a known truth, in mu and in sigma."""

import numpy as np
import pytest

import bayes_sofr as bs
from bayes_sofr.terms.grids import trapezoid_weights

N, GRID = 700, np.linspace(0, 1, 40)
rng = np.random.default_rng(0)
WAVES = np.sqrt(2) * np.cos(np.pi * np.arange(8)[:, None] * GRID)
VALUES = rng.normal(0, 1 / np.sqrt(np.arange(1, 9)), (N, 8)) @ WAVES
DATA = {
    "a": rng.uniform(size=N),
    "b": rng.uniform(-1, 1, N),
    "g": rng.choice(["p", "q"], N),
    "id": rng.integers(12, size=N),
    "x": bs.Curves(VALUES, GRID),
}
A, B, GROUP_EFFECTS = DATA["a"], DATA["b"], rng.normal(size=12)


def integral(beta):
    return (VALUES - VALUES.mean(axis=0)) * beta @ trapezoid_weights(GRID)


def wave(a):
    return np.sin(2 * np.pi * a) - np.mean(np.sin(2 * np.pi * A))


def beta(s):
    return 1.5 * np.cos(2 * np.pi * s) + 0.3


# Term: its values in the rows, and its effect as a function of the levels of the effect's index.
TERMS = {
    "s(a)": (wave(A), wave),
    's(a, basis="natural")': (wave(A), wave),
    's(a, basis="thinplate")': (wave(A), wave),
    's(a, basis="cyclic")': (wave(A), wave),
    "s(a, order=3, shrink=True)": (wave(A), wave),
    "s(a, by=b)": (B * wave(A), wave),
    "s(a, by=g)": (
        np.where(DATA["g"] == "p", 1, -1) * wave(A),
        lambda g, a: np.where(g == "p", 1, -1) * wave(a),
    ),
    "te(a, b)": (
        np.sin(3 * A) * B * 2 - np.mean(np.sin(3 * A) * B * 2),
        lambda a, b: np.sin(3 * a) * b * 2,
    ),
    "re(id)": (GROUP_EFFECTS[DATA["id"]], lambda level: GROUP_EFFECTS[level]),
    "re(id, by=b)": (B * GROUP_EFFECTS[DATA["id"]], lambda level: GROUP_EFFECTS[level]),
    "signal(x)": (integral(beta(GRID)), beta),
    'signal(x, basis="natural", order=2)': (integral(beta(GRID)), beta),
    'signal(x, basis="thinplate")': (integral(beta(GRID)), beta),
    'signal(x, basis="cyclic")': (integral(beta(GRID)), beta),
    "signal(x, by=b)": (B * integral(beta(GRID)), beta),
    "signal(x, by=g)": (
        np.where(DATA["g"] == "p", 1, -1) * integral(beta(GRID)),
        lambda g, s: np.where(g == "p", 1, -1) * beta(s),
    ),
    "signal(x, over=a)": (
        np.cos(3 * A) * integral(beta(GRID)),
        lambda s, a: np.cos(3 * a) * beta(s),
    ),
    "fpc(x)": (integral(beta(GRID)), beta),
    'fpc(x, penalty="identity", by=b)': (B * integral(beta(GRID)), beta),
    'fpc(x, penalty="eigenvalue", over=a)': (
        np.cos(3 * A) * integral(beta(GRID)),
        lambda s, a: np.cos(3 * a) * beta(s),
    ),
}


def recovered(term, method, seed, **options):
    """For mu and sigma, the effect and its truth."""
    values, truth = TERMS[term]
    y = np.random.default_rng(seed).normal(2 * values, np.exp(0.7 * values))
    # Without intercepts, group effects and uncentred functions are identified absolutely.
    model = bs.Model([f"y ~ 0 + {term}", f"sigma ~ 0 + {term}"], DATA | {"y": y})
    fit = model.fit(method, seed=1, **options)
    for parameter, size in (("mu", 2), ("sigma", 0.7)):
        effect = fit.effect(model.terms[parameter][0], parameter)
        levels = [effect.index.get_level_values(j).to_numpy() for j in range(effect.index.nlevels)]
        yield effect, size * truth(*levels)


@pytest.mark.parametrize(
    "method", ["laml", "laplace", "backfit", pytest.param("nuts", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("term", TERMS)
def test_a_term_recovers_its_truth_in_mu_and_in_sigma(term, method):
    """A fit that does not converge warns, and so fails."""
    for effect, expected in recovered(term, method, seed=1):
        assert np.mean((effect["mean"] - expected) ** 2) < 0.15 * np.mean(expected**2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*rests on only")  # a few surfaces; they count all the same
@pytest.mark.parametrize("term", TERMS)
def test_its_95_percent_bands_cover_the_truth_and_are_not_idly_wide(term):
    """Over 60 data sets, a mean coverage has a standard error of about 0.012."""
    fits = [list(recovered(term, "laplace", seed, draws=250)) for seed in range(60)]
    for pairs in zip(*fits, strict=True):
        assert np.mean([(x["lower"] < truth) & (truth < x["upper"]) for x, truth in pairs]) > 0.9
        error = np.sqrt(np.mean([(x["mean"] - truth) ** 2 for x, truth in pairs]))
        assert np.mean([x["sd"] for x, _ in pairs]) < 4 * error
