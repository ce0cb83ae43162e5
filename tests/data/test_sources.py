import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import bayes_sofr as bs
from bayes_sofr.data.sources import Source

RNG = np.random.default_rng(1)
GRID = np.array([-10.0, -5.0, 0.0, 5.0, 15.0])
X, Y, Z = RNG.normal(size=(30, 5)), RNG.normal(size=30), RNG.normal(size=30)


def frame(names="x_-10 x_-5 x_0 x_5 x_15"):
    return pd.DataFrame(X, columns=names.split()).assign(y=Y, z=Z)


CONTAINERS = {
    "frame": frame(),
    "shuffled": frame().iloc[:, [3, 6, 0, 4, 5, 2, 1]],
    "capitals": frame().rename(columns=str.upper),
    "names from R": frame("x_.10 x_.5 x_0 x_5 x_15"),
    "other spellings": frame("x.-10 x.-5 x.0 x.5 x.15"),
    "polars": pl.from_pandas(frame()),
    "xarray": xr.Dataset({"y": ("row", Y), "x": (("s", "row"), X.T)}, {"s": GRID}),
    "descending": {"y": Y, "x": bs.Curves(X[:, ::-1], GRID[::-1])},
    "like FDataGrid": {"y": Y, "x": SimpleNamespace(data_matrix=X[..., None], grid_points=(GRID,))},
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_table(name):
    table = Source(CONTAINERS[name]).table(["y"], ["x"])
    np.testing.assert_array_equal(table.columns["y"], Y)
    np.testing.assert_array_equal(table.curves["x"].grid, GRID)
    np.testing.assert_array_equal(table.curves["x"].values, X)


@pytest.mark.parametrize("pattern", ["score_{}", "score{}", "score.{}"])
def test_numbered_columns_serve_as_scalars_and_as_a_curve(pattern):
    data = frame(" ".join(pattern.format(j) for j in range(1, 6)))
    table = Source(data).table([pattern.format(2)], ["score"])
    np.testing.assert_array_equal(table.columns[pattern.format(2)], X[:, 1])
    np.testing.assert_array_equal(table.curves["score"].grid, [1, 2, 3, 4, 5])


def test_a_renamed_column_answers_to_its_name_in_the_file():
    data = bs.read_csv(io.StringIO(frame("w.2 w.4 w.8 w.12 w.24").to_csv(index=False)))
    np.testing.assert_array_equal(Source(data).table(["w.8"], []).columns["w.8"], X[:, 2])


def test_a_grid_with_two_readings_is_refused():
    with pytest.raises(bs.InputError, match=r"ambiguous.*-5, -4.*0\.5, 0\.4"):
        Source(frame("x_.5 x_.4 x_.3 x_.2 x_.1")).table([], ["x"])


def test_a_duplicate_that_pandas_renamed_is_pointed_out():
    (warning,) = Source(frame("x_900 x_902 x_902.1 x_904 x_906")).table([], ["x"]).warnings
    assert "duplicate of 'x_902'" in warning.text


def test_names_with_spaces_and_accents_work_in_backticks():
    data = frame().rename(columns={"z": " Tempe\u0301rature (°C) "})
    assert len(bs.Model("y ~ `température (°C)`", data).terms["mu"]) == 2


def test_a_name_that_two_cases_could_mean_is_refused():
    with pytest.raises(bs.InputError, match="could mean AB and Ab"):
        Source(frame().assign(AB=1, Ab=2)).table(["ab"], [])


@pytest.mark.parametrize(
    "texts",
    [
        [*map(str, Z[:7]), "oops", *map(str, Z[8:])],
        [*map(str, Z[:7]), *["n.d."] * 23],
        [f"{value:.2f}".replace(".", ",") for value in Z],
        [f"{value:.1f}%" for value in Z],
        [f"{value:.2f} mg" for value in Z],
        [f"({abs(value):.2f})" for value in Z],
    ],
)
def test_a_numeric_column_never_becomes_a_factor_silently(texts):
    with pytest.raises(bs.InputError, match=r"'z' must hold numbers.*rows? [07]"):
        bs.Model("y ~ z", frame().assign(z=texts))


@pytest.mark.parametrize(
    "levels", [["5 mg", "10 mg", "20 mg"], ["0", "low", "high"], ["1-5", "6-9", "x"]]
)
def test_levels_may_contain_digits(levels):
    assert len(bs.Model("y ~ z", frame().assign(z=levels * 10)).fit("laml").effect("z")) >= 2


@pytest.mark.parametrize(("column", "value"), [("z", np.inf), ("x_5", -np.inf), ("x_5", "oops")])
def test_a_bad_value_is_named_by_column_and_row(column, value):
    data = frame().astype({column: type(value)})
    data.loc[12, column] = value
    with pytest.raises(bs.InputError, match=f"'{column}'.*row 12"):
        bs.Model("y ~ z + signal(x, k=5)", data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (frame().iloc[:0], "no rows"),
        (frame().assign(y=1.0), "y"),
        (frame("x_1 x_2 x_3 x_4 z2").rename(columns={"z2": "z"}), "'z' appears twice"),
        (frame("x_1 x_2 x_3 x_4 x_4.0"), "x_4 and x_4.0"),
        (frame().assign(z=[np.nan] * 16 + [*Z[16:]]), r"z \(16\).*more than half"),
    ],
)
def test_an_unusable_table_is_refused(data, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Model("y ~ z + signal(x, k=4)", data).fit("laml")
