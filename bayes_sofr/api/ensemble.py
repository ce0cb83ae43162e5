"""`Ensemble`, and the two ways to make one: stacking fits, and searching among models."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayes_sofr.api.boosting import BoostedFit
from bayes_sofr.api.facade import Facade, predictor_of
from bayes_sofr.api.fit import Fit
from bayes_sofr.api.model import Model
from bayes_sofr.api.range_methods import RangeMethods
from bayes_sofr.base.display import Summary
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import remark_texts, warn, warning_texts
from bayes_sofr.base.parallel import check_jobs
from bayes_sofr.base.runtime import resolve_seed
from bayes_sofr.base.types import Data, FilePath, GroupLabels, MissingPolicy
from bayes_sofr.design.resampling.row_groups import read_groups
from bayes_sofr.design.specification import specify
from bayes_sofr.design.values.scans import SourceOfScans
from bayes_sofr.engines.boosting.entry import History
from bayes_sofr.ensembles import search as searching
from bayes_sofr.ensembles.search_data import read_search_data
from bayes_sofr.ensembles.search_family import family_for
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.ensembles.stacking import stack_predictors
from bayes_sofr.errors import InputError
from bayes_sofr.families.base import Family
from bayes_sofr.fitting.fit_model import PreparedModel
from bayes_sofr.fitting.result import Result
from bayes_sofr.prediction.predictor import Predictor
from bayes_sofr.summaries.summary import summarise_stack
from bayes_sofr.terms.names import quote_name


class Ensemble(RangeMethods):
    """A weighted mixture of fits, from `bs.stack`, `bs.search` or `bs.load`.

    It predicts, and is scored, compared, cross-validated and saved, as a `Fit` is. Its methods take
    `new` as those of a `Fit` do, and use the training rows without it. For effects and plots, use
    its `best` member.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> constant = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
    >>> formulas = ["y ~ z + signal(x)", "sigma ~ z + signal(x)"]
    >>> varying = bs.Model(formulas, data).fit("laplace", seed=1)
    >>> ensemble = bs.stack({"constant": constant, "varying": varying})
    >>> list(ensemble.fits)
    ['varying', 'constant']
    >>> list(ensemble.predict(data.head()))
    ['mean', 'median', 'lower', 'upper']
    >>> beta = ensemble.best.effect("signal(x)")
    """

    def __init__(self, stack: Stack) -> None:
        super().__init__(stack)
        self._stack = stack

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        """Return the summary as HTML, for a notebook."""
        return self.summary().to_html()

    @property
    def table(self) -> pd.DataFrame:
        """The members with their weights and held-out scores, as a DataFrame, best first.

        It has the columns of `bs.compare`, then each member's main held-out scores and its
        `formulas`. `.attrs` has the `warnings` and `notes`.
        """
        table = self._stack.table.copy()
        table.attrs["warnings"] = warning_texts(self._stack.notes)
        table.attrs["notes"] = remark_texts(self._stack.notes)
        return table

    @cached_property
    def fits(self) -> dict[Hashable, Facade]:
        """The members by name, best first. Each is a `Fit`, or an `Ensemble` that was stacked."""
        return {name: facade_of(member) for name, member in self._stack.members.items()}

    @cached_property
    def best(self) -> Fit:
        """The single fit that predicts best, for its effects and plots."""
        for member in self.fits.values():
            if isinstance(member, Fit):
                return member
            if isinstance(member, Ensemble):
                return member.best
        return fit_of(self._stack.best_result)

    def summary(self) -> Summary:
        """Summarise the data, the members' weights and held-out scores, and any warnings.

        Returns
        -------
        Summary
            It prints as text, and shows as tables in a notebook.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> constant = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> formulas = ["y ~ z + signal(x)", "sigma ~ z + signal(x)"]
        >>> varying = bs.Model(formulas, data).fit("laplace", seed=1)
        >>> ensemble = bs.stack({"constant": constant, "varying": varying})
        >>> print(ensemble.summary())
        Data: 200 of 200 rows used
        ...
        """
        return summarise_stack(self._stack)

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page on the members and the best one's effects.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> scalar = bs.Model("y ~ z", data).fit("laplace", seed=1)
        >>> curve = bs.Model("y ~ signal(x)", data).fit("laplace", seed=1)
        >>> bs.stack({"scalar": scalar, "curve": curve}).report("ensemble.html")
        """
        from bayes_sofr.report.pages import write_stack_report

        write_stack_report(self._stack, path)


