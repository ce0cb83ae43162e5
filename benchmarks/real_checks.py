"""On real spectra: LOO under each engine, the README's model on test rows, and novel curves.

    python benchmarks/real_checks.py FOLDER

FOLDER is that of calibration.py, with tablets_second_instrument.csv.xz.
"""

import sys
from pathlib import Path

import pandas as pd
from calibration import METHODS, data_sets, splits
from peers import markdown

import bayes_sofr as bs


def loo_by_engine(meat):
    for sigma in ("signal(absorbance)", "1"):
        model = bs.Model(["fat ~ signal(absorbance)", f"sigma ~ {sigma}"], meat)
        fits = {name: model.fit(name, seed=1) for name in ("nuts", "laplace", "laml")}
        yield {"sigma": sigma} | {k: f"{x.loo(refit=True).elpd:.1f}" for k, x in fits.items()}


def published_split(meat):
    table = meat.rename(columns=lambda x: x.replace("absorbance", "x").replace("fat", "y"))
    training, test = table[:172], table[172:]
    formulas = ["y ~ signal(deriv(x, 2)) + gp(deriv(x, 2))", "sigma ~ signal(deriv(x, 2))"]
    predicted = {name: METHODS[name](training, test, None) for name in ("PLS", "search")}
    predicted["README"] = bs.Model(formulas, training).fit(seed=1).predict(test)
    for name, rows in predicted.items():
        yield {"method": name, "rmse": f"{((rows['mean'] - test['y']) ** 2).mean() ** 0.5:.2f}"}


def novel_shares(folder):
    for name, table in data_sets(folder).items():
        marks = []
        for training, test in splits(table):
            fit = bs.Model('y ~ signal(x, k="auto")', training).fit("laplace")
            marks.append(fit.novelty(test)["is_novel"])
        yield {"set": name, "novel": f"{pd.concat(marks).mean():.1%}"}
        if name.startswith("tablets"):
            other = pd.read_csv(folder / "tablets_second_instrument.csv.xz")
            yield {
                "set": "second instrument",
                "novel": f"{fit.novelty(other)['is_novel'].mean():.1%}",
            }


if __name__ == "__main__":
    meat = bs.datasets.load("tecator")
    for rows in (loo_by_engine(meat), published_split(meat), novel_shares(Path(sys.argv[1]))):
        print(markdown(list(rows)), end="\n\n")
