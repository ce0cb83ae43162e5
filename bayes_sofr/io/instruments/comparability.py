"""Checking that spectra which are to share one table measure one quantity, in the same units."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.instruments.quantities import (
    INTENSITY,
    REFLECTANCE,
    TRANSMITTANCE,
    is_percentage,
    possible_grid_units,
    quantities_of,
    quantity_of,
)
from bayes_sofr.io.instruments.spectrum import Spectra
from bayes_sofr.io.options import option_name

_REMEDY = "Export all spectra in one way, or read the kinds apart."
# A fraction may pass 1 a little, through noise or a sample that is brighter than the standard.
_MAX_FRACTION = 1.5
# Percentages are a hundred times fractions. Samples that merely differ leave no such gap.
_MIN_SCALE_GAP = 10


def check_grid_units(labels: Sequence[str], places: Sequence[str]) -> None:
    """Raise if the grids' labels name different units. `places` says where each label is from."""
    place_by_label = dict(zip(labels[::-1], places[::-1], strict=True))
    units = {label: possible_grid_units(label) for label in dict.fromkeys(labels)}
    for first, second in combinations(filter(units.get, units), 2):
        if not units[first] & units[second]:
            raise InputError(
                f"the grids' units differ: {place_by_label[first]} has {first} and "
                f"{place_by_label[second]} has {second}. {_REMEDY}"
            )


def check_quantities(
    labels: Sequence[str], values: Sequence[Array], places: Sequence[str], only_warn: bool = False
) -> None:
    """Raise if the labels name different quantities, or if percentages stand beside fractions.

    Each label has its `values` and its place, such as a file's name. Where the labels leave room
    for doubt, or with `only_warn`, warn instead.
    """
    example_by_quantity: dict[str, str] = {}
    for quantity, label, place in zip(quantities_of(labels), labels, places, strict=True):
        if quantity:
            example_by_quantity.setdefault(quantity, f"{place} has {label}")
    examples = listing(example_by_quantity.values())
    if len(example_by_quantity.keys() - {INTENSITY}) > 1 and not only_warn:
        raise InputError(f"the quantities differ: {examples}. {_REMEDY}")
    if len(example_by_quantity) > 1:  # some programs call every quantity an intensity
        _warn_of_mixture(examples)
    elif example_by_quantity.keys() & {REFLECTANCE, TRANSMITTANCE}:
        _check_one_scale(labels, values, places, only_warn)


def warn_of_shared_channel(parts: Sequence[Spectra], paths: Sequence[str]) -> None:
    """Warn if a channel that was read is the same in every file, while another one differs.

    A dark or a lamp's spectrum is like that, whatever its label.
    """
    parts_by_path: dict[str, list[Spectra]] = {}
    for path, part in zip(paths, parts, strict=True):
        parts_by_path.setdefault(path, []).append(part)
    files = [[row for part in file for row in part.values] for file in parts_by_path.values()]
    if len(files) < 2 or len(set(map(len, files))) > 1:
        return
    is_shared = [
        all(np.array_equal(row, rows[0]) for row in rows[1:]) for rows in zip(*files, strict=True)
    ]
    do_unread_differ = len({part.unread_checksum for part in parts} - {0}) > 1
    is_raw = quantity_of(parts[0].quantity) in (INTENSITY, "")
    if not any(is_shared) or (all(is_shared) and not (do_unread_differ and is_raw)):
        return
    remedy = "Leave its rows out, or export only the sample's channel."
    channel = f"Scan {is_shared.index(True) + 1}"
    if all(is_shared):
        remedy = compose("Name the sample's column with {}.", option_name("value_column"))
        channel = f"The column {parts[0].quantity!r}"
    warn(
        Note(
            "channel-may-not-be-sample",
            "{channel} is the same in every file, as a dark or a lamp's spectrum would be.",
            {"channel": channel},
            remedy,
            InputWarning,
        )
    )


def _check_one_scale(
    labels: Sequence[str], values: Sequence[Array], places: Sequence[str], only_warn: bool
) -> None:
    """Raise or warn if some spectra are percentages and others fractions.

    "Transmittance" may be either, so the values decide. A label with "%" is believed.
    """
    levels = np.array([_upper_level(part) for part in values])
    says_percent = np.array([is_percentage(label) for label in labels])
    fractions = np.flatnonzero((levels <= _MAX_FRACTION) & ~says_percent)
    percentages = np.flatnonzero(levels > _MAX_FRACTION)
    if not len(fractions) or not len(percentages):
        return
    if np.median(levels[percentages]) < _MIN_SCALE_GAP * np.median(levels[fractions]):
        return
    percentage = percentages[np.argmax(says_percent[percentages])]
    fraction = fractions[0]
    examples = listing(
        f"{places[j]} has {labels[j] or 'values'} of about {levels[j]:.3g}"
        for j in (percentage, fraction)
    )
    if says_percent[percentages].all() and labels[fraction] and not only_warn:
        raise InputError(
            f"the scales differ, as percentages and fractions do: {examples}. {_REMEDY}"
        )
    has_gap = levels[percentages].min() >= _MIN_SCALE_GAP * levels[fractions].max()
    if has_gap or says_percent[percentages].all():
        _warn_of_mixture(examples)


def _upper_level(values: Array) -> float:
    """Return the level that spectra reach apart from their spikes, or NaN if they are empty."""
    finite = values[np.isfinite(values)]
    return float(np.quantile(finite, 0.9, method="higher")) if len(finite) else np.nan


def _warn_of_mixture(examples: str) -> None:
    """Warn that the spectra may differ in their quantity or scale, as the `examples` show."""
    warn(
        Note(
            "spectra-may-differ-in-kind",
            "The spectra may not all be one quantity on one scale: {examples}.",
            {"examples": examples},
            _REMEDY,
            InputWarning,
        )
    )
