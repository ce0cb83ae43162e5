import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayes_sofr as bs
from bayes_sofr.base.messages import for_command
from bayes_sofr.errors import message_of
from bayes_sofr.io.reading import read_located

CLEAN = """y,site,nir_900,nir_902.5,nir_905,nir_907.5
1250.5,Genève,0.25,-0.5,1.75,2.5
980.25,Zürich,0.125,0.5,1.5,-2.25
1100.0,Genève,0.75,1.5,1.25,2.75
1010.5,Oslo,0.5,2.5,3.25,0.75
"""
TABLE = pd.read_csv(io.StringIO(CLEAN))
HEADER, *ROWS = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **options):
    return bs.read_csv(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def lines(*rows):
    return "\n".join(rows) + "\n"


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed accents": CLEAN.replace("è", "e\u0300"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "ctrl-z": CLEAN + "\x1a",
    "no last line end": CLEAN.strip(),
    "decimal commas": GERMAN,
    "decimal commas between tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "thousands points": GERMAN.replace("1250,5", "1.250,5"),
    "thousands spaces": GERMAN.replace("1250,5", "1\xa0250,5"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "spaces around": CLEAN.replace(",", " , "),
    "space before quotes": CLEAN.replace(",Oslo", ', "Oslo"'),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "separator hint": "sep=;\n" + GERMAN,
    "titles": "Export of 3 May, 10:15\nInstrument,FOSS\nScans,32\n\n" + CLEAN,
    "padded titles": "Report,,,,,\n,,,,,\nDetails,,Spectra,,,\n" + CLEAN,
    "title as wide as the table": "# a, b, c, d, e, f\n" + CLEAN,
    "units": lines(HEADER, "mg/kg,,[AU],[AU],[AU],[AU]", *ROWS),
    "blank rows": lines("", HEADER, "", ROWS[0], "  ", ",,,,,", *ROWS[1:], ",,,,,", ""),
    "empty rows": lines(HEADER, ROWS[0], "", *ROWS[1:], ",,,,,"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": lines(HEADER, *(row + "," for row in ROWS)),
    "trailing separator in the header": lines(HEADER + ",", *ROWS),
    "empty first column": lines(*("," + row for row in (HEADER, *ROWS))),
    "R's write.csv": lines(f'"",{HEADER}', *(f'"{j + 1}",{row}' for j, row in enumerate(ROWS))),
    "R's write.table": lines(
        '"' + HEADER.replace(",", '","') + '"', *(f'"{j + 1}",{row}' for j, row in enumerate(ROWS))
    ),
    "pandas' index": TABLE.to_csv(),
}


@pytest.mark.parametrize("name", SAME)
def test_an_ordinary_file_equals_the_clean_one(name):
    assert_frame_equal(read(SAME[name]), TABLE, check_exact=True)


REFUSED = {
    "empty": ("", "empty"),
    "header only": (HEADER, "no rows"),
    "no header": (lines(*ROWS), "line 1 holds numbers.*skiprows"),
    "short row": (lines(HEADER, ROWS[0], "1,a,2,3,4", *ROWS), "line 3 has 5 cells"),
    "long row": (lines("Title", HEADER, *ROWS, ROWS[0] + ",7"), "line 7 has 7 cells"),
    "cut off": (CLEAN + "12", "line 6 has 1 cell,"),
    "short among trailing separators": (
        lines(HEADER, *(row + "," for row in ROWS), "1,a,2,3,4,"),
        "line 6 has 5 cells",
    ),
    "a name lost": (CLEAN.replace("site,", ""), "line 2 has 6 cells"),
    "unquoted decimal commas": (CLEAN.replace("2.5,nir", "2,nir").replace(".", ","), "cells"),
    "a name lost beside a count": (lines("day,z", "1,5,2", "2,7,3", "3,5,4"), "line 2 has 3 cells"),
    "open quote": (lines("y,g", "1,a", '2,"b', "3,c"), "line 3 opens a quotation"),
    "open quote at the end": (lines("y,g", "1,a", '2,"b'), "line 3 opens a quotation"),
    "ditto marks": (lines("y,z,g", "1,1,a", '2,2,"', "3,3,c", '4,4,"'), "line 3 opens a quot"),
    "duplicate column": (CLEAN.replace("site", " y"), "'y' appears more.*columns 1 and 2"),
    "duplicate point": (CLEAN.replace("nir_905", "nir_900.0"), "nir_900 and nir_900.0"),
    "word in a curve": ("T\n" + CLEAN.replace("1.25", "oops"), r"'nir_905'.*'oops'.*line 5"),
    "both marks in a curve": (GERMAN.replace("1,25", "1.25"), "'nir_905'.*one way"),
    "repeated header": (CLEAN + CLEAN, "line 6"),
    "second header": (lines(HEADER, "a,b,c,d,e,f", *ROWS), "line 2 has words.*skiprows=1"),
    "point or thousands": ("y;n\n1.234;5\n2.500;6\n", "1.234 in line 2, column 'y'.*decimal="),
    "comma or thousands": ('y,n\n12,5\n"2,500",6\n', "2,500 in line 3, column 'y'.*decimal="),
    "code page": ("y,g\n1,Plzeň\n2,Budějovice\n".encode("cp1250"), "Budějovice.*encoding="),
    "DOS code page": ("y,température\n1,2\n".encode("cp850"), "encoding="),
    "two encodings": (CLEAN.encode().replace(b"Oslo", b"\xc5s"), "line 5"),
    "binary": (bytes(range(128)), "not a text file"),
    "broken gzip": (gzip.compress(CLEAN.encode())[:-20], "cut short"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_faulty_or_ambiguous_file_is_refused_with_its_cause(name):
    content, message = REFUSED[name]
    with pytest.raises(bs.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "y"),
    [
        ("y;z\n1.234;0.5\n", {}, 1.234),
        ("y;z\n1.234;0,5\n", {}, 1234),
        ("y;z\n1,234;0,5\n", {}, 1.234),
        ("y\tz\n1,234\t0.5\n", {}, 1234),
        ("y,z\n1.234,5\n", {}, 1.234),
        ("y;z\n1.234;5\n1.5;6\n", {}, 1.234),
        ("y;z\n1.234;5\n1.000.000;6\n", {}, 1234),
        ("y;z\n1.234;5\n", {"decimal": ","}, 1234),
        ("y;z\n1.234;5\n", {"decimal": "."}, 1.234),
    ],
)
def test_the_file_or_the_option_tells_decimals_from_thousands(content, options, y):
    assert read(content, **options)["y"][0] == y


def test_other_scripts_are_detected_aloud_or_named():
    content = "влажность,g\n1,Москва\n2,пшеница\n3,ячмень\n".encode("cp1251")
    with pytest.warns(bs.InputWarning, match="cp1251"):
        assert_frame_equal(read(content), read(content, encoding="cp1251"))
    assert read(content, encoding="cp1251")["g"][0] == "Москва"


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "NaN", "#N/A", "null", "None", ".", "-", " ? "])
def test_usual_spellings_of_a_gap_among_numbers(gap):
    np.testing.assert_equal(
        read(f"y,z\n1.5,1\n{gap},2\n2.5,3\n")["y"].to_numpy(), [1.5, np.nan, 2.5]
    )


def test_more_spellings_can_be_added():
    table = read("y;z\n1,5;n.d.\n-999,0;2\nNA;3\n", na_values=[-999, "n.d."])
    np.testing.assert_equal(table.to_numpy(), [[1.5, np.nan], [np.nan, 2], [np.nan, 3]])


@pytest.mark.parametrize(
    ("content", "options", "is_missing"),
    [
        ("y,g\n1,None\n2,Mild\n", {}, False),
        ("y,g\n1,None\n2,Mild\nNone,Mild\n", {}, True),
        ("y,g\n1,-\n2,+\n-,+\n", {}, False),
        ("y,g\n1,NA\n2,Mild\n", {}, True),
        ('y,g\n1,NA\n2,"EU"\n', {}, True),
        ("y,g\n1,NA\nNA,EU\n3,EU\n", {}, True),
        ("y,g\n1,NA\n,EU\n3,EU\n", {}, False),
        ("y,g\n1,NA\n2,EU\n", {"text_columns": "g"}, False),
        ("y,g\n1,NA\n2,EU\n", {"na_values": "NA"}, True),
    ],
)
def test_a_level_that_looks_missing_is_judged_by_the_rest_of_the_file(content, options, is_missing):
    assert read(content, **options)["g"].isna()[0] == is_missing


def test_na_among_codes_without_evidence_is_refused():
    with pytest.raises(bs.InputError, match=r"NA in line 2, column 'g'.*text_columns"):
        read("y,g\n1,NA\n2,EU\n")


def test_ids_keep_leading_zeros_and_every_digit():
    table = read("a,b,n,ok\n007,9007199254740993,0,TRUE\n7,9007199254740992,10,FALSE\n")
    assert table.to_dict("list") == {
        "a": ["007", "7"],
        "b": ["9007199254740993", "9007199254740992"],
        "n": [0, 10],
        "ok": [True, False],
    }


def test_row_names_become_the_index():
    assert read('"","y"\n"a",1.5\n"b",2\n').index.tolist() == ["a", "b"]


def test_totals_are_left_out_only_if_they_add_up():
    rows = ["id,y,z", "1,1.5,2", "2,2.5,3", "3,4.0,7"]
    with pytest.warns(bs.InputWarning, match="line 5 on were left out"):
        assert_frame_equal(read(lines(*rows, "Total,8.0,12")), read(lines(*rows)))
    assert len(read(lines(*rows, "Max,5.0,1"))) == 4


@pytest.mark.parametrize(
    ("headers", "stem", "grid"),
    [
        ("nir.900;nir.902.5;nir.905;nir.910", "nir", "900 902.5 905 910"),
        ("nir 900;nir 902,5;nir 905;nir 910", "nir", "900 902.5 905 910"),
        ("nir_900nm;nir_902nm;nir_905nm;nir_910nm", "nir", "900 902 905 910"),
        ("X900;X902.5;X905;X910", "curve", "900 902.5 905 910"),
        ("X900.nm;X902.nm;X905.nm;X910.nm", "curve", "900 902 905 910"),
        ("850;852 nm;854nm;856 (nm)", "curve", "850 852 854 856"),
        ("4000 cm-1;3998,5 cm-1;3997 cm-1;3995,5 cm-1", "curve", "4000 3998.5 3997 3995.5"),
        ("5;-2.5;0;1e1", "curve", "5 -2.5 0 1e1"),
        ("998;1,000;1,002;1,004", "curve", "998 1000 1002 1004"),
        ("X.5;X.2.5;X0;X2.5", "curve", "-5 -2.5 0 2.5"),
        ("nir_.10;nir_.5;nir_0;nir_5", "nir", "-10 -5 0 5"),
        ("nir_0;nir_.25;nir_.5;nir_1", "nir", "0 0.25 0.5 1"),
        ("X0;X5e.04;X0.001;X0.0015", "curve", "0 0.0005 0.001 0.0015"),
    ],
)
def test_curve_headers_get_one_spelling(headers, stem, grid):
    table = read(f"y;{headers}\n1.5;0.1;0.2;0.4;0.3\n2.5;0.2;0.1;0.5;0.6\n")
    assert list(table) == ["y", *(f"{stem}_{point}" for point in grid.split())]


@pytest.mark.parametrize(
    "names", ["x1 x2 x3 x4", "X1 X2 X3 X4", "q.1 q.2 q.3 q.4", "s_1 s_2 s_3 s_4"]
)
def test_numbered_scalars_keep_their_names(names):
    assert list(read(names.replace(" ", ",") + "\n1,2,4,3\n")) == names.split()


def test_spectra_alone_have_a_header_of_numbers():
    table = read("900,904,902,906\n0.1,0.3,0.2,0.5\n0.2,0.3,0.1,0.5\n")
    assert list(table) == ["curve_900", "curve_904", "curve_902", "curve_906"]
    assert len(table) == 2


@pytest.mark.parametrize(
    "given",
    [
        {"columns": "a:d", "grid": "10:4"},
        {"columns": ["a", "b", "c", "d"], "grid": [10, 8, 6, 4]},
        (list("abcd"), np.array([10, 8, 6, 4])),
    ],
)
def test_curves_can_be_named_outright(given):
    table = read("y,a,b,c,d,x_3\n0,1,2,3,4,5\n", curves={"x": given})
    assert list(table) == ["y", "x_10", "x_8", "x_6", "x_4", "x_3 (unused)"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decmal": ","}, "Did you mean 'decimal'"),
        ({"encoding": "klingon"}, "unknown encoding"),
        ({"encoding": "ascii"}, "line 2 is not valid ascii"),
        ({"sep": ";;"}, "one mark"),
        ({"skiprows": 50}, "below the skipped lines"),
        ({"text_columns": "sit"}, "Did you mean 'site'"),
        ({"curves": {"x": ("nir_900:nir_907.5", [1, 2])}}, "4 columns and 2 grid points"),
        ({"curves": {"x": "nir_900:nir_908"}}, "unknown column 'nir_908'"),
    ],
)
def test_wrong_options_are_explained(options, message):
    with pytest.raises(bs.InputError, match=message):
        read(CLEAN, **options)


