"""Curves that cannot be prepared, such as a flat one under snv(), and how to find them all."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.curves import Curves
from bayes_sofr.errors import InputError


@dataclass(frozen=True, eq=False)
class UnusableCurves:
    """Some curves that cannot be prepared, for one reason.

    Attributes
    ----------
    rows : array of int
        Their positions.
    fault : str
        A clause on what is wrong, such as "snv() met a flat curve".
    remedy : str
        How to change the model, if such curves are sound.
    """

    rows: Array
    fault: str
    remedy: str


class UnusableCurvesError(InputError):
    """Some curves cannot be prepared, and the others may be."""

    def __init__(self, is_unusable: Array, fault: str, remedy: str) -> None:
        super().__init__(f"{fault} in {is_unusable.sum()} of {len(is_unusable)} rows. {remedy}")
        self.curves = UnusableCurves(np.flatnonzero(is_unusable), fault, remedy)


def find_unusable(
    prepare: Callable[[Curves], object], curves: Curves, rows: Array
) -> list[UnusableCurves]:
    """Return, for each reason, those of the curves at `rows` that `prepare` refuses.

    It is tried again without them until it succeeds, since a later step may refuse others.
    """
    found = []
    while len(rows):
        try:
            prepare(curves[rows])
        except UnusableCurvesError as error:
            found.append(replace(error.curves, rows=rows[error.curves.rows]))
            rows = np.delete(rows, error.curves.rows)
        except InputError:  # it concerns all rows, and is raised again when the term is built
            break
        else:
            break
    return found
