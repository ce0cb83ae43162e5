"""Which rows belong together when rows are resampled: the user's groups, and duplicates."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.design.structure import Design
from bayes_sofr.errors import InputError, InputWarning, name_rows, unknown


def read_groups(
    groups: Any, table: Table, rows: Array, scalars: pd.DataFrame | None, allows_gaps: bool = False
) -> Array | None:
    """Codes for the used `rows`, from a column's name or from one label for each row.

    `scalars` are the data's columns, which a saved fit lacks. With `allows_gaps`, rows without a
    label form one group.
    """
    if groups is None:
        return None
    if isinstance(groups, str):
        groups = _column(groups, table, scalars)
    if isinstance(groups, Factor):
        groups = np.where(groups.codes < 0, np.nan, groups.codes)
    if isinstance(groups, pd.Series) and not groups.index.equals(table.index):
        groups = _by_label(groups, table.index[rows])
    labels = np.asarray(groups)
    if labels.shape not in ((len(table),), (len(rows),)):
        raise InputError(
            f"groups needs one label for each of the {len(table)} rows of the data, and has the "
            f"shape {labels.shape}."
        )
    codes = pd.factorize(labels[rows] if len(labels) == len(table) else labels, sort=True)[0]
    if (codes < 0).any():
        text = f"groups is missing in {name_rows(table.index[rows[codes < 0]])}."
        if not allows_gaps:
            raise InputError(f"{text} Give every row one.")
        warn(
            unconverted(
                f"{text} They count as one group; give every row its own label.", InputWarning
            )
        )
    return np.where(codes < 0, codes.max() + 1, codes)


def _column(name: str, table: Table, scalars: pd.DataFrame | None) -> Any:
    if name in table.columns:
        return table.columns[name]
    if scalars is None and name in table.labels:
        return table.labels[name]
    if scalars is None:
        raise InputError(
            f"A saved fit keeps only the columns in its formulas, and {name!r} is not one. "
            f"Pass the column itself: groups=data[{name!r}]."
        )
    source = Source(scalars)
    if not source.has_column(name):
        raise unknown("column", name, source.names, "groups")
    return source.series(name).to_numpy()


def _by_label(groups: pd.Series, index: pd.Index) -> pd.Series:
    """In the order of the rows, if its labels are theirs."""
    found = index.isin(groups.index) if index.nlevels == groups.index.nlevels else np.array([False])
    if found.all() and groups.index.is_unique:
        return groups.loc[index]
    if found.any():
        warn(
            unconverted(
                "groups is a Series whose index matches the rows of the data only in part, or not one "
                "to one, so it was taken by position. Give it the data's index, or pass an array.",
                InputWarning,
            )
        )
    return groups


def twin_groups(design: Design) -> Array | None:
    """A code for each row, shared by rows with the same response, curves and other covariates.

    None if there are no such twins. Without curves, equal rows are taken for a coincidence.
    """
    if not any(block.term.curve_margin is not None for block in design.layout.blocks):
        return None
    columns = [design.response.y[:, None]]
    if design.response.is_censored:
        columns.append(design.response.kinds[:, None])
    for matrix in design.matrices:
        columns += [matrix.dense, matrix.codes.T, matrix.values.T]
    # Equal rows may differ by rounding, so they are found as neighbours along a projection.
    rng = np.random.default_rng(0)
    sizes = [np.maximum(part.max(axis=0), -part.min(axis=0)) for part in columns]
    projection = sum(
        part @ (rng.random(len(size)) / np.where(size > 0, size, 1))
        for part, size in zip(columns, sizes, strict=True)
    )
    order = np.argsort(projection, kind="stable")
    repeats = np.flatnonzero(np.diff(np.asarray(projection)[order]) < 1e-7)
    for part, size in zip(columns, sizes, strict=True):
        gaps = np.abs(part[order[repeats]] - part[order[repeats + 1]])
        repeats = repeats[(gaps <= 1e-9 * size).all(axis=1)]
    if len(repeats) == 0:
        return None
    codes = np.empty(len(design), dtype=np.intp)
    codes[order] = np.cumsum(~np.isin(np.arange(len(design)), repeats + 1))
    return pd.factorize(codes)[0]