def test_transposing_reads_one_spectrum_a_column():
    content = "Scan\nnm;a;b\ny;7;8\n900,5;0,1;0,5\n901;0,2;0,6\n902;0,3;0,7\n903;0,4;0,8\n"
    expected = pd.DataFrame(
        {"y": [7, 8], "curve_900.5": [0.1, 0.5], "curve_901": [0.2, 0.6]}
        | {"curve_902": [0.3, 0.7], "curve_903": [0.4, 0.8]},
        index=["a", "b"],
    )
    assert_frame_equal(read(content, transpose=True), expected)
    for header in (True, False):
        assert_frame_equal(read(TABLE.T.to_csv(header=header), transpose=True), TABLE)


def test_each_row_knows_its_line():
    content = 'Title\r\n\r\ny,g\r\n1,"two\r\nlines"\r\n\r\n2,b\r\n'
    assert read_located(io.StringIO(content)).places.tolist() == [4, 7]
    assert read_located(io.StringIO("T\ny,g\n1,a\n,\n2,b\n")).places.tolist() == [3, 5]


def test_a_message_about_a_row_has_its_sample_id_and_its_line():
    rows = [f"P{j},{j % 3}.5,{'' if j == 1 else j}" for j in range(9)]
    table = read_located(io.StringIO(lines("id,y,z", *rows, ",1.5,3"))).labelled_by_place()
    assert table.index[-1] == "9 (line 11)"
    with pytest.warns(bs.InputWarning, match=r"1 \(P1, line 3\)"):
        bs.Model("y ~ z", table)


