"""The command, in new processes."""

import os
import tempfile
from pathlib import Path

from cases import in_new_process

import bayes_sofr as bs

MODELS = Path(__file__).resolve().parents[1] / "models"


def measure(folder=None):
    command = ["-m", "bayes_sofr"]
    with tempfile.TemporaryDirectory() as scratch:
        bs.datasets.load("tecator").to_csv(Path(scratch) / "new.csv", index=False)
        runs = {
            f"{name}, {state} caches": [*command, "fit", MODELS / name]
            for name in ("tecator.toml", "tecator_linear.toml")
            for state in ("cold", "warm")
        } | {
            "`bayes-sofr search`": [
                *command,
                "search",
                "new.csv",
                "--response",
                "fat",
                "--out",
                "s",
            ],
            "`bayes-sofr predict`, 215 rows": [*command, "predict", "fit.nc", "new.csv"],
            "`bayes-sofr --help`": [*command, "--help"],
            "`import bayes_sofr`": ["-c", "import bayes_sofr"],
            "`from bayes_sofr import Model`": ["-c", "from bayes_sofr import Model"],
        }
        rows = []
        for work, arguments in runs.items():
            if "cold" in work:
                caches = {
                    x: tempfile.mkdtemp(dir=scratch) for x in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR")
                }
            elapsed, peak, _ = in_new_process(arguments, cwd=scratch, env=os.environ | caches)
            rows.append(
                {"work": work, "ours": f"{elapsed:.2f} s, {peak:.2f} GB", "peer": "", "reach": ""}
            )
    return rows
