"""A script that extracts the arrays from a MATLAB or R file, and runs in a separate process.

The libraries trust the sizes in a file: a damaged one can crash SciPy, or make rdata fill the
memory. Here that ends only this process. It imports nothing of ours, so that it starts quickly.

Its argument is the format, and the file comes on standard input. On standard output it writes
an .npz file with the keys `<number>.<field>`, for the fields of each `ArrayEntry`.
"""

import io
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

if TYPE_CHECKING:
    import h5py

MISSING_LIBRARY_STATUS = 3


class ArrayEntry(TypedDict, total=False):
    """One array of the file, with any labels of its rows and columns and any grid.

    `container` is the name of the data frame or struct that holds it, or "".
    """

    name: str
    container: str
    values: np.ndarray
    row_labels: np.ndarray | None
    column_labels: np.ndarray
    grid: np.ndarray


def matlab_entries(raw: bytes) -> Iterator[ArrayEntry]:
    """Yield an entry for each array in a MATLAB file of any version."""
    if raw[512:516] == b"\x89HDF":
        import h5py

        yield from _hdf5_entries(h5py.File(io.BytesIO(raw), "r"), "")
        return
    from scipy.io import loadmat

    for name, value in loadmat(io.BytesIO(raw)).items():
        if not name.startswith("__"):
            yield from _matlab_variable_entries(name, value, "")


def _matlab_variable_entries(name: str, value: object, container: str) -> Iterator[ArrayEntry]:
    """Yield an entry for a variable that SciPy has loaded, or for each field if it is a struct."""
    if not isinstance(value, np.ndarray):
        return
    fields = value.dtype.names or ()
    if {"data", "axisscale", "label"} <= set(fields):  # a data set of PLS_Toolbox
        data_set = value.flat[0]
        entry = ArrayEntry(name=name, container=container, values=data_set["data"])
        if data_set["data"].ndim == 2:
            entry["row_labels"] = _matlab_strings(data_set["label"][0, 0])
            entry["column_labels"] = _matlab_strings(data_set["label"][1, 0])
            entry["grid"] = data_set["axisscale"][1, 0].ravel()
        yield entry
    elif fields and value.size == 1:
        for field in fields:
            yield from _matlab_variable_entries(field, value.flat[0][field], name)
    elif not fields:
        values = _matlab_strings(value) if value.dtype.kind in "OU" else value
        yield ArrayEntry(name=name, container=container, values=values)


def _matlab_strings(value: np.ndarray) -> np.ndarray:
    """Return a character matrix or a cell array as a vector of strings.

    The vector is empty if some cell holds more than one string or number.
    """
    cells = [np.ravel(cell) for cell in np.ravel(value)]
    if any(cell.size > 1 or cell.dtype.kind not in "Uiuf" for cell in cells):
        return np.empty(0, dtype=str)
    return np.array([str(cell[0]).strip() if cell.size else "" for cell in cells], dtype=str)


def _hdf5_entries(group: "h5py.Group", container: str) -> Iterator[ArrayEntry]:
    """Yield an entry for each array in or below a group of a MATLAB 7.3 file, which is HDF5.

    Links that lead to other files are not followed.
    """
    import h5py

    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        if isinstance(item, h5py.Group):
            yield from _hdf5_entries(item, name)
        elif "MATLAB_object_decode" not in item.attrs:
            values = _hdf5_values(item)
            if values.dtype.kind == "O":  # a cell array, whose cells are references
                cells = [_matlab_strings(_hdf5_values(item.file[ref])) for ref in values.flat]
                values = np.array([cell[0] if len(cell) == 1 else "" for cell in cells], dtype=str)
            yield ArrayEntry(name=name, container=container, values=values)


def _hdf5_values(item: "h5py.HLObject") -> np.ndarray:
    """Return an HDF5 data set as MATLAB shows it, or an empty array if it is stored elsewhere."""
    import h5py

    if not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
        return np.empty(0)
    values = np.atleast_2d(item[()]).T
    if item.attrs.get("MATLAB_class") == b"char":
        return np.array(["".join(map(chr, row)).strip() for row in values])
    return values


def r_entries(raw: bytes) -> Iterator[ArrayEntry]:
    """Yield an entry for each vector, matrix and data frame column in an .rda or .rds file."""
    import rdata

    # The library's data frames cannot hold a matrix in a column, as those of spectra do.
    converters: Any = {
        "data.frame": _convert_r_data_frame,
        "factor": _convert_r_factor,
        "Date": _convert_r_dates,
        "AsIs": lambda values, attributes: values,
    }
    is_workspace = raw.startswith(b"RD")
    parsed = rdata.parser.parse_data(raw, extension=".rda" if is_workspace else ".rds")
    converted = rdata.conversion.convert(parsed, converters, default_encoding="utf-8")
    variables = converted if is_workspace else {"curve": converted}
    for name, value in variables.items():
        yield from _r_variable_entries(str(name), value, "", None)


def _convert_r_factor(codes: np.ndarray, attributes: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return an R factor as strings, with "" for a missing value."""
    return np.array(["", *attributes["levels"]], dtype=str)[np.ma.filled(codes, 0)]


def _convert_r_dates(days: np.ndarray, attributes: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return R's dates, which count the days since 1970, as NumPy's."""
    days = np.ma.filled(np.ma.asarray(days, dtype=float), np.nan)
    return days.astype("timedelta64[D]") + np.datetime64("1970-01-01")


def _convert_r_data_frame(
    columns: Mapping[str, object], attributes: Mapping[str, np.ndarray]
) -> dict[str, object]:
    """Return an R data frame as a dict of its columns, with any row names under the key ""."""
    frame = dict(columns)
    row_names = np.asarray(attributes["row.names"])
    if row_names.dtype.kind == "U":
        frame[""] = row_names
    return frame


def _r_variable_entries(
    name: str, value: Any, container: str, row_labels: np.ndarray | None
) -> Iterator[ArrayEntry]:
    """Yield an entry for a converted R variable, or for each element of a data frame or list."""
    if isinstance(value, dict):
        for key, item in value.items():
            if key:
                yield from _r_variable_entries(str(key), item, name, value.get("", row_labels))
        return
    entry = ArrayEntry(name=name, container=container, row_labels=row_labels)
    if hasattr(value, "dims"):  # a matrix with dimnames arrives as an xarray
        labels = {
            axis: value[dim].values.astype(str)
            for axis, dim in enumerate(value.dims[:2])
            if dim in value.coords
        }
        if row_labels is None:
            entry["row_labels"] = labels.get(0)
        if 1 in labels:
            entry["column_labels"] = labels[1]
        value = value.values
    if isinstance(value, np.ndarray):
        entry["values"] = _fill_r_missing_values(value)
        yield entry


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
    entries = matlab_entries(raw) if is_matlab else r_entries(raw)
    arrays: dict[str, Any] = {}
    for number, entry in enumerate(entries):
        for field, value in entry.items():
            array = np.asarray(value)
            if array.dtype.kind in "biufUM":  # others would need pickling
                arrays[f"{number}.{field}"] = array
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    output.write(stream.getvalue())


if __name__ == "__main__":
    main()
