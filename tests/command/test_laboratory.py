"""From instruments' files to checked predictions, and advice that works when it is followed."""

import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.cli import main
from bayes_sofr.plots import style
from tests import writers

GRID = np.arange(1100.0, 1124, 2)
RNG = np.random.default_rng(0)
X = (
    RNG.normal(size=(90, 3)) @ np.cos(np.outer(range(3), GRID / 7)) + RNG.normal(0, 0.02, (90, 12))
).round(4)
Y = (20 + X[:, 2] - X[:, 9] + RNG.normal(0, 0.2, 90)).round(2)
WIDE = pd.DataFrame(X, columns=GRID.astype(int)).assign(y=Y)
QUICK = ["-f", "y ~ signal(curve, k=6)", "--method", "laplace", "--seed", "1", "--no-report"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(style, "png", lambda figure, dpi: b"")
    return tmp_path


@pytest.fixture
def run(capsys):
    def call(*arguments, status=0):
        found, (out, err) = main(arguments), capsys.readouterr()
        assert found == status, err
        return out, err

    return call


def scores_in(text):
    return {name: float(value) for name, value in map(str.split, text.splitlines()[1:])}


def test_the_whole_job_needs_no_python(run, folder):
    x, y = X.copy(), Y.copy()
    x[-1, 5], y[3] = 9, y[3] + 3
    for name, rows in (("old", range(60)), ("new", range(60, 90))):
        (folder / name).mkdir()
        for row in rows:
            (folder / name / f"P{row:02}.dx").write_bytes(writers.jcamp(GRID, x[row]))
        texts = [f"{y[row]}".replace(".", ",") for row in rows]
        pd.DataFrame({"Probe": [f"P{row:02}" for row in rows], "Fett": texts})[::-1].to_excel(
            f"{name}.xlsx", index=False
        )
    shown, _ = run("inspect", "old", "--reference", "old.xlsx")
    assert "12 evenly spaced points from 1100 to 1122" in shown
    run(*shlex.split(shown.splitlines()[-1])[1:])
    page = (folder / "report.html").read_text()
    order = [
        "The model predicts Fett",
        "Held-out scores",
        "<h2>Effects",
        "<td>P03</td>",
        "Influence plot",
        "<h2>Best member",
    ]
    assert sorted(order, key=page.index) == order

    out, err = run("predict", "fit.nc", "new", "--novelty")
    rows = pd.read_csv(io.StringIO(out), index_col="sample")
    assert rows.index[rows.is_novel].tolist() == ["P89"] and err.count("novel curves") == 1
    assert_allclose(rows["mean"][:-1], Y[60:-1], atol=1)
    out, _ = run("validate", "fit.nc", "new", "--reference", "new.xlsx")
    assert scores_in(out)["mae"] == pytest.approx(np.abs(rows["mean"] - Y[60:]).mean(), rel=1e-3)
    assert "<td>P89</td>" in (folder / "validation.html").read_text()
    assert 0.3 < scores_in(run("validate", "fit.nc", "--folds", "3")[0])["rmse"] < 0.6


def test_validate_holds_replicates_out_together(run):
    data = pd.concat([WIDE[:20]] * 3, ignore_index=True).assign(vial=np.tile(range(20), 3))
    data.iloc[:, :12] += np.random.default_rng(1).normal(0, 0.01, (60, 12))
    data.to_csv("data.csv", index=False)
    run("fit", "data.csv", *QUICK)
    assert "--folds 10 --groups COLUMN" in run("validate", "fit.nc", "--no-report")[1]
    model = bs.Model(QUICK[1], bs.read_csv("data.csv"))
    expected = bs.cross_validate(model, bs.KFold(5), groups="vial", seed=0).scores
    for source in ([], ["data.csv"]):
        out, err = run(
            "validate", "fit.nc", *source, "--folds", "5", "--groups", "vial", "--no-report"
        )
        assert err == ""
        assert_allclose(pd.Series(scores_in(out)), expected[list(scores_in(out))], rtol=1e-3)
    assert "Add --folds" in run("validate", "fit.nc", "data.csv", "--groups", "vial", status=2)[1]


def test_only_the_commands_file_keeps_ids_and_neither_keeps_other_values(run, folder):
    WIDE.assign(id=[f"ID{j}" for j in range(90)], ward=list("UVW") * 30).to_csv(
        "data.csv", index=False
    )
    run("fit", "data.csv", *QUICK)
    bs.Model(QUICK[1], bs.read_csv("data.csv")).fit("laplace").save("python.nc")
    by_command, by_python = (
        result_of(bs.load(name)).table.labels for name in ("fit.nc", "python.nc")
    )
    assert by_python == {} and "ID7" in by_command["id"].levels
    assert by_command["ward"].levels == (0, 1, 2)


@pytest.mark.parametrize("in_python", [False, True])
def test_a_saved_fit_reads_new_files_as_it_read_its_own_and_plain_ones_too(run, in_python):
    upright = WIDE.T.rename_axis("nm").add_prefix("s")
    upright.to_csv("train.csv")
    new = upright.iloc[:, :3].copy()
    new.iloc[4, 1] = -999
    new.to_csv("upright.csv")
    new.T.to_csv("plain.csv")
    if in_python:
        data = bs.read_csv("train.csv", transpose=True, na_values=-999)
        bs.Model(QUICK[1], data).fit("laplace", seed=1).save("fit.nc")
    else:
        run("fit", "train.csv", "--transpose", "--na-values", "-999", *QUICK)
    expected = bs.load("fit.nc").predict()["mean"][:3] * [1, np.nan, 1]
    for name in ("upright.csv", "plain.csv"):
        assert_allclose(
            pd.read_csv(io.StringIO(run("predict", "fit.nc", name)[0]))["mean"], expected
        )


@pytest.mark.parametrize("count", [1, 8])
def test_the_command_refits_what_loo_needs(run, folder, count):
    """Each of those rows alone informs a coefficient."""
    group = np.where(np.arange(90) < count, np.arange(90), -1)
    formula = "y ~ curve_1104 + curve_1118 + re(g)"
    WIDE.assign(g=group, y=Y + 3 * (group >= 0) * (-1) ** np.arange(90)).to_csv(
        "data.csv", index=False
    )
    run("fit", "data.csv", "-f", formula, "--method", "laml", "--seed", "1")
    page = (folder / "report.html").read_text()
    assert "Refitted" in page and "LOO is unreliable" not in page
    bs.load("fit.nc").report("python.html")
    assert "refit=True" in (folder / "python.html").read_text()


HEAD, ROWS = "id,y,1,2,3,4\n", "a,1,0.5,0.7,0.6,0.1\nb,2,0.2,0.1,0.4,0.3\nc,3,0.3,0.2,0.5,0.1\n"
UPRIGHT = "900,1,5,2,7\n902,3,6,1,5\n904,2,4,3,6\n906,4,1,2,2\n"
ADVISED = {
    "decimal": ({"d.csv": "id;y\na;1,234\nb;2,345\n"}, []),
    "word": ({"d.csv": HEAD + ROWS.replace("0.4", "n.d.")}, []),
    "dash": ({"d.csv": HEAD + ROWS.replace("0.4", "-x")}, []),
    "code": ({"d.csv": "region,y\nEU,1\nNA,2\nAS,3\n"}, []),
    "header": ({"d.csv": "3,1,2\n1,2,3\n2,2,1\n5,1,1\n"}, []),
    "second header": ({"d.csv": "a,b,c\nfat,salt,oil\n1,2,3\n2,2,1\n5,1,1\n"}, []),
    "upright": ({"d.csv": "nm,1,2,3,4\n" + UPRIGHT}, []),
    "column": ({"d.csv/1.txt": "nm,p,q,u,v\n" + UPRIGHT}, []),
    "reference": (
        {"d.csv": HEAD + ROWS, "r.csv": "id;z\na;1,234\nb;2,345\nc;3,456\n"},
        ["--reference", "r.csv"],
    ),
    "ids": (
        {"d.csv": HEAD + ROWS, "r.csv": "p,q,z\na,b,0.5\nb,c,1.5\nc,a,2.5\n"},
        ["--reference", "r.csv"],
    ),
}


@pytest.mark.parametrize("case", ADVISED)
def test_advice_about_a_file_works_when_it_is_followed(case, folder, capsys):
    files, flags = ADVISED[case]
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    main(["inspect", "d.csv", *flags])
    advice = re.findall(r"""((?:--[a-z-]+(?:[ =](?:"[^"]*"|\d+))? ?)+)""", capsys.readouterr().err)
    assert advice
    for words in advice:
        assert main(["inspect", "d.csv", *flags, *shlex.split(words)]) == 0
        assert capsys.readouterr().err == ""
