"""A script that extracts the arrays from a MATLAB or R file, and runs in a separate process.

The libraries trust the sizes in a file: a damaged one can crash SciPy, or make rdata fill the
memory. Here that ends only this process. It imports nothing of ours, so that it starts quickly.

Its argument is the format, and the file comes on standard input. On standard output it writes
an .npz file with the keys `<number>.<field>`, for the fields of each `ArrayEntry`.
"""

import io
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import h5py
    from rdata.parser import RObject, RObjectInfo

MISSING_LIBRARY_STATUS = 3

# MATLAB does not publish how it stores these classes, any of which may hold the samples' data.
_CLOSED_CLASSES = ("table", "timetable", "categorical", "string", "datetime", "duration")


@dataclass(frozen=True, eq=False)
class ArrayEntry:
    """One array of the file, with whatever the file says about it.

    Attributes
    ----------
    path
        The names of the lists, data frames or structs around it, outermost first, and its own.
    levels, is_ordered
        A factor's levels in their order, and whether that is a ranking. Its values are text.
    time_zone
        Where times are meant to be shown. Their values are in UTC.
    closed_class
        The class of a MATLAB object that cannot be read, and so has no values.
    """

    values: np.ndarray
    path: tuple[str, ...] = ()
    row_labels: np.ndarray | None = None
    column_labels: np.ndarray | None = None
    grid: np.ndarray | None = None
    levels: np.ndarray | None = None
    is_ordered: bool | None = None
    time_zone: str | None = None
    closed_class: str | None = None


# A variable of either language: an array, or others by name, or others by position.
Variable: TypeAlias = "ArrayEntry | dict[str, Variable] | list[Variable]"
_NOTHING = ArrayEntry(np.empty(0))


def entries_in(variable: Variable, path: tuple[str, ...] = ()) -> Iterator[ArrayEntry]:
    """Yield each array in a variable, however deeply it is nested, with its path."""
    if isinstance(variable, list):
        variable = _combine_items(variable, path[-1])
    if isinstance(variable, ArrayEntry):
        yield replace(variable, path=path)
        return
    for name, item in variable.items():
        yield from entries_in(item, (*path, name))


def _combine_items(items: list[Variable], name: str) -> ArrayEntry | dict[str, Variable]:
    """Return a list with an item for each sample as columns, and any other with numbered items.

    A sample's item is one value, a curve, or a record that has some single value or a grid.
    """
    stacked = _stack(items)
    if stacked is not None:
        columns = [entry.values for entry in entries_in(stacked)]
        has_vector = any(values.squeeze().ndim <= 1 for values in columns)
        are_curves = isinstance(stacked, ArrayEntry) and stacked.values.dtype.kind == "f"
        if has_vector or (are_curves and len(items) > 2):
            return stacked
    return {f"{name}{number}": item for number, item in enumerate(items, 1)}


def _stack(items: list[Variable]) -> ArrayEntry | dict[str, Variable] | None:
    """Return like items as one, with a row for each; or None if they differ or hold matrices."""
    records = [item for item in items if isinstance(item, dict)]
    if records and len(records) == len(items):
        fields: dict[str, Variable] = {}
        for name in dict.fromkeys(name for record in records for name in record):
            stacked = _stack([record.get(name, _NOTHING) for record in records])
            if stacked is None:
                return None
            fields[name] = stacked
        return fields
    arrays = [item for item in items if isinstance(item, ArrayEntry)]
    filled = [array for array in arrays if array.values.size]
    if len(arrays) < len(items) or len({array.values.squeeze().shape for array in filled}) > 1:
        return None
    if not filled:
        return _NOTHING
    first = filled[0]
    if first.values.squeeze().ndim > 1:
        return None
    kinds = {array.values.dtype.kind for array in filled}
    is_text = "U" in kinds or {"M"} < kinds  # nothing else holds both times and numbers
    gap = np.array("NaT", first.values.dtype) if kinds == {"M"} else np.nan
    blank = np.full(first.values.size, "" if is_text else gap)
    rows = [array.values.ravel() if array.values.size else blank for array in arrays]
    values = np.array([row.astype(str) for row in rows] if is_text else rows)
    is_shared_grid = not is_text and values.shape[1] > 1 and (values == values[0]).all()
    levels = [array.levels for array in filled if array.levels is not None]
    return replace(
        first,
        values=values[0] if is_shared_grid else values,
        row_labels=None,
        column_labels=first.row_labels,
        levels=np.concatenate(levels) if len(levels) == len(filled) else None,
    )


