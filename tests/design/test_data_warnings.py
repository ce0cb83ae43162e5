"""Inputs that would mislead get their right value or a warning, which stays with the fit."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs

rng = np.random.default_rng(0)
GROUP, Z, W = np.arange(200) // 20, *rng.normal(size=(2, 200))
Y = 3 * rng.normal(size=10)[GROUP] + Z + rng.normal(size=200)
DATA = pd.DataFrame({"y": Y, "z": Z, "w": W, "g": rng.choice(list("abc"), 200)})
DATA["h"], DATES = (
    rng.choice(list("uv"), 200),
    pd.Timestamp("2021-03-10") + pd.to_timedelta(GROUP, "D"),
)
CURVES = bs.Curves(rng.normal(size=(200, 30)).cumsum(axis=1), np.arange(30))


def fitted(formula, data=DATA, family="normal"):
    return bs.Model(formula, data, family).fit("laml").predict()["mu"].to_numpy()


def model_and_warning(match, *arguments, **options):
    with pytest.warns(bs.InputWarning, match=match) as caught:
        model = bs.Model(*arguments, **options)
    return model, str(caught[0].message)


@pytest.mark.parametrize("term", ["re(id)", "C(id)"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ([f"{j:03d}" for j in GROUP], GROUP),
        (GROUP, GROUP.astype(float).astype(str)),
        (GROUP < 4, 1 * (GROUP < 4)),
        (1.0 * (GROUP < 4), np.where(GROUP < 4, "TRUE", "FALSE")),
        (DATES, DATES.date),
    ],
)
def test_a_level_is_known_in_another_type(term, old, new):
    fit = bs.Model(f"y ~ {term}", {"y": Y, "id": old}).fit("laml")
    assert_allclose(fit.predict({"id": new})["mu"], fit.predict()["mu"])


@pytest.mark.filterwarnings("ignore:.*correlated-in-groups")  # the last term omits most sites
@pytest.mark.parametrize("term", ["re(id)", "id", 'I(id == "Site 1")'])
@pytest.mark.parametrize("spelling", ["SITE {}", "Site {} ", "Site {:02d}"])
def test_text_in_another_spelling_is_matched_with_a_warning(term, spelling):
    fit = bs.Model(f"y ~ {term}", {"y": Y, "id": [f"Site {j}" for j in GROUP]}).fit("laml")
    with pytest.warns(bs.InputWarning, match="only in spelling"):
        predicted = fit.predict({"id": [spelling.format(j) for j in GROUP]})
    assert_allclose(predicted["mu"], fit.predict()["mu"])


def test_twin_spellings_in_training_are_named_and_the_warning_is_saved(tmp_path):
    data = DATA.assign(g=np.where(GROUP == 0, "North", np.where(Z > 0, "north", "south")))
    model, text = model_and_warning("'North' and 'north'", "y ~ g", data)
    model.fit("laml").save(tmp_path / "fit.nc")
    assert bs.load(tmp_path / "fit.nc").diagnostics["warnings"] == [text]
    genotypes = DATA["g"].map({"a": "AA", "b": "Aa", "c": "aa"})
    assert_allclose(fitted("y ~ g", DATA.assign(g=genotypes)), fitted("y ~ g"))


@pytest.mark.parametrize(
    "dates",
    [DATES.strftime("%Y-%m-%d"), DATES.strftime("%d/%m/%Y"), DATES.date, DATES.to_period("D")],
)
def test_dates_as_a_factor_get_advice_that_works(dates):
    data = DATA.assign(t=dates, day=GROUP)
    model_and_warning(r"I\(t\).*C\(t\)", "y ~ t", data)
    assert_allclose(fitted("y ~ I(t)", data), fitted("y ~ day", data), atol=1e-6)
    assert_allclose(fitted("y ~ C(t)", data), fitted("y ~ C(day)", data))


def test_a_column_of_the_date_type_is_a_trend_by_day():
    slope = bs.Model("y ~ t", DATA.assign(t=DATES)).fit("laml").effect("t")["mean"].item()
    assert slope == pytest.approx(np.polyfit(GROUP, Y, 1)[0])


def test_ordered_classes_keep_a_given_order_and_warn_of_the_alphabet():
    code, words = np.digitize(Z + rng.logistic(size=200), [-1, 1]), ["low", "medium", "high"]
    text = pd.Series(np.array(words)[code])
    for formula, column in (("r ~ z", text.astype("category")), ("C(r) ~ z", text)):
        model_and_warning("alphabetical", formula, DATA.assign(r=column), "ordered")
    expected = fitted("r ~ z", DATA.assign(r=code), "ordered")
    for column in (pd.Categorical(text, words), np.array(["2", "9", "10"])[code]):
        assert_allclose(fitted("r ~ z", DATA.assign(r=column), "ordered"), expected)
    fit = bs.Model("r ~ z", DATA.assign(r=pd.Categorical(text, words)), "ordered").fit("laml")
    positions = fit.predict()["median"].astype(int)
    assert fit.predict(labels=True)["median"].tolist() == [words[j] for j in positions]
    assert fit.predict_quantiles(None, 0.5, labels=True)[0.5].tolist() == [
        words[j] for j in positions
    ]
    assert set(fit.predict_draws(labels=True)["r"].to_numpy().ravel()) == set(words)


@pytest.mark.parametrize("rounding", [np.positive, np.round])
def test_survey_weights_get_a_warning_and_the_advised_factor_gives_kish_s_error(rounding):
    w = rounding(np.random.default_rng(1).lognormal(9, 0.7, 200))
    _, text = model_and_warning("survey", "y ~ 1", {"y": Y, "w": w}, weights="w")
    factor = float(re.search(r"here ([^,]+),", text)[1])
    fit = bs.Model("y ~ 1", {"y": Y, "w": factor * w}, weights="w").fit("laml")
    expected = fit.predict()["sigma"][0] * np.sqrt(w @ w) / w.sum()
    assert fit.effect("Intercept")["sd"].item() == pytest.approx(expected, rel=1e-3)


def test_curves_that_end_are_not_sent_to_imputation_and_the_advice_works():
    ends = np.random.default_rng(1).integers(6, 31, 200)
    data = {
        "y": Y,
        "x": bs.Curves(np.where(CURVES.grid < ends[:, None], CURVES.values, np.nan), CURVES.grid),
    }
    with pytest.raises(bs.InputError, match="start or end") as caught:
        bs.Model("y ~ signal(x)", data)
    assert "impute" not in str(caught.value)
    model_and_warning("invented", "y ~ signal(x)", data, missing="impute")
    model_and_warning("invented", "y ~ fpc(x)", data)
    step = re.search(r"crop\(.*?\)", str(caught.value))[0]
    model, _ = model_and_warning("were dropped", f"y ~ signal({step}, k=5)", data)
    assert len(model.fit("laml").predict()) >= 160


def test_a_band_that_is_empty_in_every_curve_is_sent_to_omit():
    x = bs.Curves(np.where(np.abs(CURVES.grid - 12) < 4, np.nan, CURVES.values), CURVES.grid)
    with pytest.raises(bs.InputError, match=r"omit\(x, 9, 15\)"):
        bs.Model("y ~ signal(x)", {"y": Y, "x": x})
    assert len(fitted("y ~ signal(omit(x, 9, 15))", {"y": Y, "x": x})) == 200


@pytest.mark.parametrize(
    ("short", "spelt_out"),
    [
        ("(z + w)**2", "z + w + z:w"),
        ("(z + w + g)^2", "z + w + g + z:w + z:g + w:g"),
        ("(z + w + h)**3", "z*w*h"),
        ("g/z", "g + g:z"),
        ("g/h/z", "g + g:h + g:h:z"),
        ("(g + h)/z", "g + h + g:h:z"),
        ("g:z + h:z", "z + g:z + h:z"),
        ("g:h + g:z + h:z", "g*h + z + g:z + h:z"),
    ],
)
def test_formulas_have_the_meaning_of_r(short, spelt_out):
    assert_allclose(fitted(f"y ~ {short}"), fitted(f"y ~ {spelt_out}"), atol=1e-6)


def test_a_slash_between_numbers_may_have_been_meant_as_a_ratio():
    model, _ = model_and_warning(r"I\(z/w\)", "y ~ z/w", DATA)
    assert model.terms["mu"] == ["Intercept", "z", "z:w"]


@pytest.mark.parametrize("terms", ["s(z, by=g)", "s(z) + s(z, by=g)", "0 + s(z, by=g)"])
def test_smooths_by_level_hold_the_levels_means_if_no_other_term_does(terms):
    y = np.sin(Z) + 5 * (DATA["g"] == "b") + 0.1 * W
    new = pd.DataFrame({"z": np.linspace(-2, 2, 9), "g": "b"})
    fit = bs.Model(f"y ~ {terms}", DATA.assign(y=y)).fit("laplace")
    assert_allclose(fit.predict(new)["mu"], 5 + np.sin(new["z"]), atol=0.3)


def test_arithmetic_in_a_group_term_is_not_nesting():
    model_and_warning("nested groups", "y ~ re(a/b)", DATA.assign(a=GROUP + 1, b=1 + (Z > 0)))


def test_a_curve_by_level_without_the_level_s_own_term_is_caught():
    is_b = (DATA["h"] == "u").to_numpy()
    x = CURVES.values + 2 * is_b[:, None] * np.sin(CURVES.grid / 3)
    data = {
        "y": 0.1 * x.sum(axis=1) + 5 * is_b + 0.3 * W,
        "h": DATA["h"],
        "x": bs.Curves(x, CURVES.grid),
    }
    with pytest.warns(bs.FitWarning, match="no term of its own") as caught:
        bs.Model("y ~ signal(x, by=h)", data).fit("laplace")
    advised = bs.Model(str(caught[-1].message).partition("Try: ")[2], data).fit("laplace")
    assert_allclose(advised.effect("signal(x, by=h)", at=range(2, 28))["mean"], 0.1, atol=0.02)
