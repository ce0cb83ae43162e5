"""The command gives its advice as flags and commands, never as Python, and each warning once."""

import html
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import bayes_sofr as bs
from bayes_sofr.cli import main
from bayes_sofr.plots import style

# A formula may have arguments too, as in signal(x, k=6), so those of the Python calls are listed.
PYTHON = re.compile(
    r"\b(?:bs|pd|fit|model|ensemble)\.(?!nc\b|toml\b)\w+|\.\w+\(\w*\)|\bn_jobs\b"
    r'|(?<!--reference-option ")'
    r"\b(?:method|family|missing|groups|draws|tune|chains|continues|labels|refit|step|mstop"
    r"|max_iterations|resampling|links|weights|sheet|sep|decimal|encoding|transpose|na_values"
    r"|curves|reference)="
)
ROWS = 60
RNG = np.random.default_rng(2)
SHAPES = np.cos(np.outer(range(3), np.arange(12) / 3))
X = RNG.normal(size=(ROWS, 3)) @ SHAPES + RNG.normal(0, 0.02, (ROWS, 12))
Z = RNG.normal(size=ROWS)
Y = 20 + X[:, 2] - X[:, 9] + Z + RNG.normal(0, 0.3, ROWS)
DATA = pd.DataFrame(X).add_prefix("x_").assign(z=Z, y=Y)
POSITION = np.arange(ROWS)
RESCANNING_NOISE = RNG.normal(0, 0.005, DATA.shape) * DATA.columns.str.startswith("x_")
FILES = {
    "data.csv": DATA.assign(
        grade=RNG.choice([10, 20, 30], ROWS),
        time=RNG.exponential(np.exp(Z / 2)),
        # Each of the first eight rows alone informs a coefficient.
        site=np.where(POSITION < 8, POSITION, -1),
        shifted=Y + 6 * (POSITION < 8) * (-1) ** POSITION,
        half=POSITION % 2,
    ),
    "gaps.csv": DATA.assign(x_3=DATA["x_3"].mask(POSITION == 5)),
    "novel.csv": DATA.assign(x_3=DATA["x_3"] + 5 * (POSITION == 5)),
    "replicates.csv": pd.concat([DATA[:20]] * 3) + RESCANNING_NOISE,
}
SIGNAL = '-f "y ~ signal(x, k=6) + z" --seed 1'
FIT = f"fit data.csv {SIGNAL} --method laplace --no-report"
SPARSE_SITES = "fit data.csv -f 'shifted ~ z + re(site)' --seed 1"
FOLDS = "bayes-sofr validate FIT --folds 10"

