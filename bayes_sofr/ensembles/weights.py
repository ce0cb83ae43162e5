"""Stacking of predictive distributions (Yao, Vehtari, Simpson and Gelman 2018)."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.held_out.loo import standard_error


def ranking(pointwise: dict[Any, Array], case_weights: Array) -> pd.DataFrame:
    """The table of `bs.compare`, from each model's held-out log densities."""
    columns = np.column_stack(list(pointwise.values()))
    elpd = np.array([case_weights @ column for column in pointwise.values()])
    differences = columns - columns[:, [np.argmax(elpd)]]
    table = {
        "elpd": elpd,
        "se": [standard_error(column, case_weights) for column in columns.T],
        "elpd_diff": elpd - elpd.max(),
        "diff_se": [standard_error(column, case_weights) for column in differences.T],
        "weight": stacking_weights(columns, case_weights),
    }
    index = pd.Index(list(pointwise), name="model", tupleize_cols=False)
    return pd.DataFrame(table, index).sort_values("elpd", ascending=False, kind="stable")


def stacking_weights(log_densities: Array, case_weights: Array) -> Array:
    """The mixture of the models (columns) with the highest log score over the rows."""
    from scipy.optimize import minimize

    densities = np.exp(log_densities - log_densities.max(axis=1, keepdims=True))
    shares, models = case_weights / case_weights.sum(), densities.shape[1]

    # The term sum(w) is a Lagrangian whose multiplier is known, so bounds are all that is needed.
    def loss(weights: Array) -> tuple[float, Array]:
        mixture = densities @ weights
        return weights.sum() - shares @ np.log(mixture), 1 - (shares / mixture) @ densities

    weights = minimize(
        loss,
        np.full(models, 1 / models),
        jac=True,
        method="L-BFGS-B",
        bounds=[(1e-12, None)] * models,
        options={"ftol": 1e-15, "gtol": 1e-10, "maxls": 100},
    ).x
    weights[weights < 1e-10] = 0
    return weights / weights.sum()