def matlab_variables(raw: bytes) -> Variable:
    """Return the variables of a MATLAB file of any version, by name."""
    if raw[512:516] == b"\x89HDF":
        import h5py

        return _hdf5_variable(h5py.File(io.BytesIO(raw), "r"))
    from scipy.io import loadmat

    loaded = loadmat(io.BytesIO(raw))
    return {name: _matlab_variable(x) for name, x in loaded.items() if not name.startswith("__")}


def _matlab_variable(value: object) -> Variable:
    """Return a variable that SciPy has loaded as an array, a struct's fields or a list of cells."""
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if not isinstance(value, np.ndarray) or isinstance(value, MatlabFunction) or not value.size:
        return _NOTHING
    if isinstance(value, MatlabOpaque):
        class_name = value.flat[0][-2]
        return _closed_object(class_name.decode() if isinstance(class_name, bytes) else class_name)
    fields = value.dtype.names or ()
    if {"data", "axisscale", "label"} <= set(fields):  # a data set of PLS_Toolbox
        data_set = value.flat[0]
        if data_set["data"].ndim != 2:
            return ArrayEntry(data_set["data"])
        return ArrayEntry(
            data_set["data"],
            row_labels=_matlab_strings(data_set["label"][0, 0]),
            column_labels=_matlab_strings(data_set["label"][1, 0]),
            grid=data_set["axisscale"][1, 0].ravel(),
        )
    if fields:
        structs: list[Variable] = [
            {name: _matlab_variable(struct[name]) for name in fields} for struct in value.flat
        ]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype.kind == "O":
        return [_matlab_variable(cell) for cell in value.flat]
    return ArrayEntry(_matlab_strings(value) if value.dtype.kind == "U" else value)


def _closed_object(class_name: str) -> ArrayEntry:
    """Return an entry without values for a MATLAB object, with its class if it may hold data."""
    return replace(_NOTHING, closed_class=class_name if class_name in _CLOSED_CLASSES else None)


def _matlab_strings(value: np.ndarray) -> np.ndarray:
    """Return a character matrix or a cell array as a vector of strings.

    The vector is empty if some cell holds more than one string or number.
    """
    cells = [np.ravel(cell) for cell in np.ravel(value)]
    if any(cell.size > 1 or cell.dtype.kind not in "Uiuf" for cell in cells):
        return np.empty(0, dtype=str)
    return np.array([str(cell[0]).strip() if cell.size else "" for cell in cells], dtype=str)


def _hdf5_variable(item: "h5py.HLObject") -> Variable:
    """Return a group or data set of a MATLAB 7.3 file, which is HDF5, as MATLAB shows it.

    Links and data sets that lead to other files are not followed.
    """
    import h5py

    class_name = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
    if "MATLAB_object_decode" in item.attrs:
        return _closed_object(class_name)
    if isinstance(item, h5py.Group):
        names = [name for name in item if isinstance(item.get(name, getlink=True), h5py.HardLink)]
        return {name: _hdf5_variable(item[name]) for name in names if not name.startswith("#")}
    is_stored_here = isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external)
    if not is_stored_here or item.attrs.get("MATLAB_empty"):
        return _NOTHING
    values = np.atleast_2d(item[()]).T
    if class_name == "char":
        return ArrayEntry(np.array(["".join(map(chr, row)).strip() for row in values]))
    if values.dtype.kind != "O":
        return ArrayEntry(values)
    cells = [_hdf5_variable(item.file[reference]) for reference in values.flat]
    # References without a class are one field of an array of structs.
    return cells if class_name == "cell" else _stack(cells) or cells


