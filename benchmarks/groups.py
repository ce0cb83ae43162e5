"""Time and memory as the groups grow, and mgcv's `bam` beside them."""

import subprocess
import sys
import tempfile
import tracemalloc

import numpy as np
import pandas as pd
from cases import seconds

import bayes_sofr as bs

MODELS = {
    "normal": (["y ~ signal(x) + re(g)"], "normal"),
    "location and scale": (["y ~ signal(x) + re(g)", "sigma ~ signal(x)"], "normal"),
    "counts, with slopes": (["count ~ z + signal(x) + re(g) + re(g, by=z)"], "poisson"),
}
BAM = """suppressMessages(library(mgcv)); d <- read.csv(commandArgs(TRUE)); d$g <- factor(d$g)
d$X <- as.matrix(d[, grep("^x_", names(d))]) / 50; d$S <- (col(d$X) - 1) / 49
cat(system.time(bam(y ~ s(S, by = X, bs = "ps", m = c(2, 1), k = 20) + s(g, bs = "re"), data = d,
                    discrete = TRUE))[["elapsed"]])"""


def patients(groups, visits=5):
    rng, grid, rows = np.random.default_rng(1), np.linspace(0, 1, 50), groups * visits
    waves = np.cos(np.pi * np.arange(20)[:, None] * grid) / np.arange(1, 21)[:, None]
    curves, g, z = (
        rng.normal(size=(rows, 20)) @ waves,
        np.arange(rows) % groups,
        rng.normal(size=rows),
    )
    mean = curves @ np.sin(6 * grid) / 50 + rng.normal(0, 0.5, groups)[g]
    counts = rng.poisson(np.exp(1 + mean + z * rng.normal(0, 0.3, groups)[g]))
    data = pd.DataFrame(curves, columns=[f"x_{s:.6f}" for s in grid])
    return data.assign(g=g, z=z, y=rng.normal(mean), count=counts)


def cost(data, name, method):
    """Seconds, and the MB that the fit adds."""

    def work():
        bs.Model(MODELS[name][0], data, MODELS[name][1]).fit(method, progress=False)

    took = seconds(work, 3 if len(data) <= 10_000 else 1)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return took, peak / 2**20


def measure(folder=None, with_bam=True):
    tables, rows = {count: patients(count) for count in (200, 2000, 20_000)}, []
    for name in MODELS:
        for method in ("laml", "laplace"):
            costs = np.array([cost(data, name, method) for data in tables.values()])
            row = {"model": name, "method": method}
            row |= {
                count: "{:.2f} s, {:.0f} MB".format(*x)
                for count, x in zip(tables, costs, strict=True)
            }
            worst = (costs[1:] / costs[:-1]).max(axis=0)
            rows.append(row | {"largest step": "{:.1f} in time, {:.1f} in memory".format(*worst)})
            print(*rows[-1].values(), sep=" | ", file=sys.stderr)
    if with_bam:
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            tables[2000].to_csv(file.name)
            took = subprocess.check_output(["Rscript", "-e", BAM, file.name], text=True)
        rows.append(
            dict.fromkeys(rows[0], "") | {"model": "normal", "method": "bam", 2000: f"{took} s"}
        )
    return rows
