"""Effective draws a second in every family, over the whole of a warm `fit()`."""

import statistics
import sys
import time
import warnings
from pathlib import Path

import bayes_sofr as bs

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.family_cases import simulate


def model_of(name):
    """500 rows, with a signal term in the first two parameters."""
    data, formulas, _ = simulate(name)
    return bs.Model([formula.replace(", k=10", "") for formula in formulas], data, name)


def rate(model, seeds=3):
    """The median of the smallest bulk ESS a second, and of the seconds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.FitWarning)  # too short a run, only to compile
        model.fit(draws=10, tune=20, seed=0)
    runs = []
    for seed in range(1, seeds + 1):
        started = time.perf_counter()
        ess = model.fit(seed=seed, progress=False).diagnostics["min_ess_bulk"]
        runs.append((ess / (took := time.perf_counter() - started), took))
    return map(statistics.median, zip(*runs, strict=True))


def measure(folder=None, names=None):
    rows, (usual, _) = [], rate(model_of("normal"), 5)
    for name in names or bs.families.names():
        own, took = rate(model_of(name))
        row = {"family": name, "ESS a second": f"{own:.0f}", "seconds": f"{took:.1f}"}
        rows.append(row | {"share of normal's": f"{own / usual:.2f}"})
        print(*rows[-1].values(), file=sys.stderr)
    return rows


if __name__ == "__main__":
    measure(None, sys.argv[1:])
