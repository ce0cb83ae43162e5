"""One table from the variables of a MATLAB or R file."""

import io
import os
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.data.headers import LEAST_GRID_POINTS, numeric_headers, unit_labels
from bayes_sofr.errors import InputError, InputWarning, listing, unknown
from bayes_sofr.io.instruments import unpacking
from bayes_sofr.io.instruments.spectrum import damaged, is_strictly_monotone, missing_library
from bayes_sofr.io.naming import curve_names
from bayes_sofr.io.options import option
from bayes_sofr.io.tidying import names_a_grid

# A matrix with fewer columns, and no grid, holds several responses and not a curve.
_LEAST_UNLABELLED_POINTS = 12


@dataclass(frozen=True, eq=False)
class _Variable:
    name: str
    owner: str
    values: Array
    rows: Array = field(default_factory=lambda: np.empty(0))
    columns: Array = field(default_factory=lambda: np.empty(0))
    grid: Array = field(default_factory=lambda: np.empty(0))

    @property
    def may_be_grid(self) -> bool:
        """A sorted response is monotone too, but uneven."""
        x = self.values
        if x.ndim > 1 or x.dtype.kind not in "iuf" or not is_strictly_monotone(x):
            return False
        steps = np.abs(np.diff(x.astype(float)))
        return names_a_grid(self.name) or np.quantile(steps, 0.9) < 2 * steps.min()


def read_workspace(raw: bytes, kind: str, wanted: str | None) -> pd.DataFrame:
    """The variables with as many rows as the largest matrix has, or as `wanted` has. A data frame
    or struct stays apart from the others."""
    variables = _unpacked(raw, kind)
    lead = _leading(variables, wanted)
    if lead.values.ndim == 2 and _lies_on_its_side(lead, variables):
        shape = lead.values.shape
        variables = [_transposed(x) if x.values.shape == shape else x for x in variables]
        lead = _transposed(lead)
    count = len(lead.values)
    own = [x for x in variables if len(x.values) == count and x.owner in (lead.owner, "")]
    widths = {x.values.shape[1] for x in own if x.values.ndim == 2}
    # With as many points as samples, only its name tells a grid from a column.
    grids = [
        x
        for x in variables
        if x.may_be_grid and len(x.values) in widths and (x not in own or names_a_grid(x.name))
    ]
    own = [x for x in own if x not in grids]
    left = [x for x in variables if x not in own and x not in grids and x.values.ndim == 2]
    if left and wanted is None:
        warn(
            unconverted(
                f"It has {count} rows of {listing(x.name for x in own)}. The other samples, in "
                f"{listing(x.name for x in left)}, were left out: read those with "
                f"{option('sheet', left[0].name)}.",
                InputWarning,
            )
        )
    return _table(own, grids)


