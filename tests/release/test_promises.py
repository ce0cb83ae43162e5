"""A program written against a release keeps working, and a fit saved by one still opens."""

import json
import runpy

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from bayes_sofr.storage.netcdf import FORMAT_VERSION
from tests.release import pins
from tests.release.pins import SAVED


def accepts(now, released):
    """Whether every call that the released signature took still binds in the same way."""

    def parts(signature):
        named = [x for x in signature if not x.startswith("**")]
        end = next((j for j, x in enumerate(named) if x.startswith("*")), len(named))
        return named[:end], named[end + 1 :], len(named) < len(signature)

    (positional, keywords, is_open), (old_positional, old_keywords, was_open) = map(
        parts, (now, released)
    )
    added = {*positional, *keywords} - {*old_positional, *old_keywords}
    return (
        positional[: len(old_positional)] == old_positional
        and set(old_keywords) <= {*positional, *keywords}
        and all("=" in x for x in added)
        and (is_open or not was_open)
    )


def test_the_signature_check_tells_additions_from_breaks():
    released = ["a", "b=1", "*", "c=2"]
    assert accepts(["a", "b=1", "d=0", "*", "e=0", "c=2"], released)
    for broken in (["a", "b=2", "*", "c=2"], ["a", "*", "b=1", "c=2"], [*released, "d"], ["a"]):
        assert not accepts(broken, released)


def test_every_released_name_and_signature_still_stands():
    now = pins.interface()
    assert now.keys() == pins.pinned("interface").keys(), "to add a name, run pins.py"
    for name, released in pins.pinned("interface").items():
        assert now[name] is None if released is None else accepts(now[name], released), name


def test_the_saved_records_keep_their_fields():
    released = {k: v for k, v in pins.pinned("records").items() if f" {FORMAT_VERSION}:" in k}
    now = pins.records()
    assert now.keys() == released.keys(), "to add a record, run pins.py"
    for name, fields in released.items():
        assert set(fields) <= set(now[name]), f"a renamed field of {name} needs RENAMED_FIELDS"


@pytest.mark.parametrize("name", pins.RUNS)
def test_a_seeded_fit_gives_the_released_numbers(name):
    found, released = pins.seeded(name), pins.pinned("results")[name]
    if name.startswith("nuts"):
        # A chain magnifies another processor's rounding, so these are bounds on Monte Carlo error:
        # about five standard errors of the difference between two runs with an ESS of 2,000.
        assert (np.abs(np.subtract(found["mean"], released["mean"])) / released["sd"]).max() < 0.16
        assert_allclose(found["sd"], released["sd"], rtol=0.15)
    else:
        for key, expected in released.items():
            assert_allclose(found[key], expected, rtol=1e-6, err_msg=key)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_released_file_opens_whole_and_saves_again(path, tmp_path):
    """The files were written under PyMC 5, and are read under whichever is installed."""
    results = runpy.run_path(path.with_name("make.py"))["results"]
    bs.load(path).save(tmp_path / "again.nc")
    for fit in (bs.load(path), bs.load(tmp_path / "again.nc")):
        found = results(fit)
        for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
            own = found[name][: len(expected)] if name.endswith("diagnostics") else found[name]
            assert_allclose(own, expected, rtol=1e-6, atol=1e-9, err_msg=name)
        fit = fit.best if isinstance(fit, bs.Ensemble) else fit
        assert fit.model.formulas[0][:40] in str(fit.summary())


@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")  # the files hold very few draws
@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_released_file_gives_the_released_answers(path):
    found = pins.answers(bs.load(path))
    for name, expected in pins.pinned("answers")[path.stem].items():
        if expected != "refused":
            assert_allclose(found[name], expected, rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")  # only the numbers are promised
@pytest.mark.parametrize("name", pins.JUDGEMENTS)
def test_a_seeded_judgement_gives_the_released_numbers(name):
    # Another LAPACK may flip the sign of a basis that a search learns. Its members then have other
    # draws, and with 1,000 of them the Monte Carlo error of these figures is about 0.002.
    rtol, atol = (0.01, 0.01) if name == "search" else (1e-5, 1e-8)
    assert_allclose(pins.judged(name), pins.pinned("judgements")[name], rtol=rtol, atol=atol)


def test_every_format_version_has_saved_fits():
    assert {int(path.stem.split("_")[1]) for path in SAVED} == set(range(1, FORMAT_VERSION + 1))
