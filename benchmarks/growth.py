"""Time and memory at the usual size and at larger ones. Each case runs in its own process."""

import json
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from cases import in_new_process, seconds
from peers import mgcv_fit

import bayes_sofr as bs
from bayes_sofr.terms.grids import trapezoid_weights

USUAL = {"rows": 2000, "points": 100, "curves": 2, "levels": 0}


def simulated(rows, points, curves, levels):
    """The first two curves act on mu and on sigma, and the model has all curves in both."""
    rng, grid = np.random.default_rng(1), np.linspace(0, 1, points)
    waves = np.cos(np.pi * np.arange(30)[:, None] * grid) / np.arange(1, 31)[:, None]
    values, signal = np.empty((rows, curves * points)), np.zeros(rows)
    for j in range(curves):
        values[:, j * points : (j + 1) * points] = own = rng.normal(size=(rows, 30)) @ waves
        signal += (j < 2) * own @ (trapezoid_weights(grid) * np.sin(6 * grid + j))
    data = pd.DataFrame(
        values, columns=[f"x{j}_{s:.8g}" for j in range(curves) for s in grid], copy=False
    )
    data["g"] = np.arange(rows) % max(levels, 1)
    group_effects = rng.normal(size=max(levels, 1))[data["g"]]
    data["y"] = rng.normal(3 * signal + group_effects, np.exp(signal))
    terms = " + ".join(f"signal(x{j})" for j in range(curves))
    return data, [f"y ~ {terms}" + " + re(g)" * bool(levels), f"sigma ~ {terms}"]


def run_case(method, size):
    """Prints the seconds of a warm fit, and the most memory that it adds to that of the data."""
    example = bs.simulate.appendix_example(seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.FitWarning)  # too short a run, only to load the code
        bs.Model(example.formulas, example.data).fit(method, draws=10, tune=20, progress=False)
    data, formulas = simulated(**size)
    fits = []

    def work():
        fits.append(bs.Model(formulas, data).fit(method, seed=1, progress=False))

    result = {"seconds": seconds(work), "diagnostics": fits[0].diagnostics, "data": data.size * 8}
    if method == "laml":
        tracemalloc.start()
        work()
        result["added"] = tracemalloc.get_traced_memory()[1]
    elif size["rows"] >= 50_000:
        result["after"] = seconds(lambda: (fits[0].loo(), fits[0].predict()))
    print(json.dumps(result))


def case(method, **changes):
    _, peak, output = in_new_process([__file__, method, json.dumps(USUAL | changes)])
    result = json.loads(output[-1])
    if method == "laml":
        return result | {
            "peak": peak,
            "text": f"{result['seconds']:.2f} s, {result['added'] / 2**20:.0f} MB",
        }
    text = (
        f"{result['seconds']:.1f} s, {peak:.2f} GB, ESS {result['diagnostics']['min_ess_bulk']:.0f}"
    )
    return result | {"text": text + ", with warnings" * bool(result["diagnostics"]["warnings"])}


def measure(folder=None):
    rows = []
    for method in ("laml", "nuts"):
        usual = case(method)
        for name, small in (USUAL | {"levels": 100}).items():
            before = case(method, levels=small) if name == "levels" else usual
            after = case(method, **{name: 10 * small})
            rows.append(
                {
                    "work": f"{method}, {10 * small:,} {name}",
                    "ours": after["text"],
                    "peer": f"with {small:,}: {before['text']}",
                    "reach": f"{after['seconds'] / before['seconds']:.1f} times as long",
                }
            )
    large = case("nuts", rows=50_000, curves=1)
    work = "nuts, 50,000 rows and one curve, then LOO and predictions"
    rows.append(
        {
            "work": work,
            "ours": large["text"],
            "peer": "",
            "reach": f"the last two take {large['after']:.0f} s",
        }
    )
    print(*rows, sep="\n", file=sys.stderr)  # the last case takes mgcv minutes

    size = USUAL | {"rows": 100_000, "points": 200}
    ours, imports = case("laml", **size), in_new_process(["-c", "from bayes_sofr import Model"])[1]
    (theirs,) = mgcv_fit(*simulated(**size))["seconds"]
    share = (ours["peak"] - imports) * 2**30 / ours["data"]
    return [
        *rows,
        {
            "work": "laml, 100,000 rows, two curves of 200 points",
            "ours": f"{ours['seconds']:.1f} s; peak {share:.1f} times the data, data included",
            "peer": f"mgcv {theirs:.0f} s",
            "reach": f"{theirs / ours['seconds']:.0f} times as fast",
        },
    ]


if __name__ == "__main__":
    run_case(sys.argv[1], json.loads(sys.argv[2]))
