"""Curves on a common grid, with NaN where a curve was not observed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeGuard

import numpy as np
import numpy.typing as npt
import pandas as pd

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array, RowSelector
from bayes_sofr.data.days import as_days, has_chosen_unit
from bayes_sofr.data.headers import numeric_headers
from bayes_sofr.errors import InputError, listing, name_rows, unknown_name_error

if TYPE_CHECKING:
    import xarray as xr


class PolarsTable(Protocol):
    """The part of a Polars DataFrame that is used, since Polars need not be installed."""

    def to_dict(self, *, as_series: bool) -> Mapping[str, object]:
        """Return the columns by name."""

    def to_pandas(self) -> pd.DataFrame:
        """Return the table as a pandas DataFrame."""


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Curves:
    """A functional covariate: one curve for each row of the data, on a common grid.

    Put it in a dict beside the scalar columns, and use its key in a formula. ``len(curves)``
    is the number of curves, and ``curves[rows]`` selects some of them by position.

    Parameters
    ----------
    values : array_like or DataFrame of shape (rows, grid points)
        The curves' values, with NaN for a gap. A DataFrame's rows keep their labels, and are
        paired by them with the other entries of the data.
    grid : array_like of shape (grid points,)
        Where the curves were observed, in any order and spacing. The columns are sorted by it.
        A named Series, Index or DataArray gives its name and units to plots. Durations become
        days, and dates the days since 1970. A NumPy array in minutes, hours, weeks, months or years
        keeps that unit.

    Attributes
    ----------
    values : ndarray of shape (rows, grid points)
        The curves' values, in the order of the sorted grid.
    grid : ndarray of shape (grid points,)
        The grid, ascending.
    ids : Index or None
        The id of each curve, if they came from a long table.
    index : Index or None
        The label of each row, if `values` was a DataFrame.
    grid_name : str
        The grid's name and units, or "" if it has none.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> nir = bs.Curves(rng.normal(size=(60, 21)), grid=np.linspace(900, 1100, 21))
    >>> nir
    Curves(60 rows, 21 points from 900 to 1100)
    >>> model = bs.Model("fat ~ signal(nir, k=8)", {"fat": rng.normal(size=60), "nir": nir})
    """

    values: Array
    grid: Array
    ids: pd.Index | None
    index: pd.Index | None
    grid_name: str

    def __init__(self, values: npt.ArrayLike | pd.DataFrame, grid: npt.ArrayLike) -> None:
        given = values.to_pandas() if is_xarray(values) and values.ndim == 2 else values
        frame = given if isinstance(given, pd.DataFrame) else None
        columns = getattr(given, "columns", None)
        grid_name = _name_of_times(grid) or _grid_name_of(grid) or _grid_name_of(columns)
        matrix = np.atleast_2d(as_floats(given, "values"))
        points = as_floats(grid, "grid")
        _check_grid_fits(matrix, points)
        headers = None if frame is None else _grid_in_headers(frame.columns)
        if headers is not None and np.array_equal(np.sort(headers), np.sort(points)):
            points = headers  # the same points, and the headers say which column has which
        matrix, points = _sort_by_grid(matrix, points)
        object.__setattr__(self, "values", matrix)
        object.__setattr__(self, "grid", points)
        object.__setattr__(self, "ids", None)
        object.__setattr__(self, "index", None if frame is None else frame.index)
        object.__setattr__(self, "grid_name", grid_name)

    @classmethod
    def from_long(
        cls,
        table: pd.DataFrame | PolarsTable | Mapping[str, object],
        *,
        id: str = "id",
        grid: str = "grid",
        value: str = "value",
    ) -> "Curves":
        """Build sparse or irregular curves from a table with one row for each observation.

        If the data dict also has an entry that holds the ids, or a Series or other curves
        labelled by them, the curves are matched to its rows.

        Parameters
        ----------
        table : DataFrame or dict of arrays
            The observations, in a pandas or Polars table or a dict of columns.
        id : str, default "id"
            The column that says which curve an observation belongs to.
        grid : str, default "grid"
            The column of grid points, such as times or wavelengths. Durations become days, and
            dates the days since 1970.
        value : str, default "value"
            The column of observed values.

        Returns
        -------
        Curves
            One curve for each id, in the order in which the ids first appear (see `ids`). The
            grid has every point that occurs, and a curve is NaN where it was not observed.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> visits = {
        ...     "patient": ["a", "a", "b", "b", "b"],
        ...     "month": [0, 6, 0, 3, 12],
        ...     "cd4": [510, 480, 620, 600, 550],
        ... }
        >>> curves = bs.Curves.from_long(visits, id="patient", grid="month", value="cd4")
        >>> curves.ids.tolist()
        ['a', 'b']
        >>> curves.values
        array([[510.,  nan, 480.,  nan],
               [620., 600.,  nan, 550.]])
        """
        given = table.to_dict(as_series=False) if is_polars(table) else table
        try:
            frame = pd.DataFrame(given)  # type: ignore[arg-type]  # the stubs take no Mapping
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Curves.from_long needs a table, or a dict of columns of one length ({error})."
            ) from error
        for name in (id, grid, value):
            if name not in frame.columns:
                raise unknown_name_error("column", name, frame.columns, "Curves.from_long")
        points = as_floats(frame[grid], grid)
        observed = as_floats(frame[value], value)
        _check_one_value_per_point(frame, id, grid, points)
        rows, ids = pd.factorize(frame[id])
        common_grid, columns = np.unique(points, return_inverse=True)
        limits.check_memory(
            f"{len(ids):,} curves on {len(common_grid):,} distinct points",
            len(ids) * len(common_grid),
            f"Round {grid} to fewer distinct values.",
        )
        values = np.full((len(ids), len(common_grid)), np.nan)
        values[rows, columns] = observed
        grid_name = _name_of_times(frame[grid]) or ("" if grid == "grid" else str(grid))
        return curves_with_ids(values, common_grid, pd.Index(ids, name=id), grid_name)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: int | RowSelector) -> "Curves":
        kept = np.atleast_1d(np.arange(len(self))[rows])
        ids = None if self.ids is None else self.ids[kept]
        index = None if self.index is None else self.index[kept]
        curves = curves_with_ids(self.values[rows], self.grid, ids, self.grid_name)
        object.__setattr__(curves, "index", index)
        return curves

    def __repr__(self) -> str:
        return (
            f"Curves({len(self)} rows, {len(self.grid)} points "
            f"from {self.grid[0]:g} to {self.grid[-1]:g})"
        )


def curves_with_ids(
    values: Array, grid: Array, ids: pd.Index | None, grid_name: str = ""
) -> Curves:
    """Return `Curves` with the ids and the grid's name, which the constructor does not take.

    Ids mark curves from a long table, whose grid is only where they happened to be observed.
    """
    curves = Curves(values, grid)
    object.__setattr__(curves, "ids", ids)
    object.__setattr__(curves, "grid_name", grid_name)
    return curves


def row_labels_of(curves: Curves) -> pd.Index | None:
    """Return the curves' ids, or else the index of their DataFrame, or None without either."""
    return curves.index if curves.ids is None else curves.ids


