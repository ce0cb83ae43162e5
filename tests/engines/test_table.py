"""What every entry in the table of engines must do."""

import ast
import inspect
import re
from functools import cache
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from bayes_sofr.base.messages import for_command
from bayes_sofr.cli import main
from bayes_sofr.engines.interface import EngineOutput, Method
from bayes_sofr.engines.registry import ENGINES, settings_for
from bayes_sofr.errors import message_of
from bayes_sofr.families.base import Family
from bayes_sofr.families.likelihood import Likelihood

PACKAGE = Path(bs.__file__).parent
OF_ANY_FAMILY = [name for name, engine in ENGINES.items() if engine.fits_likelihood]
ASKED = {
    "draws": lambda fit: fit.idata,
    "edf": lambda fit: fit.edf,
    "AIC": lambda fit: fit.aic(),
    "LOO": lambda fit: fit.loo(),
    "comparison": lambda fit: bs.compare({"a": fit, "b": fit}),
}


@pytest.fixture(scope="module")
def line():
    z, noise = np.random.default_rng(0).normal(size=(2, 200))
    return {"z": z, "y": 1 + 2 * z + noise}


def fitted(method, data):
    model = bs.Model("y ~ z", data)
    return (
        model.fit(method, seed=1)
        if "draws" in ENGINES[method].gives
        else bs.boost(model, mstop=900)
    )


@pytest.mark.parametrize("method", OF_ANY_FAMILY)
def test_an_engine_finds_least_squares_and_repeats_with_a_seed(method, line):
    fit, slope = fitted(method, line), np.polyfit(line["z"], line["y"], 1)[0]
    assert fit.effect("z")["mean"].item() == pytest.approx(slope, abs=0.01)
    assert fit.predict().equals(fitted(method, line).predict())
    assert fit.diagnostics["converged"]


@pytest.mark.parametrize("method", OF_ANY_FAMILY)
def test_an_engine_gives_what_it_says_and_refuses_the_rest(method, line):
    fit = fitted(method, line)
    for what, ask in ASKED.items():
        if what in ENGINES[method].gives:
            assert ask(fit) is not None
        else:
            with pytest.raises(bs.InputError, match="no posterior"):
                ask(fit)


@pytest.mark.parametrize("method", OF_ANY_FAMILY)
def test_an_engine_serves_forecasts(method, line):
    steps = bs.rolling_forecast(bs.Model("y ~ z", line), 0.99, method=method, seed=1).steps
    assert_allclose(steps["mu"], 1 + 2 * line["z"][-2:], atol=0.3)


def test_the_commands_help_states_the_tables_defaults(capsys):
    """The help must load at once, and so cannot read the table."""
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    text = " ".join(capsys.readouterr().out.split("options:")[1].split())
    stated = dict(re.findall(r"--(\w+) \w+ [^-(]*\(default: (\d+)\)", text))
    defaults = vars(ENGINES["nuts"].settings()) | vars(ENGINES["boost"].settings())
    assert stated == {name: str(defaults[name]) for name in ("draws", "tune", "chains", "df")}


def test_the_literal_types_list_every_engine_and_every_output():
    assert set(get_args(Method)) == set(ENGINES)
    assert set(get_args(EngineOutput)) == set(ASKED)


def test_laplace_stands_in_for_nuts_in_refits_and_other_engines_for_themselves():
    expected = {name: name for name in ENGINES} | {"nuts": "laplace"}
    assert {name: engine.refit_method for name, engine in ENGINES.items()} == expected


def test_another_engines_option_is_refused_in_both_spellings():
    with pytest.raises(bs.InputError) as caught:
        settings_for(ENGINES["laml"], None, {"algorithm": "cg"})
    assert str(caught.value) == 'algorithm= belongs to method="backfit".'
    assert for_command(message_of(caught.value)) == "--algorithm belongs to --method backfit."


