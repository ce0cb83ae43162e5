"""Likelihood-ratio tests of a value at risk's exceedances."""

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array


def coverage_tests(exceeded: Array, probability: float) -> pd.DataFrame:
    """Return the `statistic`, `df` and `p_value` of three tests of a series of exceedances.

    `exceeded` says for each step whether the value at risk was passed, which should happen
    independently with this `probability`. The tests are Kupiec's (1995) of the rate, and
    Christoffersen's (1998) of independence against a Markov chain and of both together.
    """
    counts = np.bincount(exceeded, minlength=2)
    at_nominal_rate = special.xlogy(counts, [1 - probability, probability]).sum()
    rate = 2 * (_max_log_likelihood(counts) - at_nominal_rate)
    transitions = np.bincount(2 * exceeded[:-1] + exceeded[1:], minlength=4).reshape(2, 2)
    as_markov_chain = sum(_max_log_likelihood(row) for row in transitions)
    independence = 2 * (as_markov_chain - _max_log_likelihood(transitions.sum(axis=0)))
    statistics = np.array([rate, independence, rate + independence]).clip(min=0)
    df = np.array([1, 1, 2])
    return pd.DataFrame(
        {"statistic": statistics, "df": df, "p_value": special.chdtrc(df, statistics)},
        index=pd.Index(["kupiec", "independence", "christoffersen"], name="test"),
    )


def _max_log_likelihood(counts: Array) -> float:
    """Return the log-likelihood of counts of outcomes, at their observed proportions."""
    return float(special.xlogy(counts, counts / max(counts.sum(), 1)).sum())