@pytest.mark.parametrize(
    ("content", "options", "python", "command"),
    [
        (REFUSED["no header"][0], {}, "skiprows=0", "--skiprows 0"),
        (REFUSED["second header"][0], {}, "skiprows=1", "--skiprows 1"),
        (REFUSED["short row"][0], {}, "with sep=,", "with --sep,"),
        (REFUSED["word in a curve"][0], {}, 'na_values="oops"', '--na-values "oops"'),
        (REFUSED["point or thousands"][0], {}, 'decimal=","', '--decimal ","'),
        (REFUSED["code page"][0], {}, 'encoding="cp1252"', '--encoding "cp1252"'),
        (CLEAN, {"encoding": "ascii"}, 'encoding="cp1252"', '--encoding "cp1252"'),
        (CLEAN, {"text_columns": "sit"}, "text_columns: unknown", "--text-column: unknown"),
        ("y,g\n1,NA\n2,EU\n", {}, 'text_columns="g"', '--text-column "g"'),
        ("a,b,c,d\n1,2,4,3\n", {"curves": {"x": "a:d"}}, "curves={", "--curve nir="),
    ],
)
def test_advice_is_spelt_for_python_and_for_the_command(content, options, python, command):
    with pytest.raises(bs.InputError) as caught:
        read(content, **options)
    message = message_of(caught.value)
    assert python in message and "--" not in message
    assert command in for_command(message) and python not in for_command(message)


