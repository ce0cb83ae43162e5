from pathlib import Path

import pytest

import bayes_sofr as bs
from bayes_sofr.command.model_files import METHOD_KEYS, MODEL_KEYS, READING_KEYS, read_model_file
from bayes_sofr.command.settings import FitSettings, ReadingSettings

TEXT = '# Modèle\ndata = "données.csv"\nformulas = ["y ~ `température`"]\nseed = 1\n'


def read(folder, content):
    path = folder / "model.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_model_file(path)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r"),
        TEXT.encode("cp1252"),
        "# 水分\n".encode("gbk") + TEXT.encode(),
        TEXT.replace('"données.csv"', "\u201cdonnées.csv\u201d").replace("seed ", "seed\xa0"),
        TEXT.replace("données", r"donn\u00e9es"),
    ],
)
def test_a_model_file_reads_the_same_however_it_is_saved(tmp_path, content):
    expected = {"data": tmp_path / "données.csv", "formulas": ["y ~ `température`"], "seed": 1}
    assert read(tmp_path, content) == expected


@pytest.mark.parametrize(
    "written", [r'"..\new\table.csv"', r'"..\\new\\table.csv"', r"'..\new\table.csv'"]
)
def test_backslashes_in_the_path_separate_folders(tmp_path, written):
    assert read(tmp_path, f"data = {written}")["data"] == tmp_path / "../new/table.csv"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('formula = "y ~ x"', "Did you mean 'formulas'"),
        ("family = normal", "not valid TOML.*line 1"),
        ("draws = true", "draws must be a whole number"),
        ('data = "a.csv"\ndataset = "tecator"', "both"),
        ('[links]\nsigma = "log"\nmethod = "laml"', r"method stands below \[links\]"),
        ('[priors.mu]\nz = "Normal(0, 1)"\nseed = 3', r"seed stands below \[priors.mu\]"),
        ("seed = " + "[" * 5000, "nested|not valid"),
    ],
    ids=range(7),
)
def test_a_faulty_model_file_is_refused(tmp_path, content, message):
    with pytest.raises(bs.InputError, match=rf"model\.toml: .*({message})"):
        read(tmp_path, content)


def test_the_types_of_the_settings_list_the_keys_of_a_model_file():
    assert set(ReadingSettings.__annotations__) == set(READING_KEYS)
    general = {"data", "dataset", "method", "seed", "progress"}
    assert set(FitSettings.__annotations__) == {*general, *MODEL_KEYS, *METHOD_KEYS, *READING_KEYS}


def test_the_model_files_that_ship_are_valid():
    paths = list((Path(__file__).parents[2] / "models").glob("*.toml"))
    assert paths
    assert all("formulas" in read_model_file(path) for path in paths)
