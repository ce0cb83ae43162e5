"""The columns and curves that a model uses, as plain arrays."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array, RowSelector
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves

Level: TypeAlias = str | int | float | bool
FactorMeaning: TypeAlias = Literal["", "ordered", "dates"]


@dataclass(frozen=True, eq=False)
class Factor:
    """A categorical column, as a code for each row and the levels that the codes stand for.

    Attributes
    ----------
    codes : array of int, of shape (rows,)
        Each row's position in `levels`, or -1 for a missing value.
    levels : tuple
        The categories. Some may occur in no row.
    declared : bool
        Whether the column is known to be categorical. It is false for plain text, which may
        yet be numbers with a stray word.
    meaning : {"", "ordered", "dates"}
        Whether it came from an ordered Categorical, or from a column of dates.
    """

    codes: Array
    levels: tuple[Level, ...]
    declared: bool = True
    meaning: FactorMeaning = ""

    @classmethod
    def of(cls, values: Array | pd.Series | pd.Index, declared: bool = True) -> "Factor":
        """Encode a column of values as a factor.

        A Categorical keeps its order of levels. Other levels are sorted, numbers before text.
        """
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            categorical = pd.Categorical(values)
            levels = tuple(map(plain_level, categorical.categories))
            meaning: FactorMeaning = "ordered" if categorical.ordered else ""
            return cls(categorical.codes.astype(np.intp), levels, True, meaning)
        codes, distinct = pd.factorize(np.asarray(values))
        unsorted = cls(codes, tuple(map(plain_level, distinct)))
        # Values with the same text, such as 1 and "1", become one level.
        by_key = {level_key(level): level for level in unsorted.levels}
        levels = tuple(sorted(by_key.values(), key=lambda level: (isinstance(level, str), level)))
        return cls(unsorted.codes_among(levels), levels, declared)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: RowSelector) -> "Factor":
        return replace(self, codes=self.codes[rows])

    def codes_among(self, levels: Iterable[Level]) -> Array:
        """Return each row's position in other `levels`, or -1 if it is missing or not there."""
        code_by_key = {level_key(level): code for code, level in enumerate(levels)}
        recoded = [code_by_key.get(level_key(level), -1) for level in self.levels]
        # The extra last entry serves the code -1 of a missing value.
        return np.array([*recoded, -1], dtype=np.intp)[self.codes]

    def present_levels(self) -> tuple[Level, ...]:
        """Return the levels that occur in at least one row, in their order."""
        return tuple(self.levels[code] for code in np.unique(self.codes) if code >= 0)


Column: TypeAlias = Array | Factor


@dataclass(frozen=True, eq=False)
class Table:
    """The scalar columns and curves that a model uses, under the names in its formulas.

    Attributes
    ----------
    index : Index
        The rows' labels in the user's data.
    columns : dict
        Each scalar column, as floats or a `Factor`.
    curves : dict
        Each functional covariate.
    times : array of shape (rows,), or None
        Each row's time, if the data tell it. Dates count the days since 1970.
    clock : str
        The name of the column that gave the times, or "" if they came from the rows' labels.
    warnings : tuple of Note
        The warnings from reading these columns and curves.
    grids : dict
        The name and unit of each curve's grid, where the data gave one.
    options : dict
        The options with which the table's file was read.
    labels : dict
        Other columns, which may name or group the samples.
    """

    index: pd.Index
    columns: dict[str, Column]
    curves: dict[str, Curves]
    times: Array | None = None
    clock: str = ""
    warnings: tuple[Note, ...] = ()
    grids: dict[str, str] = field(default_factory=dict)
    options: dict[str, object] = field(default_factory=dict)
    labels: dict[str, Factor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def sample_ids(self) -> Factor | None:
        """The column that names the samples, or None if the data have none."""
        return next((column for column in self.labels.values() if not column.declared), None)

    @cached_property
    def row_names(self) -> pd.Index:
        """Each row's name in messages: its label, with its sample id if the label is a number."""
        ids = self.sample_ids
        if ids is None or self.index.dtype.kind not in "iu":
            return self.index
        names = [
            f"{label} ({ids.levels[code]})" if code >= 0 else str(label)
            for label, code in zip(self.index, ids.codes, strict=True)
        ]
        return pd.Index(names)

    def take(self, rows: RowSelector) -> "Table":
        """Return a table of these rows, without the warnings, grid names, options and labels."""
        return Table(
            self.index[rows],
            {name: column[rows] for name, column in self.columns.items()},
            {name: curves[rows] for name, curves in self.curves.items()},
            None if self.times is None else self.times[rows],
            self.clock,
        )


def plain_level(value: object) -> Level:
    """Convert a factor's level to a plain Python str, int, float or bool.

    Whole floats become ints, since one missing value turns a column of integer ids into floats.
    """
    if isinstance(value, np.bool_ | np.number | np.str_):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float) else str(value)


def level_key(level: Level) -> str:
    """Return the text by which levels are matched, since a file cannot tell 1 from "1"."""
    return str(level)
