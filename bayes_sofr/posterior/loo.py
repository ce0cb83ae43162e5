"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari, Gelman and
Gabry 2017)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.design.structure import Design
from bayes_sofr.inference import stacks
from bayes_sofr.inference.estimate import Estimate
from bayes_sofr.posterior.draws import log_likelihood_chunks


@dataclass(frozen=True, eq=False)
class Loo:
    """`elpd` is the sum of the `pointwise` log predictive densities, `se` its standard error,
    and `p` the effective number of parameters."""

    elpd: float
    se: float
    p: float
    pointwise: pd.Series
    pareto_k: pd.Series


def psis_loo(design: Design, estimate: Estimate, index: pd.Index) -> Loo:
    """For a Gaussian approximation the ratios also correct it towards the exact posterior
    (Magnusson et al. 2019). With frequency weights, one copy of a row is left out."""
    weights = design.response.weights
    correction = np.zeros(len(estimate.draws))
    efficiency = 1.0
    if "log_ratio_offset" in estimate.details:
        correction += estimate.details["log_ratio_offset"]
        for rows, values in log_likelihood_chunks(design, estimate):
            correction += values @ weights[rows]
    else:
        efficiency = float(np.nanmean(estimate.details["ess_bulk"])) / len(estimate.draws)
    pointwise, pareto_k, fitted = np.empty((3, len(design)))
    for rows, values in log_likelihood_chunks(design, estimate):
        log_weights, pareto_k[rows] = stacks.smoothed_log_weights(correction - values.T, efficiency)
        pointwise[rows] = special.logsumexp(log_weights + values.T, axis=1)
        fitted[rows] = special.logsumexp(values, axis=0) - np.log(len(values))
    elpd = float(weights @ pointwise)
    return Loo(
        elpd=elpd,
        se=float(np.sqrt(weights @ (pointwise - elpd / weights.sum()) ** 2)),
        p=float(weights @ fitted - elpd),
        pointwise=pd.Series(pointwise, index=index, name="elpd"),
        pareto_k=pd.Series(pareto_k, index=index, name="pareto_k"),
    )
