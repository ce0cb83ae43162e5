"""PyMC's own sampler on the whitened form, with its defaults."""

import numpy as np
import pytest

import bayes_sofr as bs
from bayes_sofr.engines.pymc import compatibility
from tests.marks import linear_tecator

pm = compatibility.import_quietly("pymc")
pytestmark = [pytest.mark.slow, linear_tecator]


def test_default_sampling_gives_the_posterior_of_fit(reference):
    term = "signal(deriv(absorbance, 2))"  # nutpie takes a comma to separate dimensions
    model = bs.Model([f"fat ~ {term}", f"sigma ~ {term}"], reference("data/tecator.csv"))
    with model.to_pymc(whitened=True):
        idata = pm.sample(chains=4, cores=1, random_seed=1, progressbar=False)
    theirs, ours = model.from_idata(idata), model.fit(seed=1)
    assert theirs.diagnostics["max_r_hat"] <= 1.01
    assert theirs.diagnostics["divergences"] <= 4
    for parameter in ("mu", "sigma"):
        a, b = (fit.effect(term, parameter) for fit in (theirs, ours))
        assert (abs(a["mean"] - b["mean"]) < 0.2 * b["sd"]).all()
    eta = idata.posterior["eta_mu"].mean(["chain", "draw"])
    np.testing.assert_allclose(eta, theirs.predict()["mu"], atol=1e-6)
