"""A full disk, Ctrl-C and a killed process cost no earlier file, and leave nothing behind."""

import os
import signal
import subprocess
import sys
import time
import weakref

import pytest

import bayes_sofr as bs
from bayes_sofr.base.interrupts import interrupts_enforced
from bayes_sofr.storage import netcdf
from bayes_sofr.storage.atomic_writing import write_atomically

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")

SAVES_UNDER_LIMITS = """
import os, resource
import bayes_sofr as bs

fit = bs.load("fit.nc")
size = os.path.getsize("fit.nc")
for limit in (0, 500, size // 10, size // 2, size - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, size))
    try:
        fit.save("fit.nc")
    except bs.InputError as error:
        print(error)
"""
STALLED_SAVE = """
import os, sys
from bayes_sofr.storage.atomic_writing import write_atomically

os.fsync = lambda _: print(flush=True) or sys.stdin.read()
write_atomically("stalled", lambda: b"stalled")
"""


@pytest.fixture(autouse=True)
def ctrl_c():
    """A test run in the background inherits an ignored Ctrl-C."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler


def interrupt_in_a_finaliser(*_):
    weakref.finalize(set(), signal.raise_signal, signal.SIGINT)


def test_a_full_disk_is_an_error_that_leaves_the_earlier_fit(laml_fit, tmp_path):
    laml_fit.save(tmp_path / "fit.nc")
    earlier = (tmp_path / "fit.nc").read_bytes()
    command = [sys.executable, "-c", SAVES_UNDER_LIMITS]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("Cannot write fit.nc: File too large") == 5
    assert os.listdir(tmp_path) == ["fit.nc"]
    assert (tmp_path / "fit.nc").read_bytes() == earlier


def test_ctrl_c_in_a_finaliser_stops_a_save(laml_fit, tmp_path, monkeypatch):
    (tmp_path / "fit.nc").write_text("earlier")
    monkeypatch.setattr(netcdf, "_write_groups", interrupt_in_a_finaliser)
    with pytest.raises(KeyboardInterrupt):
        laml_fit.save(tmp_path / "fit.nc")
    with pytest.raises(KeyboardInterrupt):
        write_atomically(tmp_path / "fit.nc", lambda: interrupt_in_a_finaliser() or b"new")
    assert (tmp_path / "fit.nc").read_text() == "earlier"


def test_a_dropped_ctrl_c_stops_long_work_before_its_end():
    steps = 0
    with pytest.raises(KeyboardInterrupt), interrupts_enforced():
        interrupt_in_a_finaliser()
        while steps < 1000:
            time.sleep(0.01)
            steps += 1
    assert steps < 1000


def test_ctrl_c_is_not_taken_for_a_damaged_file(laml_fit, tmp_path, monkeypatch):
    def convert_interrupt(*_):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise RuntimeError from None

    laml_fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(netcdf, "_read_verified", convert_interrupt)
    with pytest.raises(KeyboardInterrupt):
        bs.load(tmp_path / "fit.nc")


def test_a_hidden_file_is_removed_only_if_it_is_ours_and_its_save_has_died(tmp_path):
    foreign = [".notes.tmp", f".{'a' * 32}.tmp", ".bayes_sofr-mine.tmp"]
    elsewhere = tmp_path / f".bayes_sofr-{'0' * 8}-{'a' * 32}.tmp"
    elsewhere.write_text("another machine may be writing this")
    for name in foreign:
        (tmp_path / name).write_text("not ours")
        os.utime(tmp_path / name, (0, 0))
    command = [sys.executable, "-c", STALLED_SAVE]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=tmp_path, stdin=pipe, stdout=pipe) as child:
        child.stdout.readline()
        (hidden,) = set(os.listdir(tmp_path)) - {*foreign, elsewhere.name}
        write_atomically(tmp_path / "page", lambda: b"page")
        assert (tmp_path / hidden).read_bytes() == b"stalled"
        child.kill()
    write_atomically(tmp_path / "page", lambda: b"page")
    assert set(os.listdir(tmp_path)) == {*foreign, elsewhere.name, "page"}
    os.utime(elsewhere, (0, 0))
    write_atomically(tmp_path / "page", lambda: b"page")
    assert set(os.listdir(tmp_path)) == {*foreign, "page"}
