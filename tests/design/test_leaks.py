"""A response that is a point of a curve is left out by a search, and warned of in a formula."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs

pytestmark = pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")

RNG = np.random.default_rng(3)
# Independent years: none predicts another.
NOISE = pd.DataFrame(RNG.uniform(1, 2, (40, 10)), columns=[f"h_{y}" for y in range(2010, 2020)])


@pytest.mark.parametrize(
    ("response", "curve", "safe"),
    [
        ("h_2019", "h", "crop(h, 2010, 2018)"),
        ("log(h_2010)", "snv(h)", "crop(h, 2011, 2019)"),
        ("h_2015", "h", "omit(h, 2014.5, 2015.5)"),
        ("h_2011", "h", "crop(h, 2012, 2019)"),
        ("copy", "log(h)", "crop(h, 2010, 2018)"),
        ("h_2019", "crop(snv(h), 2010, 2018)", "crop(h, 2010, 2018)"),
        ("h_2019", "crop(deriv(h, 1), 2010, 2018)", "crop(h, 2010, 2018)"),
        ("I(h_2019 - h_2018)", "h", "crop(h, 2010, 2017)"),
    ],
)
def test_a_formula_is_warned_of_and_its_remedy_finds_nothing_in_noise(response, curve, safe):
    data = NOISE.assign(copy=NOISE["h_2019"])
    remedy = re.escape(f"Write {safe} in place of h")
    with pytest.warns(bs.InputWarning, match=f"predicted from itself.*{remedy}"):
        bs.Model(f"{response} ~ signal({curve}, k=5)", data)
    fit = bs.Model(f"{response} ~ signal({safe}, k=5)", data).fit("laml", seed=1, draws=50)
    assert fit.scores()["r2"] < 0.2


@pytest.mark.parametrize(
    "formula",
    [
        "h_2019 ~ signal(crop(log(h), 2010, 2018), k=5)",
        "h_2019 ~ signal(crop(deriv(h, 1), 2010, 2015), k=5)",
        "I(h_2019 - h_2018) ~ signal(crop(h, 2010, 2018), k=5)",
        "h_2019 ~ h_2018",
    ],
)
def test_a_formula_that_keeps_the_response_out_is_quiet(formula):
    bs.Model(formula, NOISE)


def test_a_part_of_the_response_in_a_curve_is_warned_of():
    with pytest.warns(bs.InputWarning, match=r"holds h_2019.*crop\(h, 2010, 2018\)"):
        bs.Model("I(h_2019 / area) ~ signal(h, k=5)", NOISE.assign(area=RNG.uniform(1, 2, 40)))


def test_a_search_uses_neither_the_response_nor_the_groups():
    data = NOISE.assign(h_2010=np.arange(40) // 4)
    with pytest.warns(bs.InputWarning, match="holds h_2016 and h_2010"):
        found = bs.search(data, "log(h_2016)", groups="h_2010")
    assert found.scores()["r2"] < 0.3
    expected = found.predict(data[:5])
    assert_allclose(found.predict(data[:5].drop(columns=["h_2010", "h_2016"])), expected)
    assert_allclose(found.predict(data[:5].assign(h_2016=np.nan)), expected)


def test_a_search_drops_a_curve_of_which_too_little_is_left():
    responses = pd.DataFrame(RNG.normal(size=(40, 4)), columns=["y_1", "y_2", "y_3", "y_4"])
    with pytest.warns(bs.InputWarning, match="none of that curve"):
        found = bs.search(NOISE.join(responses), "y_2")
    chosen = bs.search(NOISE.join(responses), "y_2", curves="h")
    assert_allclose(found.predict(NOISE), chosen.predict(NOISE))
    with pytest.raises(bs.InputError, match="as scalar terms"):
        bs.search(responses, "y_2")
    assert bs.Model("y_2 ~ y_1 + y_3 + y_4", responses).fit("laml", seed=1).scores()["r2"] < 0.3
