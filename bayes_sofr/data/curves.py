"""Curves on a common grid, with NaN where a curve was not observed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.data.headers import numeric_headers
from bayes_sofr.errors import InputError, listing, name_rows, unknown


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Curves:
    """One curve a row.

    Parameters
    ----------
    values : array of shape (rows, grid points)
        NaN marks a gap. A DataFrame's rows keep their labels, as `.index`, and are paired by them
        with the other entries of the data.
    grid : array of shape (grid points,)
        In any order and spacing; the columns are sorted by it. A named Series, Index or DataArray
        gives plots its name and units, as `.grid_name`. Curves from a long table have `.ids`.
    """

    values: Array
    grid: Array
    ids: pd.Index | None
    index: pd.Index | None
    grid_name: str

    def __init__(self, values: Any, grid: Any) -> None:
        if type(values).__module__.startswith("xarray") and values.ndim == 2:
            values = values.to_pandas()
        grid_name = _name_of(grid) or _name_of(getattr(values, "columns", None))
        frame = values if isinstance(values, pd.DataFrame) else None
        values, grid = np.atleast_2d(_as_numbers(values, "values")), _as_numbers(grid, "grid")
        if values.ndim != 2 or grid.ndim != 1 or values.shape[1] != len(grid):
            raise InputError(
                f"Curves: values of shape {values.shape} do not fit a grid of shape {grid.shape}. "
                "Give one row for each curve and one column for each grid point."
            )
        if len(grid) == 0 or not np.isfinite(grid).all():
            raise InputError("Curves: the grid must hold finite numbers, and at least one.")
        headers = None if frame is None else numeric_headers(frame.columns)
        if headers is not None and np.array_equal(np.sort(headers), np.sort(grid)):
            grid = headers  # the same points, and these say which column has which
        if (np.diff(grid) <= 0).any():
            order = np.argsort(grid, kind="stable")
            values, grid = values[:, order], grid[order]
            repeated = np.unique(grid[1:][np.diff(grid) == 0])
            if len(repeated):
                raise InputError(
                    f"Curves: the grid repeats {listing(f'{s:g}' for s in repeated)}. "
                    "Keep one column for each grid point."
                )
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "grid", grid)
        object.__setattr__(self, "ids", None)
        object.__setattr__(self, "index", None if frame is None else frame.index)
        object.__setattr__(self, "grid_name", grid_name)

    @classmethod
    def from_long(
        cls, table: Any, *, id: str = "id", grid: str = "grid", value: str = "value"
    ) -> "Curves":
        """Sparse or irregular curves, from a table with one row for each observation.

        The curves come in the order in which their ids first appear (see `.ids`). If the data
        dict also has an entry that holds the ids, or a Series or other curves labelled by them,
        the curves are matched to its rows.
        """
        table = pd.DataFrame(table.to_dict(as_series=False) if _is_polars(table) else table)
        for name in (id, grid, value):
            if name not in table.columns:
                raise unknown("column", name, table.columns, "Curves.from_long")
        points, observed = _as_numbers(table[grid], grid), _as_numbers(table[value], value)
        unplaced = table[id].isna().to_numpy() | ~np.isfinite(points)
        if unplaced.any():
            raise InputError(
                f"Curves.from_long: {id} or {grid} is missing in "
                f"{name_rows(table.index[unplaced])}. Fill in or remove those rows."
            )
        repeated = table.duplicated([id, grid]).to_numpy()
        if repeated.any():
            raise InputError(
                f"Curves.from_long: the pair of {id} and {grid} is repeated in "
                f"{name_rows(table.index[repeated])}. Average or remove the repeats."
            )
        rows, ids = pd.factorize(table[id])
        common_grid, columns = np.unique(points, return_inverse=True)
        limits.check_memory(
            f"{len(ids):,} curves on {len(common_grid):,} distinct points",
            len(ids) * len(common_grid),
            f"Round {grid} to fewer distinct values.",
        )
        values = np.full((len(ids), len(common_grid)), np.nan)
        values[rows, columns] = observed
        return labelled(
            values, common_grid, pd.Index(ids, name=id), "" if grid == "grid" else str(grid)
        )

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Curves":
        kept = np.atleast_1d(np.arange(len(self))[rows])
        ids, index = (None if labels is None else labels[kept] for labels in (self.ids, self.index))
        curves = labelled(self.values[rows], self.grid, ids, self.grid_name)
        object.__setattr__(curves, "index", index)
        return curves

    def __repr__(self) -> str:
        return (
            f"Curves({len(self)} rows, {len(self.grid)} points "
            f"from {self.grid[0]:g} to {self.grid[-1]:g})"
        )


def labelled(values: Array, grid: Array, ids: pd.Index | None, grid_name: str = "") -> Curves:
    """Ids mark curves from a long table, whose grid is only where they happened to be seen."""
    curves = Curves(values, grid)
    object.__setattr__(curves, "ids", ids)
    object.__setattr__(curves, "grid_name", grid_name)
    return curves


def _name_of(grid: Any) -> str:
    attrs = getattr(grid, "attrs", {})
    name, unit = attrs.get("long_name") or getattr(grid, "name", None), attrs.get("units")
    return "" if name in (None, "", "s") and not unit else f"{name}{f' ({unit})' if unit else ''}"


def _is_polars(table: Any) -> bool:
    return type(table).__module__.startswith("polars")


def _as_numbers(values: Any, name: str) -> Array:
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Curves: {name} must hold numbers only ({error}).") from error
