"""An engine says so where it is known to mislead."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.engines.nuts import samplers
from bayes_sofr.engines.nuts.convergence import convergence_notes


def groups(count, size, family="normal", sd=3):
    rng, g = np.random.default_rng(0), np.arange(count * size) // size
    u = sd * rng.normal(size=count)[g]
    y = u + rng.logistic(size=len(g)) > 0 if family == "bernoulli" else u + rng.normal(size=len(g))
    return y, bs.Model("y ~ re(g)", {"y": y, "g": g}, family)


@pytest.mark.parametrize("method", ["laml", "backfit"])
@pytest.mark.parametrize("size", [2, 5])
def test_the_warning_gives_the_bias_of_sigma_against_anova(method, size):
    y, model = groups(100, size)
    with pytest.warns(bs.FitWarning, match="too small") as caught:
        sigma = model.fit(method).predict()["sigma"][0]
    bias = 1 - sigma / np.sqrt(y.reshape(100, size).var(axis=1, ddof=1).mean())
    stated = float(re.search(r"(\d+)%", str(caught[0].message))[1]) / 100
    assert stated == pytest.approx(bias, abs=0.015)


@pytest.mark.parametrize("family", ["t", "bernoulli"])
def test_laplace_warns_of_pairs_and_not_of_larger_groups(family):
    with pytest.warns(bs.FitWarning, match='method="nuts"'):
        groups(20, 2, family, sd=1)[1].fit("laplace")
    assert groups(20, 10, family, sd=1)[1].fit("laplace").diagnostics["warnings"] == []


def test_all_but_separated_classes_keep_the_probabilities_of_their_logits():
    rng, grid, code = np.random.default_rng(0), np.linspace(0, 1, 40), np.arange(400) % 4
    x = rng.normal(size=(400, 40)) + 1.1 * np.cos(np.pi * (2 + code[:, None]) * grid)
    learn, test = (
        {"y": code[r], "x": bs.Curves(x[r], grid)} for r in (slice(200), slice(200, 400))
    )
    with pytest.warns(bs.FitWarning):
        fit = bs.Model("y ~ signal(x)", learn, "multinomial").fit("laml")
    of_true_class = fit.predict(test).filter(like="p_").to_numpy()[np.arange(200), code[200:]]
    assert any("narrowed" in text for text in fit.diagnostics["warnings"])
    assert of_true_class.mean() > 0.9


def test_a_rerun_after_divergences_is_told(monkeypatch):
    def sample(density, settings, acceptance, real=samplers.sample):
        chains = real(density, settings, acceptance)
        diverging = np.zeros_like(chains.statistics["diverging"])
        diverging[0, :3] = acceptance < 0.9
        return chains._replace(statistics=chains.statistics | {"diverging": diverging})

    monkeypatch.setattr(samplers, "sample", sample)
    fit = groups(10, 20)[1].fit(seed=1)
    assert fit.diagnostics["reruns"] == 1
    assert any("(3, then 0)" in note for note in fit.summary().notes)


def test_tree_depth_and_energy_are_checked(nuts_fit):
    import arviz

    details = result_of(nuts_fit).estimate.details
    energy = details.sample_stats["energy"]
    assert details.bfmi == pytest.approx(np.min(arviz.bfmi(energy)), rel=0.01)
    assert convergence_notes(details) == []
    bad = {"energy": np.sort(energy), "reached_max_treedepth": energy > np.quantile(energy, 0.9)}
    depth, bfmi = convergence_notes(replace(details, sample_stats=bad))
    assert "400 of 4000 draws reached" in depth.text
    assert "BFMI" in bfmi.text


def in_a_copy(folder, code, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {name: str(folder / place) for name, place in variables.items()}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def copy(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(bs.__file__).parent, tmp_path / "bayes_sofr", ignore=ignored)


@pytest.mark.slow
def test_a_cache_outside_the_package_does_not_outlive_an_upgrade(copy):
    code = (
        "import bayes_sofr as bs;"
        "data = {'y': [1., 2, 4, 3, 6, 5], 'g': [*'aabbcc']};"
        "fit = bs.Model('y ~ re(g)', data).fit(seed=1, draws=200);"
        "print(fit.idata.sample_stats['lp'].mean().item())"
    )
    before = float(in_a_copy(copy.parent, code, NUMBA_CACHE_DIR="cache"))
    with open(copy / "engines/priors/hyperprior.py", "a") as source:
        source.write("\ndef evaluate_form(x, form):\n    return 500 - x * x / 2, -x, 0 * x - 1\n")
    after = float(in_a_copy(copy.parent, code, NUMBA_CACHE_DIR="cache"))
    assert after - before == pytest.approx(500, abs=6)


def test_the_kernels_load_with_nowhere_to_write(copy):
    for blocked in (
        copy / "engines/nuts/__pycache__",
        copy / "engines/__pycache__",
        copy.parent / "x",
    ):
        blocked.touch()
    code = (
        "from bayes_sofr.engines.pymc import compatibility; compatibility.import_quietly('arviz');"
        "import os; assert os.environ['XDG_CACHE_HOME'].endswith('/x');"
        "from bayes_sofr.engines.nuts import kernels; import numba, numpy as np;"
        "print(numba.njit(lambda x: kernels.dot(x, x, 2))(np.ones(2)))"
    )
    assert float(in_a_copy(copy.parent, code, XDG_CACHE_HOME="x")) == 2
