import csv
import io
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayes_sofr as bs
from bayes_sofr.cli import main
from bayes_sofr.command.spreadsheet import to_csv
from bayes_sofr.report import pages

RNG = np.random.default_rng(1)
X, Z = RNG.normal(size=(60, 8)).round(3), RNG.normal(size=60).round(2)
DATA = pd.DataFrame(X).add_prefix("x_").assign(z=Z, y=X.sum(axis=1) + Z + RNG.normal(size=60))
FORMULA = "y ~ signal(x, k=6) + z"
QUICK = ["--method", "laml", "--draws", "100", "--no-report"]
FIT = ["fit", "data.csv", "-f", FORMULA, *QUICK]
COMMAND = [sys.executable, "-m", "bayes_sofr"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    return tmp_path


@pytest.fixture
def run(capsys):
    def call(*arguments):
        return main(arguments), *capsys.readouterr()

    return call


def test_fit_prints_the_summary_and_writes_the_fit_and_the_report(run, folder):
    status, out, _ = run(*FIT[:-1], "--out", "a/b")
    assert status == 0
    assert out.startswith("Data:        60 of 60 rows used")
    assert "signal(x)" in (folder / "a/b/report.html").read_text(encoding="utf-8")
    expected = bs.Model(FORMULA, DATA).fit("laml", draws=100)
    assert_frame_equal(bs.load("a/b/fit.nc").predict(), expected.predict())


def test_flags_override_a_model_file_whose_data_lie_beside_it(run, folder):
    (folder / "m").mkdir()
    DATA.to_csv("m/de.csv", sep=";", decimal=",")
    (folder / "m/model.toml").write_text(
        f'data = "de.csv"\nformulas = ["{FORMULA}"]\nfamily = "t"\nmethod = "boost"\nmstop = 5\n'
        '[priors.mu]\nz = "Normal(0, 0.001)"\n'
    )
    flags = ["--family", "normal", "--method", "laplace", "--seed", "3", "--draws", "50"]
    prior = ["--prior", "mu", "signal(x)", "0.5", "--link", "sigma", "identity"]
    assert run("fit", "m/model.toml", "--no-report", *flags, *prior)[0] == 0
    priors = {"mu": {"z": "Normal(0, 0.001)", "signal(x)": 0.5}}
    model = bs.Model(FORMULA, DATA, links={"sigma": "identity"}, priors=priors)
    assert_frame_equal(
        bs.load("fit.nc").predict(), model.fit("laplace", seed=3, draws=50).predict()
    )


def test_boosting_takes_its_options(run):
    flags = ["--method", "boost", "--mstop", "mu=20,sigma=5", "--step", "0.1", "--no-report"]
    assert run(*FIT[:4], *flags)[0] == 0
    assert bs.load("fit.nc").mstop == {"mu": 20, "sigma": 5}
    assert len(run("predict", "fit.nc", "data.csv")[1].splitlines()) == 61


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fti"], "Did you mean 'fit'"),
        (["fit"], "required: FILE"),
        (["fit", "data.csv"], "No formula"),
        (["fit", "none.csv", "-f", "y ~ z"], "none.csv: cannot be read"),
        (["fit", "data.csv", "-f", "y", "~", "z"], "put quotes"),
        (["fit", "data.csv", "-f", "y ~ zz"], "Did you mean 'z'"),
        ([*FIT, "--familly", "t"], "nearest is --family"),
        ([*FIT, "--family", "normol"], "Did you mean 'normal'"),
        ([*FIT, "--method", "bost"], "Did you mean 'boost'"),
        ([*FIT, "--mstop", "5"], "method boost only"),
        ([*FIT, "--max-iterations", "5"], "--max-iterations is an option of the method boost"),
        ([*FIT, "--seed", "one"], "--seed"),
        (["predict", "data.csv", "data.csv"], "data.csv"),
        (["compare", "fit.nc"], "at least two"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("error: ")
    assert message in err


def test_messages_about_rows_name_the_line_of_the_file(run, folder):
    for value, expected in (("oops", 2), ("", 0)):
        data = DATA.astype({"z": object})
        data.loc[7, "z"] = value
        (folder / "data.csv").write_text("Title\n\n" + data.to_csv(index=False))
        status, _, err = run(*FIT)
        assert status == expected
        assert err.count("(line 11)") == 1
        assert err.count("warning: ") == (status == 0)


def test_each_warning_shows_once_as_plain_text(run):
    status, out, err = run("fit", "data.csv", "-f", "y ~ signal(x, k=12)", *QUICK)
    assert status == 0
    assert (out + err).count("k=12 is more") == 1
    assert err.startswith("warning: signal(x)")


def test_nothing_is_fitted_if_it_could_not_be_saved(run, monkeypatch):
    monkeypatch.setattr(bs.Model, "fit", lambda *_, **__: pytest.fail("it began to fit"))
    status, _, err = run(*FIT, "--out", "data.csv/results")
    assert status == 2
    assert "Cannot write" in err


@pytest.mark.parametrize(("failure", "status"), [(KeyboardInterrupt, 130), (bs.FitError, 1)])
def test_the_fit_is_safe_before_the_report_is_drawn(run, monkeypatch, failure, status):
    def fail(*_):
        raise failure

    monkeypatch.setattr(pages, "write_fit_report", fail)
    assert run(*FIT[:-1])[0] == status
    assert bs.load("fit.nc").method == "laml"


def test_predict_reads_with_the_same_options_and_keeps_ids(run, folder):
    run(*FIT)
    new = DATA.drop(columns="y").set_axis([*"abcdefgh", "z"], axis=1).assign(id="=HYPERLINK(1)")
    new.to_csv("new.csv", index=False, sep=";", decimal=",")
    (folder / "m.toml").write_text('[curves.x]\ncolumns = "a:h"\ngrid = "0:7"\n')
    expected = bs.load("fit.nc").predict(DATA, level=0.8)
    for flags in (["--curve", "x=a:h@0:7"], ["--model-file", "m.toml"]):
        _, out, err = run("predict", "fit.nc", "new.csv", "--level", "0.8", "--keep", "id", *flags)
        table = pd.read_csv(io.StringIO(out))
        assert err == ""
        assert set(table.pop("id")) == {"'=HYPERLINK(1)"}
        assert_frame_equal(table, expected)


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers():
    table = pd.DataFrame({"@name": ["+1", " =A1", "-x", "a;=B2"], "n": [-1.5, 2, 3, np.nan]})
    text = to_csv(table)
    assert list(csv.reader(io.StringIO(text))) == [
        ["'@name", "n"],
        ["'+1", "-1.5"],
        ["' =A1", "2.0"],
        ["'-x", "3.0"],
        ["a;=B2", ""],
    ]
    assert '"a;=B2"' in text


def test_compare_tells_files_of_one_name_apart(run, folder):
    for name, formula in (("plain", "y ~ z"), ("spectra", FORMULA)):
        run("fit", "data.csv", "-f", formula, "--method", "laplace", "--out", name, "--no-report")
    status, out, _ = run("compare", "plain/fit.nc", "spectra/fit.nc")
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()[-2:]] == ["spectra", "plain"]
    assert "spectra" in (folder / "comparison.html").read_text(encoding="utf-8")
    assert "twice" in run("compare", "plain/fit.nc", "./plain/fit.nc")[2]


def imported_by(*arguments):
    script = (
        "import sys\nfrom bayes_sofr.cli import main\n"
        "try:\n    sys.exit(main())\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    )
    command = [sys.executable, "-c", script, *arguments]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stderr.split())


def test_predict_gives_the_chance_of_surviving(run):
    times = DATA.assign(y=np.exp(DATA["y"] / DATA["y"].std()))
    times.to_csv("times.csv", index=False)
    fit = bs.Model("y ~ z", times, "lognormal").fit("laplace")
    fit.save("fit.nc")
    out = run("predict", "fit.nc", "times.csv", "--survival-at", "2", "--survival-at", "0.5")[1]
    found = pd.read_csv(io.StringIO(out))[["survival_0.5_lower", "survival_2_lower"]]
    assert np.allclose(found, fit.predict_survival(times, [0.5, 2])["lower"].unstack())


def test_help_and_predict_import_nothing_that_they_do_not_need(run):
    assert not imported_by("--help") & {"numpy", "pandas"}
    run(*FIT)
    heavy = {"pymc", "pytensor", "arviz", "numba", "matplotlib", "scipy.stats"}
    assert not imported_by("predict", "fit.nc", "data.csv") & heavy


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")
def test_a_closed_pipe_is_quiet_and_loses_nothing(folder):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, *FIT], stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, "Wrote fit.nc\n")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")
def test_ctrl_c_stops_long_work_cleanly(folder):
    long_fit = [*FIT[:4], "--method", "boost", "--mstop", "100000", "--progress"]
    with subprocess.Popen(
        [*COMMAND, *long_fit],
        stderr=subprocess.PIPE,
        # A test run in the background inherits an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stderr.read(1)
        process.send_signal(signal.SIGINT)
        err = process.communicate(timeout=60)[1].decode()
    assert process.returncode == 130
    assert "Traceback" not in err
    assert not (folder / "fit.nc").exists()
