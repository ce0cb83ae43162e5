"""A saved fit is whole, and a bad file is named as such."""

import json
import pickle
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.base.messages import Message, argument, for_command
from bayes_sofr.base.notes import Note
from bayes_sofr.storage import netcdf, stored_names
from bayes_sofr.storage.fits import load_predictor, save_predictor

TERMS = [
    "z",
    "g",
    "z:g",
    "lags(y, 2)",
    "offset(a)",
    "s(a, k=5)",
    's(a, by=g, k=5, basis="natural")',
    's(z, k=5, basis="thinplate")',
    's(a, by=z, k=5, basis="cyclic")',
    "te(z, a, k=4)",
    "re(site)",
    "re(site, by=z)",
    "signal(x, k=6, shrink=True)",
    "signal(deriv(x, 1), by=z, k=6)",
    "signal(x, over=a, k=4)",
    'fpc(x, by=a, k=2, penalty="identity")',
]


def reopened(fit, folder):
    fit.save(folder / "fit.nc")
    return bs.load(folder / "fit.nc")


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    terms=st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    method=st.sampled_from(["laml", "laplace", "backfit"]),
    weights=st.sampled_from([None, "copies"]),
)
def test_saving_preserves_predictions_and_effects(
    mixed_data, tmp_path_factory, terms, method, weights
):
    fit = bs.Model(f"y ~ {' + '.join(terms)}", mixed_data, weights=weights).fit(method, draws=50)
    loaded = reopened(fit, tmp_path_factory.mktemp("fit"))
    assert_frame_equal(loaded.predict(mixed_data[:20]), fit.predict(mixed_data[:20]))
    assert str(loaded.summary()) == str(fit.summary())
    for label in fit.model.terms["mu"]:
        assert_frame_equal(loaded.effect(label), fit.effect(label))


def test_a_new_process_gets_the_same_results_without_heavy_imports(nuts_fit, tmp_path):
    nuts_fit.save(tmp_path / "fit.nc")
    program = (
        "import json, sys, bayes_sofr as bs\n"
        "fit = bs.load('fit.nc')\n"
        "upper = fit.predict().upper.sum()\n"
        "heavy = {'pymc', 'pytensor', 'arviz', 'numba', 'matplotlib'} & set(sys.modules)\n"
        "print(json.dumps([sorted(heavy), upper, fit.loo().elpd, fit.aic()]))"
    )
    result = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, check=True
    )
    heavy, *numbers = json.loads(result.stdout)
    assert heavy == []
    assert_allclose(numbers, [nuts_fit.predict().upper.sum(), nuts_fit.loo().elpd, nuts_fit.aic()])


def test_a_fit_from_another_process_saves_under_its_built_in_family(laml_fit, tmp_path):
    assert reopened(pickle.loads(pickle.dumps(laml_fit)), tmp_path).model.family.name == "normal"


def test_the_draws_can_be_read_without_this_package(nuts_fit, tmp_path):
    nuts_fit.save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", group="posterior") as posterior:
        assert_allclose(posterior["sigma_signal(x)"], nuts_fit.idata.posterior["sigma_signal(x)"])


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"é{j}" for j in range(30)], name="sample"),
        pd.Index(np.arange(30)[::-1] / 2),
        pd.date_range("2020-03-20", periods=30, tz="Europe/Berlin"),
        pd.Index(pd.date_range("2020-01-01", periods=30).date),
        pd.period_range("2020-01", periods=30, freq="M"),
        pd.MultiIndex.from_product([list("abc"), range(10)], names=["g", "visit"]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_row_labels_survive(example, tmp_path, index):
    fit = bs.Model("y ~ z", example.data[:30].set_axis(index)).fit("laml", draws=10)
    labels = reopened(fit, tmp_path).residuals().index
    assert (labels.tolist(), labels.dtype, labels.names) == (
        index.tolist(),
        index.dtype,
        index.names,
    )


@pytest.mark.parametrize("category", [bs.FitWarning, bs.InputWarning, None])
def test_a_saved_note_keeps_both_spellings(laml_fit, tmp_path, category):
    finding = Message("draws= is {count} for {how}.", "--draws is {count} for {how}.")
    facts = {"count": np.int64(5), "how": argument("method", "laml")}
    note = Note("few", finding, facts, "Use " + argument("draws", 100) + ".", category)
    result = result_of(laml_fit)
    result = replace(result, estimate=replace(result.estimate, notes=(note,)))
    save_predictor(tmp_path / "fit.nc", result)
    (loaded,) = load_predictor(tmp_path / "fit.nc", None).estimate.notes
    code = "[few] " if category else ""
    assert loaded == note
    assert loaded.text == f'draws= is 5 for method="laml". {code}Use draws=100.'
    assert for_command(loaded.text) == f"--draws is 5 for --method laml. {code}Use --draws 100."


def test_a_renamed_class_and_field_load_from_an_old_file_and_save_as_before(tmp_path, monkeypatch):
    @dataclass
    class Rung:
        own: int
        label: str

    @dataclass
    class Candidate:
        size: int
        label: str

    def store_as_rung(record):
        monkeypatch.setitem(stored_names.RECORDS, "Rung", record)
        monkeypatch.setattr(stored_names, "_STORED_NAMES", {record: "Rung"})

    def manifest_of(name):
        with h5netcdf.File(tmp_path / name) as file:
            return file["fit"]["manifest"][:].tobytes()

    store_as_rung(Rung)
    netcdf.write(tmp_path / "old.nc", {"record": Rung(3, "a")}, [])
    store_as_rung(Candidate)
    with pytest.raises(bs.InputError, match="damaged"):
        netcdf.read(tmp_path / "old.nc")

    monkeypatch.setitem(stored_names.RENAMED_FIELDS, "Rung", {"own": "size"})
    loaded = netcdf.read(tmp_path / "old.nc")
    assert loaded == {"record": Candidate(size=3, label="a")}
    netcdf.write(tmp_path / "new.nc", loaded, [])
    assert manifest_of("new.nc") == manifest_of("old.nc")


def test_every_renamed_field_exists():
    for record, renamed in stored_names.RENAMED_FIELDS.items():
        assert renamed.items() <= stored_names.stored_fields(record).items()


def test_an_interrupted_save_leaves_the_old_file(laml_fit, nuts_fit, tmp_path, monkeypatch):
    laml_fit.save(tmp_path / "fit.nc")

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(netcdf, "_write_posterior", interrupt)
    with pytest.raises(KeyboardInterrupt):
        nuts_fit.save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    assert bs.load(tmp_path / "fit.nc").method == "laml"


def truncate(path):
    path.write_bytes(path.read_bytes()[:50_000])


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def make_newer(path):
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = netcdf.FORMAT_VERSION + 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (truncate, "truncated or damaged"),
        (flip_a_bit, "truncated or damaged"),
        (make_newer, "Upgrade bayes_sofr"),
        (lambda path: path.write_text("y,z\n1,2\n"), "not a fit saved by bayes_sofr"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf"), "not a fit"),
        (Path.unlink, "No such file"),
    ],
)
def test_a_bad_file_gets_a_clear_error(laml_fit, tmp_path, spoil, message):
    laml_fit.save(tmp_path / "fit.nc")
    spoil(tmp_path / "fit.nc")
    with pytest.raises(bs.InputError, match=message):
        bs.load(tmp_path / "fit.nc")


def test_saving_to_a_missing_folder_says_so(laml_fit, tmp_path):
    with pytest.raises(bs.InputError, match="folder does not exist"):
        laml_fit.save(tmp_path / "absent" / "fit.nc")
