"""Coverage and error of beta(s) from a few noisy visits a curve, beside an oracle who knows the
curves' covariance. Usage: sparse_curves.py [runs] [method]"""

import sys
import time

import numpy as np
import pandas as pd

import bayes_sofr as bs

PEOPLE, NOISE, SIGMA = 200, 0.3, 0.2
GRID, SDS = np.linspace(0, 1, 41), 1 / np.arange(1, 5)
WEIGHTS = np.array([1.0, 1.0, -1.5, 0.0])


def functions(s):
    return np.cos(np.pi * np.outer(np.arange(4), s))


BETA = WEIGHTS * [1, 2, 2, 2] @ functions(GRID)


def random(rng):
    return rng.uniform(size=rng.integers(4, 11))


def even(rng):
    return np.clip(np.linspace(0, 1, 7) + rng.normal(0, 0.04, 7), 0, 1)


def clustered(rng):
    """Three spells of care, with two or three visits in each."""
    return np.clip(np.repeat(rng.uniform(size=3), [2, 2, 3]) + rng.normal(0, 0.04, 7), 0, 1)


def dropping_out(rng):
    """Ten planned visits, after each of which one in twelve stays away."""
    visits = np.clip(np.linspace(0, 1, 10) + rng.normal(0, 0.02, 10), 0, 1)
    return visits[: rng.geometric(1 / 12)]


def simulate(visits, rng):
    """The data, each person's true mean, and the oracle's expected scores."""
    scores, rows, expected = rng.normal(size=(PEOPLE, 4)) * SDS, [], []
    for person, own in enumerate(scores):
        times = np.unique(visits(rng))
        basis = functions(times)
        values = own @ basis + rng.normal(0, NOISE, len(times))
        rows += zip([person] * len(times), times, values, strict=True)
        expected.append(
            np.linalg.solve(basis @ basis.T + np.diag((NOISE / SDS) ** 2), basis @ values)
        )
    table = pd.DataFrame(rows, columns=["id", "time", "value"])
    curves = bs.Curves.from_long(table, id="id", grid="time", value="value")
    mu = scores @ WEIGHTS
    return {"y": rng.normal(mu, SIGMA), "x": curves}, mu, np.array(expected)


def covers(table, truth):
    return np.mean((table["lower"].to_numpy() <= truth) & (truth <= table["upper"].to_numpy()))


def run(visits, term, method, seed):
    rng = np.random.default_rng(seed)
    (data, _, expected), (new, mu, _) = simulate(visits, rng), simulate(visits, rng)
    slopes = np.linalg.lstsq(np.column_stack([np.ones(PEOPLE), expected]), data["y"])[0][1:]
    started = time.perf_counter()
    fit = bs.Model(f"y ~ {term}", data, missing="impute").fit(method, seed=seed)
    seconds = time.perf_counter() - started
    effect = fit.effect(fit.model.terms["mu"][1], at=GRID)
    return {
        "error": np.mean((effect["mean"] - BETA) ** 2),
        "oracle": np.mean((slopes * [1, 2, 2, 2] @ functions(GRID) - BETA) ** 2),
        "beta covered": covers(effect, BETA),
        "mu covered": covers(fit.predict_parameter(new), mu),
        "y covered": covers(fit.predict(new), new["y"]),
        "seconds": seconds,
    }


if __name__ == "__main__":
    runs, method = int(sys.argv[1]) if sys.argv[1:] else 40, (sys.argv[2:] or ["laplace"])[0]
    rows = {
        (visits.__name__, term): pd.DataFrame(
            [run(visits, term, method, seed) for seed in range(runs)]
        ).mean()
        for visits in (random, even, clustered, dropping_out)
        for term in ("fpc(x, k=4)", "fpc(x)", "signal(x)")
    }
    print(pd.DataFrame(rows).T.round(3).to_string())
