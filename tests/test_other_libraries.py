"""The package and its benchmarks leave other libraries as they find them."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MOCKING_LIBRARIES = {"unittest", "mock", "pytest"}


def reads_only(parent):
    """Whether the expression around sys.modules is a test of membership or a look-up."""
    if isinstance(parent, ast.Compare):
        return True
    if isinstance(parent, ast.Subscript):
        return isinstance(parent.ctx, ast.Load)
    return isinstance(parent, ast.Attribute) and parent.attr == "get"


def offending_lines(source):
    """The lines that import a mocking library, or could change sys.modules."""
    lines = []
    for parent in ast.walk(ast.parse(source)):
        for node in ast.iter_child_nodes(parent):
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Attribute) and not reads_only(parent):
                names = [ast.unparse(node)] if node.attr == "modules" else []
            else:
                continue
            libraries = {name.partition(".")[0] for name in names}
            if "sys.modules" in names or libraries & MOCKING_LIBRARIES:
                lines.append(node.lineno)
    return lines


@pytest.mark.parametrize("folder", ["bayes_sofr", "benchmarks"])
def test_nothing_writes_to_sys_modules_or_uses_a_mock(folder):
    paths = sorted((ROOT / folder).rglob("*.py"))
    assert paths
    offences = [
        f"{path.relative_to(ROOT)}:{line}"
        for path in paths
        for line in offending_lines(path.read_text(encoding="utf-8"))
    ]
    assert offences == []


@pytest.mark.parametrize(
    "source",
    [
        "sys.modules['a'] = b",
        "del sys.modules['a']",
        "sys.modules.pop('a')",
        "sys.modules.update(a=b)",
        "sys.modules |= a",
        "loaded = sys.modules",
        "from sys import modules",
        "import unittest.mock",
        "def f():\n    from unittest import mock",
    ],
)
def test_the_check_finds_each_way_of_doing_so(source):
    assert offending_lines(source)


def test_the_check_allows_reading():
    assert not offending_lines("'a' in sys.modules and sys.modules['a'] is sys.modules.get('a')")
