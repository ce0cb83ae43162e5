import io
import re
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bayes_sofr as bs
from bayes_sofr.base.messages import for_command
from bayes_sofr.cli import main
from bayes_sofr.data.headers import grid_of
from bayes_sofr.errors import message_of

SPECTRUM = "900 0.1\n902 0.3\n904 0.2\n906 0.4\n"
TREES = [f"3.{tree}" for tree in range(1, 12)]
SHUFFLED = [4, 9, 1, 7, 11, 2, 6, 3, 8, 5]


@pytest.fixture
def scans(tmp_path):
    """Writes a spectrum's file for each name, and returns their paths."""

    def write(names, extension=".txt"):
        paths = [tmp_path / f"{name}{extension}" for name in names]
        for path in paths:
            path.write_text(SPECTRUM)
        return paths

    return write


def saved(table, form="csv"):
    """The table as an open file of this format."""
    if form == "frame":
        return table
    stream = io.BytesIO()
    writers = {"csv": table.to_csv, "xlsx": table.to_excel, "parquet": table.to_parquet}
    writers[form](stream, index=False)
    stream.seek(0)
    return stream


def laboratory(ids, name="id"):
    """A reference in the reverse order, in which the fat of ids[j] is j + 0.25."""
    return pd.DataFrame({name: ids, "fat": np.arange(len(ids)) + 0.25})[::-1].reset_index(drop=True)


def wide(**columns):
    return pd.DataFrame(columns).assign(x_1=0.1, x_2=0.3, x_3=0.2, x_4=0.4)


def assert_right_fat(table):
    assert_array_equal(table["fat"], np.arange(len(table)) + 0.25)


@pytest.mark.parametrize(
    ("counter", "name"),
    [("No", "Sample"), ("ID", "Sample"), ("Lfd. Nr.", "Probe"), ("k", "Becher"), ("ID", "Tube")],
)
def test_a_running_number_that_matches_more_than_the_ids_is_refused(scans, counter, name):
    files = scans(range(1, 11))
    sheet = pd.DataFrame({counter: range(1, 11), name: SHUFFLED, "fat": np.add(SHUFFLED, 0.5)})
    with pytest.raises(bs.InputError, match=f'several ways.*on=\\["sample", "{name}"\\]'):
        bs.read_table(files, reference=saved(sheet))
    with pytest.warns(bs.InputWarning, match="unmatched-ids"):
        table = bs.read_table(files, reference=saved(sheet), on=["sample", name])
    assert_array_equal(table["fat"], [*np.arange(1.5, 10), np.nan])


def test_a_running_number_is_doubted_in_a_sorted_sheet_and_in_both_tables(scans):
    sheet = pd.DataFrame({"No": range(1, 11), "Probe": SHUFFLED, "fat": 0.5})
    with pytest.raises(bs.InputError, match="several ways"):
        bs.read_table(scans(range(1, 11)), reference=sheet.sort_values("Probe"))
    with pytest.raises(bs.InputError, match=r'on=\["Sample", "Probe"\]'):
        bs.read_table(saved(wide(No=range(1, 11), Sample=range(1, 11))), reference=sheet)


def test_ids_win_in_silence_over_a_running_number_and_over_counts(scans):
    sheet = pd.DataFrame({"No": range(1, 11), "Sample": SHUFFLED, "fat": np.add(SHUFFLED, 0.5)})
    assert_array_equal(bs.read_table(scans(SHUFFLED), reference=sheet)["fat"], sheet["fat"])
    for name, counts in (("Sample", range(4, 14)), ("No", [1, 2, 3, 4, 5, 6] + [2] * 4)):
        sheet = pd.DataFrame({name: range(1, 11), "seeds": counts})
        assert_array_equal(bs.read_table(scans(range(1, 11)), reference=sheet)["seeds"], counts)


def test_ids_with_a_prefix_cast_doubt_on_a_running_number(scans):
    files = scans(range(1, 5))
    sheet = laboratory(["S1", "S2", "S3", "S4"], "Sample").assign(No=range(1, 5))
    with pytest.warns(bs.InputWarning, match="joined-by-running-number"):
        bs.read_table(files, reference=sheet)
    assert_right_fat(bs.read_table(files, reference=sheet.assign(Sample=[4, 3, 2, 1]), on="Sample"))
    assert_array_equal(bs.read_table(files, reference=sheet, on="No")["fat"], sheet["fat"])


