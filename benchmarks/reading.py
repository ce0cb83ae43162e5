"""A 100 MB table: bs.read_csv against pandas.read_csv, which is told the dialect.

Run it with `python benchmarks/reading.py`.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_sofr as bs

BYTES = 100_000_000
REPEATS = 3
# The grid points, separator, decimal mark and line end.
FILES = {
    "Read a 100 MB CSV file": (400, ",", ".", "\n"),
    "Read 100 MB with semicolons, decimal commas and CRLF": (400, ";", ",", "\r\n"),
    "Read 100 MB with 10,000 columns": (10_000, ",", ".", "\n"),
}


def write(path, points, sep, decimal, line_end):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(200, points)).round(6)).add_prefix("nir_")
    table.insert(0, "site", rng.choice(["north", "south"], len(table)))
    table.insert(0, "y", np.where(rng.random(len(table)) < 0.05, np.nan, rng.random(len(table))))
    text = table.to_csv(index=False, sep=sep, decimal=decimal, lineterminator=line_end, na_rep="NA")
    header, rows = text.split(line_end, 1)
    path.write_bytes((header + line_end + rows * round(BYTES / len(rows))).encode())


def timed(read, path, **options):
    """Processor time, which counts every thread and is steady on a busy machine."""
    start = time.process_time()
    table = read(path, **options)
    return time.process_time() - start, table


def measure(folder=None):
    results = []
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "table.csv"
        for work, (points, sep, decimal, line_end) in FILES.items():
            write(path, points, sep, decimal, line_end)
            ours = peer = np.inf
            for _ in range(REPEATS):
                seconds, expected = timed(pd.read_csv, path, sep=sep, decimal=decimal)
                peer = min(peer, seconds)
                seconds, table = timed(bs.read_csv, path)
                ours = min(ours, seconds)
            np.testing.assert_allclose(table.drop(columns="site"), expected.drop(columns="site"))
            results.append(
                {
                    "work": work,
                    "ours": f"{ours:.2f} s ({ours / peer:.2f} times pandas)",
                    "peer": f"pandas.read_csv: {peer:.2f} s",
                    "reach": "at most twice pandas",
                }
            )
    return results


if __name__ == "__main__":
    for result in measure():
        print(" | ".join(result.values()))
