"""JCAMP-DX, SPC, OPUS and compressed files are read back as they were written, in any dialect."""

import bz2
import gzip
import io
import lzma
import struct
import tarfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from bayes_sofr.data.sources import Source
from tests import writers
from tests.io import dialects
from tests.io.dialects import jcamp_text, pick

GRID = np.arange(500.0, 548, 2)
VALUES = np.random.default_rng(0).uniform(-1, 1, (3, 24)).round(3)


def read(raw, **options):
    return bs.read_table(io.BytesIO(raw.encode() if isinstance(raw, str) else raw), **options)


def assert_read_as(raw, grid, values, atol=1e-6, **options):
    curve = Source(read(raw, **options)).curve("curve")
    order = np.argsort(grid)
    assert_allclose(curve.grid, np.asarray(grid)[order], atol=1e-6)
    assert_allclose(curve.values, np.atleast_2d(values)[:, order], atol=atol)


def jcamp_of_lines(starts, first, last, step=2, **header):
    """Lines of four points, each of whose values is three times its x."""
    points = np.add.outer(starts, step * np.arange(4))
    lines = [" ".join(f"{number:g}" for number in [row[0], *3 * row]) for row in points]
    ends = {"FIRSTX": first, "LASTX": last, "NPOINTS": points.size}
    return jcamp_text(ends | header | {"XYDATA": "(X++(Y..Y))"}, lines), points.ravel()


@pytest.mark.parametrize("form", dialects.JCAMP_FORMS)
def test_any_sound_jcamp_file_is_read_back_equal_and_quietly(form):
    rng = np.random.default_rng(dialects.JCAMP_FORMS.index(form))
    for _ in range(30):
        assert_read_as(*dialects.random_jcamp(rng, form), atol=0)


@pytest.mark.parametrize(
    ("starts", "first", "last", "step"),
    [
        ([500, 516, 508, 524], 500, 530, 2),
        ([530, 514, 522, 506], 530, 500, -2),
        ([500, 508, 700, 708], 500, 714, 2),
        ([500, 508, 516, 524], 530, 500, 2),
    ],
    ids=["out of order", "falling and out of order", "a band cut out", "ends exchanged"],
)
def test_jcamp_lines_that_contradict_the_header_lie_at_their_own_x(starts, first, last, step):
    text, points = jcamp_of_lines(starts, first, last, step)
    with pytest.warns(bs.InputWarning, match="jcamp-grid-mismatch"):
        assert_read_as(text, points, 3 * points)


@pytest.mark.parametrize(("first", "last"), [(502, 532), (500, 560), (50, 53)])
def test_a_jcamp_header_with_another_range_warns_and_two_columns_are_the_remedy(first, last):
    text, points = jcamp_of_lines([500, 508, 516, 524], first, last)
    with pytest.warns(bs.InputWarning, match="two columns of text"):
        read(text)
    assert_read_as("".join(f"{x} {3 * x}\n" for x in points), points, 3 * points)


def test_jcamp_pairs_are_held_to_the_headers_range():
    raw = writers.jcamp(GRID, VALUES[0], "pairs").replace(b"##YFACTOR", b"##XFACTOR=2\n##YFACTOR")
    with pytest.warns(bs.InputWarning, match="from 1000 to 1092, and its header says 500 to 546"):
        read(raw)


def test_jcamp_x_may_lack_its_factor_or_skip_the_check_or_round_to_its_neighbours():
    text, points = jcamp_of_lines([500, 508, 516], 500, 522, XFACTOR=0.5)
    assert_read_as(text, points, 3 * points)
    header = {"FIRSTX": "10.00", "LASTX": "50.00", "XYDATA": "(X++(Y..Y))"}
    assert_read_as(jcamp_text(header, ["10AJJ", "40CJJ", "0E"]), np.r_[10:51:10], np.r_[1:6])
    header = {"FIRSTX": "1.0", "LASTX": "2.6", "XYDATA": "(X++(Y..Y))"}
    lines = ["1 5", "1 6", "2 7", "2 8", "3 9"]
    assert_read_as(jcamp_text(header, lines), np.linspace(1, 2.6, 5), np.r_[5:10])


@pytest.mark.parametrize(
    "factor", ["1.0D-03", "1d-3", "0.1D-002", "1,0D-03", "1.0 E-03", ".001 AU"]
)
def test_a_jcamp_factor_may_be_spelt_as_fortran_does(factor):
    text, points = jcamp_of_lines([500, 508], "5.0D+02 1/CM", "5.14D2", YFACTOR=factor)
    assert_read_as(text, points, 0.003 * points)


@pytest.mark.parametrize("factor", ["1/1000", "1.0-003", "1,000.5", "1 x 10^-3"])
def test_a_jcamp_factor_is_not_cut_short_at_what_we_do_not_know(factor):
    with pytest.raises(bs.InputError, match=r"YFACTOR is .* not one number"):
        read(jcamp_of_lines([500, 508], 500, 514, YFACTOR=factor)[0])


