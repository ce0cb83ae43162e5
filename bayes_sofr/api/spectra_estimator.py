"""What the scikit-learn estimators share: reading a matrix of spectra, its grid, and a seed."""

import numbers

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_random_state, validate_data

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.curves import as_floats
from bayes_sofr.data.headers import grid_of, numeric_headers, parse_header
from bayes_sofr.errors import InputError, InputWarning


class SpectraEstimator(BaseEstimator):
    """The base class of estimators whose `X` has a spectrum in each row."""

    grid: ArrayLike | None
    random_state: int | np.random.RandomState | None

    def _read_training_data(
        self, X: ArrayLike, y: ArrayLike, y_numeric: bool
    ) -> tuple[Array, Array]:
        """Return the checked spectra and responses, and learn the grid."""
        columns = getattr(X, "columns", None)
        if isinstance(X, pd.DataFrame) and isinstance(y, pd.Series):
            _warn_if_rows_are_reordered(X.index, y.index)
        spectra, response = validate_data(
            self, X, y, dtype=float, y_numeric=y_numeric, ensure_min_samples=2
        )
        self._headers = numeric_headers(columns) if isinstance(columns, pd.Index) else None
        self.grid_ = self._choose_grid()
        return spectra, response

    def _read_new_spectra(self, X: ArrayLike) -> Array:
        """Return the checked spectra, with their columns in the order of the fit."""
        if isinstance(X, pd.DataFrame):
            X = self._columns_in_fitted_order(X)
        return validate_data(self, X, dtype=float, reset=False)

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
