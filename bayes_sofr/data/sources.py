"""Finding the columns and curves that a model names in the user's data, to make a `Table`."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.base.types import Data
from bayes_sofr.data.conversion import convert_column, convert_data
from bayes_sofr.data.curves import Curves, curves_with_ids, row_labels_of
from bayes_sofr.data.dates import are_numbered_dates, index_times, times_of
from bayes_sofr.data.headers import (
    MIN_GRID_POINTS,
    curve_columns,
    grid_of,
    loosely_named_columns,
    parse_header,
    unit_labels,
)
from bayes_sofr.data.labels import labels_of
from bayes_sofr.data.table import Column, Factor, Table
from bayes_sofr.data.values import as_numbers, check_finite
from bayes_sofr.errors import InputError, InputWarning, listing, unknown_name_error


class Source:
    """The user's data in any container, from which columns and curves are read by name.

    A name may differ in case from the one in the data, if only one fits.

    Attributes
    ----------
    frame : DataFrame
        The single columns, among which are those of a wide table's curves.
    names : list of str
        The names of those columns, without surrounding spaces.
    """

    def __init__(self, data: Data) -> None:
        converted = convert_data(data)
        if len(converted.frame) == 0:
            raise InputError("The table has no rows. Check the file, or the filter that made it.")
        self.frame = converted.frame
        self.names = [str(name).strip() for name in self.frame.columns.tolist()]
        self._curve_objects = converted.curves
        self._columns_by_stem = curve_columns(self.names)
        self._warnings_by_name = converted.warnings

    def table(
        self,
        columns: Iterable[str],
        curves: Iterable[str],
        optional: Iterable[str] = (),
        open_ended: Collection[str] = (),
    ) -> Table:
        """Return a `Table` with copies of the named columns and curves.

        The `optional` columns are included if the data have them. Only the `open_ended` ones may
        be infinite.
        """
        column_names = dict.fromkeys([*columns, *filter(self.has_column, optional)])
        columns_by_name = {name: self.column(name, name not in open_ended) for name in column_names}
        curves_by_name = {name: self.curve(name) for name in dict.fromkeys(curves)}
        times, time_column = self._row_times()
        return Table(
            self.frame.index,
            columns_by_name,
            curves_by_name,
            times,
            time_column,
            self._warnings_about([*columns_by_name, *curves_by_name]),
            self._grid_labels(curves_by_name),
            self._frame_attribute("reading"),
        )

    def scalars(self) -> pd.DataFrame:
        """Return a copy of the columns that belong to no curve."""
        return self.frame.take(self._scalar_positions(), axis=1).copy()

    def has_column(self, name: str) -> bool:
        """Return whether the data have a single column of this name."""
        return self._find_column(name) is not None

    def is_curve(self, name: str) -> bool:
        """Return whether a name is that of a curve, and of no single column."""
        return not self.has_column(name) and _match_name(name, self.curve_names()) is not None

    def column(self, name: str, must_be_finite: bool = True) -> Column:
        """Return the named column as floats if it holds numbers, and otherwise as a `Factor`."""
        series = self.series(name)
        name_in_data = str(series.name).strip()
        column = convert_column(series, name_in_data)
        if must_be_finite and not isinstance(column, Factor) and np.isinf(column).any():
            check_finite(column, name_in_data, self._row_names)
        return column

    def series(self, name: str) -> pd.Series:
        """Return the named column as the user gave it. Raise if it is absent or appears twice."""
        name_in_data = self._find_column(name)
        if name_in_data is None:
            raise self._missing_column_error(name)
        if self.names.count(name_in_data) > 1:
            raise InputError(f"The column {name_in_data!r} appears twice. Rename or remove one.")
        return self.frame.iloc[:, self.names.index(name_in_data)]

    def curve(self, name: str) -> Curves:
        """Return a copy of the named curve. Raise if it is absent or has an infinite value."""
        name_in_data = self._find_curve(name)
        if name_in_data in self._curve_objects:
            given = self._curve_objects[name_in_data]
            curves = curves_with_ids(given.values.copy(), given.grid.copy(), given.ids)
            headers = [f"{name_in_data}_{point:g}" for point in curves.grid]
        else:
            curves, headers = self._curve_from_columns(name_in_data)
        for position in np.flatnonzero(np.isinf(curves.values).any(axis=0)):
            check_finite(curves.values[:, position], headers[position], self._row_names)
        return curves

    def curve_names(self) -> list[str]:
        """Return the names of the curves: those given as objects, then those in wide columns."""
        stems = [
            stem
            for stem, columns in self._columns_by_stem.items()
            if len(columns) >= MIN_GRID_POINTS
        ]
        return [*self._curve_objects, *stems]

    @cached_property
    def _row_names(self) -> pd.Index:
        """Each row's name in messages, with its sample id. These are slow to build."""
        return Table(self.frame.index, {}, {}, labels=labels_of(self.scalars())).row_names

    def _find_column(self, name: str) -> str | None:
        """Return the data's spelling of a column's name, or None if there is no such column.

        A curve's column also answers to the name that it had in its file: nir.900 finds nir_900.
        """
        name_in_data = _match_name(name, self.names)
        if name_in_data is not None:
            return name_in_data
        header = parse_header(name)
        if header is None or not header.joint:
            return None
        return _match_name(f"{header.stem}_{header.point.replace(',', '.')}", self.names)

    def _find_curve(self, name: str) -> str:
        """Return the data's spelling of a curve's name, or raise if there is no such curve.

        Columns such as x1, x2, ... become a curve only here, once a formula asks for one.
        """
        name_in_data = _match_name(name, [*self._curve_objects, *self._columns_by_stem])
        if name_in_data not in self.curve_names():
            columns = loosely_named_columns(self.names, name)
            if len(columns) >= MIN_GRID_POINTS:
                self._columns_by_stem[name] = columns
                return name
        if name_in_data is None:
            raise self._missing_curve_error(name)
        return name_in_data

    def _missing_column_error(self, name: str) -> InputError:
        """Return the error for a name that is used as a column, and is a curve or unknown."""
        if self.is_curve(name):
            return InputError(
                f"{name!r} is a curve, and is used as a single column. "
                f"Write signal({name}) or fpc({name})."
            )
        scalar_names = [self.names[position] for position in self._scalar_positions()]
        return unknown_name_error("column", name, [*scalar_names, *self.curve_names()])

    def _missing_curve_error(self, name: str) -> InputError:
        """Return the error for a name that is used as a curve, and is a column or unknown."""
        curve_names = self.curve_names()
        if not self.has_column(name) and curve_names:
            return unknown_name_error("curve", name, curve_names)
        if curve_names:
            hint = f"Curves found: {listing(curve_names)}."
        else:
            hint = compose(
                "Read a file with one spectrum a column with {}.", argument("transpose", True)
            )
        return InputError(
            f"There is no curve {name!r}. A curve is {MIN_GRID_POINTS} or more columns "
            f"named like {name}_900, {name}_902, ..." + Message(", or a bs.Curves. ", " ") + hint
        )

    def _curve_from_columns(self, stem: str) -> tuple[Curves, list[str]]:
        """Return the curve in the columns with this stem, and their headers in the grid's order."""
        columns = self._columns_by_stem[stem]
        points = grid_of([column.point for column in columns], stem)
        order = sorted(range(len(columns)), key=points.__getitem__)
        grid = [points[number] for number in order]
        positions = [columns[number].position for number in order]
        headers = [self.names[position] for position in positions]
        _check_curve_columns(stem, headers, grid)
        warning = _renamed_duplicate_warning(headers, grid) or _numbered_dates_warning(stem, grid)
        if warning is not None:
            self._warnings_by_name[stem] = warning
        # `take` copies, so the curve shares no memory with the user's table.
        values = self._as_matrix(self.frame.take(positions, axis=1), headers)
        return Curves(values, grid), headers

    def _as_matrix(self, columns: pd.DataFrame, headers: list[str]) -> Array:
        """Convert a curve's columns to a matrix of floats. Raise if one holds text."""
        if all(dtype.kind in "fiu" for dtype in set(columns.dtypes)):
            return columns.to_numpy(dtype=float, na_value=np.nan)
        converted = []
        for position, header in enumerate(headers):
            column = convert_column(columns.iloc[:, position], header)
            converted.append(as_numbers(column, header, self._row_names, is_term=False))
        return np.column_stack(converted)

    def _scalar_positions(self) -> list[int]:
        """Return the positions of the columns that belong to no curve."""
        in_curves: set[int] = set()
        for name in self.curve_names():
            in_curves.update(column.position for column in self._columns_by_stem.get(name, []))
        return [position for position in range(len(self.names)) if position not in in_curves]

    def _row_times(self) -> tuple[Array | None, str]:
        """Return each row's time, or None, and the name of the column that gave it, or "".

        The times come from the index, a column or the curves' row labels, in that order.
        """
        times, time_column = times_of(self.frame, self._scalar_positions())
        for curves in self._curve_objects.values():
            labels = row_labels_of(curves)
            if times is None and labels is not None:
                times = index_times(labels)
        return times, time_column

    def _warnings_about(self, names: Iterable[str]) -> tuple[Note, ...]:
        """Return the warnings from reading the named columns and curves."""
        used = set(map(_fold_case, names))
        return tuple(
            warning for name, warning in self._warnings_by_name.items() if _fold_case(name) in used
        )

    def _grid_labels(self, curve_names: Iterable[str]) -> dict[str, str]:
        """Return an axis label for each of these curves whose grid has a known name or unit."""
        labels = unit_labels(self.names) | self._frame_attribute("grids")
        for name, curves in self._curve_objects.items():
            if curves.grid_name:
                labels[name] = curves.grid_name
        by_key = {_fold_case(str(name)): str(label) for name, label in labels.items()}
        return {
            name: by_key[_fold_case(name)] for name in curve_names if _fold_case(name) in by_key
        }

    def _frame_attribute(self, key: str) -> dict[str, object]:
        """Return a copy of the dict that a reader left in the frame's `attrs`, or an empty one."""
        value = self.frame.attrs.get(key)
        return dict(value) if isinstance(value, dict) else {}


