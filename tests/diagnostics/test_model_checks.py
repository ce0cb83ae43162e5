"""A wrong model says so and names a better one. A right one says nothing."""

import warnings

import numpy as np
import pytest
from scipy import stats

import bayes_sofr as bs

GRID = np.linspace(0, 1, 200)
WAVES = np.cos(np.pi * np.arange(80)[:, None] * GRID) / np.arange(1, 81)[:, None]
rng = np.random.default_rng(0)
SCORES, NOISE, Z = rng.normal(size=(300, 80)), rng.normal(size=300), rng.random(300)
X = SCORES @ WAVES
PEAK = stats.zscore(X[:, 80] - (X[:, 76] + X[:, 84]) / 2)


def fit_warnings(formulas, data, method="laplace", family="normal"):
    model = bs.Model(formulas, data, family)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bs.FitWarning)
        fit = bs.boost(model, mstop=300) if method == "boost" else model.fit(method, seed=1)
    assert [str(warning.message) for warning in caught] == fit.diagnostics["warnings"]
    return fit.diagnostics["warnings"]


@pytest.mark.parametrize("method", ["laplace", "laml", "nuts", "boost"])
@pytest.mark.parametrize(
    ("term", "y", "fault", "advice"),
    [
        ("signal(x)", PEAK, "too coarse a basis", 'y ~ z + signal(x, k="auto")'),
        ("fpc(x, k=2)", SCORES[:, 6], "too few components", 'y ~ z + fpc(x, k="auto")'),
        ("signal(x)", SCORES[:, 0] ** 2, "not linear in x", "y ~ z + signal(x) + gp(x)"),
        ("s(z)", np.sin(50 * Z), "too coarse a basis", 'y ~ z + s(z, k="auto")'),
    ],
    ids=["signal", "fpc", "non-linear", "smooth"],
)
def test_a_fault_is_named_and_its_advice_mends_it(term, y, fault, advice, method):
    data = {"y": y + 0.3 * NOISE, "z": Z, "x": bs.Curves(X, GRID)}
    *of_local, text = fit_warnings(f"y ~ z + {term}", data, method)
    assert ["narrow-features" in each for each in of_local] == ([True] if y is PEAK else [])
    assert fault in text
    assert text.split("Try: ")[1] == advice
    assert fit_warnings(advice, data) == []


def test_a_binary_response_is_checked_on_its_link():
    y = 1 * (np.random.default_rng(1).logistic(size=300) < 3 * (SCORES[:, 0] ** 2 - 1))
    (text,) = fit_warnings("y ~ signal(x)", {"y": y, "x": bs.Curves(X, GRID)}, family="bernoulli")
    assert "not linear" in text


def test_the_linear_models_of_tecator_warn_and_the_warning_is_saved(tmp_path):
    meat, term = bs.datasets.load("tecator"), "signal(absorbance)"
    assert any("not linear" in text for text in fit_warnings(f"fat ~ {term}", meat))
    with pytest.warns(bs.FitWarning, match="sigma is soaking up a wrong mean"):
        bs.Model([f"fat ~ {term}", f"sigma ~ {term}"], meat).fit("laml").save(tmp_path / "fit.nc")
    assert "+ gp(absorbance)" in bs.load(tmp_path / "fit.nc").diagnostics["warnings"][-1]


@pytest.mark.parametrize("method", ["laplace", "nuts"])
@pytest.mark.parametrize("rows", [129, 172])
def test_tecator_warns_on_its_usual_training_sets_too(rows, method):
    # There a few rows of high leverage spoil the root mean square of the richer model.
    formulas = ["fat ~ signal(absorbance)", "sigma ~ signal(absorbance)"]
    found = fit_warnings(formulas, bs.datasets.load("tecator")[:rows], method)
    assert any("soaking up a wrong mean" in text and "+ gp(" in text for text in found)


@pytest.mark.parametrize("sigma", ["1", "signal(x1) + signal(x2)"])
def test_a_linear_mean_is_not_blamed_however_the_noise_varies(sigma):
    for seed in range(20):
        data = bs.simulate.paper_design("const", "random", f"coef{seed % 4}", seed=seed).data
        found = fit_warnings(["y ~ signal(x1) + signal(x2)", f"sigma ~ {sigma}"], data, "laml")
        # Noise that varies has heavy tails under a constant sigma.
        assert all(sigma == "1" and "give sigma a formula" in text for text in found)
