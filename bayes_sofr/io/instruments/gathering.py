"""One table from the spectra of many files, on one grid."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.data.headers import BARE, LEAST_GRID_POINTS
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.instruments.spectrum import Spectra, is_strictly_monotone
from bayes_sofr.io.naming import curve_names

SAMPLE = "sample"
_LEAST_SHARED_RANGE = 0.9
# As a share of a step: grids that differ only by their rounding are the same.
_SAME_POINT = 1e-3
_QUANTITIES = ("absorb", "transmi", "reflect", "kubelka")
_UNITS = ("cm", "nm", "µm", "hz", "ppm")


def checked(spectra: Spectra) -> Spectra:
    grid = spectra.grid
    if (
        len(grid) < LEAST_GRID_POINTS
        or not is_strictly_monotone(grid)
        or np.abs(grid).max() > 1e100
    ):
        raise InputError(
            f"its grid is not {LEAST_GRID_POINTS} or more points in rising or falling order, so it "
            "is damaged or no spectrum. Export the spectrum again."
        )
    return spectra


def spectra_table(files: Sequence[tuple[str, str, Spectra]]) -> tuple[pd.DataFrame, Array]:
    """From each file's name, stem and spectra: the table, and each row's file."""
    names, stems, parts = (list(x) for x in zip(*files, strict=True))
    axis = _one_of([x.axis for x in parts], _UNITS, names, "grids' units")
    _one_of([x.quantity for x in parts], _QUANTITIES, names, "quantities")
    counts = [len(x.values) for x in parts]
    grid, values = _on_one_grid(parts, names)
    sources = np.repeat(names, counts)
    labels = pd.DataFrame({SAMPLE: np.repeat(stems, counts)})
    if len(set(names)) < len(sources):
        labels["scan"] = labels.groupby(sources).cumcount() + 1
    table = pd.concat([labels, pd.DataFrame(values, columns=curve_names(BARE, grid))], axis=1)
    table.attrs = {"grids": {BARE: axis}} if axis else {}
    return table, sources


def _one_of(labels: list[str], kinds: Sequence[str], names: list[str], what: str) -> str:
    """Files that give none of these `kinds` are not compared."""
    examples: dict[str, str] = {}
    for label, name in zip(labels, names, strict=True):
        if kind := next((kind for kind in kinds if kind in label.lower()), None):
            examples.setdefault(kind, f"{name} has {label}")
    if len(examples) > 1:
        raise InputError(
            f"the {what} differ: {listing(examples.values())}. Export all spectra in one way, or "
            "read the kinds apart."
        )
    return next(filter(None, labels), "")


def _on_one_grid(parts: list[Spectra], names: list[str]) -> tuple[Array, Array]:
    """The commonest grid, as far as all spectra reach."""
    keys = [(len(x.grid), x.grid[0], x.grid[-1]) for x in parts]
    usual = parts[keys.index(Counter(keys).most_common(1)[0][0])].grid
    slack = _SAME_POINT * np.abs(np.diff(usual)).min()
    limits.check_memory(
        "the spectra", 4 * len(usual) * sum(len(x.values) for x in parts), "Read fewer at a time."
    )
    is_odd = [len(x.grid) != len(usual) or np.abs(x.grid - usual).max() > slack for x in parts]
    if not any(is_odd):
        return usual, np.vstack([x.values for x in parts])
    inside = [(usual >= x.grid.min() - slack) & (usual <= x.grid.max() + slack) for x in parts]
    grid, least = (
        usual[np.all(inside, axis=0)],
        min(_LEAST_SHARED_RANGE * len(usual), len(usual) - 2),
    )
    if len(grid) < max(least, LEAST_GRID_POINTS):
        worst = int(np.argmin(np.sum(inside, axis=1)))
        raise InputError(
            f"the spectra cover different ranges: {names[worst]} runs from {keys[worst][1]:g} to "
            f"{keys[worst][2]:g}, and the usual grid from {usual[0]:g} to {usual[-1]:g}. Leave "
            "out the files of another range, or export all alike."
        )
    rows = []
    for x in parts:
        order = np.argsort(x.grid)
        rows += [np.interp(grid, x.grid[order], values[order]) for values in x.values]
    odd = [name for name, own in zip(names, is_odd, strict=True) if own]
    warn(
        unconverted(
            f"{len(odd)} of the spectra ({listing(dict.fromkeys(odd))}) were on another grid, and were "
            f"interpolated linearly. All now have {len(grid)} points from {grid[0]:g} to {grid[-1]:g}.",
            InputWarning,
        )
    )
    return grid, np.array(rows)
