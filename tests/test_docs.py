"""The manual's examples run, its links lead somewhere, and its reference is whole."""

import ast
import inspect
import json
import pydoc
import re
import shlex
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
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


def test_the_commands_of_getting_started_give_the_numbers_on_its_page(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "getting-started.md"
    exec(examples(page)[0], {})
    commands = re.findall(r"^bayes-sofr (.+?)(?: > .+)?$", page.read_text("utf-8"), re.MULTILINE)
    assert [main(shlex.split(command)) for command in commands] == [0] * 4
    shown, printed = (
        float(re.search(r"^rmse +(\S+)", text, re.MULTILINE)[1])
        for text in (page.read_text("utf-8"), capsys.readouterr().out)
    )
    assert printed == pytest.approx(shown, abs=0.03)
    # The page explains this warning, whose flag is one of `fit` and not of `search`.
    report = Path("report.html").read_text("utf-8")
    assert "Use --method nuts. To follow that, fit it alone: give its formula to" in report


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


def test_each_entry_among_the_warnings_quotes_a_message_and_comes_once():
    sources = (ast.parse(path.read_text("utf-8")) for path in (ROOT / "bayes_sofr").rglob("*.py"))
    nodes = (node for tree in sources for node in ast.walk(tree) if isinstance(node, ast.Constant))
    messages = "\n".join(node.value for node in nodes if isinstance(node.value, str))
    cells = re.findall(r'^\| (".+?") \|', (ROOT / "docs" / "warnings.md").read_text("utf-8"), re.M)
    quoted = re.findall(r'"(.+?)"', " ".join(cells))
    assert len(set(quoted)) == len(quoted) > 0
    assert [words for words in quoted if words not in messages] == []
