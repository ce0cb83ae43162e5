"""The facades for stacking fits, and for searching among models."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayes_sofr.api.boosting import BoostedFit
from bayes_sofr.api.facade import Facade
from bayes_sofr.api.fit import Fit
from bayes_sofr.api.model import Model
from bayes_sofr.base.display import Summary
from bayes_sofr.base.notes import remark_texts, warn, warning_texts
from bayes_sofr.base.parallel import check_jobs
from bayes_sofr.base.runtime import resolve_seed
from bayes_sofr.base.types import Data, FilePath, GroupLabels, MissingPolicy
from bayes_sofr.data.sources import Source
from bayes_sofr.design.learning.builder import Builder
from bayes_sofr.design.resampling.row_groups import read_groups
from bayes_sofr.design.specification import specify
from bayes_sofr.engines.boosting.entry import History
from bayes_sofr.ensembles import search as searching
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.ensembles.stacking import stack_predictors
from bayes_sofr.errors import InputError
from bayes_sofr.families.base import Family
from bayes_sofr.fitting.fit_model import PreparedModel
from bayes_sofr.fitting.result import Result
from bayes_sofr.prediction.predictor import Predictor
from bayes_sofr.summaries.summary import summarise_stack
from bayes_sofr.terms.names import quoted


class Ensemble(Facade):
    """A weighted mixture of fits, from `bs.stack`, `bs.search` or `bs.load`.

    Its methods take `new` as those of a `Fit` do, and use the fitted rows without it.
    """

    def __init__(self, stack: Stack) -> None:
        super().__init__(stack)
        self._stack = stack

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @property
    def table(self) -> pd.DataFrame:
        """The members, best first: the columns of `bs.compare`, then each one's held-out scores
        and its formulas. `.attrs` has the `warnings` and `notes`."""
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
        """What was read, the members with their weights and held-out scores, and any warnings."""
        return summarise_stack(self._stack)

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page: the members, and the best one's effects."""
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
    return Ensemble(predictor) if isinstance(predictor, Stack) else Facade(predictor)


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

    Parameters
    ----------
    fits : dict
        Fits or ensembles by name. They may differ in terms, family and method, but need a posterior.
    groups : str, Series or array, optional
        As in `bs.cross_validate`. A group is left out whole, as duplicated rows always are.

    Examples
    --------
    >>> bs.stack({"linear": linear.fit(seed=1), "flexible": flexible.fit(seed=1)}).predict(new)
    """
    members = checked_fits(fits)
    codes = next(iter(members.values()))._group_codes(groups)
    stacked = stack_predictors({name: x._predictor for name, x in members.items()}, codes)
    warn(*stacked.notes)
    return _with_scalars(stacked, members[stacked.table.index[0]]._scalars)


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
    """Try preprocessings, resolutions, non-linear terms and a varying sigma, and stack them.

    Parameters
    ----------
    data, family, missing
        As for `bs.Model`.
    response : str
        A column, or the left side of a formula, such as "log(y)" or "hits | trials(n)".
    curves : str or list of str, optional
        By default every curve in the data.
    covariates : str or list of str, optional
        Columns or terms that every member includes. By default none.
    groups : str, Series or array, optional
        As in `bs.cross_validate`: for replicate scans, patients or batches.
    seed : int, optional
        The same seed, or none, repeats a result for any `n_jobs`.
    n_jobs, progress
        As in `bs.cross_validate`.

    Examples
    --------
    >>> ensemble = bs.search(training, "fat")
    >>> ensemble.table, ensemble.scores(test), ensemble.best.plot()
    """
    source = Source(data)
    n_jobs = check_jobs(n_jobs)
    if not isinstance(response, str):
        raise InputError("response must be the name of a column. Add the response to the data.")
    names = source.curve_names() if curves is None else _checked_names("curves", curves)
    if not names:
        raise InputError(
            "A search needs a curve, and has none. A curve is four or more columns named like "
            "nir_900, nir_902, ..., or a bs.Curves."
        )
    covariates = [] if covariates is None else _checked_names("covariates", covariates)
    left, *terms = (quoted(x) if source.has_column(x) else x for x in [response, *covariates])

    # Every member uses the same columns, so the simplest one reads the data for all.
    specify_member = partial(specify, family=family, missing=missing)
    signals = [f"signal({quoted(name)})" for name in names]
    simplest = specify_member([f"{left} ~ {' + '.join([*terms, *signals])}"])
    table = simplest.table(source)
    builder = Builder(simplest, table)
    warn(*builder.reading.warnings)

    codes = read_groups(groups, table, builder.rows, source.scalars())
    seed = resolve_seed(0 if seed is None else seed)
    task = searching.Search(specify_member, left, names, terms, table, codes, seed)
    found = searching.search(task, n_jobs, progress)
    warn(*found.notes)
    found = replace(found, stacking_notes=(*builder.reading.doubts, *found.notes))
    return _with_scalars(found, source.scalars())


def _with_scalars(stacked: Stack, scalars: pd.DataFrame | None) -> Ensemble:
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
