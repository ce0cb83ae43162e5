"""The rows and curves that all members of a search share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note
from bayes_sofr.base.types import GroupLabels
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Column, Table
from bayes_sofr.design.checks.leaks import outcome_columns, points_holding, ranges_without
from bayes_sofr.design.learning.builder import Builder, TrainingDataNotes
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.values.scans import describe_scans, failed_training_scans
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.terms.recipes.recipe import Input
from bayes_sofr.terms.steps.scatter import StandardNormalVariate


@dataclass(frozen=True, eq=False)
class SearchData:
    """The data of a search, as every member uses them.

    Attributes
    ----------
    table : Table
        The columns and curves, in all rows.
    curves : list of Input
        The curves to try, each with any crop() and omit() that keep the response out of it.
    rows : array of int
        The positions of the rows that are fitted.
    reading : TrainingDataNotes
        Why the other rows were left out, and the warnings about the data.
    tries_snv : bool
        False if some of those rows have a flat curve.
    """

    table: Table
    curves: list[Input]
    rows: Array
    reading: TrainingDataNotes
    tries_snv: bool


def read_search_data(
    source: Source,
    specify: Callable[[Sequence[str]], Specification],
    response: str,
    covariates: list[str],
    curve_names: list[str],
    groups: GroupLabels | None,
) -> SearchData:
    """Read the data once for all members, and choose the points and rows that all can use."""

    def model_of(curves: Sequence[Input]) -> Specification:
        """Return the simplest model that reads the covariates and these curves."""
        terms = [*covariates, *(f"signal({curve.name})" for curve in curves)]
        return specify([f"{response} ~ {' + '.join(terms)}"])

    whole_curves = model_of([Input(name, "curve") for name in curve_names])
    table = whole_curves.table(source)
    barred = {name: table.columns[name] for name in outcome_columns(whole_curves)}
    if isinstance(groups, str) and source.has_column(groups):
        barred[groups] = source.column(groups)
    curves, notes = _curves_without(barred, curve_names, table)
    simplest = model_of(curves)
    if len(curves) < len(curve_names):
        table = simplest.table(source)

    builder = Builder(simplest, table)
    standardised = [replace(x, steps=(*x.steps, StandardNormalVariate())) for x in curves]
    flat = failed_training_scans(standardised, table, builder.rows)
    tries_snv = True
    if flat:
        try:
            # Members are compared on the same rows, so all of them lose those that snv() refuses.
            builder = Builder(model_of(standardised), table)
        except InputError:  # they are too many to drop, or missing="error" forbids it
            tries_snv = False
            findings = (describe_scans(scans, table, len(builder.rows)) for scans in flat)
            notes.append(_no_snv_warning(" ".join(findings)))
    reading = replace(builder.reading, other_warnings=(*notes, *builder.reading.other_warnings))
    return SearchData(table, curves, builder.rows, reading, tries_snv)


def _curves_without(
    columns: Mapping[str, Column], curve_names: list[str], table: Table
) -> tuple[list[Input], list[Note]]:
    """Return the curves without the points that are these columns, and a warning for each change.

    A curve of which too little is left is dropped. Raise if that leaves none.
    """
    kept = []
    notes = []
    for curve in curve_names:
        curves = table.curves[curve]
        masks = {name: points_holding(name, x, curve, curves) for name, x in columns.items()}
        held = [name for name, mask in masks.items() if mask.any()]
        if not held:
            kept.append(Input(curve, "curve"))
            continue
        ranges = ranges_without(curves.grid, np.any(list(masks.values()), axis=0))
        if ranges is None:
            notes.append(_cropped_curve_warning(curve, held, "none of that curve"))
        else:
            kept.append(Input(curve, "curve", steps=ranges))
            notes.append(_cropped_curve_warning(curve, held, kept[-1].name))
    if not kept:
        raise InputError(
            "Without the columns of the response and the groups, too little of "
            f"{listing(curve_names)} is left for a curve, and a search needs one. Fit the other "
            "columns as scalar terms, with " + Message("bs.Model.", "bayes-sofr fit.")
        )
    return kept, notes


def _cropped_curve_warning(curve: str, columns: list[str], used: str) -> Note:
    """Return the warning that the search kept these columns out of a curve."""
    return Note(
        "search-cropped-curve",
        "The curve {curve} holds {columns}, and neither the response nor the groups may be a "
        "predictor. The search used {used}.",
        {"curve": curve, "columns": listing(columns), "used": used},
        "If its other columns will not be known when you predict, name the curves to use with "
        + Message("curves=.", "--use."),
        InputWarning,
    )


def _no_snv_warning(finding: str) -> Note:
    """Return the warning that flat curves could not be dropped, so that snv() was not tried."""
    return Note(
        "search-without-snv",
        "{finding} Those rows were kept, and the search tried no member with snv().",
        {"finding": finding},
        "If those scans failed, remove their rows.",
        InputWarning,
    )
