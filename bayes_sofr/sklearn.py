"""Estimators for scikit-learn that take spectra. Install them with `bayes-sofr[sklearn]`."""

from collections.abc import Mapping
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_sofr import families
from bayes_sofr.api.ensemble import search
from bayes_sofr.api.fit import predicted_design, result_of
from bayes_sofr.api.model import Model
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.headers import MIN_GRID_POINTS
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.errors import InputError, InputWarning, check_choice, name_rows
from bayes_sofr.prediction.mixture import average
from bayes_sofr.prediction.parameter_draws import parameter_chunks
from bayes_sofr.prediction.predictor import pad_rows

try:
    from sklearn.base import ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted

    from bayes_sofr.api.spectra_estimator import SpectraEstimator
except ImportError as error:
    raise ImportError(
        'bayes_sofr.sklearn needs scikit-learn 1.6 or later: pip install "bayes-sofr[sklearn]"'
    ) from error

__all__ = ["SearchClassifier", "SignalRegressor"]


class SignalRegressor(RegressorMixin, SpectraEstimator):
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
        spectra, response = self._read_training_data(X, y, y_numeric=True)
        family = check_choice("family", families.get(self.family).name, ("normal", "t"))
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
        spectra = self._read_new_spectra(X)
        estimate = result_of(self.fit_).estimate
        design = predicted_design(self.fit_, self._model_data(spectra))
        point = design.likelihood.parameters(design.predictors(estimate.point))
        mean = pad_rows(point["mu"], design.rows, len(spectra))
        if return_std:
            sd = _predictive_sd(design, estimate, point)
            return mean, pad_rows(sd, design.rows, len(spectra))
        return mean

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


class SearchClassifier(ClassifierMixin, SpectraEstimator):
    """Classify spectra, one in each row of `X`, by the ensemble of `bs.search`.

    Parameters
    ----------
    grid : array_like, optional
        The wavelength of each column. By default the numbers in a DataFrame's headers, such as
        `nir_900` or 900.0, and otherwise 0, 1, 2, and so on.
    n_jobs : int, optional
        The number of worker processes, as for `bs.search`.
    random_state : int or RandomState, optional
        The seed of the members' bands. The probabilities use no random numbers.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The classes, in sorted order.
    ensemble_ : Ensemble
        The search's result, for its members, summary and report. It calls the spectrum `x`.
    grid_ : ndarray of shape (n_features,)
        The wavelengths that were used.

    Examples
    --------
    >>> import numpy as np
    >>> from bayes_sofr.sklearn import SearchClassifier
    >>> y = np.tile(["oak", "pine"], 15)
    >>> X = np.random.default_rng(1).normal(size=(30, 10)) + 3 * (y == "oak")[:, None]
    >>> SearchClassifier().fit(X[:24], y[:24]).score(X[24:], y[24:])
    1.0
    """

    def __init__(
        self,
        grid: ArrayLike | None = None,
        *,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.grid = grid
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Search for models of the classes, which are paired with the spectra by position.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            One spectrum in each row.
        y : array_like of shape (n_samples,)
            The classes, of which there may be 2 to 50.
        groups : array_like of shape (n_samples,), optional
            A label that the scans of one sample share. They are held out together when the models
            are weighted and their probabilities calibrated.

        Returns
        -------
        SearchClassifier
            The estimator itself, now fitted.

        Examples
        --------
        >>> import numpy as np
        >>> from bayes_sofr.sklearn import SearchClassifier
        >>> y = np.tile(["oak", "pine"], 15)
        >>> X = np.random.default_rng(1).normal(size=(30, 10)) + 3 * (y == "oak")[:, None]
        >>> SearchClassifier().fit(X, y).classes_.tolist()
        ['oak', 'pine']
        """
        spectra, labels = self._read_training_data(X, y, y_numeric=False)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError("y has only one class. A classifier needs two or more.")
        self._class_shares = np.bincount(codes) / len(codes)
        classes = pd.Categorical.from_codes(codes, pd.Index(self.classes_))
        data = {"x": self._curves(spectra), "y": classes}
        self.ensemble_ = search(
            data,
            "y",
            family="multinomial",
            groups=None if groups is None else np.asarray(groups),
            seed=self._integer_seed(),
            n_jobs=self.n_jobs,
        )
        return self

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return the probability of each class for each spectrum.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            One spectrum in each row, on the grid of the fit.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The columns follow `classes_`. A spectrum that a step cannot process, such as a flat one
            under `snv`, gets the classes' shares in training, with a warning.

        Examples
        --------
        >>> import numpy as np
        >>> from bayes_sofr.sklearn import SearchClassifier
        >>> y = np.tile(["oak", "pine"], 15)
        >>> X = np.random.default_rng(1).normal(size=(30, 10)) + 3 * (y == "oak")[:, None]
        >>> SearchClassifier().fit(X, y).predict_proba(X[:3]).shape
        (3, 2)
        """
        check_is_fitted(self, "ensemble_")
        table = self.ensemble_.predict({"x": self._curves(self._read_new_spectra(X))})
        has_failed = table.isna().any(axis=1).to_numpy()
        if has_failed.any():
            warning = Note(
                "sklearn-failed-scans",
                "scikit-learn needs a class for every row, so {rows} got the classes' shares in "
                "training, which say nothing of those samples.",
                {"rows": name_rows(table.index[has_failed])},
                "Scan them again.",
                InputWarning,
            )
            warn(warning)
        return np.where(has_failed[:, None], self._class_shares, table)

    def predict(self, X: ArrayLike) -> Array:
        """Return the likeliest class of each spectrum.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            One spectrum in each row, on the grid of the fit.

        Returns
        -------
        ndarray of shape (n_samples,)
            One of `classes_` for each row.

        Examples
        --------
        >>> import numpy as np
        >>> from bayes_sofr.sklearn import SearchClassifier
        >>> y = np.tile(["oak", "pine"], 15)
        >>> X = np.random.default_rng(1).normal(size=(30, 10)) + 3 * (y == "oak")[:, None]
        >>> SearchClassifier().fit(X, y).predict(X[:2]).tolist()
        ['oak', 'pine']
        """
        probabilities = self.predict_proba(X)
        return self.classes_[probabilities.argmax(axis=1)]

    def _curves(self, spectra: Array) -> Curves:
        """Return the spectra as curves, followed by zeros if they have too few columns for one.

        A pipeline's selection step may leave so few.
        """
        lacking = MIN_GRID_POINTS - spectra.shape[1]
        if lacking <= 0:
            return Curves(spectra, self.grid_)
        return Curves(np.pad(spectra, ((0, 0), (0, lacking))), np.arange(MIN_GRID_POINTS))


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
