"""What the command does with a fit or an ensemble, beyond their public methods."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.api.fit import Fit
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.base.parallel import check_jobs, run_jobs
from bayes_sofr.base.runtime import resolve_seed
from bayes_sofr.data.labels import labels_of, sample_names
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Table
from bayes_sofr.design.learning.builder import Builder
from bayes_sofr.design.resampling.row_groups import read_groups
from bayes_sofr.design.resampling.splitters import KFold
from bayes_sofr.diagnostics.replicates import replicates_warning
from bayes_sofr.ensembles.alignment import align
from bayes_sofr.errors import FitError, InputError, InputWarning
from bayes_sofr.fitting.auto_terms import learn_design
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import MOST_LOO_ROWS
from bayes_sofr.validation.assessment import Assessment, own_novelty

# Each costs as much as the fit itself.
_MOST_REFITS = 5


def results_in(saved: Any) -> list[Result]:
    """A fit's own, or those of an ensemble's members, best first."""
    return [saved._result] if isinstance(saved, Fit) else list(saved._stack.members.values())


def adopt(saved: Any, wording: Callable[[str], str]) -> None:
    """From now on its report gives advice in that wording, and its file keeps the samples' ids."""
    saved._wording, saved._keeps_labels = wording, True


def _unreliable_rows(fit: Any) -> float:
    """Infinite where a report has no LOO."""
    if not isinstance(fit, Fit) or "LOO" not in fit._result.engine.gives:
        return np.inf
    return len(fit._result.smoothed.unreliable) if len(fit._design) <= MOST_LOO_ROWS else np.inf


def needs_few_refits(fit: Any) -> bool:
    return _unreliable_rows(fit) <= _MOST_REFITS


def refit_for_loo(saved: Any, progress: bool | None) -> None:
    """The report then has no need to warn of those rows, unless they are a large share."""
    from bayes_sofr.held_out.refitted_loo import approximately_refitted_loo

    if needs_few_refits(saved):
        saved._loo(True, None, None, progress)
    elif isinstance(saved, Fit) and _unreliable_rows(saved) <= len(saved._design) / 4:
        with suppress(FitError):  # and the warning stands
            saved._latest_refitted = approximately_refitted_loo(saved._result)


def on_test_rows(saved: Any, data: pd.DataFrame, names: pd.Index, continues: bool) -> Assessment:
    """`names` replace the labels of the rows, unless the data have ids."""
    found: Assessment = saved._assessed(data, continues)
    if not data.index.is_unique:
        return replace(found, scheme="a test file")
    table = Table(names, {}, {}, labels=labels_of(Source(data).scalars()))
    index = sample_names(table)[data.index.get_indexer(found.rows.index)]
    rows, novelty = found.rows.set_axis(index), found.novelty.set_axis(index)
    return replace(found, rows=rows, novelty=novelty, scheme="a test file")


def by_folds(
    saved: Any,
    data: pd.DataFrame | None,
    folds: int,
    groups: str | None = None,
    method: str | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Assessment:
    """On `data`, or else on the rows that it was fitted to."""
    from bayes_sofr.validation import schemes, stack_folds

    is_fit, resampling = isinstance(saved, Fit), KFold(folds)
    if method and not is_fit:
        raise InputError("An ensemble's members are refitted by laplace. Leave out --method.")
    results = [saved._result] if is_fit else stack_folds.competing(saved._stack)
    first, tables, places, scalars = _shared_rows(results, data)
    codes = read_groups(groups, first.table, first.design.rows, scalars)
    for text in replicates_warning(first.replicates) if codes is None else ():
        warn(unconverted(text.replace("LOO", "A fold")))
    scheme = f"{folds}-fold cross-validation" + f", with each {groups} left out whole" * bool(
        groups
    )
    if is_fit:
        method = method or {"nuts": "laplace"}.get(saved.method, saved.method)
        columns = _of_a_fit(first, resampling, method, codes, seed, n_jobs, progress)
        scheme += f", refitted by {method}"
    else:
        splits, _, _ = schemes.fold_splits(
            first.design, first.table, resampling, codes, resolve_seed(seed)
        )
        candidates = [
            (x.layout.specification, *own) for x, *own in zip(results, tables, places, strict=True)
        ]
        jobs = [(candidates, codes, seed, *split) for split in splits]
        outcomes = run_jobs(stack_folds.run_fold, jobs, "Folds", check_jobs(n_jobs), progress)
        order = np.argsort(np.concatenate([test for _, test in splits]))
        columns = {name: np.concatenate([x[name] for x in outcomes])[order] for name in outcomes[0]}
        scheme += ", with the members and their weights found again in each fold"
    novelty = own_novelty(first, first.novelty(None, first.design.rows))
    return Assessment.of(first.family, first.design.response, columns, scheme, novelty)


def _shared_rows(
    results: list[Result], data: pd.DataFrame | None
) -> tuple[Result, list[Table], list[Array], pd.DataFrame | None]:
    """The first result on the rows to be used; each one's table, and those rows' places in it."""
    if data is None:
        orders = align({str(j): x for j, x in enumerate(results)}).values()
        places = [x.design.rows[order] for x, order in zip(results, orders, strict=True)]
        return results[0], [x.table for x in results], places, None
    source, specs = Source(data), [x.layout.specification for x in results]
    tables = [spec.table(source) for spec in specs]
    rows = reduce(np.intersect1d, (Builder(*pair).rows for pair in zip(specs, tables, strict=True)))
    design, reading = learn_design(specs[0], tables[0], rows)
    for text in reading.warnings:
        warn(unconverted(text, InputWarning))
    # Only its data and design are read, so the estimate may stay that of the saved fit.
    first = Result(tables[0], design, reading, results[0].estimate)
    return first, tables, [rows] * len(specs), source.scalars()


def _of_a_fit(
    result: Result,
    resampling: KFold,
    method: str,
    groups: Array | None,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> dict[str, Array]:
    from bayes_sofr.api.model import Model
    from bayes_sofr.api.validation import cross_validate

    found = cross_validate(
        Model._of(result),
        resampling,
        method=method,
        groups=groups,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    if found.failures:
        raise FitError(found.warnings[0])
    return {name: column.to_numpy() for name, column in found.rows.items()}