def test_the_letters_d_and_e_are_digits_where_they_cannot_be_exponents():
    header = {"FIRSTX": 1, "LASTX": 4, "XYDATA": "(X++(Y..Y))"}
    for lines in (["1D1d2", "3E3e4"], ["1D1", "2d2", "3E3", "4e4"], ["1.0D+00D1d2", "3E3e4"]):
        assert_read_as(jcamp_text(header, lines), np.r_[1:5], [41, -42, 53, -54])


def test_jcamp_commas_between_integers_separate_them():
    pairs = jcamp_text({"XYPOINTS": "(XY..XY)"}, ["1,10 2,20", "3,30 4,40", "5,50 6,60", "7,7 8,8"])
    assert_read_as(pairs, np.r_[1:9], [10, 20, 30, 40, 50, 60, 7, 8])
    text, points = jcamp_of_lines([500, 508], "500,0", "514,0")
    assert_read_as(text.replace(" 1", ",1"), points, 3 * points)


def test_jcamp_commas_that_can_be_read_in_no_one_way_are_named_and_points_are_the_remedy():
    header = {"FIRSTX": "1,5", "NPOINTS": 4, "XYPOINTS": "(XY..XY)"}
    with pytest.raises(bs.InputError, match=r"commas.*decimal points"):
        read(jcamp_text(header, ["1,5,7", "2,8,5", "3,5,9", "4,1,5"]))
    text = jcamp_text(header, ["1.5,7", "2,8.5", "3.5,9", "4,1.5"])
    assert_read_as(text, [1.5, 2, 3.5, 4], [7, 8.5, 9, 1.5])


def test_jcamp_tuples_may_have_decimal_commas():
    header = {"SYMBOL": "X, Y", "VAR_DIM": "4, 4", "FIRST": "1,5, 0,5", "LAST": "4,5, 2,0"}
    header |= {"FACTOR": "1,0, 0,5", "DATA TABLE": "(X++(Y..Y)), XYDATA"}
    assert_read_as(jcamp_text(header, ["1,5 1 2", "3,5 3 4"]), np.r_[1.5:5], np.r_[1:5] / 2)


def test_jcamp_need_not_start_with_its_title():
    assert_read_as(b"Exported today\n" + writers.jcamp(GRID, VALUES[0]), GRID, VALUES[0])


def test_any_sound_spc_file_is_read_back_equal():
    rng = np.random.default_rng(0)
    for form in ["float", "int", "short", "listed", "own", "big", "old", *["directory"] * 3] * 5:
        n_spectra, n_points = rng.integers(1, 6), rng.integers(4, 40)
        grid = 900 + pick(rng, [2, -0.25]) * np.arange(n_points)
        values = rng.uniform(-3.9, 3.9, (n_spectra, n_points))
        if form == "directory":
            stale = rng.permutation(n_spectra)[: rng.integers(3)]
            order = rng.permutation(n_spectra)
            raw = dialects.spc_with_directory(grid, values, order, stale, pick(rng, "<>"))
        else:
            raw = writers.spc(grid, values, form)
        assert_read_as(raw, grid, values, atol=2**-13 if form == "short" else 1e-6)


def test_a_broken_spc_directory_matters_only_if_spectra_were_moved():
    unmoved = dialects.spc_with_directory(GRID, VALUES, [0, 1, 2])
    assert_read_as(unmoved[:-36] + bytes(36), GRID, VALUES)
    for count in (len(GRID), 520):  # in place of the directory's position
        assert_read_as(unmoved[:4] + struct.pack("<I", count) + unmoved[8:], GRID, VALUES)
    for order, stale in (([1, 2, 0], [0]), ([2, 1, 0], [])):
        with pytest.raises(bs.InputError, match="directory is broken"):
            read(dialects.spc_with_directory(GRID, VALUES, order, stale)[:-5])


def test_spc_with_a_grid_for_each_spectrum_as_another_program_writes_it():
    import spc_io.high_level as spc

    written = spc.SPC()
    for number, row in enumerate(VALUES):
        written.add_subfile(xarray=GRID, yarray=row, z=float(number))
    assert_read_as(written.to_spc_raw().to_bytes(), GRID, VALUES)


def test_any_sound_opus_file_is_read_back_equal():
    rng = np.random.default_rng(0)
    for _ in range(40):
        grid = 4000 + pick(rng, [2, -1.875]) * np.arange(rng.integers(4, 40))
        values = rng.uniform(-1, 1, len(grid))
        assert_read_as(dialects.random_opus(rng, grid, values), grid, values)


