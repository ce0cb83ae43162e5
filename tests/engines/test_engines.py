"""What every engine promises: the truth, repeatability, units, weights and honest warnings."""

import signal
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.api.model import design_of
from bayes_sofr.engines.nuts.convergence import ChainDetails, convergence_notes
from bayes_sofr.engines.priors.joint_prior import joint_prior, log_sd_density
from bayes_sofr.engines.pymc import compatibility
from tests.marks import linear_tecator, peaked_spectra

FORMULAS = ["y ~ z + signal(x)", "sigma ~ z + signal(x)"]


def test_nuts_recovers_the_coefficient_functions(example, nuts_fit):
    assert nuts_fit.diagnostics["converged"]
    for parameter, truths in example.effects.items():
        band, truth = (
            nuts_fit.effect("signal(x)", parameter, band="simultaneous"),
            truths["signal(x)"],
        )
        assert ((band.lower < truth) & (truth < band.upper)).all()
        assert np.corrcoef(band["mean"], truth)[0, 1] > 0.9


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_the_posterior_of_a_group_sd_is_the_one_found_by_quadrature(method):
    """With known noise and mean, the group means are N(0, t^2 + 1/4)."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(np.arange(8), 4)})
    data["y"] = rng.normal(0, 0.5, 8)[data.g] + rng.normal(size=32)
    priors = {"mu": {"re(g)": "HalfCauchy(1)"}}
    fit = bs.Model(["y ~ 0 + re(g)", "sigma ~ 0"], data, priors=priors).fit(method, seed=1)
    means = data.groupby("g").y.mean()

    def density(t):
        return stats.halfcauchy.pdf(t) * stats.norm.pdf(means, 0, np.sqrt(t**2 + 0.25)).prod()

    total = integrate.quad(density, 0, np.inf, epsabs=0)[0]
    draws = fit.idata.posterior["mu_re(g)_sd"].to_numpy()
    for t in (0.15, 0.4, 0.8):
        assert np.mean(draws < t) == pytest.approx(
            integrate.quad(density, 0, t)[0] / total, abs=0.035
        )


@pytest.mark.parametrize("method", ["nuts", "laplace", "laml"])
def test_a_seed_repeats_a_result(example_model, method):
    def draws(seed):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "R-hat|The effective sample size", bs.FitWarning)
            return result_of(
                example_model.fit(method, seed=seed, draws=30, tune=100, chains=2)
            ).estimate.draws

    assert_array_equal(draws(5), draws(5))
    assert not np.array_equal(draws(5), draws(6))


@pytest.mark.filterwarnings("ignore:.*heavy-tails")  # the noise is t, also under the normal family
@pytest.mark.parametrize("method", ["laml", "laplace"])
@pytest.mark.parametrize("family", ["normal", "t"])
@pytest.mark.parametrize(
    ("y_unit", "x_unit", "s_unit"), [(1e6, 1, 1), (1e-6, 1e4, 1), (1, 1, 1e-9)]
)
def test_units_change_results_by_the_units_only(example, method, family, y_unit, x_unit, s_unit):
    values, grid = example.data.filter(like="x_").to_numpy(), np.linspace(850, 1050, 120)
    y = example.parameters.mu + example.parameters.sigma * np.random.default_rng(0).standard_t(
        4, 300
    )

    def fitted(y_unit, x_unit, s_unit):
        curves = bs.Curves(values * x_unit, grid * s_unit)
        data = {"y": y * y_unit, "z": example.data.z * x_unit, "x": curves}
        return bs.Model(FORMULAS, data, family).fit(method, seed=1)

    plain, scaled = fitted(1, 1, 1), fitted(y_unit, x_unit, s_unit)
    for parameter, unit in (("mu", y_unit), ("sigma", 1)):
        expected = plain.effect("signal(x)", parameter).to_numpy()
        found = scaled.effect("signal(x)", parameter).to_numpy() * x_unit * s_unit / unit
        assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
    assert_allclose(scaled.predict().upper / y_unit, plain.predict().upper, atol=1e-3)


def test_nuts_is_indifferent_to_the_units_of_y(example, nuts_fit):
    tiny = bs.Model(FORMULAS, example.data.assign(y=example.data.y * 1e-6)).fit(seed=1)
    expected = nuts_fit.effect("signal(x)")
    assert (
        np.max(np.abs(tiny.effect("signal(x)")["mean"] * 1e6 - expected["mean"]) / expected["sd"])
        < 0.1
    )


@pytest.mark.parametrize("method", ["laml", "laplace"])
def test_a_weight_acts_as_copies_of_the_row(mixed_data, method):
    mixed_data = mixed_data.drop(columns="id")  # copies of one id rightly warn of their correlation
    formulas = ["y ~ z + signal(x) + s(a) + re(site, by=z)", "sigma ~ fpc(x, k=2)"]
    weighted = bs.Model(formulas, mixed_data, weights="copies").fit(method, seed=1)
    copied = bs.Model(formulas, mixed_data.loc[mixed_data.index.repeat(mixed_data.copies)]).fit(
        method, seed=1
    )
    assert_allclose(weighted.predict(), copied.predict(mixed_data), atol=1e-4)
    assert weighted.global_deviance() == pytest.approx(copied.global_deviance(), abs=1e-3)


def test_a_tight_prior_holds_a_coefficient_and_laml_says_that_it_ignores_it(example):
    model = bs.Model("y ~ z", example.data, priors={"mu": {"z": "Normal(7, 0.001)"}})
    assert model.fit("laplace").effect("z")["mean"].item() == pytest.approx(7, abs=1e-3)
    with pytest.warns(bs.FitWarning, match="ignores yours for z in mu"):
        model.fit("laml")


def test_default_priors_do_not_bend_an_uncentred_quadratic():
    rng = np.random.default_rng(0)
    year = rng.uniform(1990, 2020, 200)
    data = {"year": year, "y": (year - 2005) ** 2 + rng.normal(0, 10, 200)}
    effect = bs.Model("y ~ year + I(year**2)", data).fit("laplace").effect("I(year**2)")
    assert effect["mean"].item() == pytest.approx(np.polyfit(year, data["y"], 2)[0], abs=1e-3)


@peaked_spectra
def test_laplace_follows_nuts_with_few_rows_for_the_terms_of_sigma():
    """The observed information is then indefinite, and the mode vanishes as t grows."""
    meat = bs.datasets.load("tecator")[:60]
    model = bs.Model(["fat ~ signal(absorbance)", "sigma ~ signal(absorbance)"], meat)
    ours, exact = (model.fit(m, seed=1).effect("signal(absorbance)") for m in ("laplace", "nuts"))
    assert np.max(np.abs(ours["mean"] - exact["mean"]) / exact["sd"]) < 0.3


@linear_tecator
def test_laplace_finds_both_modes_of_a_standard_deviation():
    """With k=40, Tecator is explained about as well by a smooth curve as by a rough one."""
    model = bs.Model("fat ~ signal(absorbance, k=40)", bs.datasets.load("tecator"))
    design, grid = design_of(model), np.linspace(4, 13, 46)
    prior = joint_prior(design.layout)
    x, y = design.matrices[0].dense, design.response.y
    log_sigma, log_weights = np.linspace(0.3, 1.5, 121), []
    for log_sd in grid[:, None]:  # the marginal likelihood, with sigma on a grid too
        precision = np.where(prior.is_penalised, prior.penalty(log_sd), 1e-14)[:-1]  # else flat
        vectors, roots, _ = np.linalg.svd(x / np.sqrt(precision))
        variances = np.pad(roots**2, (0, len(y) - len(roots))) + np.exp(2 * log_sigma)[:, None]
        values = -np.sum(np.log(variances) + (y @ vectors) ** 2 / variances, axis=1) / 2
        values -= prior.linear_precision[-1] * (log_sigma - prior.location[-1]) ** 2 / 2
        log_weights.append(special.logsumexp(values) + log_sd_density(log_sd, prior.forms)[0][0])
    weights = special.softmax(log_weights)
    assert 0.2 < weights[grid < 8.3].sum() < 0.8
    draws = result_of(model.fit("laplace")).estimate.log_sd_draws
    assert np.mean(draws < 8.3) == pytest.approx(weights[grid < 8.3].sum(), abs=0.05)


def test_a_short_run_gives_one_warning_of_each_kind(example_model):
    with pytest.warns(bs.FitWarning) as caught:
        fit = example_model.fit(seed=1, draws=20, tune=100)
    assert [str(w.message).split(" is ")[0] for w in caught] == [
        "R-hat",
        "The effective sample size (ESS)",
    ]
    assert not fit.diagnostics["converged"]
    assert "draws=4000" in str(fit.summary())


def test_divergences_give_a_warning_with_their_number():
    good, statistics = (np.ones(1), [900], [900]), {"diverging": np.arange(100) < 3}
    (note,) = convergence_notes(ChainDetails(True, (4, 25), ["a"], *good, statistics))
    assert note.text.startswith("3 of 100 draws were divergent")


def test_idata_serves_arviz_and_comes_back_as_the_same_fit(example_model, nuts_fit):
    idata = nuts_fit.idata
    assert idata.posterior["mu_signal(x)"].dims == ("chain", "draw", "mu_signal(x)_coefficient")
    assert idata.log_likelihood["y"].shape == (4, 1000, 300)
    assert {"diverging", "energy", "lp"} <= set(idata.sample_stats.data_vars)
    assert set(idata.posterior.data_vars) == {x.name for x in example_model.to_pymc().free_RVs}
    arviz = compatibility.import_quietly("arviz")
    assert "sigma_signal(x)_sd" in arviz.summary(idata, var_names=["sigma_signal(x)_sd"]).index
    assert arviz.plot_energy(idata) is not None
    assert_allclose(
        example_model.from_idata(idata).effect("signal(x)"), nuts_fit.effect("signal(x)")
    )


def test_progress_is_shown_on_request(example_model, capsys):
    example_model.fit("laplace", progress=True)
    assert "Laplace" in capsys.readouterr().err
    example_model.fit("laplace", progress=False)
    assert capsys.readouterr().err == ""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_nuts_without_a_result():
    program = (
        "import signal, bayes_sofr as bs\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "example = bs.simulate.appendix_example(seed=1)\n"
        "bs.Model(example.formulas, example.data).fit(draws=10**6, progress=True)\n"
        "print('finished')"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as process:
        try:
            seen = b""
            while seen.count(b"NUTS") < 3 and (more := process.stderr.read1()):
                seen += more
            process.send_signal(signal.SIGINT)
            output, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert b"KeyboardInterrupt" in errors
    assert b"finished" not in output
