"""From the containers that users hold to a `Table`."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.notes import unconverted
from bayes_sofr.data.curves import Curves, labelled
from bayes_sofr.data.dates import index_times, times_of
from bayes_sofr.data.headers import (
    LEAST_GRID_POINTS,
    curve_columns,
    grid_of,
    loose_curve,
    parse_header,
    unit_labels,
)
from bayes_sofr.data.pairing import paired
from bayes_sofr.data.table import Column, Factor, Table
from bayes_sofr.data.values import as_numbers, check_finite
from bayes_sofr.errors import InputError, InputWarning, listing, unknown


class Source:
    """The user's data, with their columns and curves found by name."""

    def __init__(self, data: Any) -> None:
        frame, curves, self.doubts = _split(data)
        if len(frame) == 0:
            raise InputError("The table has no rows. Check the file, or the filter that made it.")
        self.frame = frame
        self.names = [str(name).strip() for name in frame.columns.tolist()]
        self.whole_curves = curves
        self.stems = curve_columns(self.names)

    def table(
        self, columns: Iterable[str], curves: Iterable[str], optional: Iterable[str] = ()
    ) -> Table:
        """A copy of the named columns and curves. `optional` columns may be absent."""
        wanted = dict.fromkeys([*columns, *filter(self.has_column, optional)])
        scalars = {name: self.column(name) for name in wanted}
        whole = {name: self.curve(name) for name in dict.fromkeys(curves)}
        used = {_folded(name) for name in (*scalars, *whole)}
        doubts = tuple(
            unconverted(text, InputWarning)
            for name, text in self.doubts.items()
            if _folded(name) in used
        )
        times, clock = times_of(self.frame, self._scalar_positions())
        for own in self.whole_curves.values():
            if times is None and (labels := own.index if own.ids is None else own.ids) is not None:
                times = index_times(labels)
        given = self.frame.attrs.get("reading")
        options = dict(given) if isinstance(given, dict) else {}
        return Table(
            self.frame.index, scalars, whole, times, clock, doubts, self._grids(whole), options
        )

    def _grids(self, curves: Iterable[str]) -> dict[str, str]:
        given = self.frame.attrs.get("grids")
        known = unit_labels(self.names) | (given if isinstance(given, dict) else {})
        known |= {name: x.grid_name for name, x in self.whole_curves.items() if x.grid_name}
        by_key = {_folded(str(name)): str(label) for name, label in known.items()}
        return {name: by_key[_folded(name)] for name in curves if _folded(name) in by_key}

    def scalars(self) -> pd.DataFrame:
        """A copy of the columns that belong to no curve."""
        return self.frame.take(self._scalar_positions(), axis=1).copy()

    def has_column(self, name: str) -> bool:
        return self._find_column(name) is not None

    def _find_column(self, name: str) -> str | None:
        """A column keeps the name that it had in its file, too: nir.900 finds nir_900."""
        found = _match(name, self.names)
        if found is None and (header := parse_header(name)):
            return (
                _match(f"{header.stem}_{header.point.replace(',', '.')}", self.names)
                if header.joint
                else None
            )
        return found

    def column(self, name: str) -> Column:
        series = self.series(name)
        return _convert(series, str(series.name).strip())

    def series(self, name: str) -> pd.Series:
        found = self._find_column(name)
        if found is None:
            if _match(name, self.curve_names()):
                raise InputError(
                    f"{name!r} is a curve, and is used as a single column. "
                    f"Write signal({name}) or fpc({name})."
                )
            scalars = (self.names[position] for position in self._scalar_positions())
            raise unknown("column", name, [*scalars, *self.curve_names()])
        if self.names.count(found) > 1:
            raise InputError(f"The column {found!r} appears twice. Rename or remove one.")
        return self.frame.iloc[:, self.names.index(found)]

    def curve(self, name: str) -> Curves:
        found = _match(name, [*self.whole_curves, *self.stems])
        if found not in self.curve_names():
            members = loose_curve(self.names, name)
            if len(members) >= LEAST_GRID_POINTS:
                found, self.stems[name] = name, members
        if found is None:
            if self.has_column(name) or not self.curve_names():
                raise InputError(
                    f"There is no curve {name!r}. A curve is {LEAST_GRID_POINTS} or more columns "
                    f"named like {name}_900, {name}_902, ..., or a bs.Curves."
                    + (f" Curves found: {listing(self.curve_names())}." * bool(self.curve_names()))
                    + " Read a file with one spectrum a column with transpose=True (--transpose)."
                    * (not self.curve_names())
                )
            raise unknown("curve", name, self.curve_names())
        if found in self.whole_curves:
            curves = self.whole_curves[found]
            curves = labelled(curves.values.copy(), curves.grid.copy(), curves.ids)
            labels = [f"{found}_{point:g}" for point in curves.grid]
        else:
            curves, labels = self._wide_curve(found)
        for position in np.flatnonzero(np.isinf(curves.values).any(axis=0)):
            check_finite(curves.values[:, position], labels[position], self.frame.index)
        return curves

    def _wide_curve(self, stem: str) -> tuple[Curves, list[str]]:
        members = self.stems[stem]
        points = grid_of([point for _, point in members], stem)
        order = sorted(range(len(members)), key=points.__getitem__)
        positions, grid = [members[j][0] for j in order], [points[j] for j in order]
        labels = [self.names[position] for position in positions]
        if len(members) < LEAST_GRID_POINTS:
            raise InputError(
                f"The curve {stem!r} needs at least {LEAST_GRID_POINTS} columns, and has only "
                f"{listing(labels)}. Supply more, or use them as scalar terms."
            )
        counts = Counter(grid)
        if len(counts) < len(grid):
            twins = [label for label, s in zip(labels, grid, strict=True) if counts[s] > 1]
            raise InputError(
                f"The curve {stem!r} repeats a grid point in the columns {listing(twins)}. "
                "Keep one column for each point."
            )
        if doubt := _renamed_twin(labels, grid):
            self.doubts[stem] = doubt
        block = self.frame.take(positions, axis=1)
        if all(dtype.kind in "fiu" for dtype in set(block.dtypes)):
            # `take` has copied already.
            return Curves(block.to_numpy(dtype=float, na_value=np.nan), grid), labels
        values = [
            as_numbers(_convert(block.iloc[:, j], label), label, block.index)
            for j, label in enumerate(labels)
        ]
        return Curves(np.column_stack(values), grid), labels

    def curve_names(self) -> list[str]:
        wide = [stem for stem, members in self.stems.items() if len(members) >= LEAST_GRID_POINTS]
        return [*self.whole_curves, *wide]

    def _scalar_positions(self) -> list[int]:
        in_curves = {
            position for name in self.curve_names() for position, _ in self.stems.get(name, [])
        }
        return [position for position in range(len(self.names)) if position not in in_curves]


