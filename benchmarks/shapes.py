"""How bands cover coefficient functions that are not smooth, on curves rich enough to show them.

python benchmarks/shapes.py
"""

import warnings

import numpy as np
from peers import markdown

import bayes_sofr as bs

ROWS, REPLICATIONS, GRID = 300, 100, np.linspace(0, 1, 200)
WAVES = np.cos(np.pi * np.arange(80)[:, None] * GRID) / np.sqrt(np.arange(1, 81))[:, None]
TRUTHS = {
    "two narrow peaks": 8 * np.exp(-(((GRID - 0.3) / 0.015) ** 2) / 2)
    - 6 * np.exp(-(((GRID - 0.7) / 0.02) ** 2) / 2),
    "a step": 2.0 * (GRID > 0.5),
}


def replicate(beta, term, seed):
    """The noise is a fifth of the signal's sd."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, len(WAVES))) @ WAVES
    signal = np.trapezoid(x * beta, GRID)
    data = {"y": rng.normal(signal, signal.std() / 5), "x": bs.Curves(x, GRID)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bs.FitWarning)
        band = bs.Model(f"y ~ {term}", data).fit("laplace", seed=seed).effect("signal(x)")
    covered = ((band["lower"] <= beta) & (beta <= band["upper"])).mean()
    return (
        covered,
        (band["upper"] - band["lower"]).mean(),
        np.mean((band["mean"] - beta) ** 2),
        bool(caught),
    )


if __name__ == "__main__":
    rows = []
    for name, beta in TRUTHS.items():
        for term in ("signal(x)", 'signal(x, k="auto")'):
            means = np.mean([replicate(beta, term, seed) for seed in range(REPLICATIONS)], axis=0)
            figures = zip(("coverage", "width", "squared error", "warned"), means, strict=True)
            rows.append({"truth": name, "term": f"`{term}`"} | {k: f"{x:.2f}" for k, x in figures})
    print(markdown(rows))
