"""What every entry in the table of engines must do."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from bayes_sofr.cli import main
from bayes_sofr.engines.registry import ENGINES

PACKAGE = Path(bs.__file__).parent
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


@pytest.mark.parametrize("method", ENGINES)
def test_an_engine_finds_least_squares_and_repeats_with_a_seed(method, line):
    fit, slope = fitted(method, line), np.polyfit(line["z"], line["y"], 1)[0]
    assert fit.effect("z")["mean"].item() == pytest.approx(slope, abs=0.01)
    assert fit.predict().equals(fitted(method, line).predict())
    assert fit.diagnostics["converged"]


@pytest.mark.parametrize("method", ENGINES)
def test_an_engine_gives_what_it_says_and_refuses_the_rest(method, line):
    fit = fitted(method, line)
    for what, ask in ASKED.items():
        if what in ENGINES[method].gives:
            assert ask(fit) is not None
        else:
            with pytest.raises(bs.InputError, match="no posterior"):
                ask(fit)


@pytest.mark.parametrize("method", ENGINES)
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


def test_nothing_outside_the_engines_compares_a_methods_name():
    found = [
        f"{path.name}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        if "engines" not in path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Compare | ast.MatchValue)
        and any(isinstance(x, ast.Constant) and x.value in ENGINES for x in ast.walk(node))
    ]
    assert found == []


def test_engines_reach_a_familys_derivatives_through_the_likelihood():
    direct = re.compile(r"family\.(score|curvature|skew|closed_loss)\(")
    paths = (PACKAGE / "engines").rglob("*.py")
    assert [path.name for path in paths if direct.search(path.read_text("utf-8"))] == []
