import io
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import bayes_sofr as bs
from bayes_sofr.data.sources import Source

GRID = np.arange(400.0, 440, 2)
VALUES = np.random.default_rng(5).uniform(size=(3, len(GRID))).round(4)
ROWS = [f"{x:g}\t{y}" for x, y in zip(GRID, VALUES[0], strict=True)]


def stream(*lines):
    return io.StringIO("\n".join(lines) + "\n")


def assert_holds(table, grid, values):
    curve = Source(table).curve("curve")
    order = np.argsort(grid)
    assert_array_equal(np.sort(curve.grid), grid[order])
    assert_array_equal(curve.values[:, np.argsort(curve.grid)], np.atleast_2d(values)[:, order])


def both_ways(*lines, **options):
    alone = bs.read_table(stream(*lines), **options)
    assert_frame_equal(alone, bs.read_table([stream(*lines)], **options))
    return alone


TITLES = [
    [],
    ["Report"],
    ["Scan report", "Gerät: 12", "--- data ---"],
    ["Report", "slits", "5 5 0", "filter off", "64 2", "#DATA"],
    ["Operator\tJane", "Exposure\t20", "Gain\t2"],
    ["Name:\twheat"],
    ["Report", "", "Wavelength (nm)\tAbs"],
    ["Report", "20"],
    ["Instrument\tX1", "Operator\tJane"],
]


@pytest.mark.parametrize("titles", TITLES)
@pytest.mark.parametrize("footer", [[], ["End", "Checksum 17", "3 4"]])
def test_an_export_is_read_alone_as_in_a_list(titles, footer):
    assert_holds(both_ways(*titles, *ROWS, *footer), GRID, VALUES[0])


@pytest.mark.parametrize("titles", [["dose\ty"], ["Trial 7", "dose\ty"], ["Wavelength\tAbs"]])
def test_two_named_variables_stay_a_table(titles):
    assert_allclose(bs.read_table(stream(*titles, *ROWS)), np.c_[GRID, VALUES[0]])


def test_a_faulty_table_of_two_variables_is_no_spectrum():
    with pytest.raises(bs.InputError, match="line 22 has 1 cell"):
        bs.read_table(stream("dose\ty", *ROWS, "oops"))


def test_between_spaces_a_title_is_told_from_a_header():
    rows = [row.replace("\t", " ") for row in ROWS]
    assert_holds(both_ways("Scan report", *rows), GRID, VALUES[0])
    assert list(bs.read_table(stream("dose y", *rows))) == ["dose", "y"]
    assert len(bs.read_table(stream("dose y", "control 0.5", *rows))) == 21


def test_values_that_may_be_thousands_are_refused_until_that_is_settled():
    counts = np.arange(900, 1300, 20)
    rows = [f"{x:g}\t{count:,}" for x, count in zip(GRID, counts, strict=True)]
    with pytest.raises(bs.InputError, match=r'1,000 in line 6 .*decimal=","'):
        bs.read_table([stream(*rows)])
    assert_holds(both_ways(*(row.replace(",", "") for row in rows)), GRID, counts)
    as_decimals = np.where(counts < 1000, counts, counts / 1000)
    assert_holds(both_ways(*rows, decimal=","), GRID, as_decimals)


@pytest.mark.parametrize("skiprows", [0, 2])
def test_skipping_lines_keeps_the_first_point(skiprows):
    titles = ["Report", "1 2"][:skiprows]
    assert_holds(both_ways(*titles, *ROWS, skiprows=skiprows), GRID, VALUES[0])


def test_lines_are_skipped_above_a_long_matrix():
    grid = np.arange(0.5, 8000, 2)
    rows = [f"{x},{x % 7},{x % 11},{x % 13},{x % 17}" for x in grid]
    assert_holds(both_ways("Report", *rows, skiprows=1), grid, [grid % n for n in (7, 11, 13, 17)])


@pytest.mark.parametrize("position", [0, 9, 19])
@pytest.mark.parametrize("gap", ["NaN", "", "#N/A"])
def test_a_gap_stays_at_its_point(position, gap):
    rows = list(ROWS)
    rows[position] = f"{GRID[position]:g}\t{gap}"
    expected = np.where(GRID[position] == GRID, np.nan, VALUES[0])
    assert_holds(both_ways(*rows), GRID, expected)
    assert_holds(both_ways("Report", *rows), GRID, expected)


@pytest.mark.parametrize("position", [0, 2, 9, 19])
def test_a_word_among_the_numbers_is_named_and_can_be_declared_a_gap(position):
    rows = ["Report", "Data", *ROWS]
    rows[2 + position] = f"{GRID[position]:g}\tover"
    for source in (stream(*rows), [stream(*rows)]):
        with pytest.raises(bs.InputError, match=f'line {position + 3} has.*na_values="over"'):
            bs.read_table(source)
    expected = np.where(GRID[position] == GRID, np.nan, VALUES[0])
    assert_holds(both_ways(*rows, na_values="over"), GRID, expected)


def test_a_code_for_gaps_applies_to_an_export():
    table = both_ways("400\t-999.0", *ROWS[1:], na_values=-999)
    assert_holds(table, GRID, [np.nan, *VALUES[0, 1:]])


def test_two_numbers_off_the_grid_are_a_title_unless_the_user_says_otherwise():
    with pytest.warns(bs.InputWarning, match=r"Line 2 \(20 1\).*skiprows=1"):
        assert_holds(both_ways("Report", "20\t1", *ROWS), GRID, VALUES[0])
    table = both_ways("Report", "20\t1", *ROWS, skiprows=1)
    assert_holds(table, np.r_[20, GRID], np.r_[1, VALUES[0]])


