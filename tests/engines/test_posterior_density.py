"""The density that NUTS samples is that of the PyMC model, and that is the model we state."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.engines.gaussian import marginal
from bayes_sofr.engines.gaussian.mode import find_mode
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.nuts import nutpie_runs
from bayes_sofr.engines.nuts.target import PosteriorDensity
from bayes_sofr.engines.nuts.transport import build_transport
from bayes_sofr.engines.priors.joint_prior import joint_prior
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.engines.pymc.variables import variable_draws
from bayes_sofr.families.likelihood import Likelihood

pm = compatibility.import_quietly("pymc")

MODELS = {
    "signals": {"formulas": ["y ~ z + signal(x)", "sigma ~ z + signal(x) + offset(a)"]},
    "t with weights": {"formulas": "y ~ g*z + s(a)", "family": "t", "weights": "copies"},
    "surfaces": {"formulas": ["y ~ signal(x) + signal(x, over=a, k=(6, 4))", "sigma ~ te(z, a)"]},
    "a large surface": {"formulas": "y ~ te(z, a, k=12)"},
    "groups": {"formulas": ["y ~ re(id) + z + re(site, by=z) + re(id, by=a)", "sigma ~ re(site)"]},
    "local": {"formulas": ["y ~ g + signal(x, by=g, k=5, local=True)", "sigma ~ s(a, k=4)"]},
    "levels and shrinkage": {"formulas": "y ~ signal(x, by=g, k=6, shrink=True) + fpc(x, k=2)"},
    "every prior": {
        "formulas": ["y ~ z + a + signal(x) + s(a, by=g, k=5)", "sigma ~ z + te(z, a) + re(site)"],
        "priors": {
            "mu": {
                "z": "StudentT(3, 0.2, 0.1)",
                "a": "Flat",
                "signal(x)": "HalfNormal(0.5)",
                "s(a, by=g)": ["Exponential(2)", "HalfStudentT(4, 0.3)", "LogNormal(-1, 0.5)"],
            },
            "sigma": {"z": "Normal(1, 0.2)", "te(z, a)": [0.2, "HalfCauchy(2)"], "re(site)": 0.1},
        },
    },
}


def target_of(model):
    design = design_of(model)
    prior = joint_prior(design.layout)
    transport = build_transport(design, prior, marginal.maximise(design, prior, Settings()).mode)
    centre = np.append(np.zeros(design.layout.size), transport.log_sd[transport.free])
    return PosteriorDensity(design, transport), centre, transport.free


def pymc_point(model, pymc_model, coefficients, log_sd):
    point = {}
    for variable, values in variable_draws(design_of(model).layout, coefficients, log_sd):
        values = values if variable.dims else values[0]
        point[variable.name] = values
        if variable.name.endswith("_sd"):
            point[f"{variable.name}_log__"] = np.log(values)
            point |= {f"{variable.name}_{j}_log__": x for j, x in enumerate(np.log(values).flat)}
    return {variable.name: point[variable.name] for variable in pymc_model.value_vars}


def differences(function, at, step=1e-5):
    return np.array([function(at + d) - function(at - d) for d in step * np.eye(len(at))]) / (
        2 * step
    )


@pytest.mark.parametrize("name", MODELS)
def test_the_fast_form_differs_from_pymc_by_its_jacobian(mixed_data, name):
    model = bs.Model(data=mixed_data, **MODELS[name])
    pymc_model = model.to_pymc()
    pymc_log_density = pymc_model.compile_logp(mode="FAST_COMPILE")
    target, centre, free = target_of(model)

    def mapped(position):
        coefficients, log_sd = target.unpack(position)
        return np.append(coefficients, log_sd[free])

    gaps = []
    for position in centre + np.random.default_rng(0).normal(size=(4, len(centre))):
        log_jacobian = np.linalg.slogdet(differences(mapped, position))[1]
        point = pymc_point(model, pymc_model, *target.unpack(position))
        gaps.append(target(position)[0] - log_jacobian - pymc_log_density(point))
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("name", MODELS)
def test_the_whitened_form_differs_from_the_centred_by_its_jacobian(mixed_data, name):
    model = bs.Model(data=mixed_data, **MODELS[name])
    centred, whitened = model.to_pymc(), model.to_pymc(whitened=True)
    names = [block.name for block in design_of(model).layout.blocks]
    outputs = whitened.replace_rvs_by_values([whitened[name] for name in names])
    coefficients = whitened.compile_fn(
        outputs, inputs=whitened.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    densities = [form.compile_logp(mode="FAST_COMPILE") for form in (whitened, centred)]
    rng, start = np.random.default_rng(0), whitened.initial_point()
    for _ in range(2):
        point = {name: rng.normal(size=x.shape) for name, x in start.items()}
        size = len(point["whitened"])
        # Given the sds the map is affine, so unit steps give its Jacobian exactly.
        images = [np.hstack(coefficients(point | {"whitened": z})) for z in np.eye(size + 1, size)]
        log_jacobian = np.linalg.slogdet(images[:-1] - images[-1])[1]
        mapped = point | dict(zip(names, coefficients(point), strict=True))
        expected = densities[1]({v.name: mapped[v.name] for v in centred.value_vars})
        assert densities[0](point) == pytest.approx(expected + log_jacobian, abs=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_fast_gradient_matches_finite_differences(mixed_data, name):
    target, centre, _ = target_of(bs.Model(data=mixed_data, **MODELS[name]))
    position = centre + np.random.default_rng(0).normal(size=len(centre))
    expected = differences(lambda x: target(x)[0], position)
    assert_allclose(target(position)[1], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["groups", "t with weights"])
def test_a_likelihood_in_python_gives_the_same_density(mixed_data, name, monkeypatch):
    model = bs.Model(data=mixed_data, **MODELS[name])
    compiled, centre, _ = target_of(model)
    monkeypatch.setattr(Likelihood, "kernels", lambda *_: None)
    plain = target_of(model)[0]
    assert compiled.is_compiled
    assert not plain.is_compiled
    position = centre + np.random.default_rng(0).normal(size=len(centre))
    assert_allclose(np.append(*plain(position)), np.append(*compiled(position)), atol=1e-7)


def test_an_error_in_a_python_likelihood_reaches_the_user(example_model, monkeypatch):
    calls, score = iter(range(10**6)), Likelihood.score

    def failing(self, eta):
        if next(calls) > 500:
            raise ZeroDivisionError
        return score(self, eta)

    monkeypatch.setattr(Likelihood, "kernels", lambda *_: None)
    monkeypatch.setattr(Likelihood, "score", failing)
    with pytest.raises(ZeroDivisionError):
        example_model.fit(seed=1)


def test_nutpies_public_interface_gives_the_same_draws(example_model, nuts_fit, monkeypatch):
    monkeypatch.setattr(nutpie_runs, "TESTED_RELEASES", ("none",))
    assert_allclose(example_model.fit(seed=1).effect("signal(x)"), nuts_fit.effect("signal(x)"))


@pytest.mark.parametrize("name", ["signals", "t with weights", "surfaces", "groups"])
def test_the_gradient_of_the_laml_matches_finite_differences(mixed_data, name):
    design = design_of(bs.Model(data=mixed_data, **MODELS[name]))
    prior = joint_prior(design.layout)
    start = marginal.first_mode(design, prior)

    def mode_at(log_sd):
        return find_mode(design, prior, log_sd, start.coefficients, 1e-16)

    expected = differences(lambda x: marginal.log_marginal(prior, mode_at(x)), start.log_sd, 1e-3)
    gradient = marginal.derivatives(design, prior, mode_at(start.log_sd))[0]
    assert_allclose(gradient, expected, rtol=1e-4, atol=1e-4)


def test_the_pymc_model_is_the_stated_one(example):
    """Its log-density, by SciPy and dense algebra."""
    priors = {"mu": {"Intercept": "Normal(1, 3)"}, "sigma": {"Intercept": "Normal(0, 2)"}}
    model = bs.Model("y ~ signal(x, k=6)", example.data, priors=priors)
    block = design_of(model).layout.find("signal(x)")
    penalty, y = block.term.penalties.matrices()[0], example.data["y"]
    columns = design_of(model).matrix_of(block) @ np.linalg.inv(block.term.penalties.transform)
    beta, t = np.array([1.0, 2, 4, 3, 2, 0]), 0.7
    expected = (
        stats.norm.logpdf(y, 2 + columns @ beta, np.exp(0.1)).sum()
        + stats.norm.logpdf(2, 1, 3)
        + stats.norm.logpdf(0.1, 0, 2)
        + stats.halfcauchy.logpdf(t, scale=y.std())
        + np.log(np.linalg.eigvalsh(penalty / t**2)[1:] / (2 * np.pi)).sum() / 2
        - beta @ penalty @ beta / t**2 / 2
    )
    point = {"mu_Intercept": 2.0, "sigma_Intercept": 0.1, "mu_signal(x)": beta}
    ours = model.to_pymc().compile_logp(jacobian=False, mode="FAST_COMPILE")
    assert ours(point | {"mu_signal(x)_sd_log__": np.log(t)}) == pytest.approx(expected, abs=1e-7)


def test_proper_priors_give_prior_draws_whose_size_is_the_prior_sd(example):
    model = bs.Model(
        "y ~ signal(x, shrink=True)", example.data, priors={"mu": {"signal(x)": [3, 4]}}
    )
    with model.to_pymc():
        draws = pm.sample_prior_predictive(
            2000, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    block = design_of(model).layout.find("signal(x)")
    columns = design_of(model).matrix_of(block) @ np.linalg.inv(block.term.penalties.transform)
    values = draws.prior["mu_signal(x)"].to_numpy()[0] @ columns.T
    assert np.sqrt(np.mean(values**2)) == pytest.approx(5, rel=0.05)


@pytest.mark.slow
def test_a_long_plain_pymc_run_gives_the_same_posterior(mixed_data):
    data = mixed_data.assign(y=mixed_data.y + 3 * np.sin(7 * mixed_data.a))
    model = bs.Model(["y ~ s(a, k=7)", "sigma ~ z"], data)
    with model.to_pymc():
        idata = pm.sample(
            5000, chains=2, cores=1, target_accept=0.95, random_seed=1, progressbar=False
        )
    plain, fast = model.from_idata(idata), model.fit(seed=1, draws=2500)
    for label, parameter in (("s(a)", "mu"), ("z", "sigma"), ("Intercept", "sigma")):
        ours, theirs = fast.effect(label, parameter), plain.effect(label, parameter)
        assert np.max(np.abs(ours["mean"] - theirs["mean"]) / theirs["sd"]) < 0.08
        assert_allclose(ours["sd"], theirs["sd"], rtol=0.06)
    ours, theirs = (np.log(f.idata.posterior["mu_s(a)_sd"].to_numpy()) for f in (fast, plain))
    assert_allclose(*(np.quantile(x, [0.1, 0.5, 0.9]) for x in (ours, theirs)), atol=0.05)
