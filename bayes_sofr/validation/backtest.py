"""Likelihood-ratio tests of a value at risk's exceedances."""

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array


def coverage_tests(exceeded: Array, probability: float) -> pd.DataFrame:
    """Kupiec's (1995) test of their rate, and Christoffersen's (1998) tests of independence
    against a Markov chain and of both together."""
    counts = np.bincount(exceeded, minlength=2)
    rate = 2 * (
        _best_log_likelihood(counts) - special.xlogy(counts, [1 - probability, probability]).sum()
    )
    transitions = np.bincount(2 * exceeded[:-1] + exceeded[1:], minlength=4).reshape(2, 2)
    chain = sum(_best_log_likelihood(row) for row in transitions)
    independence = 2 * (chain - _best_log_likelihood(transitions.sum(axis=0)))
    statistics = np.array([rate, independence, rate + independence]).clip(min=0)
    df = np.array([1, 1, 2])
    return pd.DataFrame(
        {"statistic": statistics, "df": df, "p_value": special.chdtrc(df, statistics)},
        index=pd.Index(["kupiec", "independence", "christoffersen"], name="test"),
    )


def _best_log_likelihood(counts: Array) -> float:
    return float(special.xlogy(counts, counts / max(counts.sum(), 1)).sum())
