"""The manual's examples run, its links lead somewhere, and its reference is whole."""

import ast
import inspect
import io
import json
import pydoc
import re
import shlex
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import bayes_sofr as bs
from bayes_sofr.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    with warnings.catch_warnings():
        # Some examples are there to show a warning.
        warnings.simplefilter("default", bs.FitWarning)
        warnings.simplefilter("default", bs.InputWarning)
        for example in examples(page):
            exec(compile(example, page.name, "exec"), namespace)
    plt.close("all")


def numbers_in(text):
    """The numbers with a decimal point, as written."""
    return re.findall(r"(?<![\w.])-?\d+\.\d+", text)


def assert_shown_as(shown, values):
    """Each value rounds to the page's digits, give or take one for other versions of LAPACK."""
    assert len(values) == len(shown) > 0
    for text, value in zip(shown, values, strict=True):
        assert value == pytest.approx(float(text), abs=1.5 * 10 ** -len(text.partition(".")[2]))


@pytest.mark.filterwarnings("ignore:1 of 43 rows have novel curves")  # as the page says
def test_getting_started_gives_every_number_on_its_page(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "getting-started.md"
    text = page.read_text("utf-8")
    _, shown_scores, shown_predictions = re.findall(r"^```text\n(.*?)^```", text, re.S | re.M)

    exec(examples(page)[0], {})
    outputs = {}
    for command in re.findall(r"^bayes-sofr (.+?)(?: > .+)?$", text, re.MULTILINE):
        assert main(shlex.split(command)) == 0
        outputs[command.split()[0]] = capsys.readouterr().out
    scores = dict(line.split() for line in outputs["validate"].splitlines()[1:])
    names = [line.split()[0] for line in shown_scores.splitlines()]
    assert_shown_as(numbers_in(shown_scores), [float(scores[name]) for name in names])
    predictions = pd.read_csv(io.StringIO(outputs["predict"]), index_col="sample")
    assert list(predictions.index) == re.findall(r"M\d+", shown_predictions)
    columns = shown_predictions.splitlines()[0].split()
    assert_shown_as(numbers_in(shown_predictions), predictions[columns].to_numpy().ravel())
    # The page explains this warning, whose flag is one of `fit` and not of `search`.
    report = Path("report.html").read_text("utf-8")
    assert re.search("--method nuts.* fit it alone: give its formula to", report)

    namespace = {}
    for example in examples(page)[1:-1]:  # the last samples a model, and the page quotes no number
        exec(example, namespace)
    printed = numbers_in(capsys.readouterr().out)
    assert_shown_as(numbers_in(shown_scores + shown_predictions), [float(x) for x in printed])


def test_every_link_leads_to_a_file_and_both_lists_have_every_page():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    for path in (ROOT / "README.md", ROOT / "docs" / "index.md"):
        listed = re.findall(r"[-\w]+\.md", path.read_text("utf-8"))
        assert {page.name for page in PAGES[1:]} - {*listed, path.name} == set()


def test_the_reference_has_every_public_name_with_a_docstring():
    paths = re.findall(r"auto\w+:: ([\w.]+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    listed = {path.rpartition(".")[2]: pydoc.locate(path) for path in paths}
    listed["sklearn"] = listed["SignalRegressor"]
    assert set(bs.__all__) - set(listed) == {"datasets", "families", "simulate"}
    for name in json.loads((ROOT / "tests" / "release" / "interface.json").read_text()):
        owner, _, member = name.rpartition(".")
        if owner in listed:
            own = getattr(listed[owner], member, None)
            is_method = callable(own) or hasattr(own, "__get__")
            described = inspect.getdoc(listed[owner])
            assert own.__doc__ if is_method else re.search(rf"\b{member}\b", described), name
        elif name.startswith("simulate.Simulation."):
            assert member in listed["Simulation"].__doc__, name
        elif " " not in name:  # a flag or a family is on the pages of those
            assert f"bayes_sofr.{name}" in paths or listed[member].__doc__, name


def warning_codes():
    """The code of each `Note(...)` in the package that is not a remark, whose category is None."""
    codes = set()
    for path in (ROOT / "bayes_sofr").rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not (isinstance(call, ast.Call) and ast.unparse(call.func) == "Note"):
                continue
            names = ("code", "finding", "facts", "remedy", "category")
            given = dict(zip(names, call.args, strict=False)) | {
                x.arg: x.value for x in call.keywords
            }
            code = ast.unparse(given["code"])
            if code == "NO_CODE" or (
                "category" in given and ast.unparse(given["category"]) == "None"
            ):
                continue
            assert isinstance(given["code"], ast.Constant), f"{path.name} computes the code {code}"
            codes.add(given["code"].value)
    return codes


def test_each_warnings_code_has_one_entry_and_each_entry_a_warning():
    page = (ROOT / "docs" / "warnings.md").read_text("utf-8")
    entries = re.findall(r"^\| `([a-z0-9-]+)` \|", page, re.MULTILINE)
    assert sorted(entries) == sorted(warning_codes())