def r_variables(raw: bytes) -> Variable:
    """Return the variables of an .rda file by name, or that of an .rds file as "curve"."""
    import rdata

    # The library's data frames cannot hold a matrix in a column, as those of spectra do. A class
    # that is not listed, such as "ordered" or "AsIs", gives way to the object's next class.
    converters: Any = {
        "data.frame": _convert_r_data_frame,
        "factor": _convert_r_factor,
        "Date": _convert_r_dates,
        "POSIXct": _convert_r_times,
        "POSIXlt": _convert_r_clock_times,
        "integer64": _convert_r_long_integers,
    }
    is_workspace = raw.startswith(b"RD")
    parsed = rdata.parser.parse_data(
        re.sub(rb"^(RDA[23])\r\n", rb"\1\n", raw),  # the library knows only this line end here
        extension=".rda" if is_workspace else ".rds",
        altrep_constructor_dict={
            **rdata.parser.DEFAULT_ALTREP_MAP,
            b"compact_intseq": _expand_r_sequence,
            b"deferred_string": _expand_r_numbers_as_text,
        },
    )
    converted = rdata.conversion.convert(parsed, converters, default_encoding="utf-8")
    return _r_variable((converted or {}) if is_workspace else {"curve": converted})


def _expand_r_sequence(state: "RObject") -> tuple["RObjectInfo", np.ndarray]:
    """Return a sequence such as 1700:900. The library drops the end of one that falls."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    info, _ = DEFAULT_ALTREP_MAP[b"compact_intseq"](state)
    length, start, step = map(int, state.value)
    return info, (start + step * np.arange(length)).astype(np.int32)


def _expand_r_numbers_as_text(state: "RObject") -> tuple["RObjectInfo", list["RObject"]]:
    """Return the result of `as.character` on numbers. The library spells NA as "nan"."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    info, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    return info, [replace(text, value=None) if text.value == b"nan" else text for text in texts]


