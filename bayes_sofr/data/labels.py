"""The columns that no formula uses, but that name the samples or say which belong together."""

import re
from collections.abc import Hashable
from itertools import compress, islice

import numpy as np
import pandas as pd

from bayes_sofr.data.table import Factor, Table

_ID_NAME = re.compile(
    r"(sample|probe|specimen|file|id)([ _.-]?(id|name|no|nr|number|code))?\.?|.*[ _.-]id",
    re.IGNORECASE,
)
_MIN_GROUPS = 3
_MAX_COLUMNS_SEARCHED = 50


def is_id_name(name: str) -> bool:
    """Return whether a column's name, such as "sample" or "patient_id", suggests sample ids."""
    return bool(_ID_NAME.fullmatch(name))


def id_column(scalars: pd.DataFrame) -> Hashable | None:
    """Return the name of the column that holds the sample ids, or None if there is none.

    Of the columns that are named like an id, it is the one with the most distinct values.
    """
    return _best_id_column(_label_columns(scalars))


def labels_of(scalars: pd.DataFrame) -> dict[str, Factor]:
    """Return, by name, the column of sample ids and each column that could group the rows.

    A grouping column's levels are replaced by numbers, so it says only which rows are alike.
    The ids keep their levels, and are the only factor that is not `declared`.
    """
    columns = _label_columns(scalars)
    id_name = _best_id_column(columns)
    labels = {}
    for name, column in columns.items():
        if name == id_name:
            labels[str(name)] = Factor.of(column, declared=False)
        elif _MIN_GROUPS <= column.nunique() < column.count():
            factor = Factor.of(column)
            labels[str(name)] = Factor(factor.codes, tuple(range(len(factor.levels))))
    return labels


def sample_names(table: Table) -> pd.Index:
    """Return each row's sample id, or its label in the index if it has no id."""
    ids = table.sample_ids
    if ids is None:
        return table.index
    pairs = zip(ids.codes, table.index, strict=True)
    return pd.Index([str(ids.levels[code] if code >= 0 else label) for code, label in pairs])


def _best_id_column(columns: dict[Hashable, pd.Series]) -> Hashable | None:
    """Return the id-like name whose column has the most distinct values, or None."""
    names = [name for name in columns if is_id_name(str(name))]
    return max(names, key=lambda name: columns[name].nunique(), default=None)


def _label_columns(scalars: pd.DataFrame) -> dict[Hashable, pd.Series]:
    """Return, by name, those of the first uniquely named columns that could hold labels."""
    uniquely_named = compress(scalars.items(), ~scalars.columns.duplicated(keep=False))
    searched = islice(uniquely_named, _MAX_COLUMNS_SEARCHED)
    return {name: column for name, column in searched if _could_hold_labels(column)}


def _could_hold_labels(column: pd.Series) -> bool:
    """Return whether a column holds whole numbers, text, categories or dates."""
    if column.dtype.kind == "f":
        values = column.to_numpy(float, na_value=np.nan)
        values = values[~np.isnan(values)]
        return bool(np.isfinite(values).all() and (values % 1 == 0).all())
    if column.dtype.kind in "iuM":
        return True
    return pd.api.types.infer_dtype(column) in ("string", "categorical", "date")
