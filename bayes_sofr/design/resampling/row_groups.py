"""Which rows belong together when rows are resampled: the user's groups, and duplicates."""

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.base.types import GroupLabels
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.design.structure import Design
from bayes_sofr.errors import InputError, InputWarning, name_rows, unknown_name_error

# Rows whose projections are closer than this are compared column by column.
_PROJECTION_TOLERANCE = 1e-7
# Duplicates may differ by this share of a column's largest value, from rounding.
_RELATIVE_TOLERANCE = 1e-9


def read_groups(
    groups: GroupLabels | None,
    table: Table,
    rows: Array,
    scalars: pd.DataFrame | None,
    allows_gaps: bool = False,
) -> Array | None:
    """Return an integer code for the group of each of the table's `rows`, or None without groups.

    `groups` is a column's name, or a label for each row of the table or for each of `rows`.
    `scalars` are all the data's scalar columns, which a saved fit lacks. A row without a label is
    an error, but with `allows_gaps` such rows form one group.
    """
    if groups is None:
        return None
    if isinstance(groups, str):
        column = _column_named(groups, table, scalars)
        if isinstance(column, Factor):
            column = np.where(column.codes < 0, np.nan, column.codes)
        groups = column
    if isinstance(groups, pd.Series) and not groups.index.equals(table.index):
        groups = _aligned(groups, table.index[rows])
    labels = np.asarray(groups)
    if labels.shape not in ((len(table),), (len(rows),)):
        raise InputError(
            f"groups needs one label for each of the {len(table)} rows of the data, and has the "
            f"shape {labels.shape}."
        )
    if len(labels) == len(table):
        labels = labels[rows]
    codes, _ = pd.factorize(labels, sort=True)
    is_unlabelled = codes < 0
    if is_unlabelled.any():
        _report_unlabelled(name_rows(table.row_names[rows[is_unlabelled]]), allows_gaps)
    return np.where(is_unlabelled, codes.max() + 1, codes)


def _report_unlabelled(named_rows: str, allows_gaps: bool) -> None:
    """Raise that some rows have no group, or with `allows_gaps` warn that they count as one."""
    if not allows_gaps:
        raise InputError(f"groups is missing in {named_rows}. Give every row one.")
    warn(
        Note(
            "missing-groups",
            "groups is missing in {rows}. They count as one group.",
            {"rows": named_rows},
            "Give every row a label.",
            InputWarning,
        )
    )


def _column_named(name: str, table: Table, scalars: pd.DataFrame | None) -> Array | Factor:
    """Return the column that `groups=` names, from the model's table or else from `scalars`."""
    if name in table.columns:
        return table.columns[name]
    if scalars is not None:
        source = Source(scalars)
        if not source.has_column(name):
            raise unknown_name_error("column", name, source.names, "groups")
        return source.series(name).to_numpy()
    if name in table.labels:
        return table.labels[name]
    raise InputError(
        f"A saved fit keeps only the columns in its formulas, and {name!r} is not one. "
        + Message(
            f"Pass the column itself: groups=data[{name!r}].",
            "Give the training file after the fit.",
        )
    )


def _aligned(groups: pd.Series, index: pd.Index) -> pd.Series:
    """Return the Series in the order of `index` if it has each label once, and else unchanged.

    It is then taken by position, with a warning if some of the labels do match.
    """
    if index.nlevels != groups.index.nlevels:
        return groups
    is_matched = index.isin(groups.index)
    if is_matched.all() and groups.index.is_unique:
        return groups.loc[index]
    if is_matched.any():
        warn(
            Note(
                "groups-by-position",
                "groups is a Series whose index matches the rows of the data only in part, or not "
                "one to one, so it was taken by position.",
                remedy="Give it the data's index, or pass an array.",
                category=InputWarning,
            )
        )
    return groups


def duplicate_row_groups(design: Design) -> Array | None:
    """Return a code for each row that its duplicates share, or None if there are no duplicates.

    Duplicates have the same response, curves and other covariates. In a model without curves,
    equal rows are taken for a coincidence, and the result is None.
    """
    if all(block.term.curve_margin is None for block in design.layout.blocks):
        return None
    parts = [design.response.y[:, None]]
    if design.response.is_censored:
        parts.append(design.response.kinds[:, None])
    for matrix in dict.fromkeys(design.matrices):  # classes may share one
        parts += [matrix.dense, matrix.codes.T, matrix.values.T]
    return _equal_row_codes(parts)


def _equal_row_codes(parts: list[Array]) -> Array | None:
    """Return a code shared by rows that are equal in all the matrices, or None if no two are.

    Equal rows may differ by rounding, so they are found as neighbours along a random projection.
    """
    rng = np.random.default_rng(0)
    count = len(parts[0])
    magnitudes = [np.maximum(part.max(axis=0), -part.min(axis=0)) for part in parts]
    projection = np.zeros(count)
    for part, magnitude in zip(parts, magnitudes, strict=True):
        projection += part @ (rng.random(len(magnitude)) / np.where(magnitude > 0, magnitude, 1))
    order = np.argsort(projection, kind="stable")

    # The positions, in that order, of the rows that equal the next one.
    repeats = np.flatnonzero(np.diff(projection[order]) < _PROJECTION_TOLERANCE)
    for part, magnitude in zip(parts, magnitudes, strict=True):
        differences = np.abs(part[order[repeats]] - part[order[repeats + 1]])
        repeats = repeats[(differences <= _RELATIVE_TOLERANCE * magnitude).all(axis=1)]
    if len(repeats) == 0:
        return None
    starts_group = ~np.isin(np.arange(count), repeats + 1)
    codes = np.empty(count, dtype=np.intp)
    codes[order] = np.cumsum(starts_group)
    return pd.factorize(codes)[0]
