"""The compiled form of a family against SciPy's functions and NumPy's arithmetic."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.families.backends import NUMPY
from bayes_sofr.families.compiled.functions import EXPANSIONS
from bayes_sofr.families.compiled.graph import Graph
from bayes_sofr.families.compiled.kernel import CompiledLoop, KernelTask, kernel_for
from bayes_sofr.families.compiled.llvm_source import loop_source
from bayes_sofr.families.response import Response
from tests.families.test_censoring import NAMES, likelihood_of

POSITIVE = np.append(np.geomspace(1e-300, 1e300, 601), np.geomspace(1e-3, 700, 2000))
EDGES = [0, np.inf, -np.inf, np.nan]
REAL = np.concatenate([POSITIVE, -POSITIVE, EDGES])
SHAPES = np.geomspace(0.05, 1e5, 60)


def computed(name, *arguments):
    arguments = [x.ravel().copy() for x in np.broadcast_arrays(*arguments)]
    graph, result = Graph(EXPANSIONS), np.empty(len(arguments[0]))
    output = graph.apply(name, *map(graph.input, range(len(arguments))))
    CompiledLoop(loop_source([output], [False], len(arguments)), [], 0).run(
        [*arguments, result], (1, 1, len(result))
    )
    with np.errstate(all="ignore"):
        return result, getattr(NUMPY, name)(*arguments)


@pytest.mark.parametrize(
    "name", ["exp", "expm1", "log", "log1p", "expit", "softplus", "sinh", "cosh", "arcsinh", "erfc"]
)
def test_an_elementary_function_is_exact_to_rounding_everywhere(name):
    assert_allclose(*computed(name, REAL), rtol=1e-15, atol=1e-305)


def test_the_special_functions_agree_with_scipy():
    assert_allclose(*computed("gammaln", POSITIVE), rtol=1e-14, atol=2e-14)
    # SciPy's is a difference of log gammas, and has their rounding.
    sizes = np.abs(NUMPY.gammaln(SHAPES[:, None] + SHAPES)).ravel() + 30
    assert np.all(np.abs(np.subtract(*computed("betaln", SHAPES[:, None], SHAPES))) < 2e-15 * sizes)
    t = np.append(np.linspace(-30, 30, 241), [-1e5, 1e5])
    assert_allclose(*computed("t_cdf", SHAPES[:, None], t), rtol=1e-9, atol=1e-300)


def check(family, response, eta):
    task = KernelTask((False,) * len(eta), tuple(range(len(eta))), False)
    results = np.empty((len(eta) + 1, eta.shape[1]))
    kernel_for(family, response, task).run([*eta, eta[0], *results], (1, 1, eta.shape[1]))
    with np.errstate(all="ignore"):  # in the branch that a tail does not take
        assert_allclose(results, np.vstack(family.dual_score(response, eta)), rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_every_family_compiles_with_every_kind_of_censoring(name):
    likelihood, eta = likelihood_of(name)
    # The tails of the beta-binomial are sums over all counts, and stay in NumPy if those are many.
    for family, rows, response in likelihood.parts[: 1 if name == "beta_binomial" else None]:
        check(family, response, eta.take(rows, axis=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "links", "support"),
    [
        ("Gumbel", {"mu": "identity", "beta": "log"}, "real"),
        ("Laplace", {"mu": "identity", "b": "log"}, "real"),
        ("Kumaraswamy", {"a": "log", "b": "log"}, "unit"),
        ("Gamma", {"alpha": "log", "beta": "log"}, "positive"),
        ("NegativeBinomial", {"mu": "log", "alpha": "log"}, "count"),
    ],
)
def test_a_custom_family_compiles_too(name, links, support):
    distribution, rng = (
        getattr(compatibility.import_quietly("pymc"), name),
        np.random.default_rng(0),
    )
    family = bs.families.custom(name, links, distribution=distribution, support=support)
    y = rng.poisson(3.0, 30) if support == "count" else rng.random(30)
    check(family, Response(y.astype(float), np.ones(30), {}), rng.normal(size=(2, 30)))