IDS = {
    "parts": TREES,
    "parts and a word": [*TREES, "blank"],
    "wells": ["1E1", "1E2", "10", "100", "2E1"],
    "zeros": ["007", "7", "07", "8"],
    "long": [f"1234567890123456{j}" for j in range(70, 75)],
    "dates": ["2024-03-01", "2024-01-03", "20240302"],
}


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
def test_ids_that_look_like_numbers_are_matched_as_written_on_either_side(scans, ids, form):
    for name in ("id", "Baum"):
        table = bs.read_table(scans(ids), reference=saved(laboratory(ids, name), form))
        assert_right_fat(table)
        assert table[name].tolist() == ids
        assert "written" not in table.attrs
    table = bs.read_table(saved(wide(plot=ids), form), reference=saved(laboratory(ids, "plot")))
    assert_right_fat(table)
    assert table["plot"].tolist() == ids


@pytest.mark.parametrize(("file", "row"), [("3.1", "3.10"), ("3.10", "3.1"), ("10", "1E1")])
def test_a_sample_does_not_get_the_value_of_another_that_is_the_same_number(scans, file, row):
    sheet = saved(laboratory([row, "3.2", "3.3"], "Baum"))
    with pytest.warns(bs.InputWarning, match="unmatched-ids.*as text"):
        table = bs.read_table(scans([file, "3.2", "3.3"]), reference=sheet)
    assert_array_equal(table["fat"], [np.nan, 1.25, 2.25])


@pytest.mark.parametrize("form", ["xlsx", "parquet", "frame"])
def test_stored_numbers_and_dates_match_where_they_have_one_meaning(scans, form):
    numbers = saved(laboratory([3.9, 3.1, 7, 100]), form)
    assert_right_fat(bs.read_table(scans(["3.9", "3.10", "007", "1E2"]), reference=numbers))
    dates = saved(laboratory([datetime(2024, 3, 1), datetime(2024, 1, 3)], "day"), form)
    assert_right_fat(bs.read_table(scans(["2024-03-01", "20240103"]), reference=dates))


@pytest.mark.parametrize("ids", [["3.1", "3.10", "3.2"], ["3.1", "3.3", "3.2"]])
def test_ids_in_the_header_of_a_transposed_table_are_matched(ids):
    text = f"nm,{','.join(ids)}\n900,1,2,3\n902,2,3,1\n904,1,1,1\n906,5,4,3\n"
    sheet = saved(laboratory(ids))
    assert_right_fat(bs.read_table(io.StringIO(text), transpose=True, reference=sheet))


def test_formatted_numbers_match_plain_ones(scans):
    assert_right_fat(bs.read_table(scans([7, 8]), reference=saved(laboratory(["7.00", "8.00"]))))
    german = io.StringIO("id;fat\n3,1;0,25\n3,10;1,25\n")
    assert_right_fat(bs.read_table(scans(["3.1", "3.10"]), reference=german))


@pytest.mark.parametrize("form", ["xlsx", "frame"])
@pytest.mark.parametrize("ids", [TREES, TREES[1:], IDS["long"]])
def test_stored_numbers_with_two_meanings_are_refused(scans, ids, form):
    files = scans(sorted({*ids, "3.1"}))
    with pytest.raises(bs.InputError, match="Store the ids as text"):
        bs.read_table(files, reference=saved(laboratory(list(map(float, ids))), form))
    assert_right_fat(bs.read_table(scans(ids), reference=saved(laboratory(ids), form)))


def test_ids_that_a_spreadsheet_merged_are_not_to_be_averaged(scans):
    with pytest.raises(bs.InputError, match=r"3\.1 and 3\.10 become one id. Store the ids as text"):
        bs.read_table(scans(TREES), reference=saved(laboratory(list(map(float, TREES)))))


def test_text_columns_settles_ids_that_were_read_as_numbers(scans):
    ids = ["3.1", "3.10", "3.2"]
    with pytest.raises(bs.InputError, match='text_columns="Baum"'):
        bs.read_table(saved(wide(Baum=ids)), reference=laboratory(ids, "Baum"))
    assert_right_fat(
        bs.read_table(saved(wide(Baum=ids)), reference=laboratory(ids, "Baum"), text_columns="Baum")
    )
    files = scans(["3.1", "3.2", "3.10"])
    with pytest.raises(bs.InputError, match=re.escape('reference_options={"text_columns": "id"}')):
        bs.read_table(files, reference=saved(laboratory(TREES[:2]), "xlsx"))
    with pytest.warns(bs.InputWarning, match="unmatched-ids"):
        table = bs.read_table(
            files,
            reference=saved(laboratory(TREES[:2]), "xlsx"),
            reference_options={"text_columns": "id"},
        )
    assert_array_equal(table["fat"], [0.25, 1.25, np.nan])


