"""How we call nutpie: directly for the releases that we have tested, and else with a remark."""

import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from bayes_sofr.api.fit import result_of
from bayes_sofr.engines.nuts import nutpie_runs
from bayes_sofr.engines.nuts.callback_data import CallbackData
from bayes_sofr.families.likelihood import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")


def short_estimate(model):
    return result_of(model.fit(seed=1, draws=30, tune=40, chains=2)).estimate


def remark_codes(estimate):
    return [note.code for note in estimate.notes if not note.is_warning]


def test_the_requirement_admits_the_tested_releases_and_no_others():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    first, *_, last = nutpie_runs.TESTED_RELEASES
    assert f"nutpie>={first},<={last}" in project["dependencies"]
    series, _, first_patch = first.rpartition(".")
    patches = range(int(first_patch), int(last.rpartition(".")[2]) + 1)
    assert list(nutpie_runs.TESTED_RELEASES) == [f"{series}.{patch}" for patch in patches]


def test_an_untested_release_gives_the_same_draws_and_says_that_it_is_slower(
    example_model, monkeypatch
):
    monkeypatch.setattr(nutpie_runs, "is_tested_release", lambda: True)
    direct = short_estimate(example_model)
    monkeypatch.undo()
    monkeypatch.setattr(nutpie_runs, "installed_release", lambda: "0.16.99")
    public = short_estimate(example_model)
    assert_array_equal(public.draws, direct.draws)
    assert_array_equal(public.log_sd_draws, direct.log_sd_draws)
    for name, values in direct.details.sample_stats.items():
        assert_array_equal(public.details.sample_stats[name], values)
    assert "untested-nutpie" not in remark_codes(direct)
    assert remark_codes(public) == [*remark_codes(direct), "untested-nutpie"]
    assert "slower" in public.notes[-1].text
    assert "0.16.99" in public.notes[-1].text


def test_a_likelihood_that_is_not_compiled_says_that_it_is_slower(example_model, monkeypatch):
    assert "uncompiled-likelihood" not in remark_codes(short_estimate(example_model))
    monkeypatch.setattr(Likelihood, "kernels", lambda *_: None)
    assert "uncompiled-likelihood" in remark_codes(short_estimate(example_model))


def test_ctrl_c_stops_the_chains_and_gives_no_result(example_model, monkeypatch):
    interrupted = []
    count_draws = CallbackData.finished_draws.fget

    def interrupt(data):
        interrupted.append(data)
        raise KeyboardInterrupt

    monkeypatch.setattr(CallbackData, "finished_draws", property(interrupt))
    with pytest.raises(KeyboardInterrupt):
        example_model.fit(seed=1, tune=10**6, chains=1)
    at_the_end = count_draws(interrupted[0])
    time.sleep(0.1)
    assert count_draws(interrupted[0]) == at_the_end < 10**6


def test_nuts_loads_neither_pymc_nor_arviz_and_leaves_nutpie_and_arviz_usable():
    code = """
import sys
import numpy as np
import bayes_sofr as bs

fit = bs.Model("y ~ z", bs.simulate.appendix_example(seed=1).data).fit(seed=1)
fit.loo()
assert not {"pymc", "pytensor", "arviz", "nutpie"} & set(sys.modules)

import arviz
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

arviz.summary(fit.idata)
model = from_pyfunc(
    1,
    lambda: lambda x: (-x @ x / 2, -x),
    lambda *_: lambda x: {"x": x.copy()},
    [np.dtype(float)],
    [(1,)],
    ["x"],
)
trace = nutpie.sample(model, chains=1, seed=1, progress_bar=False)
assert abs(trace["posterior"]["x"].std() - 1) < 0.2
"""
    subprocess.run([sys.executable, "-c", code], check=True)