def _renamed_twin(labels: list[str], grid: list[float]) -> str | None:
    """pandas and R rename a second nir_900 to nir_900.1, which then passes for a grid point."""
    for j in range(1, len(labels)):
        if labels[j].endswith(".1") and labels[j][:-2] == labels[j - 1] and grid[j] > 1:
            if np.median(np.diff(grid)) < 0.5:
                return None
            return (
                f"The column {labels[j]!r} is read as the grid point {grid[j]:g}. If it is a "
                f"renamed duplicate of {labels[j - 1]!r}, remove it."
            )
    return None


def _folded(name: str) -> str:
    return (name if name.isascii() else unicodedata.normalize("NFKC", name)).casefold()


def _match(name: str, candidates: list[str]) -> str | None:
    """The candidate that is `name`, or the only one that differs from it in case alone."""
    if name in candidates:
        return name
    folded = _folded(name)
    alike = sorted({other for other in candidates if _folded(other) == folded})
    if len(alike) > 1:
        raise InputError(f"{name!r} could mean {listing(alike)}. Write it in the right case.")
    return alike[0] if alike else None


def _convert(series: pd.Series, name: str) -> Column:
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.CategoricalDtype) or kind == "b":
        return Factor.of(series)
    if kind in "fiu":
        values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        check_finite(values, name, series.index)
        if kind in "iu" and np.nanmax(np.abs(values), initial=0) > 2**53:
            return Factor.of(series, declared=False)  # long ids would merge as floats
        return values
    if kind == "M":
        dates = pd.DatetimeIndex(series)
        is_daily = (dates == dates.normalize())[~dates.isna()].all()
        texts = dates.strftime("%Y-%m-%d" if is_daily else "%Y-%m-%d %H:%M:%S.%f%z")
        return replace(Factor.of(texts), meaning="dates")
    if kind in "mc":
        raise InputError(
            f"The column {name!r} holds {series.dtype} values. Convert it to real numbers "
            "(such as days since the start) or to text."
        )
    try:
        return Factor.of(series, declared=False)
    except TypeError as error:
        raise InputError(
            f"The column {name!r} holds lists or other objects. Give each row one value, "
            "or pass curves as bs.Curves(values, grid)."
        ) from error