# The commands to run in turn, and advice that must be in what they print or write.
CASES = {
    "short chains": ([f"fit data.csv {SIGNAL} --draws 20 --tune 20 --chains 2"], "--draws 4000"),
    "boosting": ([f"fit data.csv {SIGNAL} --method boost --mstop 20", "validate fit.nc"], FOLDS),
    "unfinished boosting": (
        [f"fit data.csv {SIGNAL} --method boost --max-iterations 5"],
        "--max-iterations",
    ),
    "too many coefficients": (
        ["fit gaps.csv -f 'y ~ te(x_1, x_2, k=9) + te(x_4, z, k=9)' -f 'sigma ~ z' --method laml"],
        "--method",
    ),
    "gaps": ([f"fit gaps.csv {SIGNAL} --method laml"], "--missing impute"),
    "gaps refused": ([f"fit gaps.csv {SIGNAL} --missing error"], "--missing drop"),
    "novel curves": (
        [FIT, "predict fit.nc novel.csv", "validate fit.nc novel.csv"],
        "bayes-sofr predict --novelty",
    ),
    "replicates": (
        [f"fit replicates.csv {SIGNAL} --method laplace", "validate fit.nc --folds 3"],
        f"{FOLDS} --groups COLUMN",
    ),
    "classes": (
        ["fit data.csv -f 'grade ~ z' --family ordinal --method laplace --seed 1"],
        "--labels",
    ),
    "survival": (
        ["fit data.csv -f 'time ~ z' --family cox --method laml", "predict fit.nc data.csv"],
        "--survival-at",
    ),
    "lags": (
        ["fit data.csv -f 'y ~ z + lags(y, 1)' --method laplace --seed 1", "validate fit.nc"],
        "--continues",
    ),
    "comparison": (
        [
            f"{SPARSE_SITES} --method laml --out a",
            f"{SPARSE_SITES} --method laplace --family t --out b",
            "compare a/fit.nc b/fit.nc",
        ],
        FOLDS,
    ),
    "different responses": (
        [
            f"{FIT} --out a",
            "fit data.csv -f 'log(y) ~ z' --method laplace --no-report --out b",
            "compare a/fit.nc b/fit.nc",
        ],
        "--family lognormal",
    ),
    "search": (
        ["search replicates.csv --response y --seed 1", "predict fit.nc novel.csv --novelty"],
        "--groups COLUMN",
    ),
    "search compared": (
        [
            "search data.csv --response y --covariate z --seed 1 --no-report --out a",
            f"{SPARSE_SITES.replace('shifted', 'y')} --method laml --no-report --out b",
            "compare a/fit.nc b/fit.nc",
            "validate a/fit.nc novel.csv",
        ],
        "bayes-sofr predict --novelty",
    ),
    "optimistic ensemble": (
        [
            "search data.csv --response y --seed 1 --no-report --out a",
            f"{FIT} --no-report --out b",
            "compare a/fit.nc b/fit.nc --no-report",
        ],
        "note: a: The held-out scores do not allow for the choosing",
    ),
    "ambiguous numbers": (["inspect numbers.csv"], "--decimal"),
    "ambiguous reference": (["inspect data.csv --reference numbers.csv"], "--reference-option"),
    "no reference": (["inspect data.csv --on z"], "--reference"),
    "not a fit": (["predict data.csv data.csv"], "bayes-sofr fit"),
    "jobs": ([FIT, "validate fit.nc --jobs 0"], "--jobs"),
    "idle flag": ([FIT, "validate fit.nc --text-column id"], "--text-column"),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(style, "png", lambda figure, dpi: b"")
    for name, table in FILES.items():
        table.to_csv(name, index=False)
    (tmp_path / "numbers.csv").write_text("id;y\na;1,234\nb;2,345\n")
    return tmp_path


def visible_text(page):
    body = page.read_text(encoding="utf-8").partition("<body")[2]
    return html.unescape(re.sub(r"<[^>]*>", " ", body))


def python_in(text):
    return [line.strip() for line in text.splitlines() if PYTHON.search(line)]


@pytest.mark.parametrize("case", CASES)
def test_advice_comes_in_the_commands_words(case, folder, capsys):
    commands, advice = CASES[case]
    shown = ""
    for command in commands:
        status = main(shlex.split(command))
        out, err = capsys.readouterr()
        assert status == 0 or command == commands[-1], err
        warnings = re.findall(r"^warning: (.*)", err, re.MULTILINE)
        # A summary wraps its lines.
        printed = " ".join(f"{out} {err}".split())
        assert [text for text in warnings if printed.count(" ".join(text.split())) != 1] == []
        shown += out + err
    shown += "\n".join(visible_text(page) for page in folder.rglob("*.html"))
    assert python_in(shown) == []
    assert advice in " ".join(shown.split())


def test_a_fit_that_the_command_saved_advises_python_in_python(folder, capsys):
    main(shlex.split(f"fit data.csv {SIGNAL} --method boost --max-iterations 5 --no-report"))
    assert "Raise --max-iterations" in capsys.readouterr().err
    bs.load("fit.nc").report("python.html")
    text = visible_text(folder / "python.html")
    assert "Raise max_iterations" in text
    assert python_in(text)
    assert not re.search(r"--[a-z]|bayes-sofr validate", text)
