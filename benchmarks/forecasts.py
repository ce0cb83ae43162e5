"""The 52 one-step refits of the paper's model for returns, against five fits by mgcv.

python benchmarks/forecasts.py [folder with order_book.csv]
"""

import statistics
import sys
import time
from pathlib import Path

from peers import mgcv_seconds

import bayes_sofr as bs


def measure(folder=None):
    simulation = bs.simulate.order_book(seed=1)
    data = simulation.data if folder is None else bs.read_csv(Path(folder) / "order_book.csv")
    model = bs.Model(simulation.formulas, data)
    times = []
    for _ in range(3):
        began = time.perf_counter()
        forecast = bs.rolling_forecast(model, method="laml", n_jobs=1, progress=False)
        times.append(time.perf_counter() - began)
    ours, peer = statistics.median(times), mgcv_seconds(data, simulation.formulas)
    return [
        {
            "work": f"{len(forecast.steps)} one-step laml refits, order book",
            "ours": f"{ours:.2f} s",
            "peer": f"{5 * peer:.2f} s for 5 mgcv fits",
            "reach": f"the time of {ours / peer:.1f} mgcv fits; the target is under 5",
        }
    ]


if __name__ == "__main__":
    for line in measure(*sys.argv[1:2]):
        print(" | ".join(line.values()))
