"""`bayes-sofr compare`: rank saved fits of the same rows by their held-out predictions."""

import os
from collections.abc import Mapping
from pathlib import Path

from bayes_sofr.api import comparison
from bayes_sofr.api.ensemble import facade_of
from bayes_sofr.base.messages import for_command
from bayes_sofr.command import console
from bayes_sofr.command.output_files import writable_path
from bayes_sofr.errors import InputError, listing
from bayes_sofr.fitting.refitted_loo import needs_few_refits
from bayes_sofr.fitting.result import Result
from bayes_sofr.prediction.predictor import Predictor
from bayes_sofr.storage.fits import load_predictor


def compare(
    saved: list[str], out: str = ".", report: bool = True, groups: str | None = None
) -> None:
    """Print a comparison of the fits at the paths `saved`, and write comparison.html to `out`.

    Rows whose approximate leave-one-out score is unreliable are refitted, if that is cheap.
    `groups` names a column whose rows are left out together.
    """
    if len(saved) < 2:
        raise InputError("Give at least two saved fits, such as a/fit.nc b/fit.nc.")
    named_paths = zip(_distinct_short_names(saved), saved, strict=True)
    predictors = {name: load_predictor(path, None) for name, path in named_paths}
    report_path = writable_path(out, "comparison.html") if report else None
    results = [predictor for predictor in predictors.values() if isinstance(predictor, Result)]
    if groups is not None:
        _require_column(groups, predictors)
    refits_are_cheap = groups is None and all(needs_few_refits(result) for result in results)
    fits = {name: facade_of(predictor) for name, predictor in predictors.items()}
    table = comparison.compare(fits, groups=groups, refit=refits_are_cheap)
    console.print_result(table.to_string(float_format="{:.2f}".format))
    for note in table.attrs["notes"]:
        console.print_message(f"note: {for_command(note)}")
    if report_path:
        from bayes_sofr.report.pages import write_comparison_report

        write_comparison_report(predictors, table, report_path, for_command)
        console.print_message(f"Wrote {report_path}")


def _require_column(name: str, predictors: Mapping[str, Predictor]) -> None:
    """Raise an `InputError` unless some saved fit has kept the column that --groups names."""
    tables = [predictor.training.table for predictor in predictors.values()]
    kept = dict.fromkeys(column for table in tables for column in (*table.labels, *table.columns))
    if name not in kept:
        raise InputError(
            f"--groups: the fits have no column {name!r}. They keep {listing(kept)}. Name one of "
            "those, or run bayes-sofr validate FIT DATA --folds 10 --groups COLUMN on each fit. A "
            "file that was saved from Python keeps only the columns in its formulas."
        )


def _distinct_short_names(saved: list[str]) -> list[str]:
    """Return a name for each path: the shortest of file, folder and both that tells them apart."""
    paths = [Path(os.path.abspath(path)) for path in saved]
    for names in (
        [path.stem for path in paths],
        [path.parent.name if path.stem == "fit" else path.stem for path in paths],
        [f"{path.parent.name}/{path.stem}" for path in paths],
        [str(path) for path in paths],
    ):
        if len(set(names)) == len(names):
            return names
    raise InputError("The same file is given twice. Compare different fits.")
