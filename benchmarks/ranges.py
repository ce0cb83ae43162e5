"""`range_scores`: its times and marks on real data, and how often its marks are right.

    python benchmarks/ranges.py FOLDER [DATA_SETS]

FOLDER has gasoline.csv and dti.csv. Without DATA_SETS, the number of simulated data sets for each
setting, only the real data are scored.
"""

import sys
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from peers import markdown

import bayes_sofr as bs

ROWS = 200
# The windows, of ten, in which beta(s) has a peak. It is zero in all others.
TRUTHS = {"one peak": [3], "two peaks": [2, 7]}


def marked(table, column):
    windows = table[table[column]]
    return ", ".join(f"{x.start:.0f} to {x.end:.0f}" for x in windows.itertuples()) or "none"


def real_data(folder):
    patients = pd.read_csv(folder / "dti.csv").dropna(subset="pasat")
    meat = bs.datasets.load("tecator")
    for formula, data, groups in (
        ('octane ~ signal(nir, k="auto")', pd.read_csv(folder / "gasoline.csv"), None),
        ("fat ~ signal(deriv(absorbance, 2)) + gp(deriv(absorbance, 2))", meat, None),
        ("pasat ~ signal(cca)", patients, "id"),
    ):
        fit = bs.Model(formula, data).fit("laplace", seed=1)
        started = time.perf_counter()
        table = fit.range_scores(groups=groups)
        seconds = time.perf_counter() - started
        best = table.loc[table["rmse_alone"].idxmin()]
        yield {
            "model": formula,
            "whole": f"{best['rmse_whole']:.3g}",
            "best alone": f"{best['rmse_alone']:.3g} ({best['start']:.0f} to {best['end']:.0f})",
            "needed": marked(table, "is_needed"),
            "enough": marked(table, "is_enough"),
            "seconds": f"{seconds:.1f}",
        }


def rich_curves(rng):
    """Curves whose points are correlated by 0.8 with their neighbours."""
    distances = np.abs(np.subtract.outer(np.arange(100), np.arange(100)))
    return rng.normal(size=(ROWS, 100)) @ np.linalg.cholesky(0.8**distances).T


def simulated_table(curves, peaks, noise, rng):
    """The scores of a response with these peaks, whose noise has `noise` times the signal's sd."""
    grid = np.arange(curves.shape[1])
    beta = np.zeros(len(grid))
    for window in (np.array_split(grid, 10)[peak] for peak in peaks):
        beta[window] = np.hanning(len(window))
    signal = curves @ beta
    y = signal + noise * signal.std() * rng.normal(size=ROWS)
    data = {"y": y, "x": bs.Curves(curves, grid)}
    return (
        bs.Model('y ~ signal(x, k="auto")', data).fit("laplace", seed=1, draws=100).range_scores()
    )


def known_truths(folder, count):
    tracts = pd.read_csv(folder / "dti.csv").filter(like="cca_").dropna().to_numpy()
    sources = {"rich": rich_curves, "dti": lambda rng: rng.permutation(tracts)[:ROWS]}
    for source, truth, noise in product(sources, TRUTHS, (0.2, 1.0)):
        rng = np.random.default_rng(1)
        peaks = TRUTHS[truth]
        tables = [simulated_table(sources[source](rng), peaks, noise, rng) for _ in range(count)]
        needed, enough = (
            np.array([x[name] for x in tables]) for name in ("is_needed", "is_enough")
        )
        has_peak = np.isin(np.arange(10), peaks)
        is_whole_truth = has_peak & (len(peaks) == 1)
        ratios = np.array([x["rmse_alone"] / x["rmse_whole"] for x in tables])
        of_others = ratios[enough & ~is_whole_truth]
        yield {
            "curves": source,
            "truth": truth,
            "noise": noise,
            "peaks needed": f"{needed[:, has_peak].mean():.0%}",
            "sets with another needed": f"{needed[:, ~has_peak].any(axis=1).mean():.0%}",
            "sole peak enough": f"{enough[:, has_peak].mean():.0%}" if len(peaks) == 1 else "",
            "sets with another enough": f"{enough[:, ~is_whole_truth].any(axis=1).mean():.0%}",
            "its largest extra RMSE": f"{of_others.max() - 1:.0%}" if len(of_others) else "",
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(markdown(list(real_data(Path(sys.argv[1])))), end="\n\n")
    if len(sys.argv) > 2:
        print(markdown(list(known_truths(Path(sys.argv[1]), int(sys.argv[2])))))
