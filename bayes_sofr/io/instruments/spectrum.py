"""What the readers of instruments' files share: the spectra that they return, and their errors."""

from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.io.instruments.formats import FileFormat

# Several times the longest spectra of NMR and mass spectrometry.
MAX_POINTS = 2**22
# As a share of a step: grids that differ by less are the same.
POINT_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Spectra:
    """One or more spectra on one grid.

    Attributes
    ----------
    grid, values
        The points, of shape (points,), and the spectra, of shape (spectra, points).
    grid_label, quantity
        Such as "wavelength (nm)" and "absorbance", or "" where the file does not say.
    unread_checksum
        A checksum of the file's other channels, if its reader had to choose among several.
    """

    grid: Array
    values: Array
    grid_label: str = ""
    quantity: str = ""
    unread_checksum: int = 0


def is_strictly_monotone(points: Array) -> bool:
    """Return whether there are at least two points, all finite, that strictly rise or fall."""
    if len(points) < 2 or not np.isfinite(points).all():
        return False
    return bool((points[1:] > points[:-1]).all() or (points[1:] < points[:-1]).all())


def damaged_file_error(file_format: FileFormat, reason: str) -> InputError:
    """Return the error for a damaged file. `reason` is a clause such as "it has no ##END"."""
    return InputError(
        f"this {file_format} file is damaged or cut short: {reason}. Copy or export it again."
    )


def missing_library_error(file_format: FileFormat) -> InputError:
    """Return the error that says what to install in order to read this format."""
    return InputError(f'reading {file_format} files needs: pip install "bayes-sofr[instruments]".')
