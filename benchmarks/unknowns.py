"""How often a class that training never saw is called unknown, and how often a known one is.

    python benchmarks/unknowns.py FOLDER [--sets meat blends] [--methods SIMCA search] [--whole]

FOLDER holds the sets of classes as cls_NAME.csv.xz, with the columns `fold`, `y`, the curve `x` and
any `group`. Each class is left out in turn. For each fold, the rows of the other classes outside it
are the training rows; those inside it are the known samples, and all rows of the class that was
left out are the unknown ones. With --whole, a model of all rows of the other classes judges the
class that was left out too. A set of two classes has only known samples.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from peers import markdown
from scipy import stats

import bayes_sofr as bs

SETS = ("meat", "blends", "leaves", "gunpoint", "phoneme")


def simca_distances(training, new, count):
    """Return the score and orthogonal distances of new rows from `count` principal components."""
    mean = training.mean(axis=0)
    _, singular_values, axes = np.linalg.svd(training - mean, full_matrices=False)
    scores = (new - mean) @ axes[:count].T
    residuals = new - mean - scores @ axes[:count]
    variances = singular_values[:count] ** 2 / len(training)
    return np.array([scores**2 @ (1 / variances), np.sum(residuals**2, axis=1)])


def simca_accepts(training, samples, new, holds_out):
    """Return which new rows lie within the 97.5% limit of one class's principal components.

    This is data-driven SIMCA (Pomerantsev and Rodionova 2014). The two distances are each a scaled
    chi-square, fitted by moments, and their sum is tested. The components are those that hold 99%
    of the variance, up to a third of the rows. With `holds_out`, the moments are those of samples
    that were left out, and otherwise those of the fitted rows, as is usual.
    """
    variances = np.linalg.svd(training - training.mean(axis=0), compute_uv=False) ** 2
    enough = np.searchsorted(np.cumsum(variances), 0.99 * variances.sum()) + 1
    count = min(enough, max(len(training) // 3, 1))
    reference = simca_distances(training, training, count)
    folds = pd.factorize(samples)[0] % 10
    for fold in np.unique(folds) if holds_out else []:
        is_out = folds == fold
        reference[:, is_out] = simca_distances(training[~is_out], training[is_out], count)
    means = reference.mean(axis=1)
    freedoms = np.clip(np.round(2 * means**2 / reference.var(axis=1, ddof=1)), 1, 250)
    totals = freedoms / means @ simca_distances(training, new, count)
    return totals <= stats.chi2.isf(0.025, freedoms.sum())


def simca(training, new, holds_out):
    """Return which rows no class's SIMCA model accepts."""
    curves = new.filter(like="x_").to_numpy()
    accepted = [
        simca_accepts(x.filter(like="x_").to_numpy(), x.get("group", x.index), curves, holds_out)
        for _, x in training.groupby("y")
    ]
    return ~np.any(accepted, axis=0)


def single_fit(training, new):
    """Return which rows are unknown to the linear model of the raw curves."""
    model = bs.Model('y ~ signal(x, k="auto")', training, "multinomial")
    return model.fit("laplace", seed=1, progress=False).novelty(new)["is_unknown"].to_numpy()


def search(training, new):
    """Return which rows are unknown to the search's ensemble."""
    groups = "group" if "group" in training else None
    ensemble = bs.search(training, "y", family="multinomial", groups=groups, progress=False)
    return ensemble.novelty(new)["is_unknown"].to_numpy()


METHODS = {
    "SIMCA": partial(simca, holds_out=False),
    "SIMCA, held out": partial(simca, holds_out=True),
    "single fit": single_fit,
    "search": search,
}


def rejections(data, method):
    """Return the share of unknowns in each class that was left out, and among the known rows."""
    classes = sorted(data["y"].unique())
    of_left_out, of_known = {}, []
    for left_out in classes if len(classes) > 2 else [None]:
        is_left_out = data["y"] == left_out
        for fold in sorted(set(data["fold"]) - {-1}):
            is_tested = is_left_out | (data["fold"] == fold)
            is_unknown = method(data[~is_tested].drop(columns="fold"), data[is_tested])
            of_known.extend(is_unknown[~is_left_out[is_tested]])
            if left_out is not None:
                of_left_out.setdefault(left_out, []).extend(is_unknown[is_left_out[is_tested]])
    pooled = np.concatenate(list(of_left_out.values())) if of_left_out else None
    return {
        "left out": "" if pooled is None else f"{pooled.mean():.0%}",
        "by class": ", ".join(f"{np.mean(x):.0%}" for x in of_left_out.values()),
        "known": f"{np.mean(of_known):.1%}",
    }


def rejections_by_whole_models(data, method):
    """Return the share of unknowns in each class, when all rows of the others are for training."""
    if data["y"].nunique() == 2:
        return ""
    data = data.drop(columns="fold")
    shares = [method(data.drop(rows.index), rows).mean() for _, rows in data.groupby("y")]
    return ", ".join(f"{share:.0%}" for share in shares)


def main():
    """Print the table, a row for each set and method."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", default=SETS)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    parser.add_argument("--whole", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bs.FitWarning)
    rows = []
    for name in options.sets:
        data = pd.read_csv(options.folder / f"cls_{name}.csv.xz")
        for method in options.methods:
            started = time.perf_counter()
            row = {"set": name, "method": method} | rejections(data, METHODS[method])
            if options.whole:
                row["whole models"] = rejections_by_whole_models(data, METHODS[method])
            rows.append(row | {"seconds": f"{time.perf_counter() - started:.0f}"})
    print(markdown(rows))


if __name__ == "__main__":
    main()