def _check_curve_columns(stem: str, headers: list[str], grid: list[float]) -> None:
    """Raise if a curve has too few columns, or two columns for the same grid point."""
    if len(grid) < MIN_GRID_POINTS:
        raise InputError(
            f"The curve {stem!r} needs at least {MIN_GRID_POINTS} columns, and has only "
            f"{listing(headers)}. Supply more, or use them as scalar terms."
        )
    counts = Counter(grid)
    if len(counts) < len(grid):
        repeated = [
            header for header, point in zip(headers, grid, strict=True) if counts[point] > 1
        ]
        raise InputError(
            f"The curve {stem!r} repeats a grid point in the columns {listing(repeated)}. "
            "Keep one column for each point."
        )


def _renamed_duplicate_warning(headers: list[str], grid: list[float]) -> Note | None:
    """Return a warning if a curve's column looks like a renamed duplicate, and otherwise None.

    pandas and R rename a second nir_900 to nir_900.1, which then passes for a grid point.
    """
    for previous, header, point in zip(headers, headers[1:], grid[1:], strict=False):
        if header == f"{previous}.1" and point > 1:
            if np.median(np.diff(grid)) < 0.5:  # so fine a grid may well have that point
                return None
            return Note(
                "renamed-duplicate-column",
                "The column {column!r} is read as the grid point {point:g}.",
                {"column": header, "point": point},
                f"If it is a renamed duplicate of {previous!r}, remove it.",
                InputWarning,
            )
    return None


