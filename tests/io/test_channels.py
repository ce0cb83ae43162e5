import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from tests import writers

GRID = np.arange(900.0, 948, 2)
SAMPLES = np.random.default_rng(3).uniform(0.2, 0.8, (3, len(GRID))).round(4)
DARK = 10.0 + np.arange(len(GRID)) % 3
LAMP = 9000.0 - np.arange(len(GRID)) % 5


def export(header, *columns, sep=","):
    rows = (sep.join(map(str, row)) for row in zip(GRID, *columns, strict=True))
    return "\n".join([header, *rows]) + "\n"


def fill(folder, *texts):
    for name, text in zip("abc", texts, strict=False):
        (folder / f"{name}.csv").write_text(text, "utf-8")
    return folder


def curves(table):
    return table.filter(like="curve_").to_numpy()


@pytest.mark.parametrize(
    ("header", "position"),
    [
        ("W,D,R,S,P", 3),
        ("W,D,R,S", 2),
        ("nm,Dark counts,Signal", 1),
        ("nm,Wheat,LampIntensity", 0),
        ("nm,I0,I", 1),
        ("nm,Reference absorbance,Sample absorbance", 1),
        ("nm,Dark counts,Dark-corrected counts", 1),
        ("nm,Absorbance SD,Absorbance (ref. air),Counts", 1),
        ("nm,R,log(1/R)", 1),
        ("# Wavelength,Background,Sample,White reference", 1),
    ],
)
def test_the_sample_is_found_among_the_channels(tmp_path, header, position):
    texts = []
    for sample in SAMPLES:
        columns = [DARK + j for j in range(header.count(","))]
        columns[position] = sample
        texts.append(export(header, *columns))
    assert_allclose(curves(bs.read_table(fill(tmp_path, *texts))), SAMPLES)


@pytest.mark.parametrize("names", ["A,B", "dark chocolate,milk chocolate", "Dark counts,Lamp"])
def test_an_open_choice_is_refused_and_the_named_column_is_read(tmp_path, names):
    fill(tmp_path, *(export(f"nm,{names}", DARK, sample) for sample in SAMPLES))
    with pytest.raises(bs.InputError, match="may be the spectrum") as caught:
        bs.read_table(tmp_path)
    advised = re.search('value_column="(.*)"', str(caught.value))[1]
    assert_allclose(curves(bs.read_table(tmp_path, value_column=advised)), SAMPLES)
    assert_allclose(curves(bs.read_table(tmp_path / "a.csv", value_column=advised)), SAMPLES[:1])


def test_a_channel_that_all_files_share_is_doubted_whatever_its_name(tmp_path):
    fill(tmp_path, *(export("nm,Halogen counts,Leaf", LAMP, sample) for sample in SAMPLES))
    with pytest.warns(bs.InputWarning, match="'Halogen counts' is the same.*value_column="):
        bs.read_table(tmp_path)
    assert_allclose(curves(bs.read_table(tmp_path, value_column="Leaf")), SAMPLES)
    fill(tmp_path, *(export("", LAMP, sample) for sample in SAMPLES))
    with pytest.warns(bs.InputWarning, match="Scan 1 is the same"):
        assert_allclose(curves(bs.read_table(tmp_path).query("scan != 1")), SAMPLES)


def test_a_lone_dark_channel_is_doubted_unless_the_file_is_named_for_it(tmp_path):
    fill(tmp_path, export("nm,Counts", LAMP), export("nm,Dark counts", DARK))
    with pytest.warns(bs.InputWarning, match=r"b\.csv: its only channel"):
        bs.read_table(tmp_path)
    (tmp_path / "b.csv").rename(tmp_path / "dark.csv")
    assert bs.read_table(tmp_path)["sample"].tolist() == ["a", "dark"]


def test_scans_beside_a_dark_channel_are_read_aloud_or_by_name():
    text = export("# nm,dark,first,second", DARK, *SAMPLES[:2])
    with pytest.warns(bs.InputWarning, match='value_column="first"'):
        assert_allclose(curves(bs.read_table(io.StringIO(text))), SAMPLES[:2])
    assert_allclose(curves(bs.read_table(io.StringIO(text), value_column="first")), SAMPLES[:1])


def test_a_stray_word_in_the_sample_does_not_pass_the_choice_to_another_channel(tmp_path):
    fill(tmp_path, export("nm,Counts,Absorbance", LAMP, ["sat", *SAMPLES[0, 1:]]))
    with pytest.raises(bs.InputError, match='na_values="sat"'):
        bs.read_table(tmp_path)
    assert_allclose(curves(bs.read_table(tmp_path, na_values="sat"))[0], [np.nan, *SAMPLES[0, 1:]])


