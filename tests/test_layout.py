"""Rules of the source that keep it readable, and that no other test would notice."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "bayes_sofr"
TREES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def nodes(*kinds):
    """Each node of these kinds, with the path of its module."""
    return [
        (path, x) for path, tree in TREES.items() for x in ast.walk(tree) if isinstance(x, kinds)
    ]


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def test_no_two_modules_share_a_name():
    assert repeated(Path(path).stem for path in TREES if "__init__" not in path) == []


def test_no_two_classes_share_a_name():
    assert repeated(node.name.lstrip("_") for _, node in nodes(ast.ClassDef)) == []


def test_only_its_family_and_its_checks_know_the_cox_model():
    users = {path for path, node in nodes(ast.Name) if node.id == "Cox"}
    users |= {path for path, node in nodes(ast.Compare) if "'cox'" in ast.unparse(node)}
    assert users - {"families/cox.py"} == {"survival/proportional_hazards.py"}


def test_no_variable_is_called_own():
    names = [(path, node.id) for path, node in nodes(ast.Name)]
    names += [(path, node.arg) for path, node in nodes(ast.arg)]
    assert {path for path, name in names if name == "own"} == set()


def test_under_8_percent_of_annotations_contain_any():
    annotations = [node.annotation for _, node in nodes(ast.arg, ast.AnnAssign)]
    annotations += [node.returns for _, node in nodes(ast.FunctionDef)]
    texts = [ast.unparse(annotation) for annotation in annotations if annotation is not None]
    assert sum(bool(re.search(r"\bAny\b", text)) for text in texts) < 0.08 * len(texts)


USERS_PROGRAM = """
import bayes_sofr as bs

model = bs.Model("y ~ z", bs.datasets.load("tecator"))
fit = model.fit("laplace")
reveal_type(fit.predict())
reveal_type(fit.plot())
reveal_type(bs.load("fit.nc"))
model.fit("lapalce")
fit.effect("z", band="simultanous")
if model.family.kind == "continous":
    pass
"""


@pytest.mark.slow
def test_mypy_knows_what_calls_return_and_catches_a_misspelt_kind(tmp_path, monkeypatch):
    mypy = pytest.importorskip("mypy.api")
    monkeypatch.chdir(ROOT)
    (tmp_path / "program.py").write_text(USERS_PROGRAM)
    output = mypy.run([str(tmp_path / "program.py"), "--cache-dir", str(tmp_path)])[0]
    predicted, plotted, loaded = re.findall(r'Revealed type is "(.+)"', output)
    assert predicted.endswith(".DataFrame")
    assert plotted.endswith(".Figure")
    assert re.findall(r"\.(Fit|Ensemble)\b", loaded) == ["Fit", "Ensemble"]
    errors = [line for line in output.splitlines() if ": error:" in line]
    assert [re.search("lapalce|simultanous|continous", line)[0] for line in errors] == [
        "lapalce",
        "simultanous",
        "continous",
    ]
