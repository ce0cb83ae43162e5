"""Warnings about gaps in curves that the other curves say too little about to fill."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves
from bayes_sofr.design.specification import Specification
from bayes_sofr.errors import InputWarning
from bayes_sofr.terms.recipes.recipe import Recipe

# The largest share of all values that may be extrapolated beyond the curves' ends.
_MAX_EXTRAPOLATED = 0.25
_MAX_EXTRAPOLATED_IN_NEW_DATA = 0.5
# Curves with a smaller share of their points are sparse by design, and are meant to be filled.
_MIN_DENSE_SHARE = 0.7
# Curves differ only in their ends if more than this share start at the same point.
_MIN_SHARE_WITH_COMMON_START = 0.7


def fills_gaps(recipe: Recipe, spec: Specification) -> bool:
    """Return whether a term of this recipe fills in missing values over the curve's whole grid."""
    return spec.allows_gaps(recipe) and not recipe.has_variable_domain


def invented_values_warning(name: str, curves: Curves, is_new: bool = False) -> Note | None:
    """Return a warning for a term that fills gaps, if these curves have some that it should not."""
    note = unfillable_gaps(name, curves, is_new)
    if note is None:
        return None
    return note.prefixed("Values that were never measured are being invented. ")


def unfillable_gaps(name: str, curves: Curves, is_new: bool = False) -> Note | None:
    """Return a note if dense curves all lack one range, or start or end at very different points.

    `is_new` says that they are new data, and not training data.
    """
    is_seen = ~np.isnan(curves.values)
    if is_seen.all():
        return None
    is_seen = is_seen[is_seen.any(axis=1)]
    if is_seen.size == 0:
        return None
    if not is_new and curves.ids is None and (note := _empty_range(name, is_seen, curves.grid)):
        return note
    return _uneven_ends(name, is_seen, curves.grid, is_new)


def _empty_range(name: str, is_seen: Array, grid: Array) -> Note | None:
    """Return a note if the first run of grid points that no curve has is three or more long.

    `is_seen` has the shape (curves, grid points).
    """
    is_empty = ~is_seen.any(axis=0)
    if not is_empty.any() or is_seen[:, ~is_empty].mean() <= _MIN_DENSE_SHARE:
        return None
    start = int(is_empty.argmax())
    length = int(np.append(is_empty[start:], False).argmin())
    if length < 3:
        return None
    low, high = float(grid[start]), float(grid[start + length - 1])
    return Note(
        "unmeasured-range",
        "No curve of {curve} has a value from {low:g} to {high:g}.",
        {"curve": name, "low": low, "high": high},
        f"Leave that range out: omit({name}, {low:g}, {high:g}).",
        InputWarning,
    )


def _uneven_ends(name: str, is_seen: Array, grid: Array, is_new: bool) -> Note | None:
    """Return a note if much of the grid lies before the starts or after the ends of dense curves.

    `is_seen` has the shape (curves, grid points).
    """
    firsts = is_seen.argmax(axis=1)
    lasts = len(grid) - 1 - is_seen[:, ::-1].argmax(axis=1)
    lengths = lasts - firsts + 1
    share_beyond = float(1 - lengths.mean() / len(grid))
    limit = _MAX_EXTRAPOLATED_IN_NEW_DATA if is_new else _MAX_EXTRAPOLATED
    if share_beyond <= limit or is_seen.sum() < _MIN_DENSE_SHARE * lengths.sum():
        return None
    if is_new:
        remedy = "Supply whole curves, or refit on the range that these have."
    else:
        remedy = _remedy_for_uneven_ends(name, firsts, lasts, grid)
    return Note(
        "uneven-curve-ends",
        "The curves of {curve} start or end at different points, and {share:.0%} of the grid's "
        "values lie beyond their ends.",
        {"curve": name, "share": share_beyond},
        remedy,
        InputWarning,
    )


def _remedy_for_uneven_ends(name: str, firsts: Array, lasts: Array, grid: Array) -> str:
    """Return advice for training curves that run from the grid positions `firsts` to `lasts`."""
    low = int(np.quantile(firsts, 0.8, method="higher"))
    high = int(np.quantile(lasts, 0.2, method="lower"))
    if high > low:
        remedy = (
            f"Use the range that most of them share, crop({name}, {grid[low]:g}, {grid[high]:g}), "
            "or rescale each curve to its own range and add its length as a covariate."
        )
    else:
        remedy = "Rescale each curve to its own range, and add its length as a covariate."
    if np.mean(firsts == firsts.min()) > _MIN_SHARE_WITH_COMMON_START:
        remedy += f' For curves that end at their own time, use signal({name}, domain="variable").'
    return remedy
