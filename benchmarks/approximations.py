"""The LAML and Laplace engines, from DataFrame to result, beside mgcv."""

from functools import partial

from cases import FORMULAS, data_sets, fit, seconds
from peers import mgcv_seconds


def measure(folder=None):
    rows = []
    for name, data in data_sets(folder).items():
        default, efs = (mgcv_seconds(data, FORMULAS[name], x) for x in (("outer", "newton"), "efs"))
        for method, repeats in (("laml", 15), ("laplace", 5)):
            ours = seconds(partial(fit, name, data, method), repeats)
            rows.append(
                {
                    "work": f"{method}, {name}",
                    "ours": f"{ours:.3f} s",
                    "peer": f"mgcv {default:.2f} s (efs {efs:.2f} s)",
                    "reach": f"{default / ours:.1f} times as fast ({efs / ours:.1f})",
                }
            )
    return rows
