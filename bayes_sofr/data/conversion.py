"""Converting the containers that users hold to one DataFrame and `Curves`, and their columns."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Protocol, TypeGuard, cast

import numpy as np
import numpy.typing as npt
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves, is_xarray
from bayes_sofr.data.days import DURATIONS_TO_NUMBERS
from bayes_sofr.data.pairing import DataEntry, pair_entries
from bayes_sofr.data.table import Column, Factor
from bayes_sofr.errors import InputError, listing

if TYPE_CHECKING:
    import xarray as xr

# A float holds every whole number up to this one exactly.
_MAX_EXACT_INTEGER = 2**53


@dataclass(frozen=True, eq=False)
class ConvertedData:
    """The user's data in one form, whichever container they came in.

    Attributes
    ----------
    frame : DataFrame
        The single columns, among which are those of a wide table's curves.
    curves : dict
        The curves that were given as whole objects, by name.
    warnings : dict
        Warnings about pairing the rows, by the name of the column or curve.
    """

    frame: pd.DataFrame
    curves: dict[str, Curves] = field(default_factory=dict)
    warnings: dict[str, Note] = field(default_factory=dict)


class _FDataGrid(Protocol):
    """The part of scikit-fda's FDataGrid that is used, since it need not be installed."""

    data_matrix: Array
    grid_points: Sequence[Array]


def convert_data(data: object) -> ConvertedData:
    """Convert a table, a record array, a single row, a Dataset or a dict to one form."""
    if isinstance(data, pd.DataFrame):
        return ConvertedData(data)
    if isinstance(data, pd.Series):
        return ConvertedData(data.to_frame().T.infer_objects())
    if _is_dataset(data):
        return _convert_dataset(data)
    if isinstance(data, Mapping):
        return _convert_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _convert_mapping({name: _decoded(data[name]) for name in data.dtype.names})
    if not is_xarray(data) and hasattr(data, "to_pandas"):
        frame = data.to_pandas()
        if isinstance(frame, pd.DataFrame):
            return ConvertedData(frame)
    library = type(data).__module__.partition(".")[0].replace("builtins", "Python")
    raise InputError(
        "data must be a pandas or Polars DataFrame, an xarray Dataset or a dict of arrays and "
        f"bs.Curves, not a {type(data).__name__} of {library}. Convert it to one of those, or read "
        "a file with bs.read_csv(path)."
    )


def convert_column(series: pd.Series, name: str) -> Column:
    """Convert a column to floats, which may be infinite, or failing that to a `Factor`."""
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.CategoricalDtype) or kind == "b":
        return Factor.of(series)
    if kind in "fiu":
        values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if kind in "iu" and np.nanmax(np.abs(values), initial=0) > _MAX_EXACT_INTEGER:
            return Factor.of(series, declared=False)  # long ids would merge as floats
        return values
    if kind == "M":
        return _dates_as_factor(pd.DatetimeIndex(series))
    if kind == "m":
        # Its unit is the user's to choose, since effects and the times of survival are in it.
        raise InputError(
            f"The column {name!r} holds durations. Convert it to numbers in the unit that you want"
            + Message(f", as {DURATIONS_TO_NUMBERS} does.", ".")
        )
    if kind == "c":
        raise InputError(
            f"The column {name!r} holds complex numbers. Use their modulus, or their real and "
            "imaginary parts as two columns."
        )
    try:
        return Factor.of(series, declared=False)
    except TypeError as error:
        raise InputError(
            f"The column {name!r} holds lists or other objects. Give each row one value"
            + Message(", or pass curves as bs.Curves(values, grid).", ".")
        ) from error


def _decoded(field: Array) -> Array:
    """Return a record array's field with any bytes as text, which is how such arrays hold it."""
    return np.char.decode(field, "utf-8", "replace") if field.dtype.kind == "S" else field


def _dates_as_factor(dates: pd.DatetimeIndex) -> Factor:
    """Return a factor whose levels are the dates as text, with the time of day if any has one."""
    present = dates.dropna()
    is_daily = (present == present.normalize()).all()
    texts = dates.strftime("%Y-%m-%d" if is_daily else "%Y-%m-%d %H:%M:%S.%f%z")
    return replace(Factor.of(texts), meaning="dates")


def _convert_mapping(data: Mapping[Hashable, object]) -> ConvertedData:
    """Convert a dict of columns and curves, pairing their rows by any labels that they have."""
    given = {str(key).strip(): value for key, value in data.items()}
    paired = pair_entries({name: _convert_entry(value, name) for name, value in given.items()})
    lengths = {name: len(entry) for name, entry in paired.entries.items()}
    if len(set(lengths.values())) > 1:
        counts = listing((f"{name} has {length}" for name, length in lengths.items()), 12)
        raise InputError(f"All entries of the data need the same number of rows: {counts}.")
    index = paired.row_labels
    if index is None:
        index = pd.RangeIndex(max(lengths.values(), default=0))
    curves = {}
    columns = {}
    for name, entry in paired.entries.items():
        if isinstance(entry, Curves):
            curves[name] = entry
        else:
            columns[name] = pd.Series(entry).array
    return ConvertedData(pd.DataFrame(columns, index=index), curves, paired.warnings)