def as_floats(values: object, name: str) -> Array:
    """Convert a curve's values or grid to floats, with times in days and NaN for masked values.

    `name` is for the error.
    """
    if isinstance(values, np.ma.MaskedArray):
        is_present = ~np.ma.getmaskarray(values)
        floats = np.full(values.shape, np.nan)
        floats[is_present] = as_floats(values.compressed(), name)
        return floats
    if has_chosen_unit(values):
        return np.where(np.isnat(values), np.nan, values.astype(np.int64))
    days = as_days(values)
    if days is not None:
        return days.values
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":  # among numbers, NumPy's NaT would become -9.2e18
            array = np.where(pd.isna(array), np.nan, array)
        return np.asarray(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Curves: {name} must hold numbers only, or dates written like 2021-03-01 ({error})."
        ) from error


def is_xarray(value: object) -> TypeGuard["xr.DataArray"]:
    """Return whether an array is one of xarray's, without importing xarray."""
    return type(value).__module__.startswith("xarray")


def is_polars(table: object) -> TypeGuard[PolarsTable]:
    """Return whether a table is one of Polars', without importing Polars."""
    return type(table).__module__.startswith("polars")


def _check_grid_fits(values: Array, grid: Array) -> None:
    """Raise unless the grid is finite and has one point for each column of the values."""
    if values.ndim != 2 or grid.ndim != 1 or values.shape[1] != len(grid):
        raise InputError(
            f"Curves: values of shape {values.shape} do not fit a grid of shape {grid.shape}. "
            "Give one row for each curve and one column for each grid point."
        )
    if len(grid) == 0 or not np.isfinite(grid).all():
        raise InputError("Curves: the grid must hold finite numbers or times, and at least one.")