def test_two_blocks_are_refused_and_one_is_read():
    with pytest.raises(bs.InputError, match="starts in line 2 and another in line 23"):
        bs.read_table([stream("Dark", *ROWS, "Sample", *ROWS)])
    assert_holds(both_ways("Sample", *ROWS), GRID, VALUES[0])


def paired(*grids):
    columns = [column for pair in zip(grids, VALUES, strict=True) for column in pair]
    return [",".join(map(str, row)) for row in zip(*columns, strict=True)]


@pytest.mark.parametrize(
    "header",
    [
        ["a,,b,,c,", "Wavelength (nm),Abs,Wavelength (nm),Abs,Wavelength (nm),Abs"],
        ["a,,b,,c,"],
        [",a,,b,,c"],
        ["nm,a,nm,b,nm,c"],
        ["x1,a,x2,b,x3,c"],
    ],
)
def test_a_grid_beside_each_spectrum_is_no_sample(header):
    table = bs.read_csv(stream(*header, *paired(GRID, GRID, GRID)), transpose=True)
    assert table.index.tolist() == ["a", "b", "c"]
    assert_holds(table, GRID, VALUES)


def test_repeated_grids_need_no_header_and_may_be_in_another_unit():
    assert_holds(both_ways(*paired(GRID, GRID, GRID)), GRID, VALUES)
    text = stream("nm,a,cm-1,b,nm,c", *paired(GRID, 1e7 / GRID, GRID))
    assert_holds(bs.read_csv(text, transpose=True), GRID, VALUES)


def test_a_curve_that_equals_its_grid_is_kept():
    grid = np.linspace(0, 1, 11).round(2)
    curves = np.array([grid**1.2, grid, grid**0.8]).round(4)
    rows = [",".join(map(str, row)) for row in zip(grid, *curves, strict=True)]
    assert_holds(bs.read_csv(stream("x,x1,gold 5 nm,x3", *rows), transpose=True), grid, curves)


def test_spectra_on_grids_of_their_own_are_refused_and_can_be_read_from_a_file_each():
    grids = [GRID, GRID + 0.5, GRID]
    with pytest.raises(bs.InputError, match=r"column 3 is a grid.*a file of its own"):
        bs.read_csv(stream("x,a,x,b,x,c", *paired(*grids)), transpose=True)
    files = [stream(*(f"{x},{x / 100}" for x in grid)) for grid in grids]
    with pytest.warns(bs.InputWarning, match="interpolated"):
        assert_allclose(bs.read_table(files).filter(like="curve_"), [GRID[1:] / 100] * 3)


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_file(rng, n_spectra, make_header, repeats_grid=False):
    """Return a grid, spectra, and their file in a random dialect."""
    n_points = rng.integers(4, 30)
    steps = pick(rng, [np.ones(n_points), rng.uniform(0.5, 2, n_points)])
    grid = (pick(rng, [-9, 400, 985.5]) + pick(rng, [0.25, 1, 2]) * steps.cumsum()).round(2)
    grid = grid[:: pick(rng, [1, -1])]
    values = (rng.normal(size=(n_spectra, n_points)) * pick(rng, [0.01, 1, 5000])).round(4)
    if rng.random() < 0.3:
        values[rng.integers(n_spectra), rng.integers(n_points)] = np.nan
    sep, mark = pick(rng, [",.", ";.", "\t.", " .", ";,", "\t,", " ,"])
    gap = pick(rng, ["NaN", "NA"] + [""] * (sep != " "))
    style = pick(rng, ["{}", "{:.4f}", "{:.9E}"])

    def cell(number):
        return gap if np.isnan(number) else style.format(number).replace(".", mark)

    columns = (
        [column for row in values for column in (grid, row)] if repeats_grid else [grid, *values]
    )
    joint = sep + pick(rng, ["", " "])
    end = pick(rng, ["", "", sep])
    lines = [line.replace("\t", sep) for line in make_header()]
    lines += [joint.join(map(cell, row)) + end for row in zip(*columns, strict=True)]
    text = pick(rng, ["\n", "\r\n", "\r"]).join([*lines, *pick(rng, [[], [""], ["", ""]])])
    return grid, values, text.encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def count_read_back(cases, **options):
    """Return how many files were read, having checked that each was read rightly."""
    n_read = 0
    for source, grid, values in cases:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                table = bs.read_table(source, **options)
        except bs.InputError:
            continue
        assert_holds(table, grid, values)
        n_read += 1
    return n_read


def test_a_two_column_export_in_any_dialect_reads_back_equal_or_is_refused():
    rng = np.random.default_rng(11)
    titles = [*TITLES[:4], TITLES[6], ["# nm\tA"], ["TITLE\tx", "NPOINTS\t20", "XYDATA"]]
    cases = []
    for _ in range(150):
        grid, values, raw = random_file(rng, 1, lambda: pick(rng, titles))
        cases += [(io.BytesIO(raw), grid, values), ([io.BytesIO(raw)], grid, values)]
    assert count_read_back(cases) > 0.95 * len(cases)


def test_a_transposed_table_in_any_dialect_reads_back_equal_or_is_refused():
    rng = np.random.default_rng(12)
    single = [[], ["nm\ta\tb\tc"], ["Report", "", "Wavelength\ts1\ts2\ts3"], ["nm\t1\t2\t3"]]
    repeated = [[], ["nm\ta\tnm\tb\tnm\tc"], ["a\t\tb\t\tc\t", "nm\tAbs\tnm\tAbs\tnm\tAbs"]]
    cases = []
    for _ in range(150):
        repeats_grid = rng.random() < 0.5
        headers = repeated if repeats_grid else single
        grid, values, raw = random_file(rng, 3, lambda at=headers: pick(rng, at), repeats_grid)
        cases.append((io.BytesIO(raw), grid, values))
    assert count_read_back(cases, transpose=True) > 0.9 * len(cases)