def _convert_entry(value: object, name: str) -> DataEntry:
    """Convert one value of a data dict to curves or a column. A scalar becomes a single row."""
    if isinstance(value, Curves):
        return value
    if _is_fdatagrid(value):
        return _convert_fdatagrid(value, name)
    if isinstance(value, Iterator | ValuesView):
        value = list(value)
    if hasattr(value, "toarray"):  # one of SciPy's sparse arrays
        value = value.toarray()
    if isinstance(value, np.ndarray):
        value = _checked_array(value, name)
    try:
        dimensions = np.ndim(cast(npt.ArrayLike, value))
    except ValueError as error:
        raise InputError(
            f"The rows of {name!r} have different lengths. Pass such curves as "
            "bs.Curves.from_long(table), with a row of the table for each observation."
        ) from error
    if dimensions > 1 or isinstance(value, pd.MultiIndex):
        raise InputError(
            f"{name!r} is a matrix. If its rows are curves, pass it as bs.Curves(values, grid); "
            "otherwise give each of its columns an entry of its own."
        )
    if dimensions == 0:
        is_array = isinstance(value, np.ndarray) or is_xarray(value)
        return np.atleast_1d(np.asarray(value)) if is_array else [value]
    if is_xarray(value) and value.dims[0] in value.coords:
        return value.to_series()
    return cast(DataEntry, value)  # pandas takes any other sequence as it takes a list


def _checked_array(array: Array, name: str) -> Array:
    """Return a NumPy array in a form that pandas can hold, or raise if it has several fields."""
    if array.dtype.names:
        raise InputError(
            f"{name!r} is a record array with the fields {listing(array.dtype.names)}. Give each "
            f"field an entry of its own, as in {{{array.dtype.names[0]!r}: "
            f"{name}[{array.dtype.names[0]!r}], ...}}. A time with its event is then written "
            "time | event(died)."
        )
    if array.dtype in ("timedelta64[Y]", "timedelta64[M]"):
        return array.astype("timedelta64[s]")
    if array.dtype.kind == "f" and array.dtype != np.float32:
        return array.astype(float, copy=False)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _is_fdatagrid(value: object) -> TypeGuard[_FDataGrid]:
    """Return whether a value is functional data from scikit-fda, without importing that."""
    return hasattr(value, "data_matrix") and hasattr(value, "grid_points")


def _convert_fdatagrid(functions: _FDataGrid, name: str) -> Curves:
    """Convert scikit-fda's functional data to `Curves`, labelled by any sample names."""
    values = np.asarray(functions.data_matrix)
    if values.ndim != 3 or values.shape[2] != 1:
        raise InputError(f"{name!r} holds surfaces or vector-valued curves. Pass plain curves.")
    matrix = values[:, :, 0]
    grid = functions.grid_points[0]
    sample_names = getattr(functions, "sample_names", [None])
    if None in sample_names:
        return Curves(matrix, grid)
    return Curves(pd.DataFrame(matrix, list(sample_names)), grid)


def _is_dataset(data: object) -> TypeGuard["xr.Dataset"]:
    """Return whether the data are an xarray Dataset, without importing xarray."""
    return type(data).__module__.partition(".")[0] == "xarray" and hasattr(data, "data_vars")


def _convert_dataset(dataset: "xr.Dataset") -> ConvertedData:
    """Convert a Dataset: its variables over the rows are columns, and its matrices are curves."""
    row_dim = _row_dimension(dataset)
    columns = {}
    curves = {}
    for name, variable in dataset.variables.items():
        if variable.dims == (row_dim,):
            columns[name] = _checked_array(variable.values, str(name))
        elif variable.ndim == 2 and row_dim in variable.dims:
            (grid_dim,) = set(variable.dims) - {row_dim}
            if grid_dim not in dataset.coords:
                raise InputError(
                    f"The curve {name!r} needs a coordinate for {grid_dim!r}. Add its grid with "
                    f"dataset.assign_coords({{{grid_dim!r}: grid}})."
                )
            values = variable.transpose(row_dim, grid_dim).values
            curves[str(name)] = Curves(values, dataset[grid_dim])
    return ConvertedData(pd.DataFrame(columns, index=dataset.get_index(row_dim)), curves)


def _row_dimension(dataset: "xr.Dataset") -> Hashable:
    """Return the dimension of a Dataset's rows: that of most vectors, or a matrix's first."""
    variables = list(dataset.data_vars.values())
    vector_dims = Counter(variable.dims[0] for variable in variables if variable.ndim == 1)
    if vector_dims:
        return max(vector_dims, key=vector_dims.__getitem__)
    for variable in variables:
        if variable.ndim == 2:
            return variable.dims[0]
    raise InputError("The Dataset has no variable with a dimension of rows.")
