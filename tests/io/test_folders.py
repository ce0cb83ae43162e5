import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from bayes_sofr.io.reading import read_located
from tests import writers

GRID = np.linspace(1100, 1198, 50)


def line(number, grid=GRID):
    return number + grid / 1000


@pytest.fixture
def scans(tmp_path):
    (folder := tmp_path / "scans").mkdir()
    for number in (10, 2, 1):
        (folder / f"s{number}.jdx").write_bytes(writers.jcamp(GRID, line(number)))
    return folder


def test_a_folder_comes_in_natural_order_and_a_list_in_its_own(scans):
    (scans / ".DS_Store").write_bytes(b"\0\1")
    table = bs.read_table(scans)
    assert table["sample"].tolist() == ["s1", "s2", "s10"]
    assert_allclose(table.iloc[:, 1:], [line(1), line(2), line(10)])
    assert bs.read_table([scans / "s2.jdx", scans / "s1.jdx"])["sample"].tolist() == ["s2", "s1"]


def test_a_row_is_labelled_by_its_file_and_by_any_id_that_differs_from_it(scans, tmp_path):
    labels = read_located(scans).labelled_by_place().index
    assert labels.tolist() == ["0 (s1.jdx)", "1 (s2.jdx)", "2 (s10.jdx)"]
    (path := tmp_path / "a.csv").write_text("sample,900,902,904,906\nP7,1,3,2,4\nP8,5,7,6,8\n")
    labels = read_located([path]).labelled_by_place().index
    assert labels.tolist() == ["0 (P7, a.csv)", "1 (P8, a.csv)"]


def test_notes_are_left_out_aloud_and_a_broken_spectrum_stops_the_reading(scans):
    (scans / "notes.txt").write_text("Lamp changed on Monday.")
    with pytest.warns(bs.InputWarning, match="notes.txt could not be read"):
        assert len(bs.read_table(scans)) == 3
    (scans / "s3.jdx").write_bytes(writers.jcamp(GRID, line(3))[:250])
    with pytest.raises(bs.InputError, match=r"s3\.jdx: this JCAMP-DX file is damaged"):
        bs.read_table(scans)


def test_near_grids_become_one_and_far_ones_are_refused(scans):
    (scans / "s3.spc").write_bytes(writers.spc(GRID[::-1] + 0.7, line(3, GRID[None, ::-1] + 0.7)))
    with pytest.warns(bs.InputWarning, match=r"s3\.spc.*49 points from 1102 to 1198"):
        assert_allclose(bs.read_table(scans).iloc[2, 1:].astype(float), line(3)[1:], rtol=1e-6)
    (scans / "s3.spc").write_bytes(writers.spc(GRID + 40, line(3)[None]))
    with pytest.raises(bs.InputError, match=r"different ranges: .*s3\.spc"):
        bs.read_table(scans)


@pytest.mark.parametrize("units", [("1/CM", "ABSORBANCE"), ("NANOMETERS", "TRANSMITTANCE")])
def test_spectra_in_different_units_are_not_mixed(scans, units):
    (scans / "s3.jdx").write_bytes(writers.jcamp(GRID, line(3), units=units))
    with pytest.raises(bs.InputError, match=r"differ: .*s3\.jdx has"):
        bs.read_table(scans)


@pytest.mark.parametrize(
    ("above", "row", "below"),
    [
        ("Gain:,4,,\nFit:,1.5,0.2,-3,,\nStart\nnm,Dark,Absorbance (AU),Lamp\n", "{},7,{},9", ""),
        (",Wavelength,Counts\n", "{2},{0},{1}", ""),
        ("Ger\xe4t 12\n>>>Begin<<<\n", "{}\t{}", "\n>>>End<<<"),
    ],
)
def test_text_exports_give_their_spectrum(tmp_path, above, row, below):
    for number in (1, 2):
        rows = [row.format(*x) for x in zip(GRID, line(number), range(50), strict=True)]
        (tmp_path / f"{number}.csv").write_text(above + "\n".join(rows) + below, "cp1252")
    table = bs.read_table(tmp_path)
    assert list(table)[:2] == ["sample", "curve_1100"]
    assert_allclose(table.iloc[:, 1:], [line(1), line(2)])


