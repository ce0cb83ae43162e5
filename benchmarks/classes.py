"""Accuracy on real sets of classes, beside PLS-DA, extra trees and aeon's MiniRocket.

    python benchmarks/classes.py FOLDER [--only METHOD ...] [--sets NAME ...] [--jobs N]
                                        [--cache DIR]

FOLDER holds sets/cls_*.csv.xz, whose columns are the class y, the curve x, `fold` and perhaps
`group`. Each fold from 0 is tested in turn after training on all other rows, and the errors are
pooled. A method's results are read from the cache if they are there, and else written to it, so
MiniRocket may run in an environment of its own: it needs aeon and pandas, and not bayes_sofr.
"""

import argparse
import json
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.cross_decomposition import PLSRegression
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import StratifiedGroupKFold

SURE = 0.9
MAX_COMPONENTS = 25


def spectra(table):
    return table.filter(regex="^x_").to_numpy(float)


def pls_classes(x, y, new):
    """The class with the largest fitted indicator, with 1 to 25 components, one a row."""
    indicators = np.eye(y.max() + 1)[y]
    model = PLSRegression(min(MAX_COMPONENTS, len(y) - 1), scale=False).fit(x, indicators)
    parts = model.transform(new).T[:, :, None] * model.y_loadings_.T[:, None]
    return (indicators.mean(axis=0) + parts.cumsum(axis=0)).argmax(axis=2)


def pls_da(training, test):
    """PLS-DA, with the preprocessing and the components that five inner folds choose."""
    from calibration import PREPROCESSINGS

    y = training["y"].to_numpy()
    groups = training.get("group", np.arange(len(y)))
    folds = list(StratifiedGroupKFold(5, shuffle=True, random_state=0).split(y, y, groups))
    best_hits, best = -1, None
    for preprocess in PREPROCESSINGS:
        x = preprocess(spectra(training))
        by_fold = [(pls_classes(x[a], y[a], x[b]) == y[b]).sum(axis=1) for a, b in folds]
        hits = np.sum([each[: min(map(len, by_fold))] for each in by_fold], axis=0)
        if hits.max() > best_hits:
            best_hits = hits.max()
            best = pls_classes(x, y, preprocess(spectra(test)))[hits.argmax()]
    return best


def extra_trees(training, test):
    """500 extra trees on the curves and their first derivatives after SNV."""
    from calibration import derivative, snv

    def features(table):
        return np.hstack([spectra(table), derivative(snv(spectra(table)), 1)])

    model = ExtraTreesClassifier(500, random_state=0).fit(features(training), training["y"])
    return model.predict_proba(features(test))


def minirocket(training, test):
    """aeon's classifier with its defaults: 10,000 features and a ridge."""
    from aeon.classification.convolution_based import MiniRocketClassifier

    model = MiniRocketClassifier(random_state=0).fit(spectra(training), training["y"].to_numpy())
    return model.predict(spectra(test))


def signal(training, test):
    import bayes_sofr as bs

    fit = bs.Model('y ~ signal(x, k="auto")', training, "multinomial").fit("laplace")
    return fit.predict(test).filter(regex="^p_").to_numpy()


def search(training, test, n_jobs=None):
    import bayes_sofr as bs

    groups = "group" if "group" in training else None
    ensemble = bs.search(training, "y", family="multinomial", groups=groups, n_jobs=n_jobs)
    held_out = ensemble.scores()
    claims = {
        "held-out accuracy": held_out["accuracy"],
        "held-out -log p": -held_out["log_density"],
    }
    return ensemble.predict(test).filter(regex="^p_").to_numpy(), claims


def measure(method, table):
    """A method's pooled scores on one set.

    It returns classes, or a probability for each, perhaps with the scores that it expects.
    """
    predicted, observed, seconds, cpu_seconds, claims = [], [], [], [], []
    for fold in range(table["fold"].max() + 1):
        is_test = table["fold"] == fold
        start, cpu_start = time.perf_counter(), time.process_time()
        outcome = method(table[~is_test], table[is_test])
        prediction, claim = outcome if isinstance(outcome, tuple) else (outcome, {})
        predicted.append(prediction)
        claims.append(claim)
        seconds.append(time.perf_counter() - start)
        cpu_seconds.append(time.process_time() - cpu_start)
        observed.append(table["y"][is_test].to_numpy())
    p, y = np.concatenate(predicted), np.concatenate(observed)
    is_right = (p if p.ndim == 1 else p.argmax(axis=1)) == y
    scores = {"accuracy": is_right.mean(), "seconds": max(seconds), "CPU seconds": max(cpu_seconds)}
    if p.ndim == 2:
        is_sure = p.max(axis=1) >= SURE
        scores["-log p"] = -np.log(np.maximum(p[np.arange(len(y)), y], 1e-15)).mean()
        scores["sure"] = int(is_sure.sum())
        scores["sure and right"] = int(is_right[is_sure].sum())
    return scores | pd.DataFrame(claims).mean().to_dict()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--cache", type=Path)
    arguments = parser.parse_args()
    methods = {
        "pls-da": pls_da,
        "trees": extra_trees,
        "minirocket": minirocket,
        "signal": signal,
        "search": partial(search, n_jobs=arguments.jobs),
    }
    paths = {x.name.split(".")[0][4:]: x for x in sorted(arguments.folder.glob("sets/cls_*"))}
    warnings.simplefilter("ignore")
    for name in arguments.only or methods:
        scores = {}
        for data_set in arguments.sets or paths:
            cached = arguments.cache and arguments.cache / f"{name}_{data_set}.json"
            if cached and cached.exists():
                scores[data_set] = json.loads(cached.read_text())
                continue
            scores[data_set] = measure(methods[name], pd.read_csv(paths[data_set]))
            if cached:
                cached.parent.mkdir(parents=True, exist_ok=True)
                cached.write_text(json.dumps(scores[data_set]))
        table = pd.DataFrame(scores).T
        table.loc["mean"] = table.mean()
        print(f"\n{name}; seconds are those of the slowest fold")
        print(table.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
