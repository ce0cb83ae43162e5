"""The paper's comparison of models for stock returns: the plug-in global deviance per row on the
last tenth of the series, with a refit before each step and with one fit to the first 90%.

    python benchmarks/paper_table.py [order_book.csv] [--jobs 2]

A CSV file has the column ret and the curves ask and bid. Without one, they are simulated.
"""

import argparse
import sys
import warnings
from contextlib import contextmanager
from itertools import product

import pandas as pd

import bayes_sofr as bs

LAGS = 10
TERMS = {
    "lags only": "",
    "P-splines": " + signal(ask) + signal(bid)",
    "FPC": " + fpc(ask, k=3) + fpc(bid, k=3)",
}
METHODS = {"boosting": "boost", "backfitting": "backfit", "LAML": "laml"}
EVALUATIONS = {"one-step": True, "fixed": False}
STEPS = {"mu": 0.1, "sigma": 0.01, "nu": 0.1}


@contextmanager
def labelled_warnings(*label):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bs.FitWarning)
        yield
    for warning in caught:
        print(f"{', '.join(label)}: {warning.message}", file=sys.stderr)


def boosting_options(model, samples, n_jobs):
    """The paper's steps, and the stopping iterations that its block bootstrap chooses."""
    step = {name: STEPS[name] for name in model.family.parameters}
    resampling = bs.BlockBootstrap(samples, length=20)
    fit = bs.boost(model, step=step, resampling=resampling, seed=1, n_jobs=n_jobs)
    return {"step": step, "mstop": fit.mstop}


def paper_table(data, *, offset=0.0, samples=100, start=0.9, n_jobs=None):
    """Rows by family and method, and columns by evaluation and terms."""
    square = f"ret**2 + {offset!r}" if offset else "ret**2"
    first_window = data.iloc[: LAGS + int(start * (len(data) - LAGS))]
    rows = pd.MultiIndex.from_product([("normal", "t"), METHODS], names=["family", "method"])
    table = pd.DataFrame(index=rows, columns=pd.MultiIndex.from_product([EVALUATIONS, TERMS]))
    for (family, name), (terms, curves) in product(rows, TERMS.items()):
        formulas = [
            f"ret ~ lags(ret, {LAGS}){curves}",
            f"sigma ~ lags(log({square}), {LAGS}){curves}",
        ]
        model = bs.Model(formulas, data, family, missing="error")
        options = {"draws": 2, "chains": 1}  # the plug-in deviance needs no draws
        if name == "boosting":  # one search serves both evaluations
            with labelled_warnings(family, name, terms):
                options = boosting_options(
                    bs.Model(formulas, first_window, family), samples, n_jobs
                )
        for evaluation, refit in EVALUATIONS.items():
            with labelled_warnings(family, name, terms, evaluation):
                forecast = bs.rolling_forecast(
                    model, start, refit, method=METHODS[name], n_jobs=n_jobs, **options
                )
            table.loc[(family, name), (evaluation, terms)] = forecast.scores["deviance"]
    return table.astype(float)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("csv", nargs="?")
    parser.add_argument("--jobs", type=int, help="worker processes for the refits")
    parser.add_argument("--samples", type=int, default=100, help="block-bootstrap samples")
    parser.add_argument("--start", type=float, default=0.9, help="share of rows in the first fit")
    parser.add_argument("--offset", type=float, default=0.0, help="added to ret**2, for zeros")
    given = parser.parse_args()
    try:
        data = bs.read_csv(given.csv) if given.csv else bs.simulate.order_book(seed=1).data
        table = paper_table(
            data, offset=given.offset, samples=given.samples, start=given.start, n_jobs=given.jobs
        )
    except (bs.InputError, bs.FitError) as error:
        sys.exit(str(error))
    print(table.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
