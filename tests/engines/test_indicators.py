"""The "indicators" engine is ridge regression, exactly, with calibrated probabilities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.engines.indicators.class_scores import calibrate_ordered, calibrate_unordered
from bayes_sofr.engines.indicators.ridge_path import RidgePath

GRID = np.linspace(0, 1, 12)
FORMULA = "y ~ z + signal(x, k=8, order=0)"


def table(count, seed, classes=3, gap=0.6):
    """Return classes whose curves differ by a multiple of one wave, in white noise."""
    rng = np.random.default_rng(seed)
    y = np.arange(count) % classes
    x = gap * y[:, None] * np.sin(6 * GRID) + rng.normal(size=(count, len(GRID)))
    curves = pd.DataFrame(x, columns=[f"x_{j}" for j in range(len(GRID))])
    return curves.assign(y=y, z=rng.normal(size=count), g=np.arange(count) // 6)


def probabilities(fit, new=None):
    return fit.predict(new).filter(regex="^p_").to_numpy()


@pytest.mark.parametrize("columns", [4, 30])
def test_the_path_has_the_estimates_held_out_values_and_shrinkage_of_ridge_regression(columns):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(20), rng.normal(size=(20, columns))])
    targets, weights = rng.normal(size=(20, 2)), rng.uniform(0.5, 2, 20)
    precision = np.r_[0, rng.uniform(0.5, 2, columns)]
    groups = rng.permutation(np.repeat(range(6), [1, 1, 2, 2, 5, 9]))
    path = RidgePath.of(x, precision, targets, weights)

    def inverse(w):
        return np.linalg.inv((x.T * w) @ x + 0.7 * np.diag(precision))

    assert_allclose(path.coefficients(0.7, targets), inverse(weights) @ (x.T * weights) @ targets)
    held_out = path.held_out(0.7, groups)
    for code in range(6):
        w = weights * (groups != code)
        expected = x[groups == code] @ inverse(w) @ (x.T * w) @ targets
        assert_allclose(held_out[groups == code], expected, atol=1e-5)
    covariance = inverse(weights) @ (0.7 * np.diag(precision)) @ inverse(weights)
    sds = np.sqrt(covariance.diagonal())
    errors = np.cov(path.shrinkage_errors(0.7, 20_000, rng).T) - covariance
    assert np.abs(errors / np.outer(sds, sds)).max() < 5 * np.sqrt(2 / 20_000)


def test_calibration_recovers_a_known_softmax_and_a_known_cumulative_logit():
    rng = np.random.default_rng(0)
    count, shares = 20_000, np.array([0.6, 0.3, 0.1])
    f = rng.normal(size=(count, 3))
    codes = (1.7 * f + 0.5 * np.log(shares) + rng.gumbel(size=f.shape)).argmax(axis=1)
    slope, constants = calibrate_unordered(f, codes, np.ones(count), shares, count)
    assert_allclose([slope, *constants], [1.7, *0.5 * np.log(shares)], atol=0.08)
    codes = np.digitize(1.7 * f[:, 0] + rng.logistic(size=count), [-1, 0.2, 2])
    shares = np.bincount(codes) / count
    slope, cutpoints = calibrate_ordered(f[:, :1], codes, np.ones(count), shares, count)
    assert_allclose([slope, *cutpoints], [1.7, -1, 0.2, 2], atol=0.08)


@pytest.mark.parametrize(("family", "classes"), [("bernoulli", 2), ("ordered", 3)])
def test_it_nearly_reaches_the_log_score_of_the_true_probabilities(family, classes):
    fit = bs.Model(FORMULA, table(400, 0, classes), family).fit("indicators", draws=25)
    new = table(2000, 1, classes)
    means = 0.6 * np.arange(classes)[:, None] * np.sin(6 * GRID)
    x = new.filter(like="x_").to_numpy()
    truth = special.log_softmax(x @ means.T - np.sum(means**2, axis=1) / 2, axis=1)
    best = truth[np.arange(2000), new["y"]].mean()
    assert fit.log_density(new).mean() == pytest.approx(best, abs=0.04)


@pytest.mark.parametrize("family", ["multinomial", "ordered"])
def test_held_out_predictions_are_those_of_a_row_with_no_weight(family):
    """A row of negligible weight is predicted by the coefficients as it is when held out."""
    data = table(45, 0).assign(w=np.r_[1e-9, np.ones(44)])
    fit = bs.Model(FORMULA, data, family, weights="w").fit("indicators", draws=25)
    loo = fit.loo()
    assert loo.pointwise.iloc[0] == pytest.approx(fit.log_density().iloc[0], abs=1e-5)
    assert loo.elpd < fit.log_density().iloc[1:].sum()
    assert_allclose(result_of(fit).held_out(None).log_density(), loo.pointwise)


def test_weights_count_as_copies():
    data = table(30, 0).assign(w=np.tile([1, 2], 15))
    formula = "y ~ signal(x, k=8, order=0) + gp(x, length=2, k=10)"
    weighted = bs.Model(formula, data, "multinomial", weights="w").fit("indicators", draws=5)
    copies = bs.Model(formula, data.loc[data.index.repeat(data["w"])], "multinomial")
    expected = probabilities(copies.fit("indicators", draws=5), data)
    assert_allclose(probabilities(weighted), expected, atol=1e-5)


def test_separable_classes_give_finite_sure_probabilities_and_no_warning(tmp_path):
    fit = bs.Model(FORMULA, table(40, 0, 2, gap=8), "bernoulli").fit("indicators", draws=25)
    new = table(100, 1, 2, gap=8)
    assert -0.05 < fit.log_density(new).mean() < -0.001
    assert "ridge regression" in str(fit.summary())
    with pytest.raises(bs.InputError, match="maximises no likelihood"):
        fit.aic()
    fit.save(tmp_path / "fit.nc")
    assert bs.load(tmp_path / "fit.nc").loo().elpd == pytest.approx(fit.loo().elpd)


@pytest.mark.filterwarnings("ignore:.*novel-curves:bayes_sofr.InputWarning")
def test_groups_stop_replicates_from_making_noise_look_sure():
    samples = table(30, 0, 2, gap=0)
    data = samples.loc[samples.index.repeat(3)].reset_index(names="sample")
    x = data.filter(like="x_")
    data[x.columns] += np.random.default_rng(1).normal(0, 0.01, x.shape)
    model = bs.Model("y ~ gp(x, length=1, k=60)", data, "bernoulli")
    with pytest.warns(bs.FitWarning, match="calibrated-on-replicates"):
        assert probabilities(model.fit("indicators", draws=5)).max() > 0.95
    fit = model.fit("indicators", groups="sample", draws=5)
    assert np.mean(probabilities(fit, table(200, 2, 2, gap=0)).max(axis=1) > 0.9) < 0.02


@pytest.mark.slow  # ArviZ takes long to load
def test_arviz_gets_no_likelihood_from_which_to_compute_a_wrong_loo():
    fit = bs.Model(FORMULA, table(40, 0), "multinomial").fit("indicators", draws=25)
    assert "posterior" in fit.idata
    assert "log_likelihood" not in fit.idata


def test_identical_information_in_all_classes_gives_chance_and_not_less():
    data = table(20, 0, 2).iloc[np.arange(60) // 3].assign(y=np.arange(60) % 3)
    fit = bs.Model(FORMULA, data, "multinomial").fit("indicators", draws=5)
    assert_allclose(probabilities(fit), 1 / 3)
    assert_allclose(fit.scores()[["accuracy", "auc"]], [1 / 3, 0.5])


def test_a_class_of_one_sample_is_named_and_blunts_no_other():
    data = table(40, 0, 2, gap=8)
    data.loc[0, "y"] = 7
    with pytest.warns(bs.FitWarning, match="only one sample of 7"):
        fit = bs.Model(FORMULA, data, "multinomial").fit("indicators", draws=5)
    assert fit.log_density(table(100, 1, 2, gap=8)).median() > np.log(0.95)


@pytest.mark.parametrize(
    ("formulas", "options", "reason"),
    [
        ("y ~ z", {"family": "normal"}, "is for the families"),
        ("y ~ z + re(g)", {}, r"no re\(\)"),
        ("y ~ z + offset(z)", {}, "no offset"),
        ("y ~ 0 + z", {}, "needs an intercept"),
        (["y ~ z", "mu_2 ~ 1"], {}, "same terms"),
        ("y ~ z", {"priors": {"mu_1": {"z": "Normal(0, 1)"}}}, "no priors"),
        ("I(y > 0) ~ z", {"family": "bernoulli", "links": {"mu": "probit"}}, "logit link"),
    ],
)
def test_what_it_cannot_fit_is_refused_with_a_remedy(formulas, options, reason):
    model = bs.Model(formulas, table(30, 0), **{"family": "multinomial"} | options)
    with pytest.raises(bs.InputError, match=f'{reason}.*method="laplace"'):
        model.fit("indicators")