def _r_variable(value: object) -> Variable:
    """Return what rdata has converted as an array, or a list's items by name or by position."""
    if isinstance(value, ArrayEntry):
        return value
    if isinstance(value, dict):
        return {str(name) or "unnamed": _r_variable(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_r_variable(item) for item in value]
    if isinstance(value, np.ndarray):
        return ArrayEntry(_fill_r_missing_values(value))
    from xarray import DataArray

    if not isinstance(value, DataArray):  # which is how an array with names arrives
        return _NOTHING
    labels = [value[dim].values.astype(str) if dim in value.coords else None for dim in value.dims]
    column_labels = labels[1] if len(labels) > 1 else None
    return ArrayEntry(value.values, row_labels=labels[0], column_labels=column_labels)


def _r_array(value: object) -> ArrayEntry:
    """Return the entry for an R vector or matrix, or an empty one for anything else."""
    entry = _r_variable(value)
    return entry if isinstance(entry, ArrayEntry) else _NOTHING


def _convert_r_factor(codes: object, attributes: Mapping[str, np.ndarray]) -> ArrayEntry:
    """Return an R factor as text with its levels, and with "" for a missing value.

    NA can also be a level, which `addNA` makes in order to keep its rows. R prints that as <NA>.
    """
    entry = _r_array(codes)
    levels = np.array(["<NA>" if level is None else level for level in attributes["levels"]], str)
    values = np.append("", levels)[np.nan_to_num(entry.values).astype(int)]
    is_level = (levels != "") & ((levels != "<NA>") | ("<NA>" in values))
    is_ordered = "ordered" in attributes["class"]
    return replace(entry, values=values, levels=levels[is_level], is_ordered=is_ordered)


def _convert_r_dates(days: object, attributes: Mapping[str, np.ndarray]) -> ArrayEntry:
    """Return R's dates, which count the days since 1970, as NumPy's."""
    entry = _r_array(days)
    return replace(entry, values=_since_1970(np.floor(entry.values), "D"))


def _convert_r_times(seconds: object, attributes: Mapping[str, np.ndarray]) -> ArrayEntry:
    """Return R's times, which count the seconds since 1970 in UTC, as NumPy's."""
    entry = _r_array(seconds)
    times = _since_1970(np.round(entry.values * 1e6), "us")
    return replace(entry, values=times, time_zone=str(attributes.get("tzone", [""])[0]))


def _convert_r_clock_times(
    fields: Mapping[str, object], attributes: Mapping[str, np.ndarray]
) -> ArrayEntry:
    """Return R's lists of years, months and so on as the times that the local clock showed."""
    names = ("year", "mon", "mday", "hour", "min", "sec")
    year, month, day, hour, minute, second = (_r_array(fields[x]).values * 1.0 for x in names)
    months = _since_1970(12 * (year - 70) + month, "M")  # R counts years from 1900
    seconds = ((24 * (day - 1) + hour) * 60 + minute) * 60 + second
    return ArrayEntry(months + np.round(seconds * 1e6).astype("timedelta64[us]"))


def _since_1970(counts: np.ndarray, unit: str) -> np.ndarray:
    """Return the times that lie so many of NumPy's `unit` after 1970, with NaT for NaN or Inf."""
    return np.where(np.isfinite(counts), counts, np.nan).astype(f"datetime64[{unit}]")


def _convert_r_long_integers(doubles: object, attributes: Mapping[str, np.ndarray]) -> ArrayEntry:
    """Return the package bit64's integers, whose bits are stored as if they were doubles."""
    entry = _r_array(doubles)
    integers = entry.values.astype(float).view(np.int64)
    is_missing = integers == np.iinfo(np.int64).min
    values = np.where(is_missing, np.nan, integers) if is_missing.any() else integers
    return replace(entry, values=values)


def _convert_r_data_frame(columns: object, attributes: Mapping[str, np.ndarray]) -> Variable:
    """Return an R data frame's columns by name, each with the frame's row names if it has any."""
    row_names = np.asarray(attributes.get("row.names", []))
    frame = _r_variable(columns)
    return _with_row_labels(frame, row_names) if row_names.dtype.kind == "U" else frame


def _with_row_labels(variable: Variable, labels: np.ndarray) -> Variable:
    """Return a column, or a data frame with all its columns, with these labels for its rows."""
    if isinstance(variable, dict):
        return {name: _with_row_labels(item, labels) for name, item in variable.items()}
    return replace(variable, row_labels=labels) if isinstance(variable, ArrayEntry) else variable


def _fill_r_missing_values(values: np.ndarray) -> np.ndarray:
    """Return a plain array, in which R's NA is "" among text and NaN among numbers."""
    if values.dtype.kind in "OU":
        cells = np.ma.filled(values, "").ravel()
        texts = [cell if isinstance(cell, str) else "" for cell in cells]
        return np.array(texts).reshape(values.shape)
    if np.ma.is_masked(values):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


def _limit_memory(file_size: int) -> None:
    """Cap this process at its present memory, plus room for libraries and the expanded file."""
    with suppress(ImportError, OSError, ValueError):  # only Linux has all of this
        import resource

        with open("/proc/self/statm") as usage:
            used = int(usage.read().split()[0]) * resource.getpagesize()
        _, hard_limit = resource.getrlimit(resource.RLIMIT_AS)
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**30 + 40 * file_size, hard_limit))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def to_npz(variables: Variable) -> bytes:
    """Return the .npz file that holds every array among the variables."""
    arrays: dict[str, Any] = {}
    for number, entry in enumerate(entries_in(variables)):
        for field, value in vars(entry).items():
            array = np.asarray(value)
            if array.dtype.kind in "biufUM":  # others would need pickling
                arrays[f"{number}.{field}"] = array
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return stream.getvalue()


def main() -> None:
    """Read a MATLAB or R file from standard input, and write its arrays to standard output."""
    is_matlab = sys.argv[1] == "MATLAB"
    raw = sys.stdin.buffer.read()
    output = sys.stdout.buffer
    sys.stdout = sys.stderr  # what a library prints must not mix with the arrays
    # Arrow's own allocator reserves a gigabyte of addresses, which counts against the limit.
    os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"
    try:
        __import__("scipy.io" if is_matlab else "rdata")
    except ImportError:
        sys.exit(MISSING_LIBRARY_STATUS)
    _limit_memory(len(raw))
    output.write(to_npz(matlab_variables(raw) if is_matlab else r_variables(raw)))


if __name__ == "__main__":
    main()