def stack_of(ensemble: Ensemble) -> Stack:
    """Return the plain data behind an ensemble."""
    return ensemble._stack


def fit_of(result: Result) -> Fit:
    """Return the `Fit`, or the `BoostedFit`, that shows a result to the user."""
    model = Model._of(PreparedModel(result.table, result.design, result.reading))
    kind = BoostedFit if isinstance(result.estimate.details, History) else Fit
    return kind(model, result.estimate)


def facade_of(predictor: Predictor) -> Facade:
    """Return the object that shows a predictor to the user."""
    if isinstance(predictor, Result):
        return fit_of(predictor)
    if isinstance(predictor, Stack):
        return Ensemble(predictor)
    return Facade(predictor)


def checked_fits(fits: Mapping[str, Facade]) -> dict[Hashable, Facade]:
    """Return the user's dict of fits, ensembles or other predictors, each as a `Facade`."""
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('Give the fits as a dict by name, such as {"normal": a, "t": b}.')
    for name, fit in fits.items():
        if not isinstance(fit, Facade | Predictor):
            raise InputError(
                f"{name!r} is a {type(fit).__name__}, not a fit. Pass what model.fit() returns."
            )
    return {name: x if isinstance(x, Facade) else facade_of(x) for name, x in fits.items()}


def stack(fits: Mapping[str, Facade], *, groups: GroupLabels | None = None) -> Ensemble:
    """Mix fits of the same rows, with the weights that best predict held-out rows.

    This is the stacking of predictive distributions (Yao et al. 2018).

    Parameters
    ----------
    fits : dict
        Fits or ensembles by name. They may differ in terms, family and method, but need a
        posterior, which a boosted fit lacks.
    groups : str, Series or array-like, optional
        Which rows belong together, such as the scans of one sample: the name of a column, or a
        label for each row. A Series is matched by its index. A group is held out whole, as
        duplicated rows always are.

    Returns
    -------
    Ensemble
        The weighted mixture. Its `table` has the weights.

    Raises
    ------
    InputError
        If the fits are of different responses, rows or classes, or one is boosted.

    Warns
    -----
    FitWarning
        If rows look like replicates and no `groups` are given, if a model has lags, or if the
        mixture's intervals are too narrow for the held-out rows.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> constant = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
    >>> formulas = ["y ~ z + signal(x)", "sigma ~ z + signal(x)"]
    >>> varying = bs.Model(formulas, data).fit("laplace", seed=1)
    >>> ensemble = bs.stack({"constant": constant, "varying": varying})
    >>> ensemble.table["weight"].idxmax()
    'varying'
    >>> predictions = ensemble.predict(data.head())
    """
    members = checked_fits(fits)
    first = next(iter(members.values()))
    predictors = {name: predictor_of(member) for name, member in members.items()}
    stacked = stack_predictors(predictors, first._group_codes(groups))
    warn(*stacked.notes)
    best = members[stacked.table.index[0]]
    return _ensemble_with_scalars(stacked, best._scalars)


