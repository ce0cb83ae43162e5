"""The time of the paper's two searches for the stopping iterations.

python benchmarks/boosting.py [folder with smooth_curves.csv and order_book.csv]
"""

import statistics
import sys
import time
import warnings
from pathlib import Path

from peers import mgcv_seconds

import bayes_sofr as bs

APPENDIX = ["y ~ z + signal(x)", "sigma ~ z + signal(x)"]
STOCKS = [
    "ret ~ lags(ret, 10) + signal(ask) + signal(bid)",
    "sigma ~ lags(log(ret**2), 10) + signal(ask) + signal(bid)",
]


def _data(folder, name, simulate):
    return bs.read_csv(Path(folder) / name) if folder else simulate(seed=1).data


def _search_seconds(data, formulas, family, resampling, max_iterations):
    with warnings.catch_warnings():
        # The grid is the paper's, wherever the best point falls.
        warnings.filterwarnings("ignore", "The best mstop .* on the edge", bs.FitWarning)
        start = time.perf_counter()
        model = bs.Model(formulas, data, family)
        bs.boost(model, resampling=resampling, max_iterations=max_iterations, seed=1)
        return time.perf_counter() - start


def _stock_search(folder, family):
    data = _data(folder, "order_book.csv", bs.simulate.order_book)
    return _search_seconds(data, STOCKS, family, bs.BlockBootstrap(100, length=20), 5000)


def measure(folder=None):
    data = _data(folder, "smooth_curves.csv", bs.simulate.appendix_example)
    times = [_search_seconds(data, APPENDIX, "normal", bs.Bootstrap(5), 500) for _ in range(4)]
    ours, peer = statistics.median(times[1:]), mgcv_seconds(data, APPENDIX)
    rows = [
        {
            "work": "boosting, appendix search: 5 folds, 10 x 10 grid to 500",
            "ours": f"{ours:.2f} s, or {ours / peer:.1f} mgcv fits",
            "peer": f"one mgcv fit: {peer:.2f} s",
            "reach": "",
        }
    ]
    for family in ("normal", "t"):
        rows.append(
            {
                "work": f"boosting, stock search ({family}): 100 folds, 10 x 10 grid to 5,000",
                "ours": f"{_stock_search(folder, family):.0f} s",
                "peer": "",
                "reach": "",
            }
        )
    return rows


if __name__ == "__main__":
    for row in measure(*sys.argv[1:]):
        print(" | ".join(row.values()))
