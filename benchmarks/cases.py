"""The models that are timed, and ways to time them."""

import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pandas as pd

import bayes_sofr as bs

FORMULAS = {
    "smooth_curves": ["y ~ z + signal(x)", "sigma ~ z + signal(x)"],
    "tecator": ["fat ~ signal(absorbance)", "sigma ~ signal(absorbance)"],
    "gasoline": ["octane ~ signal(nir)"],
    "dti": ["pasat ~ sex + signal(cca)", "sigma ~ sex + signal(cca)"],
    "order_book": [
        "ret ~ lags(ret, 10) + signal(ask) + signal(bid)",
        "sigma ~ lags(log(ret**2), 10) + signal(ask) + signal(bid)",
    ],
}


def data_sets(folder):
    """NAME.csv from `folder`; without one, Tecator and data simulated like the other two."""
    if folder:
        return {name: pd.read_csv(Path(folder) / f"{name}.csv") for name in FORMULAS}
    return {
        "smooth_curves": bs.simulate.appendix_example(seed=1).data,
        "tecator": bs.datasets.load("tecator"),
        "order_book": bs.simulate.order_book(seed=1).data,
    }


def fit(name, data, method, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rows have missing values", bs.InputWarning)
        warnings.filterwarnings("ignore", "sigma is soaking up|mu is not linear", bs.FitWarning)
        return bs.Model(FORMULAS[name], data).fit(method, progress=False, **options)


def seconds(work, repeats=1):
    """The median time of `work()`."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def in_new_process(arguments, **options):
    """The seconds, peak GB and output of `python arguments`."""
    # A small parent in between, because a child's peak starts from that of its parent.
    program = (
        "import resource, subprocess, sys, time\n"
        "started = time.perf_counter()\n"
        "subprocess.run([sys.executable, *sys.argv[1:]], check=True)\n"
        "peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss\n"
        "print(time.perf_counter() - started, peak / 2**(30 if sys.platform == 'darwin' else 20))"
    )
    command = [sys.executable, "-c", program, *map(str, arguments)]
    result = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options)
    *output, figures = result.stdout.splitlines()
    return *map(float, figures.split()), output
