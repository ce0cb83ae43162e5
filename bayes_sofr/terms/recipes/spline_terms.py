"""What the recipes that use splines share: their settings, and the check of a cyclic basis."""

from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.terms.basis_candidates import ChosenOptions
from bayes_sofr.terms.kinds import BasisName
from bayes_sofr.terms.margins import Spline
from bayes_sofr.terms.recipes.recipe import Input, LearnedMargin, TermSpec, Training

# Numbers of seasons, weekdays, months, hours, weeks, days and their usual parts.
_CALENDAR_COUNTS = (4, 6, 7, 8, 12, 24, 36, 48, 52, 60, 72, 96, 144, 168, 288, 360, 365, 366, 1440)


class SplineSettings(NamedTuple):
    """The options of a spline in one direction, in the order in which `Spline.learn` takes them."""

    basis: BasisName
    k: int
    order: int
    period: float | None = None

    @property
    def lacks_period(self) -> bool:
        """Whether the basis is cyclic, and no period was given."""
        return self.basis == "cyclic" and self.period is None


def spline_settings(spec: TermSpec, direction: int) -> SplineSettings:
    """Return a term's basis, k, order and period in one of its directions."""
    basis = spec.setting("basis", direction)
    has_period = basis == "cyclic" and "period" in spec.options
    return SplineSettings(
        basis,
        k=spec.setting("k", direction),
        order=spec.setting("order", direction),
        period=spec.setting("period", direction) if has_period else None,
    )


def spline_margin(
    x: Input, training: Training, centre: bool, settings: SplineSettings
) -> LearnedMargin:
    """Learn a spline in the numeric input `x`, with a mean of zero over the rows if `centre`."""
    values = training.values[x]
    if settings.lacks_period:
        note_missing_period(x.name, np.unique(values), training)
    spline = Spline.learn(x.name, values, *settings)
    if centre:
        spline = spline.with_zero_mean(values, training.weights)
    return LearnedMargin(spline)


def order_choices(spec: TermSpec, orders: tuple[int, ...]) -> list[ChosenOptions]:
    """Return {"order": n} for each of the penalty `orders` that "auto" may try for this term.

    If the formula gives an order, the only choice is {}, which leaves it as it is.
    """
    if "order" in spec.options:
        return [{}]
    lowest = 1 if spec.setting("basis") == "thinplate" else 0
    return [{"order": order} for order in orders if order >= lowest]


def note_missing_period(name: str, points: Array, training: Training) -> None:
    """Add a warning if a cyclic basis without a period has `points` that look like a calendar's.

    Such a basis makes the first and the last point one, which is wrong for months 1 to 12.
    """
    steps = np.diff(points)
    if len(points) in _CALENDAR_COUNTS and np.ptp(steps) < 0.02 * steps.mean():
        note = Note(
            "cyclic-without-period",
            "A cyclic basis without a period makes {name} = {first:g} and {last:g} the same point.",
            {"name": name, "first": float(points[0]), "last": float(points[-1])},
            f"If they are neighbours, give period={len(points) * steps.mean():.6g}; if they are "
            f"the same, period={points[-1] - points[0]:g}.",
        )
        training.notes.append(note)
