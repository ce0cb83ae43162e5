"""What the command writes belongs to the present fit, and says what it is."""

import io
import os
import re
import sys

import numpy as np
import pandas as pd
import pytest

import bayes_sofr as bs
from bayes_sofr.cli import main
from bayes_sofr.command import fit_command
from bayes_sofr.plots import style
from bayes_sofr.report import pages

RNG = np.random.default_rng(3)
Z = RNG.normal(size=60)
DATA = pd.DataFrame({"id": [f"S{j}" for j in range(60)], "z": Z, "y": 9 * Z + RNG.normal(0, 4, 60)})
FIT = ["fit", "training.csv", "-f", "y ~ z", "--method", "laplace", "--draws", "200"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(style, "png", lambda figure, dpi: b"")
    DATA[:40].to_csv("training.csv", index=False)
    assert main([*FIT, "--no-report"]) == 0
    return tmp_path


def fail_with(error):
    def fail(*_, **__):
        raise error

    return fail


def test_the_earlier_report_is_gone_before_the_new_one_is_drawn(folder, monkeypatch, capsys):
    def draw(*_):
        assert not (folder / "report.html").exists()
        raise KeyboardInterrupt

    for name in ("report.html", "validation.html"):
        (folder / name).write_text("earlier")
    monkeypatch.setattr(pages, "write_fit_report", draw)
    assert main(FIT) == 130
    assert "validation.html is from an earlier fit" in capsys.readouterr().err
    assert (folder / "validation.html").read_text() == "earlier"


def test_the_earlier_report_stays_with_its_fit_and_under_no_report(folder, monkeypatch, capsys):
    (folder / "report.html").write_text("earlier")
    assert main([*FIT, "--no-report"]) == 0
    assert "report.html is from an earlier fit" in capsys.readouterr().err
    monkeypatch.setattr(fit_command, "save_predictor", fail_with(bs.InputError("Disk full.")))
    assert main(FIT) == 2
    assert "earlier fit" not in capsys.readouterr().err
    assert (folder / "report.html").read_text() == "earlier"


@pytest.mark.skipif(os.name != "posix", reason="needs links and POSIX permissions")
def test_a_new_report_keeps_the_link_and_permissions_of_the_earlier(folder, monkeypatch):
    monkeypatch.setattr(pages, "fit_page", lambda *_: pages.Page([], []))
    (folder / "private.html").touch(0o600)
    (folder / "report.html").symlink_to("private.html")
    assert main(FIT) == 0
    assert "Regression of y" in (folder / "private.html").read_text()
    assert (folder / "private.html").stat().st_mode & 0o777 == 0o600


def test_training_rows_are_not_called_held_out(folder, capsys):
    assert main(["validate", "fit.nc", "training.csv"]) == 0
    out, err = capsys.readouterr()
    assert "40 of the training rows" in out
    assert "40 of 40 test rows" in err and "validate FIT, without a test file" in err
    assert "held-out" not in (folder / "validation.html").read_text("utf-8").lower()
    assert main(["validate", "fit.nc", "--folds", "3", "--no-report"]) == 0
    out, err = capsys.readouterr()
    expected = bs.cross_validate(bs.Model("y ~ z", DATA[:40]), bs.KFold(3), seed=0).scores["rmse"]
    assert float(re.search(r"rmse +(\S+)", out)[1]) == pytest.approx(expected, rel=1e-3)
    assert err == ""


def test_a_residual_is_observed_less_predicted(folder):
    test = DATA[40:].copy()
    test.loc[50, "y"] = bs.load("fit.nc").predict(test).loc[50, "mean"] - 40
    test.to_csv("test.csv", index=False)
    assert main(["validate", "fit.nc", "test.csv"]) == 0
    table = (folder / "validation.html").read_text("utf-8").partition("Worst first")[2]
    cells = [re.findall(rf"<{tag}(?: [^>]*)?>(.*?)</{tag}>", table) for tag in ("th", "td")]
    row = dict(zip(*cells, strict=False))
    assert (row["sample"], float(row["residual"])) == ("S50", -40)
    assert float(row["standardised"]) == pytest.approx(-40 / 4, rel=0.25)


def redirected(monkeypatch, *arguments):
    """The bytes of stdout and stderr, as Python on a Western Windows opens them."""
    streams = [io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\r\n") for _ in range(2)]
    monkeypatch.setattr(sys, "stdout", streams[0])
    monkeypatch.setattr(sys, "stderr", streams[1])
    assert main(arguments) == 0
    assert {stream.encoding for stream in streams} == {"cp1252"}
    return [stream.buffer.getvalue() for stream in streams]


@pytest.mark.parametrize(("name", "encoding"), [("Müller", "cp1252"), ("試料 é", "utf-8-sig")])
def test_redirected_ids_keep_their_characters(monkeypatch, name, encoding):
    DATA[40:42].assign(id=[name, "b"], z=[np.nan, 1]).to_csv("new.csv", index=False)
    out, err = redirected(monkeypatch, "predict", "fit.nc", "new.csv", "--keep", "id")
    assert out.startswith("id,".encode(encoding)) and out.count(b"\r\n") == 3
    assert pd.read_csv(io.BytesIO(out), encoding=encoding)["id"].tolist() == [name, "b"]
    assert name in err.decode(encoding)
    assert (b"UTF-8" in err) == (encoding != "cp1252")
    assert name in redirected(monkeypatch, "inspect", "new.csv")[0].decode(encoding)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_under_both_streams_gives_status_2(monkeypatch):
    with open("/dev/full", "w") as out, open("/dev/full", "w") as err:
        monkeypatch.setattr(sys, "stdout", out)
        monkeypatch.setattr(sys, "stderr", err)
        assert main(["predict", "fit.nc", "training.csv"]) == 2
