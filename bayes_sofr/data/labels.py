"""The columns that no formula uses, but that name the samples or say which belong together."""

import re
from itertools import compress, islice
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.data.table import Factor, Table

_ID = re.compile(
    r"(sample|probe|specimen|file|id)([ _.-]?(id|name|no|nr|number|code))?\.?|.*[ _.-]id",
    re.IGNORECASE,
)
_LEAST_GROUPS, _MOST_COLUMNS = 3, 50


def id_column(scalars: pd.DataFrame) -> Any:
    """Of those that are named like an id, the one that best tells the rows apart."""
    return _id_among(dict(_usable(scalars)))


def _id_among(columns: dict[Any, pd.Series]) -> Any:
    names = [name for name in columns if _ID.fullmatch(str(name))]
    return max(names, key=lambda name: columns[name].nunique(), default=None)


def labels_of(scalars: pd.DataFrame) -> dict[str, Factor]:
    """The ids; and for each column with repeats, only which rows are alike."""
    columns = dict(_usable(scalars))
    found, ids = {}, _id_among(columns)
    for name, column in columns.items():
        if name == ids:
            found[str(name)] = Factor.of(column, declared=False)
        elif _LEAST_GROUPS <= column.nunique() < column.count():
            factor = Factor.of(column)
            found[str(name)] = Factor(factor.codes, tuple(range(len(factor.levels))))
    return found


def _usable(scalars: pd.DataFrame) -> list[tuple[Any, pd.Series]]:
    def is_label(column: pd.Series) -> bool:
        if column.dtype.kind == "f":
            values = column.to_numpy(float, na_value=np.nan)
            values = values[~np.isnan(values)]
            return bool(np.isfinite(values).all() and (values % 1 == 0).all())
        return column.dtype.kind in "iuM" or pd.api.types.infer_dtype(column) in (
            "string",
            "categorical",
            "date",
        )

    lone = compress(scalars.items(), ~scalars.columns.duplicated(keep=False))
    return [(name, column) for name, column in islice(lone, _MOST_COLUMNS) if is_label(column)]


def sample_names(table: Table) -> pd.Index:
    """For each row its id, and failing that its label."""
    ids = table.sample_ids
    if ids is None:
        return table.index
    pairs = zip(ids.codes, table.index, strict=True)
    return pd.Index([str(ids.levels[code] if code >= 0 else label) for code, label in pairs])
