"""The contract that every family keeps, and agreement with gamlss.dist."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayes_sofr as bs
from bayes_sofr.families.backends import NUMPY
from bayes_sofr.families.links import LINKS
from bayes_sofr.families.response import Response
from tests.family_cases import TYPICAL, family_of, typical_predictors

# Values computed by gamlss.dist 6.1-1.
GAMLSS = pd.read_csv(Path(__file__).parents[1] / "reference" / "gamlss_families.csv")
NAMES = bs.families.names()
ORDERED = [name for name in NAMES if name != "multinomial"]
EDGES = {
    "real": (-np.inf, np.inf),
    "positive": (0, np.inf),
    "unit": (0, 1),
    "closed_unit": (0, 1),
    "time": (0, np.inf),
}


def expectation(family, parameters, function):
    """By summation and adaptive quadrature of the density alone."""

    def term(y):
        return function(y) * np.exp(family.log_density(y, **parameters))

    if family.support not in EDGES:
        return term(np.arange(2000.0)).sum()
    low, high = EDGES[family.support]
    middle = np.clip(parameters["mu"], low, high)
    parts = [
        integrate.quad(term, *ends, epsabs=1e-10)[0] for ends in ((low, middle), (middle, high))
    ]
    return sum(parts) + sum(term(atom) for atom in family.atoms)


def rows_for(family, parameters, n=200):
    """A response, and predictors that differ from row to row."""
    rng = np.random.default_rng(0)
    eta = typical_predictors(family, parameters)[:, None]
    eta = eta + rng.uniform(-0.1, 0.1, (len(eta), n))
    known = {name: np.full(n, parameters[name]) for name in family.known}
    y = family.sample(seed=rng, **family.from_predictors(NUMPY, eta), **known)
    return Response(y, np.ones(n), known), eta


def log_density_at(family, response, eta):
    return family.log_density(response.y, **family.from_predictors(NUMPY, eta), **response.known)


def differences(function, eta, step):
    moves = step * np.eye(len(eta))[:, :, None]
    return np.array([function(eta + move) - function(eta - move) for move in moves]) / (2 * step)


def test_every_family_has_a_test_case_and_no_two_share_a_spelling():
    assert sorted(TYPICAL) == sorted(NAMES)
    for name in NAMES:
        family = bs.families.get(name)
        assert all(bs.families.get(alias) is family for alias in (name, *family.aliases))
    assert bs.families.get("Student-t").name == "t"
    with pytest.raises(bs.InputError, match="Did you mean 'negative_binomial'"):
        bs.families.get("negative_binomal")


@pytest.mark.parametrize("name", GAMLSS.family.unique())
def test_log_density_and_cdf_match_gamlss(name):
    rows = GAMLSS[GAMLSS.family == name]
    family = bs.families.get(rows.gamlss.iloc[0])
    assert family.name == name
    parameters = {parameter: rows[parameter] for parameter in family.parameters}
    assert np.abs(family.log_density(rows.y, **parameters) - rows.log_density).max() < 1e-6
    assert np.abs(family.cdf(rows.y, **parameters) - rows.cdf).max() < 1e-6


def test_the_other_four_families_match_their_definitions():
    get, y = bs.families.get, np.arange(4)
    assert get("binomial").log_density(y, mu=0.3, trials=3) == pytest.approx(
        stats.binom.logpmf(y, 3, 0.3)
    )
    assert get("multinomial").log_density(y[:3], mu_b=1, mu_c=-2) == pytest.approx(
        special.log_softmax([0, 1, -2])
    )
    assert get("ordered").cdf(y[:3], mu=0.5, cut_1=-1, cut_2=2) == pytest.approx(
        special.expit([-1.5, 1.5, np.inf])
    )
    density = np.exp(get("BEINF").log_density([0, 0.3, 1], mu=0.25, sigma=1 / 3, nu=0.5, tau=2))
    assert density == pytest.approx(np.array([0.5, stats.beta.pdf(0.3, 2, 6), 2]) / 3.5)


@pytest.mark.parametrize("name", NAMES)
def test_the_density_has_total_one_and_the_stated_mean(name):
    family, parameters = family_of(name), TYPICAL[name]
    assert expectation(family, parameters, np.ones_like) == pytest.approx(1, abs=1e-7)
    if family.has_cdf:
        mean = expectation(family, parameters, lambda y: y)
        assert family.mean(**parameters) == pytest.approx(mean, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "changes", "exists"),
    [
        ("t", {"nu": 1}, False),
        ("skew_t", {"tau": 0.9}, False),
        ("box_cox_normal", {"nu": 0}, True),
        ("box_cox_normal", {"nu": -0.5}, False),
        ("box_cox_normal", {"nu": -2.5}, True),
        ("box_cox_t", {"nu": 0.1}, False),
        ("box_cox_t", {"nu": 2, "sigma": 0.8}, True),
    ],
)
def test_the_mean_is_nan_exactly_where_the_tail_is_too_heavy(name, changes, exists):
    family, parameters = family_of(name), TYPICAL[name] | changes
    mean = expectation(family, parameters, lambda y: y) if exists else np.nan
    assert family.mean(**parameters) == pytest.approx(mean, rel=1e-5, nan_ok=True)


@pytest.mark.parametrize("name", ORDERED)
def test_the_quantile_inverts_the_cdf(name):
    family, parameters = family_of(name), TYPICAL[name]
    p = np.array([1e-6, 0.01, 0.21, 0.52, 0.93, 1 - 1e-6])
    y = family.quantile(p, **parameters)
    below, mass, above = family.tails(y, **parameters)
    assert np.all((below <= p + 1e-10) & (p <= below + mass + 1e-10))
    assert below + mass == pytest.approx(family.cdf(y, **parameters), abs=1e-10)
    assert below + mass + above == pytest.approx(1, abs=1e-10)
    assert np.isfinite(family.log_density(y, **parameters)).all()


@pytest.mark.parametrize("name", NAMES)
def test_samples_agree_with_the_cdf(name):
    family, parameters, n = family_of(name), TYPICAL[name], 20_000
    sample = family.sample(n, seed=1, **parameters)
    if family.has_cdf:
        points = np.quantile(sample, np.linspace(0.001, 0.999, 99), method="inverted_cdf")
        cdf = family.cdf(points, **parameters)
    else:
        points = np.arange(len(family.levels))
        cdf = np.cumsum(np.exp(family.log_density(points, **parameters)))
    # The Dvoretzky-Kiefer-Wolfowitz bound, which fails with a probability of 1e-5.
    bound = np.sqrt(np.log(2 / 1e-5) / (2 * n))
    assert np.abs(np.mean(sample[:, None] <= points, axis=0) - cdf).max() < bound
    assert np.array_equal(sample, family.sample(n, seed=1, **parameters))


@pytest.mark.parametrize("name", NAMES)
def test_the_score_agrees_with_differences_of_the_log_density(name):
    family = family_of(name)
    response, varying = rows_for(family, TYPICAL[name])
    for eta in (varying, varying[:, :1] + np.zeros_like(varying)):
        log_density, score = family.score(response, eta)
        assert log_density == pytest.approx(log_density_at(family, response, eta), abs=1e-11)
        expected = differences(lambda x: log_density_at(family, response, x), eta, 1e-6)
        assert score == pytest.approx(expected, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_higher_derivatives_agree_with_differences(name):
    family = family_of(name)
    response, eta = rows_for(family, TYPICAL[name])

    def curvature(x):
        return family.curvature(response, x, family.score(response, x)[1])

    expected = -differences(lambda x: family.score(response, x)[1], eta, 1e-6)
    smooth = slice(name in ("power_exponential", "skew_t"), None)  # see the next test
    assert curvature(eta)[smooth, smooth] == pytest.approx(
        expected[smooth, smooth], rel=1e-4, abs=2e-5
    )
    covariance = (0.01 * np.eye(len(eta)) + 0.004)[:, :, None] * np.ones(eta.shape[1])
    expected = -np.einsum("cabn,abn->cn", differences(curvature, eta, 1e-3), covariance)
    rows = np.abs(response.y - eta[0]) >= 0.01 * family.has_cusp  # no difference may span a cusp
    skew = family.skew(response, eta, covariance)
    assert skew[:, rows] == pytest.approx(expected[:, rows], rel=0.01, abs=1e-3)


@pytest.mark.parametrize("name", ["power_exponential", "skew_t"])
def test_the_smoothed_curvature_at_a_kink_averages_to_the_fisher_information(name):
    family, parameters, n = family_of(name), TYPICAL[name], 20_000
    response = Response(family.quantile((np.arange(n) + 0.5) / n, **parameters), np.ones(n), {})
    eta = typical_predictors(family, parameters)[:, None] + np.zeros(n)
    score = family.score(response, eta)[1]
    average = family.curvature(response, eta, score).mean(axis=2)
    assert average[0] == pytest.approx(score @ score[0] / n, rel=0.01, abs=0.005)


@pytest.mark.parametrize("link", LINKS)
def test_the_score_follows_a_changed_link(link):
    name = "gamma" if "positive" in LINKS[link].domains else "binomial"
    family = family_of(name).with_links({"mu": link})
    response, eta = rows_for(family, TYPICAL[name])
    expected = differences(lambda x: log_density_at(family, response, x), eta, 1e-6)
    assert family.score(response, eta)[1] == pytest.approx(expected, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_far_tails_stay_finite(name):
    family, parameters = family_of(name), TYPICAL[name]
    far = {
        "real": [-300, 300, 1e6],
        "positive": [1e-30, 1e8],
        "time": [0, 1e8],
        "unit": [1e-200, 1 - 1e-15],
        "closed_unit": [0, 1e-200, 1 - 1e-15, 1],
        "binary": [0, 1],
        "count": [0, 1e7],
    }[family.support]
    if family.levels or family.known:
        far = [0, parameters.get("trials", len(family.levels) - 1)]
    y = np.array(far, dtype=float)
    known = {key: np.full(len(y), parameters[key]) for key in family.known}
    eta = typical_predictors(family, parameters)[:, None] + np.zeros(len(y))
    if family.kind != "continuous":
        eta[0] += np.linspace(25, -25, len(y))
    log_density, score = family.score(Response(y, np.ones(len(y)), known), eta)
    assert np.isfinite(log_density).all()
    assert np.isfinite(score).all()
    assert np.isfinite(family.log_density(y, **parameters)).all()
    if family.has_cdf:
        assert np.all(np.abs(np.array(family.tails(y, **parameters)) - 0.5) <= 0.5)


@pytest.mark.parametrize("name", NAMES)
def test_the_density_is_zero_outside_the_support(name):
    family = family_of(name)
    outside = {
        "real": [],
        "positive": [-1, 0],
        "time": [-1],
        "unit": [0, 1, 1.5],
        "closed_unit": [-0.1, 1.5],
        "binary": [-1, 0.5, 2],
        "count": [-1, 1.5] + [21] * bool(family.levels or family.known),
    }[family.support]
    values = family.log_density([np.nan, np.inf, -np.inf, *outside], **TYPICAL[name])
    assert np.isnan(values[0])
    assert np.all(values[1:] == -np.inf)


def test_limits_of_shape_parameters_lose_no_digits():
    get, y = bs.families.get, np.array([1.0, 3.0, 12.0])
    assert get("NBI").log_density(y, mu=4, sigma=1e-14) == pytest.approx(
        stats.poisson.logpmf(y, 4), abs=1e-10
    )
    assert get("NBI").cdf(y, mu=4, sigma=1e-20) == pytest.approx(stats.poisson.cdf(y, 4), abs=1e-6)
    for nu in (0, 1e-12):
        assert get("BCCG").log_density(y, mu=4, sigma=0.5, nu=nu) == pytest.approx(
            stats.lognorm.logpdf(y, 0.5, scale=4), abs=1e-10
        )
    assert get("gamma").log_density(1, mu=1, sigma=1e-8) == pytest.approx(
        stats.norm.logpdf(0, 0, 1e-8), abs=1e-10
    )


def test_wrong_parameters_are_named_or_give_nan():
    with pytest.raises(bs.InputError, match="also needs trials"):
        bs.families.get("binomial").log_density(1, mu=0.5)
    with pytest.raises(bs.InputError, match="no order"):
        bs.families.get("multinomial").cdf(1, mu_1=0.5)
    assert np.isnan(bs.families.get("NBI").log_density(1, mu=1, sigma=-1))


@pytest.mark.parametrize("name", NAMES)
def test_a_family_survives_pickling(name):
    family = family_of(name)
    copied = pickle.loads(pickle.dumps(family))
    assert (copied.links, copied.levels) == (family.links, family.levels)
    assert copied.has_default_links


def test_built_in_families_fit_without_the_slow_imports():
    code = (
        "import sys, bayes_sofr as bs\n"
        "bs.Model('y ~ 1', {'y': [1.0, 2.0, 4.0, 3.0]}, 'gamma').fit('laml')\n"
        "assert not {'scipy.stats', 'pytensor', 'pymc'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
