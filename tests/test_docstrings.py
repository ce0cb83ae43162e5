"""Every public docstring is complete in NumPy's style, and its examples run as printed."""

import doctest
import inspect
import pydoc
import re
import warnings
from pathlib import Path

import pytest
from numpydoc.validate import validate

import bayes_sofr as bs
from tests.release.pins import FAMILY_MEMBERS

REFERENCE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
# The summary starts beside the quotes (GL01), and needs no extension (ES01) or "See Also" (SA01).
WAIVED = {"GL01", "ES01", "SA01"}
# A property needs no example, and its summary says what it returns.
WAIVED_FOR_PROPERTIES = {"EX01", "RT01"}
# Users receive these and never construct them, so their constructors are not described.
WAIVED_FOR_RETURNED_CLASSES = {"PR01"}


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("bayes_sofr")


def public_members(owner):
    """The methods and properties that the package defines, or inherits from its own classes."""
    if owner.__name__ == "Family":
        return [name for name in FAMILY_MEMBERS if hasattr(owner, name)]
    defined = {
        name: member
        for base in reversed(owner.__mro__)
        if is_ours(base)
        for name, member in vars(base).items()
    }
    return [
        name
        for name, member in defined.items()
        if not name.startswith(("_", "set_")) and hasattr(member, "__get__")
    ]


def public_paths():
    """For each name in the reference and each of its members, the checks that are waived."""
    paths = {}
    for path, brackets in re.findall(r"auto\w+:: ([\w.]+)(\(\))?", REFERENCE.read_text("utf-8")):
        paths[path] = WAIVED | (WAIVED_FOR_RETURNED_CLASSES if brackets else set())
        if inspect.isclass(owner := pydoc.locate(path)):
            for name in public_members(owner):
                is_method = callable(getattr(owner, name))
                paths[f"{path}.{name}"] = WAIVED | (set() if is_method else WAIVED_FOR_PROPERTIES)
    return paths


PATHS = public_paths()
# An inherited method is run once, under the first of its names.
BY_DOCSTRING = {inspect.getdoc(pydoc.locate(path)) or "": path for path in reversed(PATHS)}
EXAMPLES = {path: text for text, path in BY_DOCSTRING.items() if ">>>" in text}


@pytest.mark.parametrize("path", PATHS)
def test_a_public_docstring_passes_numpydoc(path):
    faults = [
        f"{code}: {text}" for code, text in validate(path)["errors"] if code not in PATHS[path]
    ]
    assert faults == []


@pytest.mark.parametrize("path", sorted(EXAMPLES))
def test_a_public_docstrings_examples_run_on_their_own(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(EXAMPLES[path], {}, path, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    with warnings.catch_warnings():
        warnings.simplefilter("error", bs.FitWarning)
        warnings.simplefilter("error", bs.InputWarning)
        assert runner.run(test).failed == 0
