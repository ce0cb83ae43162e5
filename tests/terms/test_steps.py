"""Each step of a curve agrees with an independent computation, done before the model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import savgol_filter
from scipy.stats import zscore

import bayes_sofr as bs

GRID, ROWS, TRAINING = np.linspace(1000, 1400, 81), 120, slice(100)
rng = np.random.default_rng(0)
PEAKS = np.exp(-(((GRID - np.linspace(1010, 1390, 14)[:, None]) / 20) ** 2))
PURE = 1 + (1 + np.arange(14) % 3 + rng.normal(0, 0.3, (ROWS, 14))) @ PEAKS
X = PURE * rng.uniform(0.8, 1.2, (ROWS, 1)) + rng.uniform(0, 1, (ROWS, 1))
X += rng.normal(0, 0.01, X.shape)
Y = rng.normal(size=ROWS)
INSIDE = (GRID >= 1100) & (GRID <= 1200)


def msc(x):
    lines = [np.polyfit(X[TRAINING].mean(axis=0), row, 1) for row in x]
    return np.array([(row - a) / b for row, (b, a) in zip(x, lines, strict=True)])


def detrended(x, degree):
    return np.array([row - np.polynomial.Polynomial.fit(GRID, row, degree)(GRID) for row in x])


BEFOREHAND = {
    "snv(x)": zscore(X, axis=1, ddof=1),
    "msc(x)": msc(X),
    "detrend(x, 2)": detrended(X, 2),
    "detrend(snv(x), 1)": detrended(zscore(X, axis=1, ddof=1), 1),
    "-log10(x)": -np.log10(X),
    "log(1/x)": -np.log(X),
    "sqrt(x - 0.5)*2": 2 * np.sqrt(X - 0.5),
    "(2 - x)**2": (2 - X) ** 2,
    "deriv(x, 0, window=11, degree=2)": savgol_filter(X, 11, 2),
    "deriv(x, 2, window=15, degree=3)": savgol_filter(X, 15, 3, deriv=2, delta=5),
    "deriv(snv(x), 1)": savgol_filter(zscore(X, axis=1, ddof=1), 11, 3, deriv=1, delta=5),
    "crop(x, 1100, 1200)": X[:, INSIDE],
    "snv(crop(x, 1200, 1100))": zscore(X[:, INSIDE], axis=1, ddof=1),
    "crop(snv(x), 1100, 1200)": zscore(X, axis=1, ddof=1)[:, INSIDE],
}


def data(values, rows=slice(None), grid=GRID):
    return {"y": Y[rows], "x": bs.Curves(values[rows], grid)}


def fitted(term, values=X, grid=GRID):
    """With a fixed t, so that the term does not vanish from a response of noise."""
    label = bs.Model(f"y ~ {term}", data(values, TRAINING, grid)).terms["mu"][1]
    model = bs.Model(f"y ~ {term}", data(values, TRAINING, grid), priors={"mu": {label: 1.0}})
    return model.fit("laml", draws=10)


@pytest.mark.parametrize("step", BEFOREHAND)
def test_a_step_on_raw_curves_is_the_model_of_curves_prepared_beforehand(step, tmp_path):
    prepared, grid = BEFOREHAND[step], GRID[INSIDE] if "crop" in step else GRID
    fitted(f"signal({step}, k=8, order=0)").save(tmp_path / "fit.nc")
    ours, theirs = bs.load(tmp_path / "fit.nc"), fitted("signal(x, k=8, order=0)", prepared, grid)
    expected = theirs.predict(data(prepared, slice(100, None), grid))["mu"]
    assert expected.std() > 0.05
    assert_allclose(ours.predict(data(X, slice(100, None)))["mu"], expected, atol=1e-7)
    assert_allclose(ours.predict(data(X, [105]))["mu"], expected[5], atol=1e-7)


def test_labels_keep_steps_and_drop_their_tuning():
    terms = (
        "signal(deriv(snv(x),1,window=9,degree=2)) + fpc(-log10( x )) + signal(omit(x,1100,1150.5))"
    )
    assert bs.Model(f"y ~ {terms}", data(X)).terms["mu"][1:] == [
        "signal(deriv(snv(x), 1))",
        "fpc(-log10(x))",
        "signal(omit(x, 1100, 1150.5))",
    ]


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("kind", ["signal({}, k=8, order=0)", 'fpc({}, k=4, penalty="identity")'])
def test_what_omit_leaves_is_integrated_and_differentiated_piece_by_piece(kind, order):
    fit = fitted(kind.format(f"deriv(omit(x, 1100, 1200), {order}, window=7, degree=2)"))
    beta, integral = fit.effect(fit.model.terms["mu"][1])["mean"], 0
    assert_allclose(beta.index, GRID[~INSIDE])
    for piece in (GRID < 1100, GRID > 1200):
        x = savgol_filter(X[TRAINING][:, piece], 7, 2, deriv=order, delta=5)
        integral += np.trapezoid((x - x.mean(axis=0)) * beta[GRID[piece]].to_numpy(), GRID[piece])
    assert_allclose(
        fit.predict()["mu"] - fit.effect("Intercept")["mean"].item(), integral, atol=1e-9
    )
    line = fit.plot().axes[0].lines[0]
    assert np.isnan(line.get_ydata()[np.asarray(line.get_xdata()) == 1150]).tolist() == [True]
    with pytest.raises(bs.InputError, match="omitted"):
        fit.effect(fit.model.terms["mu"][1], at=[1150])


def test_points_that_are_left_out_may_be_missing_or_absent():
    fit, spoilt = fitted("signal(crop(x, 1100, 1200), k=8)"), np.where(INSIDE, X, np.nan)
    expected = fit.predict(data(X))["mu"]
    assert_allclose(
        fitted("signal(crop(x, 1100, 1200), k=8)", spoilt).predict(data(X))["mu"], expected
    )
    assert_allclose(fit.predict(data(spoilt))["mu"], expected)
    assert_allclose(fit.predict(data(X[:, INSIDE], grid=GRID[INSIDE]))["mu"], expected)


@pytest.mark.parametrize("step", ["snv(x)", "msc(x)", "detrend(x, 0)", "deriv(snv(x), 0)"])
def test_a_hidden_level_is_removed_from_the_band_with_a_note(step):
    beta = np.sin((GRID - 1000) * np.pi / 200)
    centred = zscore(X, axis=1, ddof=1) if "snv" in step else msc(X) if "msc" in step else X
    y = np.trapezoid(centred * beta, GRID) + Y
    fit = bs.Model(f"y ~ signal({step})", data(X) | {"y": y}).fit("laplace")
    band = fit.effect(f"signal({step})")
    assert np.trapezoid(band["mean"], GRID) == pytest.approx(0, abs=1e-8)
    assert ((band["lower"] < beta) & (beta < band["upper"])).mean() > 0.9
    assert (band["upper"] - band["lower"]).median() < 1
    assert "lost its level" in " ".join(fit.summary().notes)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("signal(crop(x, 1, 2))", "runs from 1000 to 1400, and 1 to 2 lies outside"),
        ("signal(omit(x, 1003, 1300))", "fewer than two"),
        ("signal(crop(x, 1100))", "two different numbers"),
        ("signal(log(x - 2))", r"undefined in \d+ of 120 rows"),
        ("signal(snv(x*0))", "flat curve in 120 of 120"),
        ("signal(deriv(x, 2, degree=1))", "degree must be a whole number from 2"),
        ("signal(deriv(omit(x, 1030, 1300), 1, window=11))", "6 points of a piece"),
        ("signal(svn(x))", "Did you mean 'snv'"),
        ("signal(x/y)", "arithmetic with numbers"),
        ("snv(x)", "steps go inside"),
    ],
)
def test_a_wrong_step_names_its_cause(term, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Model(f"y ~ {term}", data(X))
