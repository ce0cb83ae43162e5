import gzip
import io
import subprocess
import sys
import tracemalloc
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
from tests import writers
from tests.conftest import SHARED

GRID = np.linspace(1100, 1198, 50)
RNG = np.random.default_rng(0)
VALUES = RNG.uniform(-1, 1, (7, 50)).round(4)
VALUES[:, 10:40] = np.r_[np.zeros(14), np.arange(16) / 100]  # runs, for the compressed forms
Y = RNG.normal(size=7)


def read(raw, **options):
    return bs.read_table(io.BytesIO(raw), **options)


def assert_curve(table, values, name="curve", grid=GRID, atol=1e-6):
    curve = Source(table).curve(name)
    assert_allclose(curve.grid, grid)
    assert_allclose(curve.values, np.atleast_2d(values), atol=atol)


def matlab(compressed=False, **variables):
    savemat(stream := io.BytesIO(), variables, do_compression=compressed)
    return stream.getvalue()


@pytest.mark.parametrize("form", ["affn", "pac", "sqz", "dif", "difdup", "pairs"])
def test_every_form_of_jcamp_gives_the_spectrum(form, tmp_path):
    (path := tmp_path / "A 7.anything").write_bytes(writers.jcamp(GRID, VALUES[0], form))
    assert_curve(table := bs.read_table(path), VALUES[0])
    assert table["sample"].tolist() == ["A 7"]
    assert table.attrs["grids"] == {"curve": "wavelength (nm)"}


def test_jcamp_blocks_and_pages_each_give_a_row():
    blocks = b"\n".join(writers.jcamp(GRID, row) for row in VALUES[:2])
    assert_curve(read(b"##TITLE=all\n##BLOCKS=2\n" + blocks + b"\n##END="), VALUES[:2])
    pages = (
        b"##TITLE=t\n##NTUPLES=NMR\n##SYMBOL=X, R, I, N\n##VAR_DIM=4, 4, 4, 2\n##FIRST=8, 1, 0, 1\n"
        b"##LAST=2, 4, 0, 2\n##FACTOR=2, 0.5, 1, 1\n##PAGE=N=1\n##DATA TABLE=(X++(R..R)), XYDATA\n"
        b"4 BKU\n##PAGE=N=2\n##DATA TABLE=(X++(I..I)), XYDATA\n4 @V\n##END NTUPLES=NMR\n##END="
    )
    assert_curve(read(pages), [4, 3, 2, 1], grid=[2, 4, 6, 8])


def test_jcamp_is_held_to_its_header_and_its_own_checks():
    raw = writers.jcamp(GRID, VALUES[0], "dif")
    with pytest.raises(bs.InputError, match="holds 50 points, and its header says 52"):
        read(raw.replace(b"NPOINTS=50", b"NPOINTS=52"))
    with pytest.raises(bs.InputError, match="fails the format's own check"):
        read(raw.replace(b"%%", b"%J", 1))
    with pytest.raises(bs.InputError, match="do not fit its header"):
        read(raw.replace(b"%%", b"%s99999999999", 1))
    with pytest.warns(bs.InputWarning, match="its header says"):
        read(raw.replace(b"YFACTOR=1e-06", b"YFACTOR=1e-05"))


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("form", ["float", "int", "short", "listed", "own", "big", "old"])
def test_every_layout_of_spc_gives_the_spectra(form, rows):
    table = read(writers.spc(GRID, VALUES[:rows], form))
    assert_curve(table, VALUES[:rows], atol=2**-13 if form == "short" else 1e-6)
    assert ("scan" in table) == (rows > 1)


def test_spc_as_another_program_writes_it():
    import spc_io.high_level as spc

    written = spc.SPC(xarray=GRID)
    for number, row in enumerate(VALUES):
        written.add_subfile(yarray=row, z=float(number))
    assert_curve(read(written.to_spc_raw().to_bytes()), VALUES)


