"""A table that is written in any dialect of any format is read back equal, or refused."""

import bz2
import csv
import gzip
import io
import lzma

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.io import savemat

import bayes_sofr as bs

IDS = [
    [f"S{j}" for j in range(12)],
    [f"3.{j}" for j in (1, 10, 2, 20, 9, 11, 3, 4, 5, 6, 7, 8)],
    [f"{j:03}" for j in range(12)],
    [f"{j}E{j % 3 + 1}" for j in range(1, 13)],
    [f"9007199254740993{j:02}" for j in range(12)],
    [f"2024-03-{j:02}" for j in range(1, 13)],
]
SITES = ["Oslo", "Zürich", "São Paulo", "x;y", "p, q", 'the "best"', "a|b", "l'été"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_table(rng):
    """Ids, a factor, a response and a curve, with numbers of one size and precision, and a gap."""
    n_rows = rng.integers(3, 13)
    grid = 900 + pick(rng, [2, 2.5, -4]) * np.arange(rng.integers(4, 8))
    scale = pick(rng, [1e-6, 1, 5, 3000])
    values = rng.normal(scale, scale, (n_rows, 1 + len(grid)))
    if scale >= 1:
        values = values.round(pick(rng, [1, 3, 3, 15]))
    if rng.random() < 0.5:
        values[rng.integers(n_rows), rng.integers(values.shape[1])] = np.nan
    table = pd.DataFrame(values, columns=["fat", *(f"nir_{point:g}" for point in grid)])
    table.insert(0, "site", [pick(rng, SITES) for _ in range(n_rows)])
    table.insert(0, "sample", pick(rng, IDS)[:n_rows])
    return table


def spelt(value, mark, grouping="", gap=""):
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return gap
    return f"{value:_}".replace(".", mark).replace("_", grouping)


def as_text(table, rng):
    mark = pick(rng, ".,")
    grouping = pick(rng, ["", "", " ", "'", "," if mark == "." else "."])
    gap = pick(rng, ["NA", "NaN", "#N/A", "-", ""])
    sep = pick(rng, ",;\t| ")
    gap = gap or ("NA" if sep == " " else "")
    rows = [[spelt(cell, mark, grouping, gap) for cell in row] for row in table.to_numpy()]
    titles = pick(rng, [[], [], [["Batch 7"], []]])
    stream = io.StringIO(newline="")
    writer = csv.writer(
        stream,
        delimiter=sep,
        lineterminator=pick(rng, ["\n", "\r\n", "\r"]),
        quoting=pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    )
    writer.writerows([*titles, list(table), *rows])
    compress = pick(rng, [bytes, bytes, gzip.compress, bz2.compress, lzma.compress])
    return compress(stream.getvalue().encode(pick(rng, ENCODINGS)))


def as_workbook(table, rng):
    book = openpyxl.Workbook()
    sheet = book.active
    if rng.random() < 0.3:
        sheet.append(["Notes only"])
        sheet = book.create_sheet("values")
    mark = pick(rng, ".,")
    share_typed = pick(rng, [0, 0, 0.2, 1])
    margin = [None] * rng.integers(3)
    for row in pick(rng, [[], [["Batch 7"], []]]):
        sheet.append(row)
    sheet.append([*margin, *table])
    for row in table.to_numpy():
        cells = [spelt(cell, mark) if rng.random() < share_typed else cell for cell in row]
        sheet.append([*margin, *(None if pd.isna(cell) else cell for cell in cells)])
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def as_parquet(table, rng):
    joint = pick(rng, "_. ")
    return table.rename(columns=lambda name: name.replace("_", joint)).to_parquet(
        compression=pick(rng, [None, "snappy", "gzip", "zstd"]),
        index=pick(rng, [None, False]),
        row_group_size=pick(rng, [2, 100]),
        use_dictionary=pick(rng, [True, False]),
    )


@pytest.mark.parametrize(("write", "count"), [(as_text, 120), (as_workbook, 25), (as_parquet, 15)])
def test_a_table_is_read_back_equal_or_refused_as_ambiguous(write, count):
    n_refused = 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        table = random_table(rng)
        try:
            read = bs.read_table(io.BytesIO(write(table, rng)))
        except bs.InputError as error:
            assert "ambiguous" in str(error), seed
            n_refused += 1
            continue
        # A workbook is written with 16 digits.
        assert_frame_equal(read, table, check_dtype=False, rtol=1e-15, atol=0, obj=f"seed {seed}")
    assert n_refused < count / 10


def test_a_matlab_file_is_read_back_equal():
    rng = np.random.default_rng(1)
    spectra = rng.normal(size=(5, 14))
    fat = rng.normal(size=5)
    variables = {"nir": spectra, "fat": fat, "wavelength": 900 + 2 * np.arange(14)}
    stream = io.BytesIO()
    savemat(stream, variables, do_compression=True)
    read = bs.read_table(io.BytesIO(stream.getvalue()))
    np.testing.assert_array_equal(read["fat"], fat)
    np.testing.assert_array_equal(read[[f"nir_{x}" for x in variables["wavelength"]]], spectra)


def test_a_number_typed_in_a_sheet_is_judged_by_its_column_or_refused():
    def read(fat, **options):
        pd.DataFrame({"fat": fat, "z": 0.5}).to_excel(stream := io.BytesIO(), index=False)
        return bs.read_table(io.BytesIO(stream.getvalue()), **options)["fat"].tolist()

    assert read([1.5, "1,234", 2.5, "0,75"]) == [1.5, 1.234, 2.5, 0.75]
    assert read([980.5, "1,234", 1100]) == [980.5, 1234, 1100]
    with pytest.raises(bs.InputError, match=r'ambiguous.*decimal=","'):
        read(["1,234", "2,500"])
    assert read(["1,234", "2,500"], decimal=",") == [1.234, 2.5]
    assert read(["1,234", "2,500"], decimal=".") == [1234, 2500]


def test_a_number_with_the_other_mark_is_not_called_a_gap():
    text = "x_1;x_2;x_3;x_4\n0.5;1.5;2.5;3.5\n0,25;1.5;2.5;3.5\n0.75;1.5;2.5;3.5\n"
    with pytest.raises(bs.InputError, match=r"with one decimal mark\.$"):
        bs.read_csv(io.StringIO(text))
    assert bs.read_csv(io.StringIO(text.replace(",", ".")))["x_1"].tolist() == [0.5, 0.25, 0.75]
