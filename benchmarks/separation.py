"""NUTS beside "laplace" on real classes, most of which separate.

    python benchmarks/separation.py FOLDER [--sets NAME ...]

FOLDER is that of classes.py. Each set's first fold is tested, with signal(x, k="auto"). A row's gap
is the largest difference between the two engines' probabilities of any class.
"""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd

import bayes_sofr as bs


def compare_engines(table):
    is_test = table["fold"] == 0
    model = bs.Model('y ~ signal(x, k="auto")', table[~is_test], "multinomial")
    scores, probabilities = {}, []
    for method in ("laplace", "nuts"):
        start, cpu_start = time.perf_counter(), time.process_time()
        fit = model.fit(method, seed=1)
        scores[f"{method} seconds"] = time.perf_counter() - start
        scores[f"{method} CPU"] = time.process_time() - cpu_start
        scores[f"{method} warnings"] = len(fit.diagnostics["warnings"])
        probabilities.append(fit.predict(table[is_test]).filter(regex="^p_"))
    gaps = (probabilities[0] - probabilities[1]).abs().max(axis=1)
    return scores | {"mean gap": gaps.mean(), "largest gap": gaps.max()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+")
    arguments = parser.parse_args()
    paths = {x.name.split(".")[0][4:]: x for x in sorted(arguments.folder.glob("sets/cls_*"))}
    warnings.simplefilter("ignore")
    for name in arguments.sets or paths:
        scores = compare_engines(pd.read_csv(paths[name]))
        print(name, {key: round(float(value), 3) for key, value in scores.items()}, flush=True)


if __name__ == "__main__":
    main()