def test_opus_gives_the_result_spectrum_or_the_block_that_is_named():
    raw = writers.opus(GRID[::-1], VALUES[0, ::-1])
    assert_curve(read(raw), VALUES[0])
    assert_curve(read(raw, value_column="Sample Spectrum"), 10 ** -VALUES[0])
    with pytest.raises(bs.InputError, match=r"unknown block 'raman'.*absorbance"):
        read(raw, value_column="raman")
    stored = np.float32(VALUES[0, 0]).tobytes()
    with pytest.warns(bs.InputWarning, match="its header says"):
        read(raw.replace(stored, np.float32(9).tobytes()))


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "brukeropus.file.block", None)
    with pytest.raises(bs.InputError, match=r"bayes-sofr\[instruments\]"):
        read(writers.opus(GRID, VALUES[0]))


@pytest.mark.parametrize("is_upright", [False, True])
def test_matlab_variables_form_one_table(is_upright):
    names = np.array(list("abcdefg"), dtype=object)
    spectra = VALUES.T if is_upright else VALUES
    table = read(matlab(True, X=spectra, wl=GRID, fat=Y, name=names, note="made up"))
    assert_curve(table, VALUES, "X")
    assert table["fat"].tolist() == Y.tolist() and table["name"].tolist() == list(names)
    assert table.shape == (7, 52)


def test_matlab_data_sets_bring_their_axes_and_other_samples_are_named():
    def data_set(values, grid=(), columns=""):
        cells = np.empty((2, 2, 1), dtype=object)
        cells[0, :, 0], cells[1, :, 0] = [np.empty(0), np.array(grid)], ["", np.array(columns)]
        return {"data": values, "axisscale": cells[0], "label": cells[1]}

    raw = matlab(
        nir=data_set(VALUES, GRID),
        lab=data_set(np.c_[Y, -Y], columns=["oil ", "salt"]),
        standards=data_set(VALUES[:3], GRID),
    )
    with pytest.warns(bs.InputWarning, match=r'left out.*sheet="standards"'):
        table = read(raw)
    assert_curve(table, VALUES, "nir")
    assert table["salt"].tolist() == (-Y).tolist()
    assert_curve(read(raw, sheet="standards"), VALUES[:3], "standards")


