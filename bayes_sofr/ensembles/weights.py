"""Stacking of predictive distributions (Yao, Vehtari, Simpson and Gelman 2018)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Name
from bayes_sofr.held_out.standard_errors import StandardError, standard_error


def comparison_table(
    pointwise: Mapping[Name, Array], case_weights: Array, error: StandardError = standard_error
) -> pd.DataFrame:
    """Return the table of `bs.compare`, best model first, from held-out log densities.

    `pointwise` has each model's log density in every row, and `case_weights` the rows' weights.
    The columns are `elpd` with its `se`, `elpd_diff` from the best with its `diff_se`, and the
    stacking `weight`. `error` gives the standard errors, by default those of independent rows.
    """
    columns = np.column_stack(list(pointwise.values()))
    elpd = np.array([case_weights @ column for column in pointwise.values()])
    differences = columns - columns[:, [np.argmax(elpd)]]
    table = {
        "elpd": elpd,
        "se": [error(column, case_weights) for column in columns.T],
        "elpd_diff": elpd - elpd.max(),
        "diff_se": [error(column, case_weights) for column in differences.T],
        "weight": stacking_weights(columns, case_weights),
    }
    index = pd.Index(list(pointwise), name="model", tupleize_cols=False)
    return pd.DataFrame(table, index).sort_values("elpd", ascending=False, kind="stable")


def stacking_weights(log_densities: Array, case_weights: Array) -> Array:
    """Return the weights w, summing to 1, of the mixture of models with the highest log score.

    They maximise sum_i c_i log sum_m w_m p_im, where `log_densities` has log p with the shape
    (rows, models), and `case_weights` has c.
    """
    from scipy.optimize import minimize

    densities = np.exp(log_densities - log_densities.max(axis=1, keepdims=True))
    shares = case_weights / case_weights.sum()
    n_models = densities.shape[1]

    # The term sum(w) is a Lagrangian whose multiplier is known, so bounds are all that is needed.
    def loss_and_gradient(weights: Array) -> tuple[float, Array]:
        mixture = densities @ weights
        loss = weights.sum() - shares @ np.log(mixture)
        return loss, 1 - (shares / mixture) @ densities

    weights = minimize(
        loss_and_gradient,
        np.full(n_models, 1 / n_models),
        jac=True,
        method="L-BFGS-B",
        bounds=[(1e-12, None)] * n_models,
        options={"ftol": 1e-15, "gtol": 1e-10, "maxls": 100},
    ).x
    weights[weights < 1e-10] = 0
    return weights / weights.sum()
