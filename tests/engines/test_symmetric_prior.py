"""The prior of `multinomial` treats the classes alike, in every place that states or uses it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.engines.estimate import Details, Estimate
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.nuts.nuts_engine import find_whitening
from bayes_sofr.engines.nuts.target import PosteriorDensity
from bayes_sofr.engines.priors.class_contrasts import in_contrasts, to_log_odds
from bayes_sofr.engines.priors.prior_draws import log_prior, prior_draws
from bayes_sofr.engines.pymc.pymc_model import log_posterior
from tests.class_spectra import class_probabilities, class_spectra

CORRELATION = (np.eye(3) + 1) / 2  # of the log-odds of four classes


def overlapping(seed, n=240):
    """Four classes of unequal sizes that overlap, with a covariate, a group and an offset."""
    rng = np.random.default_rng(seed)
    z = rng.uniform(-2, 2, n)
    scores = np.column_stack([0 * z - 1, z, np.sin(2 * z), 0.5 - z**2 / 2])
    y = np.array(list("ABCD"))[np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)]
    return pd.DataFrame({"y": y, "z": z, "u": rng.normal(size=n), "g": np.arange(n) % 6})


def renamed(data, seed):
    """The data with names that sort in a random other order, and the map back to the old ones."""
    old = sorted(set(data["y"]))
    new = np.roll([*np.random.default_rng(seed).permutation(len(old) - 1), 9], 1)
    names = {name: f"class {number}" for name, number in zip(old, new, strict=True)}
    return data.assign(y=data["y"].map(names)), {new: old for old, new in names.items()}


def largest_change_by_renaming(formula, data, new, seed, method="laplace"):
    def probabilities(rows):
        return class_probabilities(bs.Model(formula, rows, "multinomial").fit(method, seed=1), new)

    other, old_names = renamed(data, seed)
    change = probabilities(data) - probabilities(other).rename(columns=old_names)
    return change.abs().to_numpy().max()


# A probability is a mean of 4,000 values from 0 to 1, so a difference of two has a standard error
# of at most 0.011. The limit is four of those.
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("formula", ['y ~ signal(x, k="auto")', "y ~ gp(x)"])
def test_renaming_classes_that_separate_moves_no_probability(formula, seed):
    data = class_spectra(seed, n=80, classes=3 + seed % 2)
    assert largest_change_by_renaming(formula, data[:48], data[48:], seed) < 0.045


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_renaming_classes_that_overlap_moves_no_probability(seed):
    data = overlapping(seed)
    new = data.head(30).assign(g=[0, 99] * 15)  # a new group's effects come from the prior
    assert largest_change_by_renaming("y ~ u + s(z, k=6) + re(g)", data, new, seed) < 0.015


@pytest.mark.slow
def test_renaming_classes_moves_no_probability_under_nuts():
    data = class_spectra(0, n=70, classes=3)
    change = largest_change_by_renaming("y ~ signal(x, k=12)", data[:39], data[39:], 0, "nuts")
    assert change < 0.06  # as above, for 2,000 effective draws


def test_prior_draws_give_every_pair_of_classes_the_same_prior():
    model = bs.Model("y ~ u + s(z, k=5, shrink=True)", overlapping(0), "multinomial")
    design = design_of(model)
    draws, log_sds, _ = prior_draws(design, 20_000, np.random.default_rng(0))
    assert_allclose(log_sds, np.tile(log_sds[:, :2], 3))
    by_class = draws.reshape(len(draws), 3, -1)
    slopes = by_class[:, :, 1]
    sd = design.layout.find("u").priors[0].arguments["sigma"]
    assert_allclose(np.cov(slopes.T) / sd**2, CORRELATION, atol=0.04)
    # Two normal variables with the correlation 1/2 have the same sign with the probability 2/3.
    signs = np.sign(by_class[:, :, -1])
    assert_allclose(np.mean(signs[:, :1] == signs[:, 1:], axis=0), 2 / 3, atol=0.015)
    counts = overlapping(0)["y"].value_counts().sort_index().to_numpy() + 0.5
    assert_allclose(by_class[:, :, 0].mean(axis=0), np.log(counts[1:] / counts[0]), atol=0.3)


def scipy_log_prior(design, coefficients, sd):
    """The log density of the engines' coordinates: for each one, a normal over the classes."""
    layout = design.layout
    total = 0.0
    for first in layout.blocks_of("mu_B"):
        blocks = [layout.find(first.label, name) for name in layout.family.parameters]
        values = np.array([coefficients[block.coefficients] for block in blocks])
        if first.is_penalised:
            penalties = first.term.penalties
            variances = 1 / (penalties.weights[0] / sd**2 + penalties.null_space_precision)
        else:
            values = values - [[prior.arguments["mu"] for prior in b.priors] for b in blocks]
            variances = [prior.arguments["sigma"] ** 2 for prior in first.priors]
        for column, variance in zip(values.T, variances, strict=True):
            total += stats.multivariate_normal.logpdf(column, cov=variance * CORRELATION)
    return total


