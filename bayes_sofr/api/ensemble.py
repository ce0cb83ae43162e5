"""The facades for stacking fits, and for searching among models."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.api.comparison import results_of
from bayes_sofr.api.fit import Fit, announced, checked_probabilities, spread
from bayes_sofr.api.model import Model
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import all_warnings_recorded
from bayes_sofr.base.display import Shown, Summary
from bayes_sofr.base.notes import remark_texts, unconverted, warn, warning_texts
from bayes_sofr.base.parallel import check_jobs
from bayes_sofr.base.runtime import one_blas_thread, resolve_seed
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Table
from bayes_sofr.design.learning.builder import Builder
from bayes_sofr.design.resampling.row_groups import read_groups
from bayes_sofr.design.specification import specify
from bayes_sofr.design.structure import Design
from bayes_sofr.diagnostics.novelty import novelty_table
from bayes_sofr.diagnostics.replicates import replicates_warning
from bayes_sofr.ensembles import search as searching
from bayes_sofr.ensembles.alignment import align
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.ensembles.stacking import LEVEL, build_stack, units
from bayes_sofr.errors import FitError, InputError, InputWarning, check_share
from bayes_sofr.families.base import Family
from bayes_sofr.held_out.routes import HeldOut, held_out
from bayes_sofr.prediction import predictive
from bayes_sofr.summaries.summary import summarise_stack
from bayes_sofr.terms.names import quoted
from bayes_sofr.validation.assessment import Assessment


class Ensemble(Shown):
    """A weighted mixture of fits, from `bs.stack`, `bs.search` or `bs.load`.

    Its methods take `new` as those of a `Fit` do, and use the fitted rows without it.
    """

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        self._wording: Callable[[str], str] = str  # the command sets these two
        self._keeps_labels = False

    @property
    def table(self) -> pd.DataFrame:
        """The members, best first: the columns of `bs.compare`, then each one's held-out scores
        and its formulas. `.attrs` has the `warnings` and `notes`."""
        table, notes = self._stack.table.copy(), self._stack.notes
        table.attrs["warnings"] = tuple(warning_texts(notes))
        table.attrs["notes"] = tuple(remark_texts(notes))
        return table

    @cached_property
    def fits(self) -> dict[Any, Fit]:
        """The members by name, best first."""
        return {name: Fit(Model._of(x), x.estimate) for name, x in self._stack.members.items()}

    @property
    def best(self) -> Fit:
        """The single member that predicts best, for its effects and plots."""
        return next(iter(self.fits.values()))

    def _summary(self) -> Summary:
        return summarise_stack(self._stack)

    def predict(
        self, new: Any = None, *, level: float = 0.95, continues: bool = False
    ) -> pd.DataFrame:
        """The `mean, median, lower, upper` of the mixture, or the classes' probabilities
        `p_<class>`. A binary response has both."""
        level, blend = check_share("level", level), self._stack.blend
        return self._table(new, continues, lambda draws, _: blend.columns(draws, level))

    def predict_quantiles(
        self,
        new: Any = None,
        probabilities: float | Sequence[float] = (0.025, 0.5, 0.975),
        *,
        continues: bool = False,
    ) -> pd.DataFrame:
        """Quantiles of the mixture, one column for each probability."""
        chosen = checked_probabilities(probabilities)
        blend = self._stack.blend
        for family in blend.families:
            predictive.require_cdf(family, "quantiles")
        table = self._table(
            new, continues, lambda draws, _: dict(enumerate(blend.quantiles(draws, chosen)))
        )
        return table.set_axis(chosen, axis=1)

    def log_density(self, new: Any = None, *, continues: bool = False) -> pd.Series:
        """For each row, the log of the mixture's density."""
        designs, tables = self._designs(new, continues, needs_response=True)
        index = self._index_of(tables)
        values = spread(self._stack.log_density(designs), designs[0], index)
        return pd.Series(values, index=index, name="log_density")

    def scores(self, new: Any = None, *, continues: bool = False) -> pd.Series:
        """How well it predicts the rows of `new`.

        Without `new` they are the held-out scores that gave the weights. Those do not allow for
        the ensemble's own choosing, as `.attrs["note"]` says.

        Numbers get `rmse, mae, bias` (predicted less observed), `slope` (of observed on predicted),
        `r2, rpd, coverage` (at 95%), `crps, log_density`. Classes get `accuracy, auc, brier,
        log_density`.
        """
        if new is not None:
            return self._assessed(new, continues).scores
        scores = self._stack.scores.copy()
        scores.attrs["note"] = self._stack.notes[-1].text
        return scores

    def _assessed(self, new: Any, continues: bool) -> Assessment:
        designs, tables = self._designs(new, continues, needs_response=True)
        novelty = announced(self._novelty(designs, tables).iloc[designs[0].rows])
        columns = self._stack.scored_columns(designs, LEVEL)
        return Assessment.of(designs[0].family, designs[0].response, columns, "new rows", novelty)

    def novelty(self, new: Any = None, *, continues: bool = False) -> pd.DataFrame:
        """As `Fit.novelty`: the largest over the members, less for those of under 10% weight."""
        return self._novelty(*self._designs(new, continues))

    def _novelty(self, designs: list[Design], tables: list[Table | None]) -> pd.DataFrame:
        index = self._index_of(tables)
        return novelty_table(spread(self._stack.novelty(designs, tables), designs[0], index), index)

    def _index_of(self, tables: list[Table | None]) -> pd.Index:
        return self._stack.best.index if tables[0] is None else tables[0].index

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the members, and the best one's effects."""
        from bayes_sofr.report.pages import write_stack_report

        write_stack_report(self._stack, path, self._wording)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all members, with the data that they used, to one netCDF file."""
        from bayes_sofr.storage.fits import save_stack

        save_stack(path, self._stack, self._keeps_labels)

    def _table(
        self, new: Any, continues: bool, function: Callable[..., dict[Any, Array]]
    ) -> pd.DataFrame:
        designs, tables = self._designs(new, continues)
        index = self._index_of(tables)
        if new is not None:
            announced(self._novelty(designs, tables))
        if len(designs[0]) == 0:  # the fitted rows give the columns
            first = self._stack.by_rows(
                [x.design.take([0]) for x in self._stack.weighted], function
            )
            return pd.DataFrame(np.nan, index, list(first))
        columns = self._stack.by_rows(designs, function)
        return pd.DataFrame(
            {name: spread(x, designs[0], index) for name, x in columns.items()}, index
        )

    def _designs(
        self, new: Any, continues: bool, needs_response: bool = False
    ) -> tuple[list[Design], list[Table | None]]:
        """For each weighted member, on the rows that all of them can predict."""
        if new is None:
            return self._stack.fitted_designs, [None] * len(self._stack.weighted)
        fits = [
            fit
            for fit, weight in zip(self.fits.values(), self._stack.table["weight"], strict=True)
            if weight
        ]
        with all_warnings_recorded() as doubts:
            designs, tables = zip(
                *(fit._read(new, continues, needs_response) for fit in fits), strict=True
            )
        for doubt in dict.fromkeys(doubts):
            warn(doubt)
        rows = reduce(np.intersect1d, (design.rows for design in designs))
        if needs_response and len(rows) == 0:
            raise InputError(
                "No row of the new data is complete. If a member has lags, pass continues=True."
            )
        return [design.take(np.isin(design.rows, rows)) for design in designs], list(tables)


def stack(fits: Mapping[str, Fit], *, groups: Any = None) -> Ensemble:
    """Mix fits of the same rows, with the weights that best predict held-out rows.

    Parameters
    ----------
    fits : dict
        Fits by name. They may differ in terms, family and method, but need a posterior.
    groups : str, Series or array, optional
        As in `bs.cross_validate`. A group is left out whole, as duplicated rows always are.

    Examples
    --------
    >>> bs.stack({"linear": linear.fit(seed=1), "flexible": flexible.fit(seed=1)}).predict(new)
    """
    results = results_of(fits)
    orders, first = align(results), next(iter(results.values()))
    for name, result in results.items():
        result.engine.require("comparison")
        if result.family.levels != first.family.levels:
            raise InputError(
                f"{name!r} and the first fit do not have the same classes in the same order, so "
                "their predictions cannot be mixed. Fit both to one column, as classes."
            )
    codes, held = next(iter(fits.values())).model._groups(groups), {}
    # A member without curves cannot tell duplicated rows from a coincidence, so another says.
    judge = next((name for name, x in results.items() if x.table.curves), next(iter(results)))
    codes, scheme = units(
        results[judge], None if codes is None else codes[np.argsort(orders[judge])]
    )
    for name, result in results.items():
        own = None if codes is None else codes[orders[judge]][np.argsort(orders[name])]
        try:
            with one_blas_thread():
                found = held_out(result, own)
        except FitError as error:
            raise FitError(f"{name!r}: {error}") from None
        draws = {key: values[:, orders[name]] for key, values in found.draws.items()}
        held[name] = HeldOut(found.log_density[orders[name]], draws)
    hopeful = replicates_warning(results[judge].replicates) if groups is None else []
    return _announced(build_stack(results, held, scheme, [*map(unconverted, hopeful)]))


def search(
    data: Any,
    response: str,
    *,
    curves: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    family: str | Family = "normal",
    groups: Any = None,
    missing: str = "drop",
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
    source, n_jobs = Source(data), check_jobs(n_jobs)
    if not isinstance(response, str):
        raise InputError("response must be the name of a column. Add the response to the data.")
    names = source.curve_names() if curves is None else _texts("curves", curves)
    if not names:
        raise InputError(
            "A search needs a curve, and has none. A curve is four or more columns named like "
            "nir_900, nir_902, ..., or a bs.Curves."
        )
    left, *terms = (
        quoted(x) if source.has_column(x) else x
        for x in [response, *_texts("covariates", [] if covariates is None else covariates)]
    )
    specified = partial(specify, family=family, missing=missing)
    spec = specified([f"{left} ~ {' + '.join([*terms, *(f'signal({quoted(x)})' for x in names)])}"])
    table = spec.table(source)
    builder = Builder(spec, table)
    for text in builder.reading.warnings:
        warn(unconverted(text, InputWarning))
    codes = read_groups(groups, table, builder.rows, source.scalars())
    task = searching.Search(
        specified, left, names, terms, table, codes, resolve_seed(0 if seed is None else seed)
    )
    found = _announced(searching.search(task, n_jobs, progress))._stack
    return Ensemble(replace(found, notes=(*map(unconverted, builder.reading.doubts), *found.notes)))


def summary_of(ensemble: Ensemble) -> Summary:
    return ensemble._summary()


def relabelled(ensemble: Ensemble, index: pd.Index) -> Ensemble:
    """For a search, whose members share one table."""
    stack = ensemble._stack
    table = replace(stack.best.table, index=index)
    members = {name: replace(result, table=table) for name, result in stack.members.items()}
    held_out = stack.held_out.set_axis(index[stack.best.design.rows])
    return Ensemble(replace(stack, members=members, held_out=held_out))


def _texts(what: str, given: Any) -> list[str]:
    texts = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"{what} must be a name or a list of names, not {given!r}.")
    return list(dict.fromkeys(texts))


def _announced(stack: Stack) -> Ensemble:
    for text in warning_texts(stack.notes):
        warn(unconverted(text))
    return Ensemble(stack)
