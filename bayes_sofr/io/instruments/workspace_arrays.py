"""The vectors and matrices of a MATLAB or R file, as the script `unpacking` extracts them."""

import io
import os
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.io.instruments import unpacking
from bayes_sofr.io.instruments.formats import FileFormat
from bayes_sofr.io.instruments.quantities import names_a_grid
from bayes_sofr.io.instruments.spectrum import (
    damaged_file_error,
    is_strictly_monotone,
    missing_library_error,
)

# A matrix with fewer columns, and no grid, holds several responses and not a curve.
MIN_UNLABELLED_POINTS = 12


@dataclass(frozen=True, eq=False)
class WorkspaceArray:
    """A vector or matrix from the file. Its labels and grid are empty where the file has none.

    `container` names the lists, data frames or structs around it, outermost first.
    `unpacking.ArrayEntry` describes the last four attributes.
    """

    name: str
    container: tuple[str, ...]
    values: Array
    row_labels: Array = field(default_factory=lambda: np.empty(0))
    column_labels: Array = field(default_factory=lambda: np.empty(0))
    grid: Array = field(default_factory=lambda: np.empty(0))
    levels: Array | None = None
    is_ordered: bool = False
    time_zone: str = ""
    closed_class: str = ""

    @property
    def full_name(self) -> str:
        """Its name after those of its containers, such as "meat.y.fat"."""
        return ".".join([*self.container, self.name])

    @property
    def n_rows(self) -> int:
        """The length of a vector, or the number of rows of a matrix."""
        return len(self.values)

    @property
    def is_matrix(self) -> bool:
        """Whether its array has two dimensions, even if one of them has the length one."""
        return self.values.ndim == 2

    @property
    def may_be_grid(self) -> bool:
        """Whether it is a monotone vector that is named like a grid, or is about evenly spaced.

        A sorted response is monotone too, but uneven.
        """
        if self.is_matrix or self.values.dtype.kind not in "iuf":
            return False
        if not is_strictly_monotone(self.values):
            return False
        steps = np.abs(np.diff(self.values.astype(float)))
        return names_a_grid(self.name) or bool(np.quantile(steps, 0.9) < 2 * steps.min())

    def transpose(self) -> "WorkspaceArray":
        """Return the matrix with its rows and columns, and their labels, exchanged."""
        return replace(
            self, values=self.values.T, row_labels=self.column_labels, column_labels=self.row_labels
        )


def unpack_in_subprocess(raw: bytes, file_format: FileFormat) -> list[WorkspaceArray]:
    """Return the vectors and matrices of a file, and its objects that cannot be read."""
    try:
        child = subprocess.run(
            [sys.executable, "-P", unpacking.__file__, file_format],
            input=raw,
            capture_output=True,
            timeout=20 + len(raw) / 5e5,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    except subprocess.TimeoutExpired:
        raise damaged_file_error(file_format, "reading it did not end") from None
    if child.returncode == unpacking.MISSING_LIBRARY_STATUS:
        raise missing_library_error(file_format)
    if child.returncode:
        reason = "its variables cannot be read, or are of a kind that we do not know"
        cause = ChildProcessError(child.stderr.decode(errors="replace"))
        raise damaged_file_error(file_format, reason) from cause
    return _load_unpacked_arrays(child.stdout)


def _load_unpacked_arrays(npz: bytes) -> list[WorkspaceArray]:
    """Return the non-empty arrays and closed objects in the .npz file that `unpacking` wrote."""
    entries: dict[str, dict[str, Array]] = defaultdict(dict)
    with np.load(io.BytesIO(npz), allow_pickle=False) as stored:
        for key, value in stored.items():
            number, field_name = key.split(".")
            entries[number][field_name] = value
    arrays = []
    for entry in entries.values():
        if "values" not in entry:
            continue
        *container, name = entry["path"].tolist()
        array = WorkspaceArray(
            name,
            tuple(container),
            entry["values"].squeeze(),
            row_labels=np.atleast_1d(entry.get("row_labels", [])),
            column_labels=np.atleast_1d(entry.get("column_labels", [])),
            grid=np.atleast_1d(entry.get("grid", [])),
            levels=entry.get("levels"),
            is_ordered=bool(entry.get("is_ordered", False)),
            time_zone=str(entry.get("time_zone", "")),
            closed_class=str(entry.get("closed_class", "")),
        )
        if array.closed_class or (array.values.ndim in (1, 2) and array.values.size):
            arrays.append(array)
    return arrays
