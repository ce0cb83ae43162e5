"""The arrays in a MATLAB or R file, as a script that runs in a process of its own.

The libraries trust the sizes in a file: a damaged one can crash SciPy, or make rdata fill the
memory. Here that ends only this process. It imports nothing of ours, so that it starts quickly.
It writes an .npz file with the keys `<number>.<field>`.
"""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

NO_LIBRARY = 3
# A name, the data frame or struct that holds it, the values, and any labels of rows and columns.
Entry = dict[str, Any]


def matlab_entries(raw: bytes) -> Iterator[Entry]:
    if raw[512:516] == b"\x89HDF":
        import h5py

        yield from _hdf5(h5py.File(io.BytesIO(raw), "r"), "")
        return
    from scipy.io import loadmat

    for name, value in loadmat(io.BytesIO(raw)).items():
        if not name.startswith("__"):
            yield from _matlab(name, value, "")


def _matlab(name: str, value: Any, owner: str) -> Iterator[Entry]:
    if not isinstance(value, np.ndarray):
        return
    fields = value.dtype.names or ()
    if {"data", "axisscale", "label"} <= set(fields):  # a data set of PLS_Toolbox
        own = value.flat[0]
        entry = {"name": name, "owner": owner, "values": own["data"]}
        if own["data"].ndim == 2:
            entry["rows"], entry["columns"] = (_texts(own["label"][j, 0]) for j in (0, 1))
            entry["grid"] = own["axisscale"][1, 0].ravel()
        yield entry
    elif fields and value.size == 1:
        for field in fields:
            yield from _matlab(field, value.flat[0][field], name)
    elif not fields:
        is_text = value.dtype.kind in "OU"
        yield {"name": name, "owner": owner, "values": _texts(value) if is_text else value}


def _texts(value: Any) -> Any:
    """From a matrix of characters, or cells of text."""
    cells = [np.ravel(cell) for cell in np.ravel(value)]
    if any(cell.size > 1 or cell.dtype.kind not in "Uiuf" for cell in cells):
        return np.empty(0, dtype=str)
    return np.array([str(cell[0]).strip() if cell.size else "" for cell in cells], dtype=str)


def _hdf5(group: Any, owner: str) -> Iterator[Entry]:
    """MATLAB 7.3. Links and storage that lead to other files are not followed."""
    import h5py

    def own_values(item: Any) -> Any:
        if not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
            return np.empty(0)
        values = np.atleast_2d(item[()]).T
        if item.attrs.get("MATLAB_class") == b"char":
            return np.array(["".join(map(chr, row)).strip() for row in values])
        return values

    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        if isinstance(item := group[name], h5py.Group):
            yield from _hdf5(item, name)
        elif "MATLAB_object_decode" not in item.attrs:
            values = own_values(item)
            if values.dtype.kind == "O":
                cells = [_texts(own_values(item.file[x])) for x in values.flat]
                values = np.array([cell[0] if len(cell) == 1 else "" for cell in cells], dtype=str)
            yield {"name": name, "owner": owner, "values": values}


def r_entries(raw: bytes) -> Iterator[Entry]:
    import rdata

    def column(values: Any, _: Any) -> Any:
        return values

    def factor(codes: Any, attributes: Any) -> Any:
        return np.array(["", *attributes["levels"]], dtype=str)[np.ma.filled(codes, 0)]

    def date(days: Any, _: Any) -> Any:
        days = np.ma.filled(np.ma.asarray(days, dtype=float), np.nan)
        return days.astype("timedelta64[D]") + np.datetime64("1970-01-01")

    def frame(columns: Any, attributes: Any) -> Any:
        rows = np.asarray(attributes["row.names"])
        return dict(columns) | ({"": rows} if rows.dtype.kind == "U" else {})

    # The library's own data frames cannot hold a matrix in a column, as those of spectra do.
    classes: Any = {"data.frame": frame, "factor": factor, "Date": date, "AsIs": column}
    is_workspace = raw.startswith(b"RD")
    parsed = rdata.parser.parse_data(raw, extension=".rda" if is_workspace else ".rds")
    found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    for name, value in found.items() if is_workspace else [("curve", found)]:
        yield from _r(str(name), value, "", None)


def _r(name: str, value: Any, owner: str, rows: Any) -> Iterator[Entry]:
    if isinstance(value, dict):
        for key, item in value.items():
            if key:
                yield from _r(str(key), item, name, value.get("", rows))
        return
    entry = {"name": name, "owner": owner, "rows": rows}
    if hasattr(value, "dims"):
        for field, dim in zip(("rows", "columns"), value.dims, strict=False):
            if dim in value.coords and entry.get(field) is None:
                entry[field] = value[dim].values.astype(str)
        value = value.values
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "OU":
            cells = np.ma.filled(value, "").ravel()
            value = np.array([x if isinstance(x, str) else "" for x in cells]).reshape(value.shape)
        elif np.ma.is_masked(value):
            value = np.ma.filled(value.astype(float), np.nan)
        yield entry | {"values": np.asarray(value)}


def _limit_memory(size: int) -> None:
    """To what is in use, with room for the libraries and for the file when it is expanded."""
    with suppress(ImportError, OSError, ValueError):  # only Linux has all of this
        import resource

        with open("/proc/self/statm") as usage:
            used = int(usage.read().split()[0]) * resource.getpagesize()
        most, hard = used + 2**30 + 40 * size, resource.getrlimit(resource.RLIMIT_AS)[1]
        resource.setrlimit(resource.RLIMIT_AS, (most, hard))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def main() -> None:
    raw, output, sys.stdout = sys.stdin.buffer.read(), sys.stdout.buffer, sys.stderr
    # Arrow's own allocator reserves a gigabyte of addresses, which counts against the limit.
    os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"
    try:
        __import__("scipy.io" if sys.argv[1] == "MATLAB" else "rdata")
    except ImportError:
        sys.exit(NO_LIBRARY)
    _limit_memory(len(raw))
    entries = (matlab_entries if sys.argv[1] == "MATLAB" else r_entries)(raw)
    arrays: dict[str, Any] = {
        f"{number}.{field}": array
        for number, entry in enumerate(entries)
        for field, value in entry.items()
        if (array := np.asarray(value)).dtype.kind in "biufUM"
    }
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    output.write(stream.getvalue())


if __name__ == "__main__":
    main()