def test_transposed_channels_are_doubted_and_the_advice_reads_the_sample():
    text = export("nm,Dark,Reference,Sample", DARK, LAMP, SAMPLES[0])
    with pytest.warns(bs.InputWarning, match='value_column="Sample" and do not transpose'):
        bs.read_table(io.StringIO(text), transpose=True)
    assert_allclose(curves(bs.read_table(io.StringIO(text), value_column="Sample")), SAMPLES[:1])
    roasts = export("nm,Light,Medium,Dark", *SAMPLES)
    assert_allclose(bs.read_table(io.StringIO(roasts), transpose=True), SAMPLES)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("nm,A", "nm,%T"),
        ("nm,Trans.", "nm,R_sample (0-1)"),
        ("nm,Abs", "Report\nWavelength,Value\nnm,T (%)"),
        ("nm,log(1/R)", "nm,Reflectance"),
        ("# nm, R", "# nm, F(R)"),
        ("x,AU (Absorbance)", "x,mAU"),
        ("XUNITS,NANOMETERS\nYUNITS,ABSORBANCE\nXYDATA", "Title\nNM\n%T\n1.0\n#DATA"),
        ("Data mode: Abs\nData", "Wavelength (nm) Transmittance (%)"),
        ("Wavelength,Abs", "Wavenumber,Abs"),
        ("Wavelength (µm),Abs", "Wavelength (nm),Abs"),
        ("cm⁻¹,Abs", "wavelength_um,Abs"),
    ],
)
def test_different_quantities_or_units_are_refused_and_can_be_read_apart(tmp_path, first, second):
    fill(tmp_path, export(first, SAMPLES[0]), export(second, SAMPLES[1]))
    with pytest.raises(bs.InputError, match=r"differ: .*a\.csv has .*b\.csv has"):
        bs.read_table(tmp_path)
    assert_allclose(curves(bs.read_table([tmp_path / "b.csv"])), SAMPLES[1:2])


@pytest.mark.parametrize(
    ("headers", "scale"),
    [
        (["nm,A", "Wavelength,Absorbance (AU)", "Wavelength [nm],log(1/R)"], 1),
        (["cm-1,%T", "Wavenumber,Transmittance", "Raman shift (1/cm),T [%]"], 100),
        (["µm,R", "Wavelength (um),Reflectance", "microns,Refl."], 1),
        (["nm,A", "nm,B", "nm,T"], 1),
        (["nm,Counts", "nm,Intensity (a.u.)", ""], 1000),
        (["Mode: Transmission\nData", "nm,Abs", "Sample,T"], 1),
    ],
)
def test_spellings_of_one_quantity_are_stacked_quietly(tmp_path, headers, scale):
    fill(tmp_path, *map(export, headers, scale * SAMPLES))
    assert_allclose(curves(bs.read_table(tmp_path)), scale * SAMPLES)


def test_compressed_text_is_compared_with_an_instruments_file(tmp_path):
    (tmp_path / "a.jdx").write_bytes(writers.jcamp(GRID, SAMPLES[0]))
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(export("nm,OD", SAMPLES[1]).encode()))
    assert_allclose(curves(bs.read_table(tmp_path)), SAMPLES[:2])
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(export("nm,T", SAMPLES[1]).encode()))
    with pytest.raises(bs.InputError, match="quantities differ"):
        bs.read_table(tmp_path)


def test_percentages_are_not_stacked_with_fractions_in_silence(tmp_path):
    fill(tmp_path, export("nm,%R", 100 * SAMPLES[0]), export("nm,Reflectance", SAMPLES[1]))
    with pytest.raises(bs.InputError, match="scales differ"):
        bs.read_table(tmp_path)
    fill(tmp_path, export("nm,R", 100 * SAMPLES[0]))
    with pytest.warns(bs.InputWarning, match="one scale"):
        bs.read_table(tmp_path)
    fill(tmp_path, export("nm,%R", 100 * SAMPLES[0]), export("nm,%R", SAMPLES[1]))
    assert_allclose(curves(bs.read_table(tmp_path))[1], SAMPLES[1])  # a black sample


def test_counts_beside_absorbance_and_mixed_columns_are_doubted(tmp_path):
    fill(tmp_path, export("nm,Abs", SAMPLES[0]), export("nm,Counts", LAMP))
    with pytest.warns(bs.InputWarning, match="one quantity"):
        bs.read_table(tmp_path)
    text = export("a,,b,\nnm,A,nm,%T", SAMPLES[0], GRID, SAMPLES[1])
    with pytest.warns(bs.InputWarning, match="one quantity"):
        bs.read_csv(io.StringIO(text), transpose=True)


def wide(headers):
    return pd.DataFrame(SAMPLES, columns=headers).to_csv(index=False)


def test_whole_tables_in_different_units_are_refused(tmp_path):
    fill(tmp_path, *(wide([f"{x:g} {unit}" for x in GRID]) for unit in ("nm", "cm-1")))
    with pytest.raises(bs.InputError, match="units differ"):
        bs.read_table(tmp_path)
    fill(tmp_path, export("nm,Abs", SAMPLES[0]), export("nm,%T", SAMPLES[1]))
    with pytest.raises(bs.InputError, match="quantities differ"):
        bs.read_table(tmp_path, transpose=True)


@pytest.mark.parametrize("coarse", ["{:.4f}", "{:.1f}", "{:.0f}", "{:.5g}", "{:.6e}"])
def test_headers_that_differ_in_rounding_take_the_most_precise(tmp_path, coarse):
    grid = 950.1 + 6.194364 * np.arange(len(GRID))
    fine = [f"{x:.6f}" for x in grid]
    table = bs.read_table(fill(tmp_path, wide(list(map(coarse.format, grid))), wide(fine)))
    assert list(table) == ["sample", *(f"curve_{point}" for point in fine)]
    assert_allclose(curves(table), np.vstack([SAMPLES, SAMPLES]))


@pytest.mark.parametrize("other", [GRID + 0.4, GRID + 2, GRID * 1.001])
def test_tables_on_a_shifted_grid_are_refused(tmp_path, other):
    fill(tmp_path, wide([f"{x:g}" for x in GRID]), wide([f"{x:g}" for x in other]))
    with pytest.raises(bs.InputError, match="different columns"):
        bs.read_table(tmp_path)