@pytest.fixture(scope="module")
def separable_model():
    data = class_spectra(0, n=28, classes=4).iloc[3:]
    return bs.Model("y ~ z + signal(x, k=22)", data, "multinomial")


def test_the_log_priors_for_arviz_add_up_to_the_multivariate_normal(separable_model):
    design = design_of(separable_model)
    layout = design.layout
    draws = np.random.default_rng(0).normal(size=(1, layout.size))
    log_sds = np.full((1, 3), 0.3)
    estimate = Estimate(
        "nuts", 0, draws[0], draws, 1, log_sds[0], log_sds, None, None, Details(True)
    )
    total = 0.0
    for block in layout.blocks:
        earlier = [b for b in layout.blocks[: layout.blocks.index(block)] if b.label == block.label]
        total += log_prior(block, estimate, earlier)[0]
        if block.is_penalised:  # from the basis coefficients to the engines' coordinates
            total += np.linalg.slogdet(block.term.penalties.transform).logabsdet
    assert total == pytest.approx(scipy_log_prior(design, draws[0], np.exp(0.3)))


def scipy_log_posterior(design, coefficients, log_sd):
    log_likelihood, _ = design.likelihood.score(design.predictors(coefficients))
    of_sd = stats.halfcauchy.logpdf(np.exp(log_sd)) + log_sd
    return log_likelihood.sum() + scipy_log_prior(design, coefficients, np.exp(log_sd)) + of_sd


@pytest.mark.slow
def test_pymc_and_the_sampler_have_the_multivariate_normal_prior(separable_model):
    design = design_of(separable_model)
    layout = design.layout
    transport = find_whitening(design, Settings(progress=False)).transport
    density = PosteriorDensity(in_contrasts(design), transport)
    centred = separable_model.to_pymc()
    whitened = separable_model.to_pymc(whitened=True)
    assert "mu_D_signal(x)_sd" in centred.named_vars
    gaps = []
    for position in density.centre + np.random.default_rng(0).normal(size=(3, layout.size + 1)):
        contrasts, (log_sd,) = density.unpack(position)
        coefficients = to_log_odds(layout, contrasts)
        expected = scipy_log_posterior(design, coefficients, log_sd)
        # Given the sd the map is affine, so unit steps give its Jacobian exactly.
        steps = np.eye(layout.size, len(position))
        moves = [density.unpack(position + step)[0] - contrasts for step in steps]
        log_jacobian = np.linalg.slogdet(moves).logabsdet
        values = {"mu_B_signal(x)_sd": np.exp([log_sd]), "whitened": position[None, :-1]}
        for block in layout.blocks:
            of_term = block.term.to_term_coefficients(coefficients[None, block.coefficients])
            values[block.name] = of_term if block.term.axes else of_term[:, 0]
        gaps.append(
            [
                log_posterior(centred, values)[0] - expected,
                log_posterior(whitened, values)[0] - expected - log_jacobian,
                density(position)[0] - expected - log_jacobian,
            ]
        )
    assert_allclose(np.ptp(gaps, axis=0), 0, atol=1e-4)


@pytest.mark.parametrize(
    ("formulas", "priors", "is_symmetric"),
    [
        ("y ~ s(z)", None, True),
        ("y ~ s(z)", {f"mu_{name}": {"s(z)": "HalfNormal(1)"} for name in "BCD"}, True),
        ("y ~ s(z)", {"mu_C": {"s(z)": "HalfNormal(1)"}}, False),
        (["y ~ s(z)", "mu_C ~ s(z) + u"], None, False),
    ],
)
def test_classes_share_prior_sds_unless_the_model_tells_them_apart(formulas, priors, is_symmetric):
    model = bs.Model(formulas, overlapping(0), "multinomial", priors=priors)
    log_sds = prior_draws(design_of(model), 5, np.random.default_rng(0)).log_sd_draws
    assert np.array_equal(log_sds[:, 0], log_sds[:, -1]) == is_symmetric
    assert ("The classes share each prior sd" in repr(model)) == is_symmetric


@pytest.mark.parametrize("method", ["laplace", "laml"])
def test_a_centred_effect_is_a_class_less_the_average_of_all(method):
    fit = bs.Model("y ~ u + s(z, k=6)", overlapping(0), "multinomial").fit(method, seed=1)
    against_first = np.array([fit.effect_draws("s(z)", f"mu_{name}") for name in "BCD"])
    average = against_first.sum(axis=0) / 4
    assert_allclose(fit.effect_draws("s(z)", "centred_A"), -average, atol=1e-9)
    assert_allclose(fit.effect_draws("s(z)", "centred_C"), against_first[1] - average, atol=1e-9)
    sds = fit.effect("s(z)", "centred_A")["sd"]
    assert_allclose(sds, average.std(axis=(0, 1)), rtol=0.1)
    assert "centred_A" in fit.plot("s(z)", "centred_A").axes[0].get_title()


def test_a_centred_effect_needs_the_same_terms_in_every_class():
    fit = bs.Model(["y ~ z", "mu_C ~ z + u"], overlapping(0), "multinomial").fit("laml")
    with pytest.raises(bs.InputError, match="needs the same terms in every class"):
        fit.effect("z", "centred_A")
