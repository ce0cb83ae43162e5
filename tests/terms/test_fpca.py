"""Principal components of whole, gappy and sparse curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from bayes_sofr.terms.fpca import Decomposition
from bayes_sofr.terms.grids import trapezoid_weights

VARIANCES = np.array([4.0, 2.0, 1.0])
BETA_SCORES = np.array([1.0, -1.0, 0.7])


def orthonormal(s):
    return np.array([np.ones_like(s), *(np.sqrt(2) * np.cos(j * np.pi * s) for j in (1, 2))])


def sparse_data(seed, n=500):
    rng = np.random.default_rng(seed)
    scores = rng.normal(0, np.sqrt(VARIANCES), (n, 3))
    ids = np.repeat(np.arange(n), rng.integers(5, 11, n))
    times = rng.uniform(size=len(ids))
    values = (
        times + np.sum(scores[ids] * orthonormal(times).T, axis=1) + rng.normal(0, 0.3, len(ids))
    )
    table = pd.DataFrame({"id": ids, "time": times, "value": values})
    curves = bs.Curves.from_long(table, id="id", grid="time", value="value")
    return {"y": scores @ BETA_SCORES + rng.normal(0, 0.5, n), "x": curves}, scores


@pytest.mark.parametrize("grid", [np.linspace(0, 1, 101), np.linspace(0, 1, 101) ** 2])
def test_fpca_finds_the_eigenfunctions_of_a_wiener_process(grid):
    steps = np.random.default_rng(0).normal(size=(20000, 101)) * np.sqrt(np.diff(grid, prepend=0))
    found = Decomposition.learn(np.cumsum(steps, axis=1), grid, np.ones(20000))
    frequencies = np.pi * (np.arange(3) + 0.5)
    assert_allclose(found.eigenvalues[:3], frequencies**-2, rtol=0.04)
    for ours, truth in zip(
        found.eigenfunctions[:3], np.sqrt(2) * np.sin(frequencies[:, None] * grid), strict=True
    ):
        assert_allclose(ours * np.sign(ours @ truth), truth, atol=0.06)
    gram = found.eigenfunctions[:5] * trapezoid_weights(grid) @ found.eigenfunctions[:5].T
    assert_allclose(gram, np.eye(5), atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("term", "missing"), [("fpc(x)", "drop"), ("signal(x)", "impute")])
def test_beta_is_recovered_from_five_to_ten_noisy_points_a_curve(seed, term, missing):
    data, _ = sparse_data(seed)
    effect = bs.Model(f"y ~ {term}", data, missing=missing).fit("laml").effect(term)
    truth = BETA_SCORES @ orthonormal(effect.index.to_numpy())
    assert np.mean((effect["mean"] - truth) ** 2) < 0.1 * np.mean(truth**2)


def test_sparse_curves_give_their_eigenvalues_and_noise():
    curves = sparse_data(0, n=1000)[0]["x"]
    found = Decomposition.learn(curves.values, curves.grid, np.ones(1000))
    assert_allclose(found.eigenvalues[:3], VARIANCES, rtol=0.2)
    assert np.sqrt(found.noise_variance) == pytest.approx(0.3, rel=0.15)


def test_new_sparse_curves_are_predicted_from_their_own_points():
    fit = bs.Model("y ~ fpc(x)", sparse_data(0)[0]).fit("laml")
    new, scores = sparse_data(1, n=100)
    predicted = fit.predict(new)["mu"]
    assert np.corrcoef(predicted, scores @ BETA_SCORES)[0, 1] > 0.93
    assert_allclose(fit.predict({"x": new["x"][:3]})["mu"], predicted[:3], atol=1e-10)


def test_regression_on_all_scores_is_least_squares(example):
    curves = example.data.filter(like="x_").to_numpy()
    columns = np.column_stack([np.ones(300), curves[:, ::25]])  # the curves have rank 5
    expected = columns @ np.linalg.lstsq(columns, example.data["y"])[0]
    assert_allclose(
        bs.Model("y ~ fpc(x, k=5)", example.data).fit("laml").predict()["mu"], expected, atol=1e-6
    )


def test_pve_takes_the_fewest_components_that_reach_it():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 50)
    curves = bs.Curves(rng.normal(0, np.sqrt(VARIANCES), (2000, 3)) @ orthonormal(grid), grid)
    data = {"y": rng.normal(size=2000), "x": curves}
    for share, count in ((0.5, 1), (0.8, 2), (0.9, 3)):  # the shares are 4/7, 6/7 and 1
        assert (
            bs.Model(f"y ~ fpc(x, pve={share})", data).identifiability().coefficients.item()
            == count
        )


@pytest.mark.parametrize("share_with_gaps", [0.05, 0.6])
def test_gaps_drop_no_row_under_fpc_or_imputation(example, share_with_gaps):
    gappy = example.data.copy()
    gappy.iloc[: int(300 * share_with_gaps), 40:55] = np.nan
    for term, missing in (("fpc(x, k=5)", "drop"), ("signal(x)", "impute")):
        whole = bs.Model(f"y ~ {term}", example.data).fit("laml").predict()["mu"]
        filled = bs.Model(f"y ~ {term}", gappy, missing=missing).fit("laml")
        assert_allclose(filled.predict()["mu"], whole, atol=0.05)
        assert_allclose(filled.predict(gappy[:2])["mu"], filled.predict()["mu"][:2], atol=1e-9)
