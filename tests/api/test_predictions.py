"""Effects, bands and predictions from a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import bayes_sofr as bs
from bayes_sofr.prediction.distribution import MIXTURE_DRAWS


@pytest.fixture(scope="module")
def rich_fit(mixed_data):
    formulas = ["y ~ g + s(a) + signal(x) + re(site)", "sigma ~ z + fpc(deriv(x, 1), k=2)"]
    return bs.Model(formulas, mixed_data).fit("laplace", seed=1)


@pytest.fixture(scope="module")
def lagged_fit(example):
    return bs.Model("y ~ lags(y, 3) + z", example.data[:250]).fit("laml")


def test_predictions_do_not_depend_on_the_other_rows_or_the_column_order(rich_fit, mixed_data):
    whole = rich_fit.predict(mixed_data)
    assert list(whole) == ["mu", "sigma", "mean", "median", "lower", "upper"]
    assert_frame_equal(whole, rich_fit.predict(), atol=1e-9)
    for new in (
        mixed_data[7:8],
        mixed_data[::-3],
        mixed_data.iloc[:9, ::-1],
        mixed_data.drop(columns="y"),
    ):
        assert_frame_equal(rich_fit.predict(new), whole.loc[new.index], atol=1e-9, rtol=0)


def test_a_model_keeps_its_own_copy_of_the_data(example):
    values, y = example.data.filter(like="x_").to_numpy().copy(), example.data.y.to_numpy().copy()
    model = bs.Model("y ~ signal(x)", {"y": y, "x": bs.Curves(values, np.arange(120))})
    before = model.fit("laml").global_deviance()
    values[:], y[:] = 0, 0
    assert model.fit("laml").global_deviance() == before
    assert model.identifiability()["rank"].item() > 1


@pytest.mark.parametrize("family", ["normal", "t"])
def test_predictive_quantiles_invert_the_mixture_cdf(example, family):
    fit = bs.Model(example.formulas, example.data, family).fit("laplace", draws=MIXTURE_DRAWS // 4)
    new, probabilities = example.data[:20], [0.001, 0.3, 0.975]
    draws = fit.predict_draws(new, seed=1)
    shape = (draws["nu"].to_numpy(),) if family == "t" else ()
    distribution = (stats.t if shape else stats.norm)(
        *shape, draws["mu"].to_numpy(), draws["sigma"].to_numpy()
    )
    for probability, quantile in fit.predict_quantiles(new, probabilities).items():
        assert_allclose(distribution.cdf(quantile.to_numpy()).mean(axis=0), probability, rtol=1e-7)
    expected = special.logsumexp(distribution.logpdf(new.y.to_numpy()), axis=0) - np.log(
        MIXTURE_DRAWS
    )
    assert_allclose(fit.log_density(new), expected)


def test_the_predictive_interval_of_a_linear_model_is_students(example):
    data = example.data[:25]
    predicted = bs.Model("y ~ z", data).fit(seed=1).predict(data)
    columns = np.column_stack([np.ones(25), data.z])
    hat = columns @ np.linalg.pinv(columns)
    variance = np.sum((data.y - hat @ data.y) ** 2) / 23 * (1 + np.diag(hat))
    assert_allclose(
        predicted.upper - predicted.lower, 2 * stats.t.ppf(0.975, 23) * np.sqrt(variance), rtol=0.03
    )


def test_deviance_and_residuals_are_those_of_the_point_estimate(example, nuts_fit):
    at, y = nuts_fit.predict(), example.data.y
    assert nuts_fit.global_deviance() == pytest.approx(
        -2 * stats.norm.logpdf(y, at.mu, at.sigma).sum()
    )
    assert_allclose(nuts_fit.residuals(), (y - at.mu) / at.sigma, atol=1e-9)
    far = example.data[:1].assign(y=at.mu[0] + 20 * at.sigma[0])
    assert nuts_fit.residuals(far).item() == pytest.approx(20)


def test_the_mean_is_missing_where_the_t_distribution_has_none():
    y = np.random.default_rng(0).standard_t(0.6, 400)
    predicted = bs.Model("y ~ 1", {"y": y}, "t").fit("laml").predict()
    assert predicted["nu"][0] == pytest.approx(0.6, abs=0.1)
    assert predicted["mean"].isna().all()
    assert predicted["median"].notna().all()


def test_p_zero_tells_real_terms_from_idle_ones(rich_fit):
    p_zero = rich_fit.summary().tables["Smooth terms"]["p_zero"]["mu"]
    assert p_zero["signal(x)"] < 0.001
    assert p_zero["s(a)"] > 0.05


def test_an_effect_can_be_asked_for_anywhere_in_its_domain(rich_fit):
    assert_allclose(
        rich_fit.effect("signal( x )", at=[1, 0]), rich_fit.effect("signal(x)").iloc[[-1, 0]]
    )
    with pytest.raises(bs.InputError, match="domain of x, 0 to 1"):
        rich_fit.effect("signal(x)", at=[1.5])
    with pytest.raises(bs.InputError, match="not a term of mu, but of sigma"):
        rich_fit.effect("z")


def test_lags_have_no_past_unless_the_new_data_continue(lagged_fit, example):
    whole, new = lagged_fit.predict(example.data), example.data[250:]
    assert lagged_fit.predict(new)[:3].isna().all(axis=None)
    assert_frame_equal(lagged_fit.predict(new)[3:], whole[253:])
    assert_frame_equal(lagged_fit.predict(new, continues=True), whole[250:])
    assert_frame_equal(
        lagged_fit.predict(new[:1].drop(columns="y"), continues=True), whole[250:251]
    )


def test_lags_are_built_before_rows_are_dropped(example):
    data = example.data.assign(z=example.data.z.mask(example.data.index == 100))
    with pytest.warns(bs.InputWarning, match="row 100"):
        fit = bs.Model("y ~ lags(y, 1) + z", data).fit("laml")
    expected = [1, data.y[100], data.z[101]] @ np.ravel(
        [fit.effect(x)["mean"] for x in fit.model.terms["mu"]]
    )
    assert fit.predict().mu[101] == pytest.approx(expected)


def test_missing_values_can_be_refused_and_never_take_most_rows(example):
    gappy = example.data.assign(z=example.data.z.mask(example.data.index < 5))
    with pytest.raises(bs.InputError, match=r"in z \(5\)"):
        bs.Model("y ~ z", gappy, missing="error")
    with pytest.raises(bs.InputError, match=r"in z \(200\).*more than half"):
        bs.Model("y ~ z", example.data.assign(z=example.data.z.mask(example.data.index < 200)))


def test_an_incomplete_new_row_gets_nan_and_a_warning(laml_fit, example):
    new = example.data[:3].copy()
    new.iloc[1, 10] = np.nan
    with pytest.warns(bs.InputWarning, match="row 1"):
        assert laml_fit.predict(new).mu.isna().tolist() == [False, True, False]


def test_curves_on_another_grid_are_interpolated_and_short_ones_refused(laml_fit, example):
    values, grid = example.data.filter(like="x_").to_numpy(), np.linspace(0, 1, 120)
    coarse = np.r_[0:120:2, 119]
    with pytest.warns(bs.InputWarning, match="interpolated"):
        predicted = laml_fit.predict(
            {"z": example.data.z, "x": bs.Curves(values[:, coarse], grid[coarse])}
        )
    assert_allclose(predicted.mu, laml_fit.predict().mu, atol=5e-3)
    with pytest.raises(bs.InputError, match=r"signal\(x\).*x_0 is missing"):
        laml_fit.predict(example.data.drop(columns="x_0"))


def test_a_smooth_extrapolates_linearly_with_a_warning(rich_fit, mixed_data):
    with pytest.warns(bs.InputWarning, match="extrapolated linearly"):
        mu = rich_fit.predict(mixed_data.iloc[[0, 0, 0]].assign(a=[2, 3, 4])).mu.to_numpy()
    assert mu[2] - mu[1] == pytest.approx(mu[1] - mu[0])
    assert mu[1] != mu[0]


def test_an_unseen_level_of_a_fixed_factor_is_named(rich_fit, mixed_data):
    with pytest.raises(bs.InputError, match="g has the level 'other'"):
        rich_fit.predict(mixed_data[:2].assign(g="other"))


def test_an_unseen_group_is_drawn_from_the_group_distribution():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(np.arange(30), 10)})
    data["y"] = rng.normal(0, 3, 30)[data.g] + rng.normal(size=300)
    fit = bs.Model("y ~ re(g)", data, priors={"mu": {"re(g)": 3}}).fit("laml")
    new = pd.DataFrame({"g": [99, 98, 99]})
    mu = fit.predict_draws(new, seed=1)["mu"].to_numpy()
    assert_allclose(mu[:, 0], mu[:, 2])
    assert np.var(mu[:, 0] - mu[:, 1]) == pytest.approx(18, rel=0.1)
    assert fit.predict(new).mu[0] == pytest.approx(fit.effect("Intercept")["mean"].item())
    assert_frame_equal(fit.predict(new[1:2]), fit.predict(new)[1:2])


def test_the_summary_starts_with_what_was_read_and_escapes_it(example):
    data = example.data.assign(g=np.where(example.data.z > 0, "<b>", "<a>"))
    summary = bs.Model("y ~ g + lags(y, 2) + signal(x)", data).fit("laml").summary()
    assert "298 of 300 rows used; dropped: 2 with no past" in str(summary).splitlines()[0]
    assert "x: 120 evenly spaced points from 0 to 1" in str(summary).splitlines()[1]
    assert "g[&lt;b&gt;]" in summary.to_html()
    assert "<b>" not in summary.to_html()
