"""MATLAB and R files give their variables' values and types, however they are nested."""

import bz2
import gzip
import io
import lzma
import subprocess
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import bayes_sofr as bs
from bayes_sofr.data.sources import Source
from bayes_sofr.io.instruments import unpacking
from tests.io import dialects
from tests.io.dialects import pick, r_classed, r_data_frame, r_factor, r_matrix
from tests.writers import r_object, r_workspace

GRID = np.arange(900.0, 930, 2)
RNG = np.random.default_rng(0)
X = RNG.normal(size=(6, 15))
Y = RNG.normal(size=6)
IDS = list("abcdef")


@pytest.fixture(autouse=True)
def unpack_in_this_process(monkeypatch):
    """A new process takes a second for each file. test_instruments.py starts real ones."""

    def run(command, input, **_):
        load = unpacking.matlab_variables if command[-1] == "MATLAB" else unpacking.r_variables
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Missing constructor")
            return subprocess.CompletedProcess(command, 0, unpacking.to_npz(load(input)))

    monkeypatch.setattr(subprocess, "run", run)


def read(raw, **options):
    return bs.read_table(io.BytesIO(raw), **options)


def matlab(variables, **options):
    savemat(stream := io.BytesIO(), variables, **options)
    return stream.getvalue()


def assert_table(table, values=X, y=Y, grid=GRID):
    curve = Source(table).curve("nir")
    order = np.argsort(grid)
    assert_allclose(curve.grid, grid[order])
    assert_allclose(curve.values, values[:, order])
    assert_allclose(table["fat"], y)


def nest(rng, curves, responses):
    """The curves' and the responses' variables in one of the ways in which people keep them."""
    return pick(
        rng,
        [
            curves | responses,
            curves | {"lab": responses},
            {"meat": curves | responses},
            {"meat": curves | {"lab": responses}},
            {"meat": {"scans": curves} | responses},
            {"meat": {"scans": curves, "lab": responses}},
            {"meat": {"raw": {"scans": curves}, "lab": {"wet": responses}}},
        ],
    )


def random_samples(rng):
    grid = 900.0 + pick(rng, [2, -3]) * np.arange(rng.integers(13, 30))
    values = rng.normal(size=(rng.integers(4, 12), len(grid)))
    y = rng.normal(size=len(values))
    y[0] = pick(rng, [0, np.nan])
    return values, y, grid


def test_any_matlab_file_is_read_back_equal(tmp_path):
    rng = np.random.default_rng(0)
    for version in ["4", "5", "5", "5", "7.3", "7.3"] * 6:
        values, y, grid = random_samples(rng)
        curves = {"nir": pick(rng, [values, values.T]), "wl": grid}
        names = [f"s{j}" for j in range(len(y))]
        if version == "4":
            (path := tmp_path / "old.mat.gz").write_bytes(
                gzip.compress(matlab(curves | {"fat": y, "name": names}, format="4"))
            )
            table = bs.read_table(path)
        elif version == "5":
            cells = pick(rng, [names, np.array(names, object)])
            style = {"do_compression": pick(rng, [0, 1]), "oned_as": pick(rng, ["row", "column"])}
            table = read(matlab(nest(rng, curves, {"fat": y, "name": cells}), **style))
        else:
            variables = nest(rng, curves, {"fat": y, "name": names})
            table = read(dialects.matlab_73(tmp_path / "new.mat", variables))
        assert_table(table, values, y, grid)
        assert table["name"].tolist() == names


def test_any_r_file_is_read_back_equal():
    rng = np.random.default_rng(0)
    for _ in range(30):
        values, y, grid = random_samples(rng)
        levels = pick(rng, [["10", "2", "1"], ["low", "mid", "high"], ["NA", "EU", "Süd"]])
        codes = rng.integers(-1, 3, len(y))
        classes = pick(rng, [(), ("ordered",), ("AsIs",), ("AsIs", "ordered")])
        days = rng.integers(-100, 20000, len(y))
        responses = {
            "fat": y,
            "site": r_factor(codes, levels, *classes),
            "day": r_classed(days.astype(pick(rng, [int, float])), "Date"),
            "is_fresh": codes > 0,
        }
        raw = r_workspace(**nest(rng, {"nir": r_matrix(values), "wl": grid}, responses))
        table = read(pick(rng, [bytes, gzip.compress, lzma.compress, bz2.compress])(raw))
        assert_table(table, values, y, grid)
        assert table["site"].cat.categories.tolist() == levels
        assert table["site"].cat.codes.tolist() == codes.tolist()
        assert table["site"].cat.ordered == ("ordered" in classes)
        assert (table["day"] - pd.Timestamp(0)).dt.days.tolist() == days.tolist()
        assert table["is_fresh"].dtype == bool and table["is_fresh"].tolist() == list(codes > 0)


def test_a_factor_of_numbers_gives_each_level_its_own_mean():
    codes = np.arange(60) % 3
    y = np.array([0, 5, 0])[codes] + np.random.default_rng(0).normal(0, 0.1, 60)
    table = read(r_workspace(d=r_data_frame(60, y=y, site=r_factor(codes, ["1", "2", "3"]))))
    fit = bs.Model("y ~ site", table).fit("laml")
    assert_allclose(fit.predict({"site": [1, 2, 3]})["mean"], [0, 5, 0], atol=0.1)


def test_a_factor_of_ids_joins_a_reference():
    raw = r_workspace(d=r_data_frame(6, id=r_factor(range(6), list("123456")), z=Y))
    reference = pd.DataFrame({"id": np.arange(6, 0, -1), "fat": Y[::-1]})
    assert_allclose(read(raw, reference=reference, on="id")["fat"], Y)