def test_matlab_73_is_read_and_leads_to_no_other_file(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as other:
        other["secret"] = Y[None]
    with h5py.File(path := tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["X"], file["wavelengths"], file["fat"] = VALUES.T, GRID[:, None], Y[None]
        file["linked"] = h5py.ExternalLink(tmp_path / "other.h5", "secret")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_curve(table := bs.read_table(path), VALUES, "X")
    assert list(Source(table).scalars()) == ["fat"]


def test_an_r_data_frame_keeps_its_matrix_and_its_factors():
    frame = writers.r_frame(GRID, VALUES, Y)
    assert_curve(table := read(gzip.compress(writers.r_workspace(meat=frame))), VALUES, "nir")
    assert table["y"].tolist() == Y.tolist()
    assert table["batch"].cat.categories.tolist() == ["früh", "spät"]
    assert table["batch"].cat.codes.tolist()[:3] == [-1, 1, 0]
    both = writers.r_workspace(train=frame, test=writers.r_frame(GRID, VALUES[:4], Y[:4]))
    with pytest.raises(bs.InputError, match="'test' and 'train' all hold tables"):
        read(both)
    assert_curve(read(both, sheet="test"), VALUES[:4], "nir")


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory is for Linux")
def test_a_sound_r_file_stays_far_from_the_limit_on_memory():
    script = f"""
import resource, runpy
runpy.run_path({unpacking.__file__!r}, run_name="__main__")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
print(resource.getrlimit(resource.RLIMIT_AS)[0] - used)
"""
    raw = writers.r_workspace(meat=writers.r_frame(GRID, VALUES, Y))
    child = subprocess.run([sys.executable, "-c", script, "R"], input=raw, capture_output=True)
    assert int(child.stderr.split()[-1]) > 0.9 * 2**30


@pytest.mark.parametrize(
    ("sep", "mark"), [("\t", "."), (",", "."), ("  ", "."), (";", ","), ("\t", ","), (" ", ",")]
)
def test_two_columns_of_numbers_are_one_spectrum(sep, mark):
    lines = [f"{x}|{y}".replace(".", mark) for x, y in zip(GRID + 0.5, VALUES[0], strict=True)]
    text = "\r\n".join(["# by hand", *lines[::-1], "; the end"]).replace("|", sep)
    assert_curve(read(text.encode()), VALUES[0], grid=GRID + 0.5)


@pytest.mark.parametrize("first", [np.arange(1, 8), np.arange(101, 108), np.sort(Y)])
def test_a_table_that_lost_its_header_is_no_set_of_spectra(first):
    text = pd.DataFrame(np.c_[first, VALUES[:, :6]]).to_csv(header=False, index=False)
    with pytest.raises(bs.InputError, match="where the column names should be"):
        read(text.encode())


@pytest.mark.parametrize(
    ("raw", "name"),
    [
        (RNG.bytes(3000), "binary file"),
        (VALUES.tobytes(), "binary file"),
        (b"Spectral Data File" + bytes(500), "OMNIC"),
        (b"%PDF-1.7", "PDF"),
        (writers.spc(GRID, VALUES)[:700], "SPC file is damaged"),
    ],
    ids=["noise", "doubles", "omnic", "pdf", "spc"],
)
def test_other_binary_files_are_named_as_such(raw, name):
    with pytest.raises(bs.InputError, match=rf"{name}.*[Ee]xport") as caught:
        read(raw)
    assert "encoding" not in str(caught.value)


def survives(raw, cases):
    rng, refused = np.random.default_rng(1), 0
    for case in range(cases):
        changed = np.frombuffer(raw, np.uint8).copy()
        places = rng.integers(
            min(len(raw), rng.choice([64, 600, len(raw)])), size=rng.integers(1, 6)
        )
        changed[places] = rng.choice([0, 127, 128, 255, *rng.integers(256, size=4)], len(places))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bs.InputWarning)
            try:
                read(changed.tobytes() if case % 3 else raw[: rng.integers(len(raw))])
            except bs.InputError:
                refused += 1
    return refused


@pytest.mark.parametrize(
    "raw",
    [writers.jcamp(GRID, VALUES[0], form) for form in ("affn", "difdup", "pairs")]
    + [writers.spc(GRID, VALUES[:2], form) for form in ("int", "own", "old")]
    + [writers.opus(GRID, VALUES[0])],
    ids=["affn", "difdup", "pairs", "spc", "spc own", "spc old", "opus"],
)
def test_a_damaged_file_is_read_or_refused_in_little_memory(raw):
    read(raw)
    tracemalloc.start()
    refused, peak = survives(raw, 90), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refused >= 25 and peak < 50e6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["MATLAB", "R"])
def test_a_damaged_workspace_is_read_or_refused(kind):
    frame = writers.r_frame(GRID[:5], VALUES[:, :5], Y)
    raw = writers.r_workspace(d=frame) if kind == "R" else matlab(X=VALUES[:, :5], s={"y": Y})
    assert survives(raw, 24) >= 8


@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared folder")
@pytest.mark.parametrize(
    ("name", "export"),
    [
        ("nir.spc", "nir.spc.txt"),
        ("Ft-ir.spc", "Ft-ir.spc.txt"),
        ("peach_juice.0", "peach_juice.dpt"),
        ("o05.jdx", "o01.jdx"),
    ],
)
def test_real_files_agree_with_their_exports(name, export):
    ours, theirs = (bs.read_table(SHARED / "data/instruments" / x) for x in (name, export))
    curve = Source(theirs).curve("curve")
    assert_curve(ours, curve.values, grid=curve.grid, atol=1e-5)


def test_text_that_begins_like_a_spectrum_is_told_apart_without_trying_every_reading():
    """Each comma could be a decimal mark, and each carriage return part of its comment."""
    header = ", ".join(map(str, range(900, 960))) + ", fat\r\n"
    rows = "".join(", ".join([str(j + 0.5)] * 61) + "\r\n" for j in range(5))
    assert_allclose(read((header + rows).encode())["fat"], np.arange(5) + 0.5)
    titled = read(("$$ a remark\r\n" * 60 + "\r\n" + header + rows).encode(), skiprows=61)
    assert titled.shape == (5, 61)


def test_jcamp_may_have_comments_first_and_old_mac_line_ends():
    raw = b"$$ a remark\n" + writers.jcamp(GRID, VALUES[0]).replace(b"\r\n", b"\n")
    assert_curve(read(raw.replace(b"\n", b"\r")), VALUES[0])
