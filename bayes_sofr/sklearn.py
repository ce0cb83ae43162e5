"""Signal regression as a scikit-learn estimator. Install it with `bayes-sofr[sklearn]`."""

import numbers
from collections.abc import Mapping
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_sofr import families
from bayes_sofr.api.fit import predicted_design, result_of
from bayes_sofr.api.model import Model
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.curves import Curves, as_floats
from bayes_sofr.data.headers import MIN_GRID_POINTS, grid_of, numeric_headers, parse_header
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.errors import InputError, InputWarning, check_choice
from bayes_sofr.prediction.mixture import average
from bayes_sofr.prediction.parameter_draws import parameter_chunks
from bayes_sofr.prediction.predictor import pad_rows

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
    grid : array_like, optional
        The wavelength of each column. By default the numbers in a DataFrame's headers, such as
        `nir_900` or 900.0, and otherwise 0, 1, 2, and so on.
    mu : str, default "signal(x)"
        The terms for the mean, in which the spectrum is `x`: such as "signal(x, k=30)",
        "signal(deriv(x, 2))" or "fpc(x)".
    sigma : str, default "1"
        The terms for the scale, written in the same way. "1" is a constant.
    family : {"normal", "t"}, default "normal"
        The distribution of the response.
    method : {"laml", "laplace", "nuts", "backfit"}, default "laml"
        How to fit, as for `Model.fit`.
    priors : dict, optional
        Priors by parameter and term, as for `bs.Model`.
    random_state : int or RandomState, optional
        The seed of the posterior draws.

    Attributes
    ----------
    fit_ : Fit
        The fitted model, for effects, intervals, plots and the report.
    grid_ : ndarray of shape (n_features,)
        The wavelengths that were used.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.model_selection import cross_val_score
    >>> from bayes_sofr.sklearn import SignalRegressor
    >>> rng = np.random.default_rng(1)
    >>> X = rng.normal(size=(150, 25))
    >>> y = X @ np.sin(np.linspace(0, 6, 25)) + rng.normal(size=150)
    >>> regressor = SignalRegressor(grid=np.linspace(900, 1700, 25))
    >>> print(f"{cross_val_score(regressor, X, y, cv=3).mean():.1f}")
    0.9
    """

    def __init__(
        self,
        grid: ArrayLike | None = None,
        *,
        mu: str = "signal(x)",
        sigma: str = "1",
        family: Literal["normal", "t"] = "normal",
        method: Literal["laml", "laplace", "nuts", "backfit"] = "laml",
        priors: Mapping[str, Mapping[str, str | float]] | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.grid = grid
        self.mu = mu
        self.sigma = sigma
        self.family = family
        self.method = method
        self.priors = priors
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the model to spectra and responses, which are paired by position.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            One spectrum in each row.
        y : array_like of shape (n_samples,)
            The responses.

        Returns
        -------
        SignalRegressor
            The estimator itself, now fitted.

        Examples
        --------
        >>> import numpy as np
        >>> from bayes_sofr.sklearn import SignalRegressor
        >>> rng = np.random.default_rng(1)
        >>> X = rng.normal(size=(150, 25))
        >>> y = X @ np.sin(np.linspace(0, 6, 25)) + rng.normal(size=150)
        >>> regressor = SignalRegressor().fit(X, y)
        >>> regressor.fit_.method
        'laml'
        """
        columns = getattr(X, "columns", None)
        if isinstance(X, pd.DataFrame) and isinstance(y, pd.Series):
            _warn_if_rows_are_reordered(X.index, y.index)
        spectra, response = validate_data(
            self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2
        )
        family = check_choice("family", families.get(self.family).name, ("normal", "t"))
        self._headers = numeric_headers(columns) if isinstance(columns, pd.Index) else None
        self.grid_ = self._choose_grid()
        formulas = [
            f"y ~ {self._usable_terms(self.mu)}",
            f"sigma ~ {self._usable_terms(self.sigma)}",
        ]
        seed = self._integer_seed()
        data = {**self._model_data(spectra), "y": response}
        model = Model(formulas, data, family, priors=self.priors)
        self.fit_ = model.fit(self.method, seed=seed)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Return the predictive mean for each spectrum, and optionally the standard deviation.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            One spectrum in each row, on the grid of the fit.
        return_std : bool, default False
            Whether to return the standard deviation of a new observation too.

        Returns
        -------
        mean : ndarray of shape (n_samples,)
            The predictive mean. It is NaN, with a warning, for a spectrum that a step cannot
            process, such as a flat one under `snv`.
        std : ndarray of shape (n_samples,)
            Only with `return_std`. It counts both the noise and the uncertainty of the
            coefficients. For the family "t" the noise is that at the point estimate, which is
            infinite if nu is at most 2.

        Examples
        --------
        >>> import numpy as np
        >>> from bayes_sofr.sklearn import SignalRegressor
        >>> rng = np.random.default_rng(1)
        >>> X = rng.normal(size=(150, 25))
        >>> y = X @ np.sin(np.linspace(0, 6, 25)) + rng.normal(size=150)
        >>> mean, std = SignalRegressor().fit(X, y).predict(X[:3], return_std=True)
        >>> mean.shape, std.shape
        ((3,), (3,))
        """
        check_is_fitted(self, "fit_")
        if isinstance(X, pd.DataFrame):
            X = self._columns_in_fitted_order(X)
        spectra = validate_data(self, X, dtype=float, reset=False)
        estimate = result_of(self.fit_).estimate
        design = predicted_design(self.fit_, self._model_data(spectra))
        point = design.likelihood.parameters(design.predictors(estimate.point))
        mean = pad_rows(point["mu"], design.rows, len(spectra))
        if return_std:
            sd = _predictive_sd(design, estimate, point)
            return mean, pad_rows(sd, design.rows, len(spectra))
        return mean

    def _integer_seed(self) -> int | None:
        """Return `random_state` if it is an integer or None, and otherwise a seed drawn from it."""
        if self.random_state is None:
            return None
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state)
        return check_random_state(self.random_state).randint(2**31 - 1)

    def _columns_in_fitted_order(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return `X` with its numeric headers in the fit's order, or raise if they are others.

        scikit-learn compares headers only if they are text, so such a table is left to it.
        """
        if X.columns.dtype.kind not in "fiu":
            return X
        new = X.columns.to_numpy(float)
        fitted = self._headers
        if fitted is None:
            fitted = np.arange(self.n_features_in_, dtype=float)
        if len(new) != len(fitted):
            return X  # scikit-learn refuses it
        if np.allclose(np.sort(new), np.sort(fitted), rtol=0, atol=1e-5 * np.ptp(fitted)):
            fitted_ranks = np.argsort(np.argsort(fitted))
            return X.iloc[:, np.argsort(new)[fitted_ranks]]
        if self._headers is not None and numeric_headers(X.columns) is not None:
            raise InputError(
                f"X has the wavelengths {new.min():g} to {new.max():g}, which are not those of the "
                f"fit ({fitted.min():g} to {fitted.max():g}). Interpolate X to .grid_, or pass "
                "X.to_numpy() to take its columns by position."
            )
        return X

    def _choose_grid(self) -> Array:
        """Return each column's wavelength: from `grid`, else from the headers, else 0, 1, 2, ...

        If `grid` and the numeric headers hold the same numbers, the headers' order counts.
        """
        if self.grid is not None:
            if np.shape(self.grid) != (self.n_features_in_,):
                raise InputError(
                    f"grid has the shape {np.shape(self.grid)}, and X has {self.n_features_in_} "
                    "columns. Give one wavelength for each column."
                )
            grid = as_floats(self.grid, "grid").copy()
            is_same = self._headers is not None and set(self._headers) == set(grid)
            return np.array(self._headers) if is_same else grid
        if self._headers is not None:
            return self._headers
        parsed = [parse_header(name) for name in getattr(self, "feature_names_in_", ())]
        headers = [header for header in parsed if header]
        stems = {header.stem for header in headers}
        if len(headers) == self.n_features_in_ and len(stems) == 1:
            return np.array(grid_of([header.point for header in headers], headers[0].stem))
        return np.arange(self.n_features_in_, dtype=float)

    def _usable_terms(self, terms: str) -> str:
        """Return `terms`, with "x0 + x1 + ..." for "signal(x)" if there are too few columns.

        A pipeline's selection step may leave fewer columns than a curve needs.
        """
        if self.n_features_in_ < MIN_GRID_POINTS and terms == "signal(x)":
            return " + ".join(f"x{j}" for j in range(self.n_features_in_))
        return terms

    def _model_data(self, spectra: Array) -> dict[str, Curves | Array]:
        """Return the spectra as the curve "x", and also as "x0", "x1", ... if columns are few."""
        data: dict[str, Curves | Array] = {"x": Curves(spectra, self.grid_)}
        if spectra.shape[1] < MIN_GRID_POINTS:
            data |= {f"x{j}": column for j, column in enumerate(spectra.T)}
        return data