def _unpacked(raw: bytes, kind: str) -> list[_Variable]:
    try:
        child = subprocess.run(
            [sys.executable, "-P", unpacking.__file__, kind],
            input=raw,
            capture_output=True,
            timeout=20 + len(raw) / 5e5,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    except subprocess.TimeoutExpired:
        raise damaged(kind, "reading it did not end") from None
    if child.returncode == unpacking.NO_LIBRARY:
        raise missing_library(kind)
    if child.returncode:
        cause = "its variables cannot be read, or are of a kind that we do not know"
        raise damaged(kind, cause) from ChildProcessError(child.stderr.decode(errors="replace"))
    entries: dict[str, dict[str, Any]] = defaultdict(dict)
    with np.load(io.BytesIO(child.stdout), allow_pickle=False) as arrays:
        for key, array in arrays.items():
            number, name = key.split(".")
            entries[number][name] = (
                str(array) if name in ("name", "owner") else np.atleast_1d(array)
            )
    variables = [_Variable(**entry) for entry in entries.values() if "values" in entry]
    variables = [replace(x, values=x.values.squeeze()) for x in variables]
    return [x for x in variables if x.values.ndim in (1, 2) and x.values.size]


def _leading(variables: list[_Variable], wanted: str | None) -> _Variable:
    if not variables:
        raise InputError(
            "it holds no vectors, matrices or data frames. Save the spectra as a plain matrix, "
            "or export the table as CSV."
        )
    owners = list(dict.fromkeys(x.owner for x in variables if x.owner))
    if wanted is not None:
        names = [*owners, *(x.name for x in variables)]
        variables = [x for x in variables if wanted in (x.name, x.owner)]
        if not variables:
            raise unknown("variable", wanted, dict.fromkeys(names), "sheet")
    sizes: dict[tuple[str, int], int] = defaultdict(int)
    for x in variables:
        sizes[x.owner, len(x.values)] += x.values.size
    lead = max(variables, key=lambda x: (sizes[x.owner, len(x.values)], x.values.size))
    peers = {x.owner for x in variables if x.owner and x.values.ndim == 2} | {lead.owner}
    if lead.values.ndim == 1:  # data frames with a column for each point
        peers = {owner for owner in owners if sum(x.owner == owner for x in variables) > 4}
    if wanted is None and lead.owner in peers - {""} and len(peers) > 1:
        raise InputError(
            f"{listing(map(repr, sorted(peers)))} all hold tables. Choose one, such as "
            f"{option('sheet', lead.owner)}."
        )
    return lead


def _lies_on_its_side(matrix: _Variable, variables: list[_Variable]) -> bool:
    """Whether it has one spectrum a column, by the lengths of the grid and the responses."""
    rows, columns = matrix.values.shape
    if rows == columns or _grid_of(matrix, []) is not None:
        return False
    vectors = [x for x in variables if x.values.ndim == 1]
    grids = {len(x.values) for x in vectors if x.may_be_grid}
    others = {len(x.values) for x in vectors if not x.may_be_grid and x.values.dtype.kind != "U"}
    others |= {
        len(x.values) for x in variables if x.values.ndim == 2 and x.values.shape != (rows, columns)
    }
    return rows not in others and (columns in others or (rows in grids and columns not in grids))


def _transposed(x: _Variable) -> _Variable:
    return replace(x, values=x.values.T, rows=x.columns, columns=x.rows)


def _grid_of(matrix: _Variable, grids: list[_Variable]) -> Array | None:
    """A counter among the candidates comes last."""
    width, found = matrix.values.shape[1], [matrix.grid]
    if len(matrix.columns) == width:
        found.append(np.atleast_1d(numeric_headers(pd.Index(matrix.columns)) if width > 1 else []))
    found += [x.values for x in sorted(grids, key=lambda x: x.owner != matrix.owner)]
    usable = [x.astype(float) for x in found if len(x) == width and x.dtype.kind in "iuf"]
    usable = [x for x in usable if is_strictly_monotone(x) and width >= LEAST_GRID_POINTS]
    usable.sort(key=lambda x: np.array_equal(x, np.arange(1, width + 1)))
    return usable[0] if usable else None


def _table(variables: list[_Variable], grids: list[_Variable]) -> pd.DataFrame:
    parts = []
    axes: dict[str, str] = {}
    for x in variables:
        values = x.values.reshape(len(x.values), -1)
        width, names = values.shape[1], [x.name]
        if values.dtype.kind == "U":
            values = np.where(values == "", None, values)  # type: ignore[call-overload]
        elif values.dtype.kind == "f":
            values = values.astype(float)
        if width > 1:
            grid, is_named = _grid_of(x, grids), len(x.columns) == width
            if grid is None and width >= _LEAST_UNLABELLED_POINTS and not is_named:
                grid = np.arange(1.0, width + 1)
            names = (
                [*map(str, x.columns)] if is_named else [f"{x.name}{j + 1}" for j in range(width)]
            )
            if grid is not None:
                names = curve_names(x.name, grid)
                for unit in unit_labels(map(str, x.columns)).values():
                    axes[x.name] = unit
        parts.append(pd.DataFrame(values, columns=names))
    table = pd.concat(parts, axis=1)
    labels: Any = next(
        (x.rows for x in variables if len(set(x.rows)) == len(x.rows) == len(table)), []
    )
    if len(labels) and list(labels) != [str(j + 1) for j in range(len(table))]:
        table.index = pd.Index(list(map(str, labels)))
    table.attrs = {"grids": axes} if axes else {}
    return table