def test_only_ids_keep_a_trailing_zero():
    typed = ["3.1", "3.10", "4.25"]
    table = bs.read_csv(saved(wide(sample=typed, fat=typed, probe=["21.50", "9.25", "8.00"])))
    assert table["sample"].tolist() == typed
    assert table[["fat", "probe"]].to_numpy().tolist() == [[3.1, 21.5], [3.1, 9.25], [4.25, 8]]
    assert bs.read_csv(saved(wide(Baum=TREES)))["Baum"].tolist() == TREES


def test_the_point_in_an_id_does_not_make_thousands_of_decimal_commas():
    text = "id;fat\n3.1;1,234\n3.2;2,500\n"
    with pytest.raises(bs.InputError, match='decimal=","'):
        bs.read_csv(io.StringIO(text))
    assert bs.read_csv(io.StringIO(text), decimal=",")["fat"].tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("on_disk", "listed", "name"),
    [
        (".tsv", ".tsv", "id"),
        (".ir3", ".IR3", "id"),
        (".spc.txt", ".spc.txt", "id"),
        (".spc.txt", "", "id"),
        (".asd.txt", ".SPA", "id"),
        (".rfl.txt", "", "id"),
        (".txt", ".csv.gz", "id"),
        (".0.dpt", "", "id"),
        (".12", ".12", "File name"),
    ],
)
def test_a_file_is_found_under_any_of_its_extensions(scans, on_disk, listed, name):
    stems = ["a", "b.2", "c"]
    sheet = laboratory([stem + listed for stem in stems], name)
    assert_right_fat(bs.read_table(scans(stems, on_disk), reference=saved(sheet)))


def test_the_ending_of_an_id_is_no_extension(scans):
    for names, ids in (
        (["P1", "P2"], ["P1.a", "P2.b"]),
        (["1.top", "2.top"], ["1.sub", "2.sub"]),
    ):
        with pytest.raises(bs.InputError, match="No id matches"):
            bs.read_table(scans(names), reference=laboratory(ids))


def test_advice_on_a_ragged_reference_names_the_options_of_the_reference(scans, tmp_path, capsys):
    files = scans("ab")
    (path := tmp_path / "lab.csv").write_text("id:fat:note\na:0.25:1,2,3,4,5\nb:1.25:x\n")
    with pytest.raises(bs.InputError, match=r'reference_options=\{"sep": ...\}') as caught:
        bs.read_table(files, reference=path)
    assert not re.search("sep=|skiprows=", str(caught.value))
    assert not re.search("--sep|--skiprows", for_command(message_of(caught.value)))
    assert_right_fat(bs.read_table(files, reference=path, reference_options={"sep": ":"}))
    main(["inspect", str(tmp_path), "--reference", str(path), "--reference-option", "sep=:"])
    assert "0.25 to 1.25" in capsys.readouterr().out


def test_a_value_below_a_limit_is_to_be_censored_and_not_emptied():
    truth = np.random.default_rng(1).normal(0.5, 1, 1000)
    is_low = truth < 0
    table = wide(c=np.where(is_low, "left", "none"))
    written = table.assign(x_1=np.where(is_low, "<0", truth.astype(str)))
    with pytest.raises(bs.InputError, match=r'"left".*x_1 \| cens\(c\)') as caught:
        bs.read_csv(saved(written))
    assert not re.search("na_values|gap|empty", str(caught.value))
    assert_array_equal(bs.read_csv(saved(written), text_columns="x_1")["x_1"], written["x_1"])
    mended = bs.read_csv(saved(table.assign(x_1=np.maximum(truth, 0))))
    fit = bs.Model("x_1 | cens(c) ~ 1", mended).fit("laplace", seed=1)
    assert fit.predict(mended[:1])["mean"].item() == pytest.approx(truth.mean(), abs=0.05)


@pytest.mark.parametrize("point", [".5", "5e.04"])
def test_a_single_point_with_two_readings_is_an_input_error(point):
    with pytest.raises(bs.InputError, match="ambiguous"):
        grid_of([point], "x")