def test_na_as_a_level_keeps_its_rows_and_an_empty_label_is_a_gap():
    table = read(r_workspace(site=r_factor([0, 1, 2, -1], ["", "a", None])))
    assert table["site"].cat.categories.tolist() == ["a", "<NA>"]
    assert table["site"].cat.codes.tolist() == [-1, 0, 1, -1]


def test_r_times_and_long_integers_keep_their_meaning():
    seconds = np.array([86400.5, np.nan])
    clock = {"sec": 30.0, "min": 5, "hour": 13, "mday": 29, "mon": 1, "year": 124}
    table = read(
        r_workspace(
            utc=r_classed(seconds, "POSIXct", "POSIXt", tzone=["UTC"]),
            tokyo=r_classed(seconds, "POSIXct", "POSIXt", tzone=["Asia/Tokyo"]),
            clock=r_classed({k: np.array([x, x]) for k, x in clock.items()}, "POSIXlt", "POSIXt"),
            count=r_classed(np.array([7, 2**40]).view(float), "integer64"),
        )
    )
    assert table["utc"].tolist() == [pd.Timestamp("1970-01-02 00:00:00.5"), pd.NaT]
    assert str(table["tokyo"][0]) == "1970-01-02 09:00:00.500000+09:00"
    assert table["clock"][0] == pd.Timestamp("2024-02-29 13:05:30")
    assert table["count"].tolist() == [7, 2**40]


def test_a_falling_sequence_is_a_whole_grid():
    raw = r_workspace(nir=r_matrix(X), wl=dialects.r_sequence(914, 900), fat=Y)
    assert_table(read(raw), grid=np.arange(914, 899, -1))


def test_responses_follow_their_row_names():
    lab = r_data_frame(6, IDS[::-1], fat=Y[::-1])
    table = read(r_workspace(meat={"scans": {"nir": r_matrix(X, IDS), "wl": GRID}, "lab": lab}))
    assert_table(table)
    assert table.index.tolist() == IDS


@pytest.mark.parametrize("row_names", [None, list("uvwxyz")])
def test_responses_that_may_be_of_other_samples_are_named_and_can_be_read(row_names):
    scans = {"nir": r_matrix(X, IDS), "wl": GRID}
    lab = r_data_frame(6, row_names, fat=Y)
    raw = r_workspace(meat=scans | {"lab": lab}) if row_names else r_workspace(meat=scans, lab=lab)
    with pytest.warns(bs.InputWarning, match=r'lab\.fat.*sheet="fat"'):
        assert "fat" not in read(raw)
    assert_allclose(read(raw, sheet="fat")["fat"], Y)


def test_two_sets_of_one_size_keep_their_own_responses_and_grids():
    def part(sign):
        return {"scans": {"nir": sign * X}, "wl": GRID + sign, "lab": {"fat": sign * Y}}

    raw = matlab({"d": {"train": part(1), "test": part(-1)}})
    with pytest.raises(bs.InputError, match=r'all hold tables.*sheet="d\.train\.scans"'):
        read(raw)
    assert_table(read(raw, sheet="d.train.scans"), grid=GRID + 1)
    assert_table(table := read(raw, sheet="test"), -X, -Y, GRID - 1)
    assert table.shape == (6, 16)


def test_responses_of_one_name_are_told_apart_by_their_containers():
    meat = {"nir": X, "id": IDS, "wet": {"fat": Y, "id": IDS}, "dry": {"fat": -Y}}
    table = read(matlab({"meat": meat}))
    assert list(Source(table).scalars()) == ["id", "wet_fat", "dry_fat"]
    assert_allclose(table[["wet_fat", "dry_fat"]], np.c_[Y, -Y])


def test_a_fitted_model_beside_the_curves_adds_no_columns():
    fitted = r_classed({"coefficients": np.ones(2), "fitted": Y / 2}, "lm")
    with pytest.warns(bs.InputWarning, match=r"model\.fitted"):
        assert "fitted" not in read(r_workspace(nir=r_matrix(X), fat=Y, model=fitted))


def test_a_record_or_a_cell_for_each_sample_gives_a_row():
    records = [{"nir": row, "wl": GRID, "fat": np.array([y])} for row, y in zip(X, Y, strict=True)]
    assert_table(read(r_workspace(samples=tuple(records))))
    structs = np.array([tuple(x.values()) for x in records], [(x, object) for x in records[0]])
    assert_table(read(matlab({"samples": structs})))
    assert_table(read(r_workspace(nir=tuple(X), wl=GRID, fat=tuple(Y[:, None]))))


def test_an_unnamed_list_is_searched_too():
    meat = r_object(({"nir": r_matrix(X), "wl": GRID}, r_data_frame(6, fat=Y)))
    assert_table(read(r_workspace(meat=meat)))


def test_a_matlab_table_is_named_and_a_struct_of_its_columns_is_the_remedy(tmp_path):
    path = tmp_path / "new.mat"
    dialects.matlab_73(path, {"nir": X, "wl": GRID, "lab": np.arange(6, dtype="u4")})
    with h5py.File(path, "r+") as file:
        file["lab"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
    with pytest.warns(bs.InputWarning, match=r"lab \(table\).*table2struct"):
        assert bs.read_table(path).shape == X.shape
    assert_table(read(dialects.matlab_73(path, {"nir": X, "wl": GRID, "lab": {"fat": Y}})))
