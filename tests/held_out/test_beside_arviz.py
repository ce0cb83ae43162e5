"""Our diagnostics and Pareto smoothing, which work on many variables at once, against ArviZ's."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal, special

from bayes_sofr.engines.nuts.mixing import mixing_diagnostics
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.held_out.pareto import smoothed_log_weights


@pytest.mark.parametrize("length", [50, 301, 1000])
def test_r_hat_and_effective_sizes(length):
    arviz, rng = compatibility.import_quietly("arviz"), np.random.default_rng(length)
    chains = [
        signal.lfilter([1], [1, -rho], rng.standard_t(3, (4, length)))
        for rho in (-0.6, 0, 0.5, 0.95)
    ]
    values = np.dstack([*chains, chains[1] + np.arange(4)[:, None], chains[2].round(1)])
    draws = xr.Dataset({"x": (("chain", "draw", "variable"), values)})
    ours = mixing_diagnostics(values)
    assert_allclose(ours.r_hat, arviz.rhat(draws)["x"], rtol=1e-9)
    assert_allclose(ours.ess_bulk, arviz.ess(draws, method="bulk")["x"], rtol=1e-9)
    assert_allclose(
        ours.ess_tail, arviz.ess(draws, method="tail", prob=(0.05, 0.95))["x"], rtol=1e-9
    )


def test_pareto_smoothing():
    arviz, rng = compatibility.import_quietly("arviz"), np.random.default_rng(0)
    log_ratios = rng.normal(size=(5, 3600)) * np.array([0.1, 0.5, 1, 2, 4])[:, None]
    if hasattr(arviz, "psislw"):
        expected, k = arviz.psislw(log_ratios, reff=1.0)
    else:
        from arviz_stats.base import array_stats

        expected, k = array_stats.psislw(-log_ratios, r_eff=1.0)
    ours = smoothed_log_weights(log_ratios, 1.0)
    assert_allclose(ours[0], special.log_softmax(expected, axis=1), atol=1e-6)
    assert_allclose(ours[1], k, atol=1e-6)