@pytest.mark.parametrize("level", range(1, 10))
def test_a_compressed_file_is_read_back_equal_or_refused_if_cut_short(level):
    rng = np.random.default_rng(level)
    for compress in (
        lambda raw: gzip.compress(raw, level),
        lambda raw: bz2.compress(raw, level),
        lambda raw: lzma.compress(raw, preset=level % 3),
        lambda raw: gzip.compress(bz2.compress(raw, level)),
    ):
        raw = pick(rng, [writers.jcamp(GRID, VALUES[0]), writers.spc(GRID, VALUES[:1])])
        cut = pick(rng, [0, 100, len(raw)])  # parallel programs write several streams
        assert_read_as(compress(raw[:cut]) + compress(raw[cut:]), GRID, VALUES[0])
        with pytest.raises(bs.InputError, match="cut short"):
            read(compress(raw)[: -rng.integers(1, 40)])


@pytest.mark.parametrize("name", ["PAR1", "PEPE", "WDF1", "BZh9", "Spectral Data File"])
def test_a_table_may_start_with_the_letters_of_a_binary_format(name):
    assert read(f"{name},y\n1,2\n3,5\n")[name].tolist() == [1, 3]


def test_an_archive_that_we_do_not_open_is_named_and_unpacking_is_the_remedy():
    raw = writers.jcamp(GRID, VALUES[0])
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("a.jdx")
        member.size = len(raw)
        archive.addfile(member, io.BytesIO(raw))
    with pytest.raises(bs.InputError, match=r"tar archive\. Unpack it"):
        read(stream.getvalue())
    packed = lzma.compress(raw, lzma.FORMAT_ALONE, preset=0)
    with pytest.raises(bs.InputError, match=r"LZMA archive\. Unpack it"):
        read(packed)
    assert_read_as(lzma.decompress(packed), GRID, VALUES[0])


def jcamp_blocks(titles, units=("COUNTS",) * 3):
    """The blocks hold the rows of VALUES in turn."""
    blocks = [
        writers.jcamp(GRID, row, units=("NANOMETERS", unit)).replace(b"made up", title.encode())
        for title, unit, row in zip(titles, units, VALUES, strict=False)
    ]
    return b"\n".join([b"##TITLE=all\n##DATA TYPE=LINK", *blocks, b"##END="])


@pytest.mark.parametrize(
    ("titles", "units", "rows"),
    [
        (["Dark", "Lamp", "Sample"], ["COUNTS"] * 3, [2]),
        (["oat 7 signal", "oat 7 dark", "oat 7 white reference"], ["ARBITRARY UNITS"] * 3, [0]),
        (["D", "R", "S"], ["COUNTS"] * 3, [2]),
        (["background", "oat", "rye"], ["COUNTS", "ABSORBANCE", "ABSORBANCE"], [1, 2]),
        (["oat", "oat", "oat"], ["DARK COUNTS", "COUNTS", "TRANSMITTANCE"], [2]),
        (["Dark", "Sample", "Absorbance"], ["ARBITRARY UNITS"] * 3, [2]),
        (["lamp", "sample 1", "oat"], ["COUNTS"] * 3, [1, 2]),
        (["sample 1", "oat", "dark rye"], ["ABSORBANCE"] * 3, [0, 1, 2]),
        (["Reference 1", "Reference 2"], ["ABSORBANCE"] * 2, [0, 1]),
        (["dark"], ["COUNTS"], [0]),
    ],
)
def test_only_the_samples_among_jcamp_blocks_become_rows(titles, units, rows):
    assert_read_as(jcamp_blocks(titles, units), GRID, VALUES[rows])


@pytest.mark.parametrize(
    ("titles", "rows", "advised"),
    [
        (["Rosé", "White", "Red"], [0, 2], 1),
        (["lamp (halogen)", "Hafer, grün"], [0, 1], 1),
        (["dark", "lamp"], [0, 1], 1),
    ],
)
def test_jcamp_blocks_of_unclear_role_are_named_and_can_be_read_by_title(titles, rows, advised):
    raw = jcamp_blocks(titles)
    with pytest.warns(bs.InputWarning, match=f'value_column="{titles[advised]}"'):
        assert_read_as(raw, GRID, VALUES[rows])
    assert_read_as(raw, GRID, VALUES[advised], value_column=titles[advised])
    with pytest.raises(bs.InputError, match="unknown block 'barley'"):
        read(raw, value_column="barley")


def test_the_pages_of_jcamp_tuples_have_the_roles_of_their_variables():
    header = {"VAR_NAME": "WAVELENGTH, DARK, SAMPLE", "SYMBOL": "X, D, S"}
    header |= {"FIRST": "1, 9, 5", "LAST": "4, 9, 8"}
    pages = ["##PAGE=N=1", "##DATA TABLE=(X++(D..D)), XYDATA", "1 9 9 9 9"]
    pages += ["##PAGE=N=2", "##DATA TABLE=(X++(S..S)), XYDATA", "1 5 6 7 8"]
    assert_read_as(jcamp_text(header, pages), np.r_[1:5], np.r_[5:9])