def search(
    data: Data,
    response: str,
    *,
    curves: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    family: str | Family = "normal",
    groups: GroupLabels | None = None,
    missing: MissingPolicy = "drop",
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Ensemble:
    """Fit a range of models of a response on curves, and stack them into an ensemble.

    The models differ in the curves' preprocessing and resolution, in having non-linear terms, and
    in whether sigma varies. For classes some also have `patterns`, and all are fitted by the
    method "indicators" if the model allows.

    Parameters
    ----------
    data : DataFrame, xarray.Dataset or dict
        The training data, as for `Model`.
    response : str
        A column, or the left side of a formula, such as "log(y)" or "hits | trials(n)".
    curves : str or list of str, optional
        The curves to use. By default every curve in the data. A point of a curve that is the
        response or the groups is left out, with a warning.
    covariates : str or list of str, optional
        Columns or terms that every model includes. By default none.
    family : str or Family, default "normal"
        The distribution of the response; `bs.families.names()` lists them. For a response of
        words, "normal" gives way to "bernoulli" if there are two classes, to "ordered" for an
        ordered Categorical, and else to "multinomial". Numbered classes need their family named.
    groups : str, Series or array-like, optional
        Which rows belong together, such as the scans of one sample: the name of a column, or a
        label for each row. A Series is matched by its index. A group, such as a patient or a batch,
        is held out whole.
    missing : {"drop", "impute", "error"}, default "drop"
        Drop incomplete rows with a warning, fill gaps in curves, or raise an error.
    seed : int, optional
        The same seed, or none, repeats a result for any `n_jobs`.
    n_jobs : int, optional
        The number of worker processes; -1 uses all cores. By default one, or as
        `joblib.parallel_config` says.
    progress : bool, optional
        Whether to show a progress bar. By default, long work shows one in a terminal or notebook.

    Returns
    -------
    Ensemble
        The weighted mixture of the models. Its held-out scores are optimistic, since the same rows
        chose the weights, so judge it on test rows or by `cross_validate`.

    Raises
    ------
    InputError
        If the data have no curve, or lack a column that is named.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> training, test = data.iloc[:150], data.iloc[150:]
    >>> ensemble = bs.search(training, "y", covariates="z", seed=1)
    >>> weights = ensemble.table["weight"]
    >>> rmse = ensemble.scores(test)["rmse"]
    >>> figure = ensemble.best.plot()
    """
    source = SourceOfScans(data)
    n_jobs = check_jobs(n_jobs)
    if not isinstance(response, str):
        raise InputError("response must be the name of a column. Add the response to the data.")
    names = source.curve_names() if curves is None else _checked_names("curves", curves)
    if not names:
        raise InputError(
            "A search needs a curve, and has none. A curve is four or more columns named like "
            "nir_900, nir_902, ..." + Message(", or a bs.Curves.", "")
        )
    covariates = [] if covariates is None else _checked_names("covariates", covariates)
    left, *terms = (quote_name(x) if source.has_column(x) else x for x in [response, *covariates])

    specify_member = partial(specify, family=family_for(source, response, family), missing=missing)
    shared = read_search_data(source, specify_member, left, terms, names, groups)
    warn(*shared.reading.warnings)

    scalars = source.scalars()
    if isinstance(groups, str) and source.has_column(groups):
        column = source.series(groups)
        scalars[column.name] = column.array  # its name may have made it a point of a curve
    codes = read_groups(groups, shared.table, shared.rows, scalars)
    seed = resolve_seed(0 if seed is None else seed)
    task = searching.Search(specify_member, left, terms, shared, codes, seed)
    found = searching.search(task, n_jobs, progress)
    warn(*found.notes)
    found = replace(found, stacking_notes=(*shared.reading.other_warnings, *found.notes))
    return _ensemble_with_scalars(found, scalars)


def _ensemble_with_scalars(stacked: Stack, scalars: pd.DataFrame | None) -> Ensemble:
    """Return the ensemble that knows the data's other columns, so that `groups=` can name one."""
    ensemble = Ensemble(stacked)
    ensemble._scalars = scalars
    return ensemble


def _checked_names(argument: str, given: str | Sequence[str]) -> list[str]:
    """Return one name or several as a list without repeats."""
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{argument} must be a name or a list of names, not {given!r}.")
    return list(dict.fromkeys(names))
