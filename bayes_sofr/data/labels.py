"""The columns that no formula uses, but that name the samples or say which belong together."""

import re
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
    names = [name for name, _ in _usable(scalars) if _ID.fullmatch(str(name))]
    return max(names, key=lambda name: scalars[name].nunique(), default=None)


def labels_of(scalars: pd.DataFrame) -> dict[str, Factor]:
    """The ids; and for each column with repeats, only which rows are alike."""
    found, ids = {}, id_column(scalars)
    for name, column in _usable(scalars):
        if name == ids:
            found[str(name)] = Factor.of(column, declared=False)
        elif _LEAST_GROUPS <= column.nunique() < column.count():
            factor = Factor.of(column)
            found[str(name)] = Factor(factor.codes, tuple(range(len(factor.levels))))
    return found


def _usable(scalars: pd.DataFrame) -> list[tuple[Any, pd.Series]]:
    def is_label(column: pd.Series) -> bool:
        if column.dtype.kind == "f":
            values = column.dropna().to_numpy(float)
            return bool(np.isfinite(values).all() and (values % 1 == 0).all())
        return column.dtype.kind in "iuM" or pd.api.types.infer_dtype(column) in (
            "string",
            "categorical",
            "date",
        )

    lone = scalars.loc[:, ~scalars.columns.duplicated(keep=False)].iloc[:, :_MOST_COLUMNS]
    return [(name, column) for name, column in lone.items() if is_label(column)]


def sample_names(table: Table) -> pd.Index:
    """For each row its id, and failing that its label."""
    ids = next((x for x in table.labels.values() if not x.declared), None)
    if ids is None:
        return table.index
    pairs = zip(ids.codes, table.index, strict=True)
    return pd.Index([str(ids.levels[code] if code >= 0 else label) for code, label in pairs])