# A frame of single columns, the curves that came whole, and warnings by their names.
_Parts = tuple[pd.DataFrame, dict[str, Curves], dict[str, str]]


def _split(data: Any) -> _Parts:
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, pd.DataFrame):
        return data, {}, {}
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects(), {}, {}
    if library == "polars" and hasattr(data, "to_pandas"):
        return data.to_pandas(), {}, {}
    if library == "xarray" and hasattr(data, "data_vars"):
        return *_split_dataset(data), {}
    if isinstance(data, Mapping):
        return _split_mapping(data)
    raise InputError(
        "data must be a DataFrame, an xarray Dataset or a dict of arrays and bs.Curves, not a "
        f"{type(data).__name__}. Read a file with bs.read_csv(path)."
    )


def _split_mapping(data: Mapping[Any, Any]) -> _Parts:
    named = {str(key).strip(): entry for key, entry in data.items()}
    entries, index, doubts = paired({name: _entry(entry, name) for name, entry in named.items()})
    lengths = {name: len(entry) for name, entry in entries.items()}
    if len(set(lengths.values())) > 1:
        counts = listing((f"{name} has {length}" for name, length in lengths.items()), 12)
        raise InputError(f"All entries of the data need the same number of rows: {counts}.")
    index = pd.RangeIndex(max(lengths.values(), default=0)) if index is None else index
    curves = {name: entry for name, entry in entries.items() if isinstance(entry, Curves)}
    arrays = {name: pd.Series(x).array for name, x in entries.items() if name not in curves}
    return pd.DataFrame(arrays, index=index), curves, doubts


def _entry(entry: Any, name: str) -> Any:
    if isinstance(entry, Curves):
        return entry
    if hasattr(entry, "data_matrix") and hasattr(entry, "grid_points"):
        return _from_fdatagrid(entry, name)
    if np.ndim(entry) > 1:
        raise InputError(f"{name!r} is a matrix. Pass it as bs.Curves(values, grid).")
    if type(entry).__module__.startswith("xarray") and entry.ndim and entry.dims[0] in entry.coords:
        return entry.to_series()
    return entry if np.ndim(entry) else [entry]


def _from_fdatagrid(entry: Any, name: str) -> Curves:
    values, names = np.asarray(entry.data_matrix), getattr(entry, "sample_names", [None])
    if values.ndim != 3 or values.shape[2] != 1:
        raise InputError(f"{name!r} holds surfaces or vector-valued curves. Pass plain curves.")
    plain = values[:, :, 0]
    return Curves(
        plain if None in names else pd.DataFrame(plain, list(names)), entry.grid_points[0]
    )


def _split_dataset(dataset: Any) -> tuple[pd.DataFrame, dict[str, Curves]]:
    variables = list(dataset.data_vars.values())
    row_dims = [v.dims[0] for rank in (1, 2) for v in variables if v.ndim == rank]
    if not row_dims:
        raise InputError("The Dataset has no variable with a dimension of rows.")
    rows = Counter(v.dims[0] for v in variables if v.ndim == 1).most_common(1)
    row_dim = rows[0][0] if rows else row_dims[0]
    columns, curves = {}, {}
    for name, variable in dataset.variables.items():
        if variable.dims == (row_dim,):
            columns[name] = variable.values
        elif variable.ndim == 2 and row_dim in variable.dims:
            (grid_dim,) = set(variable.dims) - {row_dim}
            if grid_dim not in dataset.coords:
                raise InputError(f"The curve {name!r} needs a coordinate for {grid_dim!r}.")
            values = variable.transpose(row_dim, grid_dim).values
            curves[str(name)] = Curves(values, dataset[grid_dim])
    return pd.DataFrame(columns, index=dataset.get_index(row_dim)), curves
