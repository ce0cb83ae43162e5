import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import bayes_sofr as bs
from bayes_sofr.sklearn import SearchClassifier, SignalRegressor
from tests.marks import small_sigma

RNG = np.random.default_rng(1)
GRID = np.geomspace(900, 1700, 25)
X = RNG.normal(size=(150, 25)).cumsum(axis=1)
Y = X @ np.sin(np.linspace(0, 6, 25)) + RNG.standard_t(6, size=150)


# The checks fit a few rows of a few columns, far fewer than a basis of 20 functions needs.
@pytest.mark.filterwarnings("ignore:.*(more than the .* grid points|more coefficients)")
# Some take the species of an iris for a number, which is a step function of its measurements.
@pytest.mark.filterwarnings("ignore:mu is not linear in x:bayes_sofr.FitWarning")
# One takes a column of X for y.
@pytest.mark.filterwarnings("ignore:The curve x holds y:bayes_sofr.InputWarning")
@small_sigma
@parametrize_with_checks([SignalRegressor()])
def test_estimator_checks(estimator, check):
    check(estimator)


# Their data are a few columns of blobs and whole numbers, with flat rows and classes of one.
@pytest.mark.filterwarnings("ignore::bayes_sofr.InputWarning", "ignore::bayes_sofr.FitWarning")
@pytest.mark.slow
@parametrize_with_checks([SearchClassifier()])
def test_the_classifiers_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("classes", [["b", "a", "10"], [10, -1, 2], [True, False, True]])
def test_the_classifier_gives_the_searchs_probabilities_in_the_order_of_its_classes(classes):
    codes = np.arange(30) % 3
    spectra = X[:30, :8] + 9 * np.eye(8)[2 * codes]
    y, groups = np.array(classes)[codes], np.arange(30) // 2
    classifier = SearchClassifier().fit(spectra, y, groups=groups)
    np.testing.assert_array_equal(classifier.predict(spectra), y)
    data = {"x": bs.Curves(spectra, np.arange(8)), "y": np.unique(y, return_inverse=True)[1]}
    expected = bs.search(data, "y", family="multinomial", groups=groups).predict(data)
    np.testing.assert_allclose(classifier.predict_proba(spectra), expected)


def test_it_predicts_as_the_model_does():
    data = {"y": Y, "x": bs.Curves(X, GRID)}
    expected = bs.Model(["y ~ signal(x)", "sigma ~ signal(x, k=5)"], data).fit("laml").predict()
    estimator = SignalRegressor(GRID, sigma="signal(x, k=5)").fit(X, Y)
    np.testing.assert_allclose(estimator.predict(X), expected["mean"], atol=1e-9)


# Far from the data, the coefficients' uncertainty counts as much as the noise.
FAR = 4 * X[:40]


def test_the_standard_deviation_is_that_of_predictive_draws():
    estimator = SignalRegressor(GRID).fit(X, Y)
    with pytest.warns(bs.InputWarning, match="novel"):
        draws = estimator.fit_.predict_draws({"x": bs.Curves(FAR, GRID)}, seed=1)["y"].to_numpy()
    with pytest.warns(bs.InputWarning, match="novel"):
        _, std = estimator.predict(FAR, return_std=True)
    assert np.median(std / draws.std(axis=0)) == pytest.approx(1, abs=0.03)


@pytest.mark.filterwarnings("ignore:40 of 40 rows have novel curves")
def test_the_standard_deviation_of_t_counts_its_tails():
    estimator = SignalRegressor(GRID, family="t").fit(X, Y)
    new = {"x": bs.Curves(FAR, GRID)}
    point = estimator.fit_.predict(new)
    noise = stats.t.var(point["nu"], scale=point["sigma"])
    spread = estimator.fit_.predict_draws(new, seed=1)["mu"].var("draw").to_numpy()
    _, std = estimator.predict(FAR, return_std=True)
    np.testing.assert_allclose(std**2, noise + spread, rtol=1e-3)


def test_the_grid_comes_from_a_frames_headers():
    frame = pd.DataFrame(X, columns=[f"nir_{point}" for point in GRID])
    np.testing.assert_array_equal(SignalRegressor().fit(frame, Y).grid_, GRID)
    with pytest.raises(bs.InputError, match="25 columns"):
        SignalRegressor(GRID[1:]).fit(X, Y)


def test_a_search_over_a_pipeline_finds_the_spectra_useful():
    pipeline = make_pipeline(StandardScaler(), SignalRegressor(GRID))
    search = GridSearchCV(pipeline, {"signalregressor__mu": ["1", "signal(x)"]}, cv=3).fit(X, Y)
    assert search.best_params_ == {"signalregressor__mu": "signal(x)"}
    assert search.predict(X[:2]).shape == (2,)


def test_numeric_headers_are_the_grid_in_any_order():
    grid = np.linspace(4000, 1100, 25)
    table, expected = pd.DataFrame(X, columns=grid), SignalRegressor(grid).fit(X, Y)
    regressor = SignalRegressor().fit(table, Y)
    pd.testing.assert_frame_equal(*(x.fit_.effect("signal(x)") for x in (regressor, expected)))
    shuffled = table.sample(frac=1, axis=1, random_state=0)
    np.testing.assert_allclose(regressor.predict(shuffled), expected.predict(X))
    with pytest.raises(ValueError, match="not those of the fit"):
        regressor.predict(table.set_axis(grid + 500, axis=1))
    with pytest.warns(UserWarning, match="different orders"):
        SignalRegressor().fit(table, pd.Series(Y, table.index[::-1]))
