"""Test error on real calibration sets, beside scikit-learn's PLS and SVR.

    python benchmarks/calibration.py FOLDER [--jobs N] [--only METHOD ...]

FOLDER holds gasoline.csv and spectra/*.csv.xz, whose columns are y, the curve x, and `split` where
the source has one. Without a split, errors are pooled over five shuffled folds.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from peers import markdown
from scipy.signal import savgol_filter
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import KFold
from sklearn.svm import SVR
from threadpoolctl import threadpool_limits

import bayes_sofr as bs


def snv(x):
    return (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)


def derivative(x, order):
    return savgol_filter(x, 11, 2, deriv=order)


PREPROCESSINGS = [
    lambda x: x,
    snv,
    *(partial(derivative, order=order) for order in (1, 2)),
    *(lambda x, order=order: derivative(snv(x), order) for order in (1, 2)),
]


def data_sets(folder):
    meat = bs.datasets.load("tecator").drop(columns=["water", "protein"]).drop_duplicates()
    sets = {"tecator": meat, "gasoline": pd.read_csv(folder / "gasoline.csv")}
    for name, table in sets.items():
        sets[name] = table.set_axis(
            ["y", *(f"x_{c.split('_')[1]}" for c in table.columns[1:])], axis=1
        )
    return sets | {
        path.name.split(".")[0]: pd.read_csv(path) for path in sorted(folder.glob("spectra/*"))
    }


def splits(table):
    if "split" in table:
        return [(table[table["split"] == "train"], table[table["split"] != "train"])]
    folds = KFold(5, shuffle=True, random_state=0).split(table)
    return [(table.iloc[training], table.iloc[test]) for training, test in folds]


def pls_paths(x, y, new):
    """Predictions with 1 to 25 components, one a column."""
    model = PLSRegression(min(25, len(y) - 1), scale=False).fit(x, y)
    return y.mean() + np.cumsum(model.transform(new) * model.y_loadings_[0], axis=1)


def svr_paths(x, y, new):
    """Predictions over a grid of kernel widths, costs and tubes, one a column."""
    both = np.vstack([x, new]) - x.mean(axis=0)
    squares = np.sum(both**2, axis=1)
    distances = (squares[:, None] + squares[: len(x)] - 2 * both @ both[: len(x)].T) / squares[
        : len(x)
    ].mean()
    z, columns = (y - y.mean()) / y.std(), []
    for kernel in (np.exp(-gamma * distances) for gamma in (0.003, 0.03, 0.3)):
        for cost, tube in ((c, e) for c in (3, 30, 300, 3000) for e in (0.02, 0.1)):
            model = SVR(kernel="precomputed", C=cost, epsilon=tube).fit(kernel[: len(x)], z)
            columns.append(y.mean() + y.std() * model.predict(kernel[len(x) :]))
    return np.column_stack(columns)


def tuned(paths, preprocessings, training, test, jobs):
    """The setting and preprocessing with the least 10-fold error within the training rows."""
    y, best = training["y"].to_numpy(), (np.inf,)
    for prepare in preprocessings:
        x, new = (prepare(part.filter(like="x_").to_numpy()) for part in (training, test))
        folds = KFold(10, shuffle=True, random_state=1).split(x)
        errors = sum(np.sum((paths(x[a], y[a], x[b]) - y[b, None]) ** 2, axis=0) for a, b in folds)
        best = min(best, (errors.min(), errors.argmin(), x, new), key=lambda entry: entry[0])
    return pd.DataFrame({"mean": paths(best[2], y, best[3])[:, best[1]]}, test.index)


def by_formula(formula, training, test, jobs):
    return bs.Model(formula, training).fit("laplace").predict(test)


METHODS = {
    "PLS": partial(tuned, pls_paths, PREPROCESSINGS[:1]),
    "PLS, best preprocessing": partial(tuned, pls_paths, PREPROCESSINGS),
    "SVR, best preprocessing": partial(tuned, svr_paths, PREPROCESSINGS),
    "signal(x)": partial(by_formula, "y ~ signal(x)"),
    "auto": partial(by_formula, 'y ~ signal(x, k="auto")'),
    "search": lambda training, test, jobs: bs.search(training, "y", n_jobs=jobs).predict(test),
}


def measure(method, table, jobs):
    """The RMSE, the coverage of 95% intervals, and the longest fit with its predictions."""
    rows, seconds = [], []
    for training, test in splits(table):
        started = time.perf_counter()
        rows.append(METHODS[method](training, test, jobs).assign(y=test["y"]))
        seconds.append(time.perf_counter() - started)
    rows = pd.concat(rows)
    coverage = rows["y"].between(rows["lower"], rows["upper"]).mean() if "lower" in rows else np.nan
    return np.sqrt(np.mean((rows["mean"] - rows["y"]) ** 2)), coverage, max(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--only", nargs="*", choices=METHODS, default=list(METHODS)[1:])
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*(Try: |cannot see)", bs.FitWarning)  # of the plain models
    threadpool_limits(1)
    sets = data_sets(options.folder)
    pls = np.array([measure("PLS", table, None) for table in sets.values()]).T
    columns = {"set": [*sets, "geometric mean", "median", "worst", "coverage", "longest fit"]}
    columns["PLS"] = [*(f"{x:.3g}" for x in pls[0]), *[""] * 4, f"{pls[2].max():.1f} s"]
    for method in options.only:
        errors, coverage, seconds = np.array(
            [measure(method, x, options.jobs) for x in sets.values()]
        ).T
        ratios = errors / pls[0]
        figures = [*ratios, np.exp(np.log(ratios).mean()), np.median(ratios), ratios.max()]
        covered = (
            "" if np.isnan(coverage[0]) else f"{coverage.mean():.3f} (least {coverage.min():.2f})"
        )
        columns[method] = [*(f"{x:.2f}" for x in figures), covered, f"{seconds.max():.1f} s"]
    print(markdown(pd.DataFrame(columns).to_dict("records")))


if __name__ == "__main__":
    main()
