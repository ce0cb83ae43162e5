"""Curves that end at their own time. tests/reference/variable_domain.R made the data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayes_sofr as bs

TERM = 'signal(x, domain="variable")'


@pytest.fixture(scope="module")
def stays():
    return pd.read_csv(Path(__file__).parents[1] / "reference" / "variable_domain.csv.xz")


@pytest.fixture(scope="module")
def fit(stays):
    return bs.Model(f"death ~ {TERM}", stays, "bernoulli").fit("laml")


def test_it_is_mgcvs_tensor_product(fit, stays):
    assert np.max(np.abs(special.logit(fit.predict()["mu"]) - stays["eta"]) / stays["se"]) < 0.01


def test_the_effect_is_a_triangle(fit):
    table = fit.effect("signal(x)")
    s, end = (table.index.get_level_values(name) for name in ("s", "T"))
    assert (s <= end + 1e-9).all()
    assert table.notna().all(axis=None)
    at = {"s": [5, 20], "T": [10, 30]}
    asked = fit.effect("signal(x)", at=at, band="simultaneous")
    assert asked["upper"].isna().tolist() == [False, False, True, False]
    assert fit.effect_draws("signal(x)", at=at).sel(s=20, T=10).isnull().all()
    assert "the curves end between 1 and 40" in str(fit.summary())


def test_raising_a_curve_by_one_adds_the_mean_of_its_row_of_the_surface(fit):
    days = np.arange(1.0, 13)  # a shorter grid than that of training
    low, high = ({"x": bs.Curves(np.full((1, 12), level), days)} for level in (8.0, 9.0))
    beta = fit.effect("signal(x)", at={"s": days, "T": [12]})["mean"]
    assert_allclose(fit.contrast(high, low)["mean"], np.trapezoid(beta, days) / 11)


def test_a_long_table_gives_the_same_fit(fit, stays):
    long = stays.filter(like="x_").set_axis(range(1, 41), axis=1).stack().dropna().reset_index()
    curves = bs.Curves.from_long(long.set_axis(["id", "grid", "value"], axis=1))
    other = bs.Model(f"death ~ {TERM}", {"death": stays["death"], "x": curves}, "bernoulli")
    assert_allclose(other.fit("laml").predict()["mu"], fit.predict()["mu"], atol=1e-8)


def test_a_row_does_not_depend_on_where_another_starts(fit):
    days = np.append(0.6, np.arange(1.0, 13))
    values = np.tile(days, (2, 1))
    values[0, 0] = np.nan
    alone = fit.predict({"x": bs.Curves(values[:1, 1:], days[1:])})
    together = fit.predict({"x": bs.Curves(values, days)})
    assert_allclose(together["mu"][0], alone["mu"][0], rtol=1e-12)


def test_the_report_does_not_vouch_for_curves_that_it_cannot_judge(fit, tmp_path):
    assert fit.novelty()["t2"].isna().mean() > 0.5
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "No sample is badly predicted." in page
    assert "novel curve" not in page


def test_a_gap_is_bridged_with_a_note(fit, stays):
    gappy = stays.assign(x_3=stays["x_3"].where(stays["x_9"].isna()))
    other = bs.Model(f"death ~ {TERM}", gappy, "bernoulli").fit("laml")
    assert "gaps before their end" in str(other.summary())
    assert np.abs(other.predict()["mu"] - fit.predict()["mu"]).mean() < 0.01


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("signal(x)", 'use signal.x, domain="variable".'),
        ('signal(x, domain="variable", by=eta)', "takes no by="),
        ('signal(x, domain="varying")', "variable"),
        ('signal(deriv(x, 1), domain="variable")', "crop"),
        ('signal(x, domain="variable", k="auto")', "k must be"),
    ],
)
def test_what_cannot_be_done_is_refused(stays, term, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Model(f"death ~ {term}", stays, "bernoulli")


def test_curves_of_one_length_are_refused(stays):
    with pytest.raises(bs.InputError, match="every curve ends at 40"):
        bs.Model(f"death ~ {TERM}", stays.fillna(0), "bernoulli")