def test_wide_tables_of_one_layout_are_stacked(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("fat,900,902,904,906\n7,1,3,2,4\n8,5,7,6,8\n")
    assert bs.read_table(tmp_path)[["sample", "fat"]].to_numpy().tolist() == [
        ["a", 7], ["a", 8], ["b", 7], ["b", 8]
    ]  # fmt: skip


@pytest.mark.parametrize(
    "ids", [["s10", "s1", "s2"], ["S10", "S01", "S02"], ["s10.jdx", "C:\\x\\s1.jdx", "s2.JDX"]]
)
@pytest.mark.parametrize("on", [None, "Datei", ("sample", "Datei")])
def test_reference_values_are_joined_by_id(scans, ids, on):
    values = pd.DataFrame({"Nr": [1, 2, 3], "Datei": ids, "Fett": [10.5, 1.5, 2.5]})
    values.to_csv(path := scans / "values.csv", sep=";", decimal=",", index=False)
    assert bs.read_table(scans, reference=path, on=on)["Fett"].tolist() == [1.5, 2.5, 10.5]


def test_every_unmatched_id_is_named_and_no_spectrum_is_lost(scans):
    values = pd.DataFrame({"id": [f"s{j}" for j in range(2, 30)], "fat": np.arange(2.0, 30)})
    with pytest.warns(bs.InputWarning) as caught:
        table = bs.read_table(scans, reference=values)
    assert_allclose(table["fat"], [np.nan, 2, 10])
    named = str(caught[0].message).replace(",", " ").replace(".", " ").split()
    assert {x for x in named if x[1:].isdigit() and x[0] == "s"} == {"s1", *values["id"]} - {
        "s2",
        "s10",
    }


def test_a_doubtful_join_is_refused(scans):
    with pytest.raises(bs.InputError, match="different rows for s1"):
        bs.read_table(scans, reference=pd.DataFrame({"id": ["s1", "s1"], "y": [0.5, 1.5]}))
    with pytest.raises(bs.InputError, match=r"No id matches.*s1.*x1"):
        bs.read_table(scans, reference=pd.DataFrame({"id": ["x1"], "y": [0.5]}))
    with pytest.raises(bs.InputError, match="needs a table to join"):
        bs.read_table(scans, on="id")


def test_replicates_share_a_reference_row_and_numbered_samples_stay_apart():
    spectra = io.StringIO("ID,1,2,3,4\nA.1,5,7,6,8\nA.2,1,3,2,4\nA.1,2,1,4,3\n")
    expected = r"left missing: A\.2\. .*no spectrum: A\. \[unmatched-ids\]$"
    with pytest.warns(bs.InputWarning, match=expected):
        table = bs.read_table(
            spectra, reference=pd.DataFrame({"ID": ["A", "A.1"], "y": [0.5, 1.5]})
        )
    assert_allclose(table["y"], [1.5, np.nan, 1.5])


ROWS = "a,0.1,0.3,0.2,0.4\nb,0.5,0.7,0.6,0.8\nc,0.2,0.1,0.4,0.3\n"


@pytest.mark.parametrize(
    "header",
    [
        "nm,1000,1250,2000,2500\n,1.0E4,8000,5000,4000\n",
        "nm,1000,1250,2000,2500\ncm-1,9990,7000,5000,4000\n",
        "pixel,1,2,3,4\nWavelength,1000,1250,2000,2500\n",
        "id,1000,1250,2000,2500\nunicode,float,float,float,float\n",
        "id,1000,1250,2000,2500\nd,c,c,c,c\nclass\n",
        "id,1000,1250,2000,2500\nstring,continuous,continuous,continuous,continuous\nmeta,,,,\n",
    ],
)
def test_rows_that_describe_the_columns_are_no_samples(header):
    table = bs.read_csv(io.StringIO(header + ROWS))
    assert list(table)[1:] == ["curve_1000", "curve_1250", "curve_2000", "curve_2500"]
    assert table.iloc[:, 0].tolist() == ["a", "b", "c"]


def test_a_first_sample_that_only_falls_is_kept():
    text = "id,1000,1002,1004,1006\nfirst,0.999,0.997,0.995,0.993\n" + ROWS
    assert len(bs.read_csv(io.StringIO(text))) == 4


def test_a_counter_before_the_grid_is_not_the_grid():
    text = pd.DataFrame({"Wavelength (nm)": GRID} | {j: line(j) for j in range(5)}).to_csv()
    table = bs.read_csv(io.StringIO(text), transpose=True)
    assert list(table)[:2] == ["curve_1100.0", "curve_1102.0"]
    assert_allclose(table, [line(j) for j in range(5)])
    with pytest.warns(bs.InputWarning, match="transpose=True"):
        bs.read_csv(io.StringIO(text))
