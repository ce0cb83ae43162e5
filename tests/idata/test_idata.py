"""A fit as ArviZ sees it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.base import limits
from bayes_sofr.engines.pymc import compatibility
from tests import family_cases

az = compatibility.import_quietly("arviz")
Z, NOISE = np.random.default_rng(0).normal(size=(2, 60))
DATA, DAYS = (
    pd.DataFrame({"z": Z, "y": Z + NOISE, "flag": Z > 0}),
    pd.date_range("2020", periods=60),
)


def elpd(idata):
    loo = az.loo(idata)
    return loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd


def test_arviz_counts_the_copies_that_weights_stand_for():
    data = DATA.assign(w=1 + np.arange(60) % 4)
    fit = bs.Model("y ~ z", data, weights="w").fit("laplace")
    assert elpd(fit.idata) == pytest.approx(fit.loo().elpd, abs=0.05)
    w = data["w"] * data["w"].sum() / np.sum(data["w"] ** 2)
    with pytest.warns(bs.FitWarning, match="knows no weights"):
        assert bs.Model("y ~ z", data.assign(w=w), weights="w").fit("laplace").idata


@pytest.mark.parametrize(
    "index",
    [
        DAYS.tz_localize("Europe/Paris"),
        DAYS.to_period(),
        DAYS.date,
        DAYS - DAYS[0],
        pd.interval_range(0, 60),
        pd.CategoricalIndex(range(60)),
        [0, *map(str, range(1, 60))],
        [(j, "a") for j in range(60)],
    ],
    ids=lambda index: type(index[0]).__name__,
)
def test_it_is_written_for_any_row_labels(index, tmp_path):
    fit = bs.Model("y ~ z + flag", DATA.set_axis(index)).fit("laml", draws=10)
    fit.idata.to_netcdf(tmp_path / "idata.nc")
    assert az.from_netcdf(tmp_path / "idata.nc").observed_data["y"].size == 60


@pytest.mark.parametrize("name", ["draw", "chain", "row", "mu_z"])
def test_the_response_may_have_any_name(name):
    model = bs.Model(f"{name} ~ z", DATA.rename(columns={"y": name}))
    fit = model.fit("laplace")
    assert elpd(fit.idata) == pytest.approx(fit.loo().elpd, abs=0.05)
    assert len(fit.predict_draws().data_vars) == 3
    assert len(model.to_pymc().observed_RVs) == 1


def test_arviz_summarises_checks_and_draws_a_fit(nuts_fit):
    idata, chosen = nuts_fit.idata, {"var_names": ["mu_z", "mu_signal(x)_sd"]}
    summary = az.summary(idata, round_to="none", **chosen)
    assert summary.loc["mu_z", "mean"] == pytest.approx(nuts_fit.effect("z")["mean"].iloc[0])
    assert elpd(idata) == pytest.approx(nuts_fit.loo().elpd, abs=0.1)
    is_old = hasattr(az, "plot_ppc")
    pit = az.loo_pit(idata, y="y") if is_old else az.loo_pit(idata)["y"]
    assert np.abs(np.asarray(pit) - stats.norm.cdf(nuts_fit.residuals())).mean() < 0.02
    for plot in (az.plot_trace, az.plot_rank, az.plot_forest):
        assert plot(idata, **chosen) is not None
    assert az.plot_energy(idata) is not None
    assert (az.plot_ppc(idata, num_pp_samples=9) if is_old else az.plot_ppc_dist(idata)) is not None


def test_power_scaling_finds_a_prior_that_fights_the_data():
    def sensitivity(prior):
        idata = bs.Model("y ~ z", DATA, priors={"mu": {"z": prior}}).fit(seed=1).idata
        return float(power_scale(idata)["mu_z"])

    power_scale = az.psense if hasattr(az, "psense") else az.psens  # its name before ArviZ 1
    assert sensitivity("Normal(0, 10)") < 0.05 < sensitivity("Normal(0, 0.1)")


def test_the_log_prior_is_that_of_the_pymc_model(mixed_data):
    priors = {"mu": {"z": "StudentT(3, 0.2, 0.1)", "re(site)": "Exponential(2)"}}
    model = bs.Model("y ~ z + signal(x) + re(site)", mixed_data, priors=priors)
    idata, pymc_model = model.fit("laplace", seed=1).idata, model.to_pymc()
    parts = [*pymc_model.free_RVs, *pymc_model.potentials]
    log_prior = pymc_model.compile_logp(parts, jacobian=False, mode="FAST_COMPILE")
    draw = {name: x.values[0, 0] for name, x in compatibility.group(idata, "posterior").items()}
    draw |= {f"{name}_log__": np.log(x) for name, x in draw.items() if name.endswith("_sd")}
    total = sum(x.values[0, 0] for x in compatibility.group(idata, "log_prior").values())
    assert total == pytest.approx(log_prior({v.name: draw[v.name] for v in pymc_model.value_vars}))


def test_the_large_groups_wait_until_they_are_read(monkeypatch):
    def refuse(what, *_):
        raise bs.InputError(what)

    fit = bs.Model("y ~ z", DATA).fit("laplace", seed=1)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "check_memory", refuse)
        assert len(az.summary(fit.idata, kind="stats")) == 3
        with pytest.raises(bs.InputError, match="A replicate"):
            fit.idata.posterior_predictive["y"].mean()
    replicates = pickle.loads(pickle.dumps(fit.idata)).posterior_predictive["y"]
    assert_allclose(replicates, fit.idata.posterior_predictive["y"])
    assert_allclose(replicates.mean(["chain", "draw"]), fit.predict()["mean"], atol=0.1)


@pytest.mark.parametrize("name", bs.families.names())
def test_a_default_model_has_a_prior_predictive(name):
    data, formulas, _ = family_cases.simulate(name, n=60)
    draws = bs.Model(formulas, data, family=name).prior_predictive(seed=1, draws=100)
    assert np.isfinite(draws.prior_predictive["y"]).mean() > 0.9
    assert draws.prior_predictive["y"].shape == (1, 100, 60)
    assert "signal(x)" in draws.prior.attrs["note"]


def test_prior_draws_follow_the_stated_priors(mixed_data):
    priors = {"mu": {"z": "Normal(1, 2)", "re(site)": "HalfNormal(3)"}}
    model = bs.Model("y ~ z + re(site)", mixed_data, priors=priors)
    prior = model.prior_predictive(seed=1, draws=2000).prior
    standardised = prior["mu_re(site)"] / prior["mu_re(site)_sd"]
    for values, law in (
        (prior["mu_z"], stats.norm(1, 2)),
        (prior["mu_re(site)_sd"], stats.halfnorm(0, 3)),
        (standardised, stats.norm()),
    ):
        assert stats.kstest(values.values.ravel(), law.cdf).pvalue > 0.001
