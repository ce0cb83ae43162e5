"""Signal regression as a scikit-learn estimator. Install it with `bayes-sofr[sklearn]`."""

import numbers
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_sofr import families
from bayes_sofr.api.fit import predicted_design, result_of
from bayes_sofr.api.model import Model
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.headers import LEAST_GRID_POINTS, grid_of, numeric_headers, parse_header
from bayes_sofr.errors import InputError, InputWarning, check_choice
from bayes_sofr.prediction.mixture import average
from bayes_sofr.prediction.parameter_draws import parameter_chunks

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        'bayes_sofr.sklearn needs scikit-learn 1.6 or later: pip install "bayes-sofr[sklearn]"'
    ) from error

__all__ = ["SignalRegressor"]


class SignalRegressor(RegressorMixin, BaseEstimator):
    """Regress `y` on spectra, one in each row of `X`.

    Parameters
    ----------
    grid : array, optional
        The wavelength of each column. By default the numbers in a DataFrame's headers, such as
        `nir_900` or 900.0, and otherwise 0, 1, 2, ....
    mu, sigma : str
        The terms for the mean and the scale, in which the spectrum is `x`: such as
        "signal(x, k=30)", "signal(deriv(x, 2))", "fpc(x)", or "1" for a constant.
    family : {"normal", "t"}
    method : {"laml", "laplace", "nuts", "backfit"}
    priors : dict, optional
        As for `bs.Model`.
    random_state : int or RandomState, optional

    Attributes
    ----------
    fit_ : Fit
        For effects, intervals, plots and the report.
    grid_ : array
        The wavelengths that were used.
    """

    def __init__(
        self,
        grid: Any = None,
        *,
        mu: str = "signal(x)",
        sigma: str = "1",
        family: str = "normal",
        method: str = "laml",
        priors: Mapping[str, Mapping[str, Any]] | None = None,
        random_state: Any = None,
    ) -> None:
        self.grid = grid
        self.mu = mu
        self.sigma = sigma
        self.family = family
        self.method = method
        self.priors = priors
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to the spectra `X` and the responses `y`, which are paired by position."""
        columns = getattr(X, "columns", None)
        if isinstance(X, pd.DataFrame) and isinstance(y, pd.Series):
            _check_pairing(X.index, y.index)
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2)
        family = check_choice("family", families.get(self.family).name, ("normal", "t"))
        self._headers = numeric_headers(columns) if isinstance(columns, pd.Index) else None
        self.grid_ = self._grid()
        formulas = [f"y ~ {self._terms(self.mu)}", f"sigma ~ {self._terms(self.sigma)}"]
        seed = self.random_state
        if seed is not None and not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        model = Model(formulas, self._data(X) | {"y": y}, family, priors=self.priors)
        self.fit_ = model.fit(self.method, seed=seed)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The predictive mean, and with `return_std` the standard deviation of a new observation.

        That counts both the noise and the uncertainty of the coefficients. For the family "t"
        the noise is that at the point estimate, which is infinite if nu is at most 2.
        """
        check_is_fitted(self, "fit_")
        X = validate_data(self, self._in_fitted_order(X), dtype=float, reset=False)
        result = result_of(self.fit_)
        design, estimate = predicted_design(self.fit_, self._data(X)), result.estimate
        point = design.likelihood.parameters(design.predictors(estimate.point))
        if not return_std:
            return point["mu"]
        noise, spread = np.empty(len(X)), np.empty(len(X))
        for rows, _, draws in parameter_chunks(design, estimate):
            noise[rows] = average(draws["sigma"] ** 2)
            spread[rows] = average((draws["mu"] - point["mu"][rows]) ** 2)
        if "nu" in point:
            # Some draws of nu are below 2, so the average over draws would always be infinite.
            nu, infinite = point["nu"], np.full(len(X), np.inf)
            noise = np.divide(nu * point["sigma"] ** 2, nu - 2, out=infinite, where=nu > 2)
        return point["mu"], np.sqrt(noise + spread)

    def _in_fitted_order(self, X: Any) -> Any:
        """scikit-learn compares headers only if they are text."""
        if not isinstance(X, pd.DataFrame) or X.columns.dtype.kind not in "fiu":
            return X
        fitted, own = self._headers, X.columns.to_numpy(float)
        fitted = np.arange(self.n_features_in_, dtype=float) if fitted is None else fitted
        if len(own) != len(fitted):
            return X  # and it refuses them
        if np.allclose(np.sort(own), np.sort(fitted), rtol=0, atol=1e-5 * np.ptp(fitted)):
            return X.iloc[:, np.argsort(own)[np.argsort(np.argsort(fitted))]]
        if self._headers is not None and numeric_headers(X.columns) is not None:
            raise InputError(
                f"X has the wavelengths {own.min():g} to {own.max():g}, which are not those of the "
                f"fit ({fitted.min():g} to {fitted.max():g}). Interpolate X to .grid_, or pass "
                "X.to_numpy() to take its columns by position."
            )
        return X

    def _grid(self) -> Array:
        if self.grid is not None:
            if np.shape(self.grid) != (self.n_features_in_,):
                raise InputError(
                    f"grid has the shape {np.shape(self.grid)}, and X has {self.n_features_in_} "
                    "columns. Give one wavelength for each column."
                )
            grid = np.array(self.grid, dtype=float)
            is_same = self._headers is not None and set(self._headers) == set(grid)
            return np.array(self._headers) if is_same else grid
        if self._headers is not None:
            return self._headers
        parsed = [parse_header(name) for name in getattr(self, "feature_names_in_", ())]
        headers = [header for header in parsed if header]
        if len(headers) == self.n_features_in_ and len({h.stem for h in headers}) == 1:
            return np.array(grid_of([header.point for header in headers], headers[0].stem))
        return np.arange(self.n_features_in_, dtype=float)

    def _terms(self, terms: str) -> str:
        """Too few columns for a curve, as a selection step may leave, get a coefficient each."""
        if self.n_features_in_ < LEAST_GRID_POINTS and terms == "signal(x)":
            return " + ".join(f"x{j}" for j in range(self.n_features_in_))
        return terms

    def _data(self, X: Array) -> dict[str, Any]:
        single = (
            {f"x{j}": X[:, j] for j in range(X.shape[1])} if X.shape[1] < LEAST_GRID_POINTS else {}
        )
        return {"x": Curves(X, self.grid_), **single}


def _check_pairing(rows: pd.Index, labels: pd.Index) -> None:
    if len(rows) == len(labels) and not rows.equals(labels) and rows.isin(labels).all():
        warn(
            unconverted(
                "X and y have the same row labels in different orders, and scikit-learn pairs them by "
                "position. Pass y.loc[X.index], or y.to_numpy() if the positions are right.",
                InputWarning,
            )
        )
