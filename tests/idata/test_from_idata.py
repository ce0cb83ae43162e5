"""Which draws `from_idata` takes, and what their fit may be asked."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_sofr as bs
from bayes_sofr.engines.pymc import compatibility

az = compatibility.import_quietly("arviz")
pm = compatibility.import_quietly("pymc")
pytestmark = pytest.mark.filterwarnings(
    r"ignore:.*\[(single-chain|low-ess|high-r-hat|loo-unreliable)\]"
)

Z, W, NOISE = np.random.default_rng(3).normal(size=(3, 40))
DATA = pd.DataFrame({"z": Z, "y": 2 * Z + NOISE})
MODEL = bs.Model("y ~ z", DATA)
GROUPS = ("posterior", "log_likelihood", "observed_data")
BY_DRAW = ("chain", "draw")


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit("laplace", seed=1, draws=200, chains=2)


def changed(idata, change, groups=GROUPS[:2]):
    datasets = {name: compatibility.group(idata, name) for name in GROUPS}
    return SimpleNamespace(**datasets | {name: change(datasets[name]) for name in groups})


def as_sampled(pymc_model, fit):
    """Return what `pm.sample` records of a model, at the fit's draws, without compiling it."""
    posterior = compatibility.group(fit.idata, "posterior").drop_attrs()
    log_posterior = pymc_model.compile_logp(mode="FAST_COMPILE")
    lp = [
        log_posterior({name: x.values[draw] for name, x in posterior.items()})
        for draw in np.ndindex(2, 200)
    ]
    observed = {x.name: pymc_model.rvs_to_values[x].data for x in pymc_model.observed_RVs}
    return SimpleNamespace(
        posterior=posterior,
        sample_stats=xr.Dataset({"lp": (BY_DRAW, np.reshape(lp, (2, 200)))}, posterior.coords),
        observed_data=xr.Dataset({name: (f"{name}_row", y) for name, y in observed.items()}),
        constant_data=xr.Dataset(
            {x.name: (f"{x.name}_0", x.get_value()) for x in pymc_model.data_vars}
        ),
    )


def with_own_likelihood(distribution, fit, prior=False):
    with MODEL.to_pymc(likelihood=False) as extended:
        sigma = pm.math.exp(extended["eta_sigma"])
        distribution("seen", mu=extended["eta_mu"], sigma=sigma, observed=DATA["y"].to_numpy())
        if prior:
            pm.Potential("study", -(extended["mu_z"] ** 2))
    return extended, as_sampled(extended, fit)


def add_log_likelihood(extended, idata):
    """Follow the remedy of `other-likelihood`."""
    whole = compatibility.container(vars(idata))
    options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    pm.compute_log_likelihood(whole, model=extended, **options)
    return whole


RESHAPINGS = {
    "one chain": (lambda x: x.sel(chain=1), np.s_[1:]),
    "dropped chain": (lambda x: x.isel(chain=0, drop=True), np.s_[:1]),
    "one draw": (lambda x: x.sel(draw=7), np.s_[:, 7:8]),
    "thinned": (lambda x: x.sel(draw=slice(5, None, 3)), np.s_[:, 5::3]),
    "transposed": (lambda x: x.transpose(..., "draw", "chain"), np.s_[:]),
    "stacked": (lambda x: x.stack(sample=("draw", "chain")), np.s_[:]),
    "shuffled": (lambda x: x.stack(s=BY_DRAW).isel(s=np.arange(400) * 7 % 400), np.s_[:]),
    "masked": (lambda x: x.where(x["draw"] >= 50), np.s_[:, 50:]),
}


@pytest.mark.parametrize("groups", [GROUPS[:1], GROUPS[:2]], ids=["posterior", "all"])
@pytest.mark.parametrize("name", RESHAPINGS)
def test_reshaped_draws_keep_their_chains(fit, name, groups):
    change, kept = RESHAPINGS[name]
    again = MODEL.from_idata(changed(fit.idata, change, groups))
    assert_allclose(again.effect_draws("z"), fit.effect_draws("z").values[kept])


def test_chains_of_unequal_lengths_count_as_one(fit):
    idata = changed(fit.idata, lambda x: x.stack(sample=BY_DRAW).isel(sample=slice(250)))
    expected = fit.effect_draws("z").values.reshape(1, -1)[:, :250]
    assert_allclose(MODEL.from_idata(idata).effect_draws("z"), expected)


