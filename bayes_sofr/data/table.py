"""The columns and curves that a model uses, as plain arrays."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves

Level: TypeAlias = str | int | float | bool


@dataclass(frozen=True, eq=False)
class Factor:
    """A categorical column. A code of -1 is a missing value.

    `declared` is false for plain text, which may yet be numbers with a stray word. `meaning`
    is "ordered" for an ordered Categorical, and "dates" for a column of that type.
    """

    codes: Array
    levels: tuple[Level, ...]
    declared: bool = True
    meaning: str = ""

    @classmethod
    def of(cls, values: Any, declared: bool = True) -> "Factor":
        """Levels come in a Categorical's own order, and otherwise sorted."""
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            categorical = pd.Categorical(values)
            levels = tuple(plain_level(level) for level in categorical.categories)
            return cls(
                categorical.codes.astype(np.intp), levels, True, "ordered" * categorical.ordered
            )
        codes, distinct = pd.factorize(np.asarray(values))
        found = [plain_level(level) for level in distinct]
        by_key = {level_key(level): level for level in found}
        levels = tuple(sorted(by_key.values(), key=lambda level: (isinstance(level, str), level)))
        return cls(cls(codes, tuple(found)).codes_among(levels), levels, declared)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> "Factor":
        return replace(self, codes=self.codes[rows])

    def codes_among(self, levels: Iterable[Level]) -> Array:
        """Each row's position in `levels`, or -1."""
        position = {level_key(level): code for code, level in enumerate(levels)}
        recoded = [position.get(level_key(level), -1) for level in self.levels]
        return np.array([*recoded, -1], dtype=np.intp)[self.codes]

    def present_levels(self) -> tuple[Level, ...]:
        return tuple(self.levels[code] for code in np.unique(self.codes) if code >= 0)


Column: TypeAlias = Array | Factor


@dataclass(frozen=True, eq=False)
class Table:
    """Scalar columns and curves under the names that the formulas use.

    `times` are those of the index, or else of the column `clock`. `warnings` are about the reading.
    `grids` has, by curve, the name and unit of its grid where the data gave one. Its file was read
    with `options`. `labels` are other columns, which may name or group the samples.
    """

    index: pd.Index
    columns: dict[str, Column]
    curves: dict[str, Curves]
    times: Array | None = None
    clock: str = ""
    warnings: tuple[Note, ...] = ()
    grids: dict[str, str] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    labels: dict[str, Factor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def sample_ids(self) -> Factor | None:
        """The column that names the samples, if the data have one."""
        return next((column for column in self.labels.values() if not column.declared), None)

    @cached_property
    def row_names(self) -> pd.Index:
        """What messages call each row: its label, with its sample id if that is only a number."""
        ids = self.sample_ids
        if ids is None or self.index.dtype.kind not in "iu":
            return self.index
        names = [
            f"{label} ({ids.levels[code]})" if code >= 0 else str(label)
            for label, code in zip(self.index, ids.codes, strict=True)
        ]
        return pd.Index(names)

    def take(self, rows: Any) -> "Table":
        return Table(
            self.index[rows],
            {name: column[rows] for name, column in self.columns.items()},
            {name: curves[rows] for name, curves in self.curves.items()},
            None if self.times is None else self.times[rows],
            self.clock,
        )


def plain_level(value: Any) -> Level:
    """A level as a plain Python value. Whole floats become ints, as a gap makes ids floats."""
    if isinstance(value, np.bool_ | np.number | np.str_):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float) else str(value)


def level_key(level: Level) -> str:
    """Levels match by their text, since a file cannot tell 1 from "1"."""
    return str(level)
