"""A user's own family."""

import joblib
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import bayes_sofr as bs
from bayes_sofr.families.from_density import IntegratedDistribution, SummedDistribution
from tests.family_cases import simulate

LINKS = {"mu": "identity", "sigma": "log"}


def logistic_log_density(y, mu, sigma):
    z = (y - mu) / sigma
    return z - 2 * pt.softplus(z) - pt.log(sigma)


@pytest.fixture(scope="module")
def custom_logistic():
    return bs.families.custom("my_logistic", LINKS, log_density=logistic_log_density)


@pytest.fixture(scope="module")
def models(custom_logistic):
    """With the custom family, and with the built-in one that it repeats."""
    data, formulas, _ = simulate("logistic", n=200)
    return bs.Model(formulas, data, custom_logistic), bs.Model(formulas, data, "logistic"), data


@pytest.mark.parametrize(
    ("method", "tolerance"), [("laml", 1e-3), ("backfit", 1e-3), ("laplace", 0.05), ("nuts", 0.2)]
)
def test_every_engine_gives_the_fit_of_the_same_built_in_family(models, method, tolerance):
    custom, built_in = (model.fit(method, seed=1) for model in models[:2])
    for parameter in LINKS:
        effect, expected = (fit.effect("signal(x)", parameter) for fit in (custom, built_in))
        assert np.max(np.abs(effect["mean"] - expected["mean"]) / expected["sd"]) < tolerance


def test_predictions_and_residuals_need_only_the_density(models):
    custom, built_in = (model.fit("laml", draws=24) for model in models[:2])
    new = models[2].head(10)
    pd.testing.assert_frame_equal(custom.predict(new), built_in.predict(new), atol=1e-3)
    pd.testing.assert_series_equal(custom.residuals(), built_in.residuals(), atol=1e-3)


def test_a_saved_fit_reopens_only_with_its_family(models, custom_logistic, tmp_path):
    fit, new = models[0].fit("laml", draws=24), models[2].head(3)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(bs.InputError, match="family="):
        bs.load(tmp_path / "fit.nc")
    reopened = bs.load(tmp_path / "fit.nc", family=custom_logistic)
    pd.testing.assert_frame_equal(reopened.predict(new), fit.predict(new))


def test_a_fitted_model_with_a_lambda_goes_to_another_process():
    data, formulas, _ = simulate("poisson", n=200)
    family = bs.families.custom(
        "count", {"mu": "log"}, distribution=lambda mu: pm.Poisson.dist(mu), support="count"
    )
    fit = bs.Model(formulas, data, family).fit("laml", draws=24)
    expected = bs.Model(formulas, data, "poisson").fit("laml", draws=24).predict(data.head())
    [predicted] = joblib.Parallel(n_jobs=2)([joblib.delayed(fit.predict)(data.head())])
    pd.testing.assert_frame_equal(predicted, expected, atol=1e-3)


def test_a_pymc_class_is_enough_and_to_pymc_keeps_its_density():
    data = pd.DataFrame({"y": stats.invgamma.rvs(5, scale=800, size=300, random_state=0)})
    family = bs.families.custom(
        "inverse_gamma",
        {"beta": "log", "alpha": "log"},
        distribution=pm.InverseGamma,
        support="positive",
    )
    model = bs.Model("y ~ 1", data, family)
    alpha, _, beta = stats.invgamma.fit(data.y, floc=0)
    fitted = model.fit("laml", draws=2).predict(data.head(1))
    assert fitted[["alpha", "beta"]].iloc[0].tolist() == pytest.approx([alpha, beta], rel=1e-3)
    point = {"alpha_Intercept": np.log(5.0), "beta_Intercept": np.log(700.0)}
    assert model.to_pymc().observedlogp.eval(point, mode="FAST_COMPILE") == pytest.approx(
        stats.invgamma.logpdf(data.y, 5, scale=700).sum()
    )
    sample = family.sample(2000, seed=1, alpha=5, beta=700)
    assert stats.kstest(sample, stats.invgamma(5, scale=700).cdf).pvalue > 0.001
    with pytest.raises(bs.InputError, match="above 0, but y is -1 in row 1"):
        bs.Model("y ~ 1", pd.DataFrame({"y": [1, -1, 2]}), family)


