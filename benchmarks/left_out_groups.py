"""`loo(groups=)` against refits on the DTI data: the elpd, and the time.

    python benchmarks/left_out_groups.py FOLDER [--quick]

FOLDER has dti.csv. The refits leave out each patient in turn, and also ten folds of patients.
--quick skips the model with a scale, whose refits take longest.
"""

import sys
import time
import warnings
from pathlib import Path

import pandas as pd
from peers import markdown

import bayes_sofr as bs

MODELS = [
    ["pasat ~ sex + re(id)"],
    ["pasat ~ sex + signal(cca) + re(id)"],
    ["pasat ~ sex + signal(cca)"],
    ["pasat ~ sex + signal(cca) + re(id)", "sigma ~ signal(cca)"],
]


def timed(function, *arguments, **options):
    """The result, and the processor's seconds."""
    started = time.process_time()
    result = function(*arguments, **options)
    return result, time.process_time() - started


def measure(formulas, data):
    model = bs.Model(formulas, data)
    model.fit("laplace", seed=2).loo(groups="id")  # loads the libraries
    loo, took = timed(model.fit("laplace", seed=1).loo, groups="id")
    options = {"groups": "id", "seed": 1, "progress": False}
    each, took_each = timed(bs.cross_validate, model, bs.KFold(data["id"].nunique()), **options)
    _, took_ten = timed(bs.cross_validate, model, bs.KFold(10), **options)
    return {
        "model": "; ".join(f"`{formula}`" for formula in formulas),
        "`loo(groups=)`": f"{loo.elpd:.1f}",
        "se": f"{loo.se:.1f}",
        "refits": f"{each.rows['log_density'].sum():.1f}",
        "time": f"{took:.2f} s",
        "of the refits": f"{took_each:.1f} s",
        "of ten folds": f"{took_ten:.1f} s",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.FitWarning)
    table = pd.read_csv(Path(sys.argv[1]) / "dti.csv")
    table = table.drop(columns=table.filter(like="rcst")).dropna()
    chosen = MODELS[:3] if "--quick" in sys.argv else MODELS
    print(markdown([measure(formulas, table) for formulas in chosen]))
    fits = {formula: bs.Model(formula, table).fit("laplace", seed=1) for (formula,) in MODELS[:2]}
    print(bs.compare(fits).round(1), bs.compare(fits, groups="id").round(1), sep="\n\n")