def _sort_by_grid(values: Array, grid: Array) -> tuple[Array, Array]:
    """Return the values and the grid in ascending order of the grid. Raise if a point repeats."""
    if not (np.diff(grid) <= 0).any():
        return values, grid
    order = np.argsort(grid, kind="stable")
    grid = grid[order]
    repeated = np.unique(grid[1:][np.diff(grid) == 0])
    if len(repeated):
        raise InputError(
            f"Curves: the grid repeats {listing(f'{point:g}' for point in repeated)}. "
            "Keep one column for each grid point."
        )
    return values[:, order], grid


def _check_one_value_per_point(
    table: pd.DataFrame, id_name: str, grid_name: str, points: Array
) -> None:
    """Raise if a long table's row lacks its id or grid point, or repeats another row's pair."""
    ids = table[id_name]
    is_incomplete = ids.isna().to_numpy() | ~np.isfinite(points)
    if is_incomplete.any():
        raise InputError(
            f"Curves.from_long: {id_name} or {grid_name} is missing in "
            f"{_name_observations(ids[is_incomplete])}. Fill in or remove those rows."
        )
    # By the points as numbers, since one date has many spellings.
    is_repeated = pd.DataFrame({"id": ids.to_numpy(), "point": points}).duplicated().to_numpy()
    if is_repeated.any():
        raise InputError(
            f"Curves.from_long: the pair of {id_name} and {grid_name} is repeated in "
            f"{_name_observations(ids[is_repeated])}. Average or remove the repeats."
        )


def _name_observations(ids: pd.Series) -> str:
    """Return the names, for a message, of a long table's rows with the ids of their curves."""
    return name_rows(row if pd.isna(id) else f"{row} ({id})" for row, id in ids.items())


def _grid_in_headers(headers: pd.Index) -> Array | None:
    """Return the grid that a table's headers give as times or as numbers, or else None."""
    days = as_days(headers)
    return numeric_headers(headers) if days is None else days.values


def _name_of_times(grid: object) -> str:
    """Return an axis label such as "visit (days)" for a grid of times, and "" for any other."""
    days = None if has_chosen_unit(grid) else as_days(grid)
    return "" if days is None else f"{getattr(grid, 'name', None) or 'time'} ({days.unit})"


def _grid_name_of(grid: object) -> str:
    """Return an axis label such as "wavelength (nm)" from a grid's name and units, or ""."""
    attrs = getattr(grid, "attrs", {})
    name = attrs.get("long_name") or getattr(grid, "name", None)
    unit = attrs.get("units")
    if unit:
        return f"{name} ({unit})"
    # "s" is the package's own default name for a grid.
    return "" if name in (None, "", "s") else f"{name}"