@pytest.mark.parametrize(
    ("distribution", "support"),
    [
        (stats.laplace([-3, 1e6], [1e-3, 50]), "real"),
        (stats.gumbel_r([0, 2000], [1e-6, 1]), "real"),
        (stats.norm([-7e4, 1e-9], [0.1, 1e-12]), "real"),
        (stats.t([1.5, 30]), "real"),
        (stats.gamma([0.5, 400], scale=[1e5, 1e-4]), "positive"),
        (stats.beta([0.8, 30], [2, 5]), "unit"),
    ],
)
def test_quadrature_finds_a_density_wherever_it_lies(distribution, support):
    numerical = IntegratedDistribution(distribution.logpdf, support, [distribution.ppf(0.01)])
    p = np.array([[1e-8], [0.1], [0.5], [0.9], [1 - 1e-8]])
    y = distribution.ppf(p)
    assert numerical.cdf(y) == pytest.approx(distribution.cdf(y), rel=1e-4)
    assert numerical.sf(y) == pytest.approx(distribution.sf(y), rel=1e-4)
    assert special.ndtri(distribution.cdf(numerical.ppf(p))) == pytest.approx(
        special.ndtri(p) + np.zeros(2), abs=1e-4
    )
    assert numerical.mean() == pytest.approx(distribution.mean(), rel=1e-5, abs=1e-9)


def test_quadrature_gives_no_mean_for_the_cauchy():
    assert np.isnan(IntegratedDistribution(lambda y: -np.log(np.pi * (1 + y * y)), "real").mean())


def test_sums_give_a_counts_cdf_quantiles_and_mean():
    distribution = stats.nbinom([2, 900], 0.6)
    numerical, p = SummedDistribution(distribution.logpmf), np.array([[0.01], [0.5], [0.999]])
    y = distribution.ppf(p)
    assert np.array_equal(numerical.ppf(p), y)
    assert numerical.cdf(y) == pytest.approx(distribution.cdf(y))
    assert numerical.mean() == pytest.approx(distribution.mean())


def test_a_density_that_is_not_normalised_is_refused():
    family = bs.families.custom(
        "bare", {"mu": "identity"}, log_density=lambda y, mu: -((y - mu) ** 2)
    )
    with pytest.raises(bs.InputError, match=r"total 1\.77"):
        bs.Model("y ~ 1", pd.DataFrame({"y": [1.0, 2.0, 4.0]}), family)


@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        (LINKS, {}, "either distribution= or log_density="),
        (["mu"], {"distribution": pm.Normal}, "each one's link"),
        ({"mu": "logg"}, {"distribution": pm.Normal}, "Did you mean 'log'"),
        ({"centre": "identity"}, {"log_density": logistic_log_density}, "Check their names"),
        (LINKS, {"log_density": lambda y, mu, sigma: (y * mu).sum()}, "Do not sum"),
        (LINKS, {"distribution": pm.Normal, "support": "reals"}, "Did you mean 'real'"),
    ],
)
def test_a_wrong_definition_is_refused_with_the_remedy(parameters, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.families.custom("mine", parameters, **options)


@pytest.mark.parametrize("method", ["laml", "laplace", "backfit", "nuts"])
def test_a_density_with_a_cusp_gives_the_median_regression(method):
    """The median's standard error under Laplace noise of scale 1 is 1 / sqrt(n var(z))."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=400)
    data = {"z": z, "y": rng.laplace(1 + 2 * z)}
    family = bs.families.custom("laplace", {"mu": "identity", "b": "log"}, distribution=pm.Laplace)
    slope = bs.Model("y ~ z", data, family).fit(method, seed=1).effect("z")
    assert slope["sd"].item() == pytest.approx(0.05, rel=0.3)
    assert slope["mean"].item() == pytest.approx(2, abs=0.15)