@pytest.mark.parametrize("change", [lambda x: x.mean(BY_DRAW), lambda x: x.isel(draw=slice(0))])
def test_a_posterior_without_draws_is_refused(fit, change):
    with pytest.raises(bs.InputError, match=r"idata\.sel"):
        MODEL.from_idata(changed(fit.idata, change))
    assert MODEL.from_idata(fit.idata.sel(chain=[0], draw=slice(9))).effect_draws("z").size == 10


@pytest.mark.parametrize(
    ("formula", "data", "family"),
    [
        ("y ~ z", DATA.assign(y=W), "normal"),
        ("y ~ z", DATA.assign(y=DATA["y"].to_numpy()[::-1]), "normal"),
        ("y ~ z", DATA.assign(z=W), "normal"),
        ("y ~ z", DATA.head(30), "normal"),
        ("w ~ z", DATA.assign(w=W), "logistic"),
    ],
)
def test_draws_of_other_data_are_refused(formula, data, family):
    other = bs.Model(formula, data, family)
    fitted = other.fit("laplace", seed=1, draws=200, chains=2)
    for idata in (fitted.idata, as_sampled(other.to_pymc(), fitted)):
        with pytest.raises(bs.InputError, match="on the Model whose"):
            MODEL.from_idata(idata)
        assert_allclose(other.from_idata(idata).effect_draws("z"), fitted.effect_draws("z"))


def test_the_order_of_the_rows_and_an_added_prior_do_not_matter(fit):
    reordered = bs.Model("y ~ z", DATA.iloc[::-1])
    with MODEL.to_pymc() as extended:
        pm.Potential("study", -(extended["mu_z"] ** 2))
    for model, idata in (
        (reordered, fit.idata),
        (reordered, as_sampled(MODEL.to_pymc(), fit)),
        (MODEL, as_sampled(extended, fit)),
        (MODEL, with_own_likelihood(pm.Normal, fit)[1]),
    ):
        assert model.from_idata(idata).loo().elpd == pytest.approx(fit.loo().elpd, abs=0.5)


def test_its_log_likelihood_shows_that_an_own_likelihood_is_the_same(fit):
    extended, idata = with_own_likelihood(pm.Normal, fit, prior=True)
    with pytest.warns(bs.FitWarning, match="compute_log_likelihood"):
        MODEL.from_idata(idata)
    again = MODEL.from_idata(add_log_likelihood(extended, idata))
    assert again.loo().elpd == pytest.approx(fit.loo().elpd, abs=0.5)


def test_draws_of_another_likelihood_are_never_scored_by_ours(fit, tmp_path):
    extended, bare = with_own_likelihood(partial(pm.StudentT, nu=3), fit)
    whole = add_log_likelihood(extended, bare)
    for idata in (bare, whole):
        with pytest.warns(bs.FitWarning, match="other-likelihood"):
            other = MODEL.from_idata(idata)
    assert_allclose(other.effect_draws("z"), fit.effect_draws("z"))
    assert compatibility.group(other.idata, "log_likelihood") is None
    with pytest.warns(bs.FitWarning, match="other-likelihood"):
        MODEL.from_idata(other.idata)

    other.save(tmp_path / "fit.nc")
    for each in (other, bs.load(tmp_path / "fit.nc")):
        fits = {"other": each, "own": fit}
        report = partial(each.report, tmp_path / "report.html")
        together = (partial(bs.compare, fits), partial(bs.stack, fits))
        for ask in (each.loo, partial(each.loo, True), each.scores, each.aic, report, *together):
            with pytest.raises(bs.InputError, match=r"az\.loo"):
                ask()
        assert "other-likelihood" in each.diagnostics["warnings"][0]

    draws = {name: x.values.reshape(-1, 1) for name, x in bare.posterior.items()}
    mu = draws["mu_Intercept"] + draws["mu_z"] * (Z - Z.mean())
    by_row = stats.t.logpdf(DATA["y"], 3, mu, np.exp(draws["sigma_Intercept"]))
    expected = np.sum(np.log(400) - special.logsumexp(-by_row, axis=0))
    loo = az.loo(whole)
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(expected, 0.01)
