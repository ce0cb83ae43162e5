"""What every reader of an instrument's file returns."""

from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError

# Several times the longest spectra of NMR and mass spectrometry.
MOST_POINTS = 2**22


@dataclass(frozen=True, eq=False)
class Spectra:
    """`values` has a row for each spectrum on `grid`. `axis` names the grid and its unit, and
    `quantity` the values, where the file does."""

    grid: Array
    values: Array
    axis: str = ""
    quantity: str = ""


def is_strictly_monotone(points: Array) -> bool:
    if len(points) < 2 or not np.isfinite(points).all():
        return False
    return bool((points[1:] > points[:-1]).all() or (points[1:] < points[:-1]).all())


def damaged(kind: str, reason: str) -> InputError:
    return InputError(
        f"this {kind} file is damaged or cut short: {reason}. Copy or export it again."
    )


def missing_library(kind: str) -> InputError:
    return InputError(f'reading {kind} files needs: pip install "bayes-sofr[instruments]".')