def _numbered_dates_warning(stem: str, grid: list[float]) -> Note | None:
    """Return a warning if a grid is dates such as 20210131, whose numbers leap between months."""
    is_one_month = grid[0] // 100 == grid[-1] // 100
    if is_one_month or not are_numbered_dates(np.array(grid)):
        return None
    return Note(
        "dates-as-grid-numbers",
        "The grid of {curve!r} looks like dates, such as {example:.0f}, but is read as plain "
        "numbers, which leap at the end of each month.",
        {"curve": stem, "example": grid[0]},
        "Number the columns by their day" + Message(", or pass bs.Curves(values, dates).", "."),
        InputWarning,
    )


def _fold_case(name: str) -> str:
    """Return a name in the form in which it is compared: lower case, with Unicode normalised."""
    return (name if name.isascii() else unicodedata.normalize("NFKC", name)).casefold()


def _match_name(name: str, candidates: list[str]) -> str | None:
    """Return the candidate that equals `name`, or else differs only in case, or else None.

    Raise if several differ from it only in case.
    """
    if name in candidates:
        return name
    folded = _fold_case(name)
    alike = sorted({candidate for candidate in candidates if _fold_case(candidate) == folded})
    if len(alike) > 1:
        raise InputError(f"{name!r} could mean {listing(alike)}. Write it in the right case.")
    return alike[0] if alike else None
