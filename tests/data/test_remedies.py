"""Each remedy for a container, a column or a formula is followed, and gives the right answer."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.base.messages import for_command
from bayes_sofr.data.sources import Source
from bayes_sofr.design.values.inputs import read_numbers
from tests.advice import quick_fit, refusal, response_of, slope

RNG = np.random.default_rng(8)
N = 300
Z = RNG.normal(size=N)
Y = 2 * Z + 0.5 * RNG.normal(size=N)
X = RNG.normal(size=(N, 5))
DATA = pd.DataFrame({"sample": [f"S{j}" for j in range(N)], "y": Y, "z": Z})
WIDE = DATA.join(pd.DataFrame(X).add_prefix("x_"))
RECORDS = np.rec.fromarrays([Y, Z], names="y,z")
TWO = pytest.approx(2, abs=0.1)


def with_cell(data, column, value):
    return data.assign(**{column: [value if j == 3 else x for j, x in enumerate(data[column])]})


# Containers


@pytest.mark.parametrize(
    "data",
    [
        RECORDS,
        RECORDS.astype([("y", ">f8"), ("z", ">f8")]),
        pa.table({"y": Y, "z": Z}),
        {"y": sparse.coo_array(Y), "z": Z},
        {"y": Y.astype(">f8"), "z": Z.astype(np.longdouble), "id": np.arange(N, dtype=">i4")},
        {"y": iter(Y), "z": dict(enumerate(Z)).values(), "id": np.ones(N, np.float16)},
    ],
)
def test_a_rarer_container_is_read(data):
    assert_array_equal(response_of("y ~ z", data).y, Y)


def test_a_record_arrays_bytes_are_text():
    records = np.rec.fromarrays([Z, np.where(Y > 0, b"high", b"low")], names="z,grade")
    assert_array_equal(response_of("grade == 'high' ~ z", records, "bernoulli").y, Y > 0)


def test_a_record_array_within_the_data_is_to_be_split():
    for data in ({"both": RECORDS}, xr.Dataset({"both": ("row", np.array(RECORDS))})):
        assert "{'y': both['y'], ...}" in refusal(bs.Model, "both ~ 1", data)
    assert slope("y ~ z", {"y": RECORDS["y"], "z": RECORDS["z"]}) == TWO


def test_pairs_are_to_be_split_and_are_no_classes():
    pairs = pd.MultiIndex.from_arrays([Y, Z])
    for column in (pairs, pd.Series(list(pairs))):
        assert "of its own" in refusal(bs.Model, "both ~ 1", {"both": column})


def test_a_matrix_or_rows_of_unequal_length_become_curves():
    assert "bs.Curves(values, grid)" in refusal(Source, {"x": X})
    assert "bs.Curves(values, grid)" in refusal(Source(DATA.assign(x=list(X))).column, "x")
    assert_array_equal(Source({"x": bs.Curves(X, range(5))}).curve("x").values, X)
    assert "from_long" in refusal(Source, {"x": [[1, 2], [3]]})
    long = {"id": ["a", "a", "b"], "grid": [0, 1, 0], "value": [1, 2, 3]}
    assert_array_equal(bs.Curves.from_long(long).values, [[1, 2], [3, np.nan]])
    assert "one length" in refusal(bs.Curves.from_long, long | {"id": ["a"]})


def test_repeats_are_to_be_averaged():
    long = pd.DataFrame({"id": "a", "grid": [0, 1, 1], "value": [1, 2, 4]})
    assert "row 2 (a). Average" in refusal(bs.Curves.from_long, long)
    means = long.groupby(["id", "grid"], as_index=False).mean()
    assert_array_equal(bs.Curves.from_long(means).values, [[1, 3]])


def test_a_dataset_gets_its_grid():
    dataset = xr.Dataset({"x": (("row", "nm"), X)})
    assert "assign_coords({'nm': grid})" in refusal(Source, dataset)
    assert_array_equal(Source(dataset.assign_coords({"nm": range(5)})).curve("x").values, X)


def test_a_path_is_to_be_read_and_spectra_in_columns_transposed():
    assert "bs.read_csv(path)" in refusal(Source, "a.csv")
    text = "nm,a,b\n1,5,1\n2,6,2\n3,7,3\n4,8,5\n"
    assert "transpose=True" in refusal(Source(pd.read_csv(io.StringIO(text))).curve, "curve")
    curves = Source(bs.read_csv(io.StringIO(text), transpose=True)).curve("curve")
    assert_array_equal(curves.values, [[5, 6, 7, 8], [1, 2, 3, 5]])


# Cells


@pytest.mark.parametrize(("column", "value"), [("z", np.inf), ("x_2", np.inf), ("x_2", "oops")])
def test_a_bad_cell_is_named_by_its_sample_and_may_be_emptied(column, value):
    formula = "y ~ z + signal(x, k=4)"
    text = refusal(bs.Model, formula, with_cell(WIDE, column, value))
    assert "row 3 (S3)" in text
    assert "C(" not in text
    with pytest.warns(bs.InputWarning, match="1 of 300"):
        assert slope(formula, with_cell(WIDE, column, np.nan)) == TWO


def test_a_mark_of_a_gap_can_be_named():
    text = with_cell(DATA, "y", "lost").to_csv(index=False)
    assert "na_values=" in refusal(bs.Model, "y ~ z", bs.read_csv(io.StringIO(text)))
    with pytest.warns(bs.InputWarning, match="1 of 300"):
        assert slope("y ~ z", bs.read_csv(io.StringIO(text), na_values=["lost"])) == TWO


@pytest.mark.parametrize("mark", ["<0.5", "< LOD", "n.d.", "≤0,5", "BDL"])
@pytest.mark.parametrize(("left", "family"), [("lead", "lognormal"), ("log(lead)", "normal")])
def test_values_below_a_limit_are_to_be_censored(mark, left, family):
    is_low = np.exp(Y) < 0.5
    data = DATA.assign(lead=np.where(is_low, mark, np.exp(Y).astype(str)))
    assert f"write {left} | cens(side)" in refusal(bs.Model, f"{left} ~ z", data, family)
    data = data.assign(
        lead=data["lead"].replace(mark, "0.5"), side=np.where(is_low, "left", "none")
    )
    assert slope(f"{left} | cens(side) ~ z", data, family) == TWO


def test_a_covariate_below_a_limit_gets_a_term_that_marks_it():
    data = DATA.assign(z=np.where(Z < -1, "<-1", Z.astype(str)))
    assert "a term that marks those rows" in refusal(bs.Model, "y ~ z", data)
    assert slope("y ~ z + low", DATA.assign(z=Z.clip(-1), low=Z < -1)) == TWO


def test_formatted_numbers_are_not_to_be_emptied():
    text = refusal(bs.Model, "y ~ z", DATA.assign(y=[f"{y:.1f} mg" for y in Y]))
    assert "plain number" in text
    assert "empty" not in text


@pytest.mark.parametrize("left", ["grade", "C(grade)"])
@pytest.mark.parametrize(("words", "family"), [("ab", "bernoulli"), ("abc", "multinomial")])
def test_a_response_of_words_gets_a_family_for_classes(left, words, family):
    codes = np.arange(N) % len(words)
    data = DATA.assign(grade=np.array(list(words))[codes])
    text = refusal(bs.Model, f"{left} ~ z", data)
    assert f'family="{family}"' in text
    assert f"--family {family}" in for_command(text)
    assert "C(" not in text
    assert_array_equal(response_of(f"{left} ~ z", data, family).y, codes)


@pytest.mark.parametrize("term", ["s(g)", "s(C(g))", "log(g)"])
def test_words_in_a_term_for_numbers_become_a_factor(term):
    data = DATA.assign(g=np.where(Z > 0, "b", "a"), y=Y - 2 * Z + 2 * (Z > 0))
    assert "the term C(g)." in refusal(bs.Model, f"y ~ {term}", data)
    assert slope("y ~ C(g)", data, term="C(g)") == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("left", ["x", "log(x)", "y | cens(x)", "signal(x)"])
def test_a_curve_is_no_response(left):
    text = refusal(bs.Model, f"{left} ~ z", WIDE)
    assert "one number for" in text
    assert "signal(x)" not in text
    assert_array_equal(response_of("x_2 ~ z", WIDE).y, X[:, 2])


# Formulas


def test_a_word_matches_its_spellings_in_training_and_in_each_new_row():
    data = DATA.assign(g=np.where(Z > 0, RNG.choice(["open", "Open "], N), "shut"))
    data["y"] += 2 * (Z > 0) - 2 * Z
    with pytest.warns(bs.InputWarning, match="'Open ' as 'open'"):
        fit = quick_fit("y ~ I(g == 'open')", data)
    assert "respelt-levels" in fit.diagnostics["warnings"][0]
    with pytest.warns(bs.InputWarning, match="'OPEN' as 'open'"):
        assert_allclose(fit.predict({"g": ["open", "OPEN", "shut"]})["mean"], [2, 2, 0], atol=0.15)
    assert_allclose(fit.predict({"g": ["shut"]})["mean"], 0, atol=0.15)


@pytest.mark.parametrize(
    ("word", "levels", "expected"),
    [
        ("Aa", ["AA", "Aa", "aa", "Aa "], [0, 1, 0, 1]),
        ("Aa", ["AA", "aa"], [0, 0]),
        ("1.1", ["1.1", "1.10"], [1, 0]),
        ("007", [7, 8], [1, 0]),
        ("true", [True, False], [1, 0]),
    ],
)
def test_genotypes_and_codes_keep_their_meaning(word, levels, expected):
    table = Source({"g": levels}).table(["g"], [])
    assert_array_equal(read_numbers(f"g == '{word}'", table), expected)


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        ("y ~ 2*z + 1/2", "not a term", "y ~ 1 + z"),
        ("y ~ -(-z)", "write I(", "y ~ I(z)"),
        ("y ~ z in %", "backticks", "y ~ `z in %`"),
        ("y ~ z ~ 1", "one ~", "y ~ z"),
        ("y ~ z % 9", "backticks", "y ~ `z in %`"),
        ("y ~ I(z[0])", "as a column first", "y ~ z"),
        ("y ~ log(shifted)", "log(shifted + 0.01)", "y ~ log(shifted + 0.01)"),
    ],
)
def test_a_mended_formula_has_the_covariate(wrong, advice, right):
    z = np.maximum(Z, np.log(0.01))
    z[0] = np.log(0.01)
    data = DATA.assign(z=z, shifted=np.append(0, np.exp(z[1:]) - 0.01), **{"z in %": z})
    data["y"] += 2 * (z - Z)
    assert advice in refusal(bs.Model, wrong, data)
    assert slope(right, data, term=right.removeprefix("y ~ ").removeprefix("1 + ")) == TWO


def test_a_curve_among_the_terms_is_to_be_a_signal():
    data = WIDE.assign(y=np.trapezoid(2 * X) + 0.1 * Z)
    assert "signal(x)" in refusal(bs.Model, "y ~ x", data)
    assert "signal(x, by=z)" in refusal(bs.Model, "y ~ signal(x):z", data)
    assert slope("y ~ signal(x, k=4)", data, term="signal(x)") == TWO


def test_the_first_category_is_the_reference():
    g = pd.Categorical(np.where(Z > 0, "b", "a"), ["b", "a"])
    data = DATA.assign(g=g, y=Y - 2 * Z + 2 * (Z <= 0))
    assert "that level first" in refusal(bs.Model, "y ~ C(g, 'b')", data)
    assert slope("y ~ g", data, term="g") == pytest.approx(2, abs=0.15)


# The order of rows

SERIES = DATA[:40].assign(date=pd.date_range("2020-01-01", periods=40))
SHUFFLED = SERIES.sample(frac=1, random_state=1)
PANEL = SERIES.assign(date=np.tile(SERIES["date"][:20], 2), id=np.repeat([1, 2], 20))


@pytest.mark.parametrize(
    ("data", "code", "mended", "lags"),
    [
        (SHUFFLED, "rows-not-in-time-order", SHUFFLED.sort_values("date"), "lags(y, 1)"),
        (SHUFFLED, "make it the index", SHUFFLED.set_index("date"), "lags(y, 1)"),
        (SHUFFLED[["y"]], "shuffled-rows", SHUFFLED[["y"]].sort_index(), "lags(y, 1)"),
        (PANEL.set_index("date"), "tied-times", PANEL.set_index("date"), "lags(y, 1, by=id)"),
    ],
)
def test_mended_rows_are_lagged_by_the_one_before(data, code, mended, lags):
    with pytest.warns(bs.InputWarning, match=code):
        bs.Model("y ~ lags(y, 1)", data)
    design = design_of(bs.Model(f"y ~ 0 + {lags}", mended))
    before = pd.Series(Y[:39], Y[1:40])[design.response.y]
    assert np.corrcoef(design.matrices[0].dense[:, 0], before)[0, 1] == pytest.approx(1)
