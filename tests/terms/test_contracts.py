"""What every kind of term and every step of a curve must do. The tables supply the cases."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.engines.registry import ENGINES
from bayes_sofr.formula.parser import parse_formula
from bayes_sofr.report.equations import equations
from bayes_sofr.terms.recipes import RECIPES
from bayes_sofr.terms.steps import STEPS

TERMS = [recipe.example for recipe in RECIPES.values()]
TERMS += [f"{kind}({step.example}, k=4)" for step in STEPS.values() for kind in ("signal", "fpc")]
pytestmark = pytest.mark.parametrize("term", TERMS)


@pytest.fixture(scope="module")
def data():
    """Rough, positive curves, and a response that is pure noise, which every term fits well."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 40)
    values = np.exp(grid + rng.normal(0, 0.05, (200, 40)).cumsum(axis=1))
    scalars = {"y": rng.normal(size=200), "a": rng.random(200), "z": rng.random(200)}
    scalars["g"] = rng.choice(list("pqr"), 200)
    ending = np.where(grid > rng.uniform(0.2, 1.2, (200, 1)), np.nan, values)
    return scalars | {"x": bs.Curves(values, grid), "e": bs.Curves(ending, grid)}


def rows_of(data, rows):
    return {name: column[rows] for name, column in data.items()}


def test_a_term_spells_itself_as_it_was_asked_for(term):
    spec = parse_formula(f"y ~ {term}").terms[-1]
    assert parse_formula(f"y ~ {spec.recipe.spell(spec)}").terms[-1] == spec


def test_a_row_is_predicted_as_it_is_in_the_table(term, data):
    fit = bs.Model(f"y ~ {term}", data).fit("laml", draws=50)
    alone = fit.predict(rows_of(data, slice(-3, None)))
    assert_allclose(alone.iloc[-1], fit.predict().iloc[-1], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*(R-hat|ESS|divergent):bayes_sofr.FitWarning")  # short runs
@pytest.mark.parametrize("method", [x for x in ENGINES if ENGINES[x].fits_likelihood])
def test_a_term_fits_in_mu_and_sigma_and_is_saved_whole(term, method, data, tmp_path):
    model = bs.Model([f"y ~ {term}", f"sigma ~ {term}"], data)
    has_draws = "draws" in ENGINES[method].gives
    fit = model.fit(method, seed=1, draws=20, tune=50) if has_draws else bs.boost(model, mstop=30)
    fit.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    assert_frame_equal(
        loaded.predict(rows_of(data, slice(9))), fit.predict(rows_of(data, slice(9)))
    )
    assert str(loaded.summary()) == str(fit.summary())
    label = model.terms["sigma"][-1]
    assert_frame_equal(loaded.effect(label, "sigma"), fit.effect(label, "sigma"))


@pytest.mark.filterwarnings("ignore:.*(R-hat|ESS|divergent):bayes_sofr.FitWarning")  # short runs
def test_a_terms_draws_give_its_effect(term, data):
    fit = bs.Model(f"y ~ {term}", data).fit(seed=1, draws=20, tune=50)
    label = fit.model.terms["mu"][-1]
    effect, table = fit.effect(label), bs.bands(fit.effect_draws(label))
    assert_allclose(table[effect.columns], effect, rtol=1e-9, atol=1e-12)
    assert len(effect) == 1 or list(table.index) == list(effect.index)


def test_a_term_has_a_figure_an_equation_and_a_pymc_variable(term, data):
    model = bs.Model(f"y ~ {term}", data)
    label = model.terms["mu"][-1]
    assert model.fit("laml", draws=50).plot(label, "mu").axes[0].has_data()
    written = equations(design_of(model).layout)[1].terms
    assert len(written) == 2
    assert "{" not in written[1]
    assert f"mu_{label}".replace("/", "_over_") in model.to_pymc().named_vars
