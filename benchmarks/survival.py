"""A Cox model of many people with minute-by-minute curves. Each case runs in its own process."""

import sys

import numpy as np
from cases import in_new_process, seconds

import bayes_sofr as bs


def run_case(method, people=5000, points=1440):
    rng, grid = np.random.default_rng(1), np.arange(points) * 24 / points
    waves = np.cos(np.pi * np.arange(40)[:, None] * grid / 24) / np.arange(1, 41)[:, None]
    values = rng.normal(size=(people, 40)) @ waves + rng.normal(0, 0.3, (people, points))
    age = rng.normal(60, 10, people)
    hazard = np.exp(0.03 * (age - 60) + values @ np.sin(grid / 4) * 2 / points)
    event, end = 10 * (rng.exponential(size=people) / hazard) ** 0.7, rng.uniform(2, 12, people)
    data = {"time": np.minimum(event, end), "died": event < end, "age": age}
    data["x"], fits = bs.Curves(values, grid), []
    formula = "time | event(died) ~ age + signal(x)"
    took = seconds(lambda: fits.append(bs.Model(formula, data, "cox").fit(method, seed=1)))
    print(f"{took:.1f} s" + ", with warnings" * bool(fits[0].diagnostics["warnings"]))


def measure(folder=None):
    rows = []
    for method in ("laplace", "nuts"):
        _, peak, output = in_new_process([__file__, method])
        work = f"cox by {method}, 5,000 people with 1,440 points"
        rows.append({"work": work, "ours": output[-1], "peer": "", "reach": f"{peak:.2f} GB"})
    return rows


if __name__ == "__main__":
    run_case(sys.argv[1])
