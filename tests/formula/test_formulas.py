"""Formulas: their meaning, their labels and their errors."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_sofr as bs

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": rng.normal(size=80),
        "a": rng.uniform(1, 2, 80),
        "b": rng.normal(size=80),
        "g": rng.choice(["low", "high", "mid"], 80),
        "h": rng.choice([1, 2], 80),
        "yield": rng.uniform(1, 2, 80),
        "body.mass": rng.normal(size=80),
        "größe (cm)": rng.normal(size=80),
    }
    | {f"x_{s}": rng.normal(size=80) for s in range(25)}
)
LOW, MID, TWO = DATA.g == "low", DATA.g == "mid", DATA.h == 2


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        ("a*b", ["Intercept", "a", "b", "a:b"]),
        ("a + a*b - b", ["Intercept", "a", "a:b"]),
        ("0 + (a + b):g", ["a:g", "b:g"]),
        ("a + b - 1", ["a", "b"]),
        ("I( a ** 2 ) + log(yield) + C(h)", ["Intercept", "I(a**2)", "log(yield)", "C(h)"]),
        ("body.mass + `größe (cm)`", ["Intercept", "body.mass", "`größe (cm)`"]),
        ("lags(log(y^2),3) + offset(a)", ["Intercept", "lags(log(y**2))"]),
        ("signal(x,k=8,by=a)+te(a,b,k=(4,4))", ["Intercept", "signal(x, by=a)", "te(a, b)"]),
        ("signal(deriv(x,2),over=a)", ["Intercept", "signal(deriv(x, 2), over=a)"]),
    ],
)
def test_labels_keep_modifiers_and_drop_tuning_options(terms, labels):
    assert bs.Model(f"y ~ {terms}", DATA).terms["mu"] == labels


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("a*b", [1, DATA.a, DATA.b, DATA.a * DATA.b]),
        ("g", [1, LOW, MID]),
        ("0 + g", [DATA.g == "high", LOW, MID]),
        ("a*g", [1, DATA.a, LOW, MID, DATA.a * LOW, DATA.a * MID]),
        ("a:g", [1, DATA.a * (DATA.g == "high"), DATA.a * LOW, DATA.a * MID]),
        ("g*C(h)", [1, LOW, MID, TWO, LOW & TWO, MID & TWO]),
        ("I(-a**2/(b - 9)) + sqrt(a)", [1, -(DATA.a**2) / (DATA.b - 9), np.sqrt(DATA.a)]),
        ('I(b > 0) + I(g == "low")', [1, DATA.b > 0, LOW]),
        ("lags(b, 2)", [1, DATA.b.shift(1), DATA.b.shift(2)]),
    ],
)
def test_linear_terms_give_least_squares(terms, columns):
    matrix = np.column_stack([np.zeros(80) + column for column in columns])
    rows = ~np.isnan(matrix).any(axis=1)
    fit = bs.Model(f"y ~ {terms}", DATA).fit("laml")
    ours = np.concatenate([fit.effect(label)["mean"] for label in fit.model.terms["mu"]])
    assert_allclose(ours, np.linalg.lstsq(matrix[rows], DATA.y[rows])[0], atol=1e-6)


def test_a_full_interaction_of_factors_fits_the_cell_means():
    fitted = bs.Model("y ~ g:C(h)", DATA).fit("laml").predict()["mu"]
    assert_allclose(fitted, DATA.groupby(["g", "h"]).y.transform("mean"), atol=1e-6)


def test_an_offset_has_the_coefficient_one():
    with_offset = bs.Model("y ~ b + offset(3*a)", DATA).fit("laml")
    moved = bs.Model("I(y - 3*a) ~ b", DATA).fit("laml")
    assert_allclose(with_offset.effect("b"), moved.effect("b"), atol=1e-6)
    assert_allclose(with_offset.predict(DATA).mu, moved.predict(DATA).mu + 3 * DATA.a, atol=1e-6)


def test_the_reference_is_a_categoricals_first_category():
    data = DATA.assign(g=pd.Categorical(DATA.g, ["unused", "mid", "low", "high"]))
    assert list(bs.Model("y ~ g", data).fit("laml").effect("g").index) == ["low", "high"]


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        ("y ~ yeild", {}, "Did you mean 'yield'"),
        ("y ~ signal(xx)", {}, "Did you mean 'x'"),
        ("y ~ singal(x)", {}, "Did you mean 'signal'"),
        ("y ~ signal(x, ordr=2)", {}, "Did you mean 'order'"),
        ('y ~ s(a, basis="cyclc")', {}, "Did you mean 'cyclic'"),
        (["y ~ a", "sigam ~ a"], {}, "Did you mean 'sigma'"),
        ("y ~ a", {"family": "normla"}, "Did you mean 'normal'"),
        ("y ~ a", {"missing": "impoot"}, "Did you mean 'impute'"),
        ("y ~ a", {"priors": {"mu": {"a": "Norml(0, 1)"}}}, "Did you mean 'Normal'"),
        ("y ~ s(a)", {"priors": {"mu": {"s(b)": 1}}}, "Did you mean 's(a)'"),
        ("y ~ s(a)", {"priors": {"mu": {"s(a)": "HalfNormal(-1)"}}}, "must be positive"),
        ("y ~ te(a, b)", {"priors": {"mu": {"te(a,b)": [1, 2, 3]}}}, "a list of 2"),
        ("y ~ x", {}, "Write signal(x)"),
        ("y ~ signal(x) + signal(x, k=9)", {}, "Two terms have the label signal(x)"),
        ("y ~ signal(x):a", {}, "use by= or over="),
        ("y ~ (1 | g)", {}, "re(g)"),
        ("y ~ a**2", {}, "I(a**2)"),
        ("y ~ log(b)", {}, "undefined in rows"),
        ("y ~ s(a, k=10000000)", {}, "from 1 to 500"),
        ("y ~ te(a, b, k=400)", {}, "160,000 coefficients"),
        ("y ~ " + "(" * 50 + "a" + ")" * 50, {}, "more than 20 deep"),
        ("y ~ " + "a + " * 9000 + "a", {}, "limit is 20,000"),
        ("y ~ " + "*".join(f"x_{s}" for s in range(25)), {}, "more than 2,000 terms"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_is_named_with_its_remedy(formulas, options, message):
    with pytest.raises(bs.InputError, match=re.escape(message)):
        bs.Model(formulas, DATA, **options)


def test_an_unknown_method_or_option_of_fit_gets_the_nearest_name():
    model = bs.Model("y ~ a", DATA)
    with pytest.raises(bs.InputError, match="Did you mean 'laplace'"):
        model.fit("laplase")
    with pytest.raises(bs.InputError, match="Did you mean 'draws'"):
        model.fit(draw=10)


def test_a_formula_is_never_executed(tmp_path):
    marker = tmp_path / "marker"
    for terms in (f"open('{marker}', 'w')", f"I(__import__('os').mkdir('{marker}'))"):
        with pytest.raises(bs.InputError):
            bs.Model(f"y ~ {terms}", DATA)
    assert not marker.exists()


NAMES = st.sampled_from(
    ["a", "b", "g", "h", "x", "y", "0", "1", "2", "1e400", "'low'", "True", "None"]
)
CALLS = ["s", "te", "re", "signal", "fpc", "lags", "deriv", "offset", "I", "C", "log", ""]
OPTIONS = ["by", "over", "k", "order", "basis", "shrink", "pve", "penalty", "window"]


def compound(parts):
    argument = parts | st.builds("{}={}".format, st.sampled_from(OPTIONS), parts)
    arguments = st.lists(argument, max_size=3).map(", ".join)
    operator = st.sampled_from(["+", "+", "-", "*", ":", "/", "**", "==", "<", "|", "~"])
    return st.builds("{}({})".format, st.sampled_from(CALLS), arguments) | st.builds(
        "{} {} {}".format, parts, operator, parts
    )


@settings(max_examples=1500, deadline=None, derandomize=True, database=None)
@given(st.text(max_size=30) | st.recursive(NAMES, compound, max_leaves=6).map("y ~ {}".format))
def test_any_text_gives_a_model_or_an_input_error(text):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", r".*\[slash-nests-terms\]", bs.InputWarning)
            model = bs.Model(text, DATA)
    except bs.InputError as error:
        assert str(error)
    else:
        assert model.formulas == [text]