def _predictive_sd(design: Design, estimate: Estimate, point: Mapping[str, Array]) -> Array:
    """Return the sd of a new observation in each row: sqrt(noise variance + variance of mu).

    `point` has each distribution parameter's values at the point estimate.
    """
    count = len(point["mu"])
    noise_variance = np.empty(count)
    mu_variance = np.empty(count)
    for rows, _, draws in parameter_chunks(design, estimate):
        noise_variance[rows] = average(draws["sigma"] ** 2)
        mu_variance[rows] = average((draws["mu"] - point["mu"][rows]) ** 2)
    if "nu" in point:
        # Some draws of nu are below 2, so the average over draws would always be infinite.
        nu = point["nu"]
        infinite = np.full(count, np.inf)
        noise_variance = np.divide(nu * point["sigma"] ** 2, nu - 2, out=infinite, where=nu > 2)
    return np.sqrt(noise_variance + mu_variance)


def _warn_if_rows_are_reordered(x_labels: pd.Index, y_labels: pd.Index) -> None:
    """Warn if `X` and `y` have the same row labels in different orders."""
    has_same_labels = len(x_labels) == len(y_labels) and x_labels.isin(y_labels).all()
    if has_same_labels and not x_labels.equals(y_labels):
        note = Note(
            "sklearn-row-order",
            "X and y have the same row labels in different orders, and scikit-learn pairs them by "
            "position.",
            remedy="Pass y.loc[X.index], or y.to_numpy() if the positions are right.",
            category=InputWarning,
        )
        warn(note)