def test_a_file_of_several_blocks_is_read_to_its_end():
    values = np.random.default_rng(1).normal(size=(6000, 20))
    table = pd.DataFrame(values).add_prefix("x_")
    content = table.to_csv(index=False, sep=";", decimal=",")
    assert len(content) > 2**21
    assert_frame_equal(read(content), table, check_exact=True)
    with pytest.raises(bs.InputError, match="line 6002 has 2 cells"):
        read(content + "1;2\n")


def test_excel_and_parquet_equal_the_csv(tmp_path):
    table = TABLE.assign(z=[1.234, 2.345, 3.456, 4.567])
    table.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    table.rename(columns=lambda name: name.replace("_", ".")).to_parquet(tmp_path / "a.parquet")
    for name in ("a.xlsx", "a.parquet"):
        assert_frame_equal(bs.read_table(tmp_path / name), table)
        with pytest.raises(bs.InputError, match="read_table"):
            bs.read_csv(tmp_path / name)
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:500])
        with pytest.raises(bs.InputError, match="damaged"):
            bs.read_table(tmp_path / name)


def test_a_workbook_with_two_tables_needs_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    for title in ("train", "test"):
        sheet = book.create_sheet(title)
        sheet.append(["y", 900, 902.5, 905, 910])
        sheet.append([len(title), 1.234, "0,5", 2, 3])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(bs.InputError, match=r"'train' and 'test'.*sheet="):
        bs.read_table(tmp_path / "a.xlsx")
    row = bs.read_table(tmp_path / "a.xlsx", sheet="test").iloc[0]
    assert row[["y", "curve_900", "curve_902.5"]].tolist() == [4, 1.234, 0.5]


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(bs.InputError, match=r"none\.csv: cannot be read"):
        bs.read_csv(tmp_path / "none.csv")


@pytest.mark.parametrize("name", ["dti", "gasoline", "order_book", "tecator"])
def test_real_files_read_as_in_pandas(reference, name):
    expected = reference(f"data/{name}.csv")
    assert_frame_equal(read(expected.to_csv(index=False, na_rep="NA")), expected)


def test_a_first_row_of_values_beyond_limits_is_a_sample_and_no_row_of_units(tmp_path):
    path = tmp_path / "metals.csv"
    rows = [f"s{j},{j}.5,{j}.25" for j in range(2, 12)]
    path.write_text("\n".join(["sample,lead,zinc", "s1,<0.5,<0.1", *rows]))
    table = bs.read_csv(path)
    assert table["sample"].tolist() == [f"s{j}" for j in range(1, 12)]
    with pytest.raises(bs.InputError, match=r"lead \| cens\(side\)"):
        bs.Model("lead ~ 1", table)