def selectors(node):
    """Return the parts of a node by which code can tell one value from another."""
    match node:
        case ast.Compare():
            return [node.left, *node.comparators]
        case ast.MatchValue():
            return [node.value]
        case ast.Dict() | ast.MatchMapping():
            return node.keys
        case ast.List() | ast.Tuple() | ast.Set():
            return node.elts
        case ast.Subscript(value=ast.Name("ENGINES")):  # asking the table is the right way
            return []
        case ast.Subscript():
            return [node.slice]
        case ast.Call(func=ast.Name("dict")):
            return [ast.Constant(keyword.arg) for keyword in node.keywords]
        case ast.Call(func=ast.Attribute(attr="get" | "pop" | "startswith" | "endswith")):
            return node.args[:1]
    return []


def nodes_outside_literal_types(node):
    """Yield a node and all below it, except `Literal[...]`, which decides nothing."""
    match node:
        case ast.Subscript(value=ast.Name("Literal")):
            return
    yield node
    for child in ast.iter_child_nodes(node):
        yield from nodes_outside_literal_types(child)


def lines_that_select_by_method(source):
    """Return the numbers of the lines that treat an engine specially by its name."""
    return sorted(
        {
            node.lineno
            for node in nodes_outside_literal_types(ast.parse(source))
            for part in selectors(node)
            if isinstance(part, ast.Constant) and part.value in ENGINES
        }
    )


@pytest.mark.parametrize(
    "source",
    [
        'method == "nuts"',
        '"boost" != fit.method',
        'method in ("laml", "backfit")',
        '{"nuts": "laplace"}.get(method, method)',
        "dict(nuts=1)",
        'costs["laplace"]',
        'costs.get("laplace")',
        'method.startswith("nuts")',
        'SLOW = ["nuts"]',
        'SLOW = ("nuts",)',
        'SLOW = frozenset({"nuts"})',
        'match method:\n case "other" | "boost": pass',
        'match options:\n case {"nuts": _}: pass',
    ],
)
def test_every_way_to_select_by_a_methods_name_is_detected(source):
    assert len(lines_that_select_by_method(source)) == 1


@pytest.mark.parametrize(
    "source",
    [
        'def fit(method="nuts"): pass',
        'model.fit("laplace")',
        'method: Literal["laml", "nuts"] = "laml"',
        'ENGINES["boost"].options',
        'options.get("method", "nuts")',
        '{"method": "nuts", **options}',
        'engine.bands == "bootstrap"',
    ],
)
def test_asking_for_a_method_is_not_selecting_by_its_name(source):
    assert lines_that_select_by_method(source) == []


def test_nothing_outside_the_engines_selects_by_a_methods_name():
    offenders = [
        f"{path.relative_to(PACKAGE)}:{line}"
        for path in PACKAGE.rglob("*.py")
        # The package's own __init__ lists the public names, among them the function `boost`.
        if "engines" not in path.relative_to(PACKAGE).parts and path != PACKAGE / "__init__.py"
        for line in lines_that_select_by_method(path.read_text("utf-8"))
    ]
    assert offenders == []


@cache
def derivative_methods():
    """Return the names of the families' methods that take a response and predictors."""
    classes = {Family, *(type(bs.families.get(name)) for name in bs.families.names())}
    return {
        name
        for family in classes
        for name, method in inspect.getmembers(family, inspect.isfunction)
        if {"response", "eta"} <= inspect.signature(method).parameters.keys()
    }


def derivatives_taken_from_a_family(source):
    """Return those methods that the source reaches on a family, which would ignore censoring."""
    guarded = derivative_methods()
    return [
        node.attr
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Attribute)
        and node.attr in guarded
        and ast.unparse(node.value).lower().endswith("family")
    ]


def test_every_derivative_that_the_likelihood_offers_is_guarded():
    offered = [
        name
        for name, method in inspect.getmembers(Likelihood, inspect.isfunction)
        if callable(getattr(Family, name, None)) and "eta" in inspect.signature(method).parameters
    ]
    assert offered
    for name in offered:
        assert derivatives_taken_from_a_family(f"design.family.{name}(response, eta)") == [name]
        assert derivatives_taken_from_a_family(f"slope = family.{name}") == [name]
        assert derivatives_taken_from_a_family(f"design.likelihood.{name}(eta)") == []


def test_engines_reach_a_familys_derivatives_through_the_likelihood():
    offenders = [
        f"{path.name}: {name}"
        for path in (PACKAGE / "engines").rglob("*.py")
        for name in derivatives_taken_from_a_family(path.read_text("utf-8"))
    ]
    assert offenders == []
