"""Which ranges of a curve the predictions need, and which would do alone.

The model is learned again on each window alone, and on the curve without it, as in interval PLS
(Noergaard et al. 2000). All refits are scored on the same held-out rows, so their differences from
the whole curve have paired standard errors.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import Failure
from bayes_sofr.base.messages import argument, compose
from bayes_sofr.base.notes import Fact, Note
from bayes_sofr.design.partial_curves import CurveInModel
from bayes_sofr.errors import FitError, InputError
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.leaving_out import choose_scheme
from bayes_sofr.validation import range_notes
from bayes_sofr.validation.paired_scores import PairedRows, RowScores
from bayes_sofr.validation.range_refits import RangeRefitter, ScoredRefit
from bayes_sofr.validation.range_windows import GridWindow

# In standard errors of a difference in elpd. A window is enough by the one-standard-error rule,
# since a loss that is merely not proven does not make it as good as the whole curve.
_CLEAR_LOSS = 2.0
_TOLERATED_LOSS = 1.0
_WHOLE = "the whole curve"
_NO_CURVE = "no curve"


@dataclass(frozen=True, eq=False)
class RangeScores:
    """The scores of the windows of one curve of a fit.

    Attributes
    ----------
    result, curve
        The fit, and the curve that was cut.
    table : DataFrame
        That of `Fit.range_scores`, without its attributes.
    no_curve : dict
        The `rmse` and `elpd` of the model without the curve, or NaN if that cannot be fitted.
    notes : tuple of Note
        The warnings, which have not been issued, and the remarks.
    """

    result: Result
    curve: CurveInModel
    table: pd.DataFrame
    no_curve: dict[str, float]
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class _References:
    """The rows' scores with the whole curve and with none of it, between which a window lies."""

    rows: PairedRows
    whole: RowScores
    no_curve: RowScores

    def beats_no_curve(self, scores: RowScores) -> bool:
        """Return whether the scores are clearly better than those of any fit without the curve."""
        if np.isnan(self.rows.elpd(self.no_curve)):
            return not np.isnan(self.rows.elpd(scores))
        return self.rows.is_worse(self.no_curve, scores, _CLEAR_LOSS)

    def table_row(
        self, window: GridWindow, alone: RowScores, without: RowScores
    ) -> dict[str, float]:
        """Return one window's row of the table."""
        rows, whole = self.rows, self.whole
        return {
            "start": window.start,
            "end": window.end,
            "rmse_alone": rows.rmse(alone),
            "rmse_without": rows.rmse(without),
            "elpd_alone": rows.elpd(alone),
            "elpd_without": rows.elpd(without),
            "rmse_alone_se": rows.rmse_se(alone, whole),
            "rmse_without_se": rows.rmse_se(without, whole),
            "elpd_alone_se": rows.elpd_se(alone, whole),
            "elpd_without_se": rows.elpd_se(without, whole),
            "rmse_whole": rows.rmse(whole),
            "elpd_whole": rows.elpd(whole),
            "is_needed": rows.is_worse(without, whole, _CLEAR_LOSS),
            "is_enough": self.beats_no_curve(alone)
            and not rows.is_worse(alone, whole, _TOLERATED_LOSS),
        }


def score_ranges(
    result: Result,
    curve: CurveInModel,
    windows: list[GridWindow],
    groups: Array | None,
    n_jobs: int | None,
    progress: bool | None,
) -> RangeScores:
    """Score each window alone and the curve without it, beside the whole curve and none of it.

    `groups` has a code for each fitted row. The whole curve is fitted again too, so that a
    difference from it is never one between two methods.
    """
    if "LOO" not in result.engine.gives:
        advice = compose("Fit the model with {}, and ask that fit.", argument("method", "laplace"))
        raise InputError("Ranges are scored by leave-one-out, which this fit lacks. " + advice)
    scheme = choose_scheme(groups, result.duplicates)
    refitter = RangeRefitter.of(result, curve, scheme.groups)
    method = refitter.method

    everything = np.ones(len(curve.grid), dtype=bool)
    masks: dict[Hashable, Array] = {_WHOLE: everything, _NO_CURVE: ~everything}
    for window in windows:
        masks[_WindowSide(window, True)] = window.holds(curve.grid)
        masks[_WindowSide(window, False)] = ~window.holds(curve.grid)
    outcomes = refitter.score_all(masks, n_jobs, progress)
    if isinstance(failure := outcomes[_WHOLE], Failure):
        raise FitError(f"The model could not be fitted again by {method}. " + failure.reason)

    unknown = RowScores(*np.full((2, len(curve.rows)), np.nan))
    scores = {key: unknown if isinstance(x, Failure) else x.scores for key, x in outcomes.items()}
    rows = PairedRows(result.design.response.weights, scheme.groups)
    references = _References(rows, scores[_WHOLE], scores[_NO_CURVE])
    table = pd.DataFrame(
        references.table_row(
            window, scores[_WindowSide(window, True)], scores[_WindowSide(window, False)]
        )
        for window in windows
    )
    table["is_needed"] &= ~_has_substitute(table)
    needed = list(compress(windows, table["is_needed"]))
    spurious = _needed_only_by_basis(refitter, rows, needed, n_jobs, progress)
    table["is_needed"] &= np.array([window not in spurious for window in windows])
    no_curve = {"rmse": rows.rmse(references.no_curve), "elpd": rows.elpd(references.no_curve)}
    facts: dict[str, Fact] = {"scheme": scheme.description, "method": method}
    notes = [
        Note("range-scheme", "Refitted by {method}, and judged by {scheme}.", facts, category=None),
        *range_notes.leak_warnings(result, has_groups=groups is not None),
        *range_notes.known_level_remarks(result, scheme.groups),
        *range_notes.refit_notes({key: x for key, x in outcomes.items() if key != _NO_CURVE}),
        *range_notes.model_remarks(result, curve, windows),
        *range_notes.basis_remarks(spurious),
        *_reading_remarks(references, table),
    ]
    return RangeScores(result, curve, table, no_curve, tuple(notes))


def _has_substitute(table: pd.DataFrame) -> Array:
    """Return, for each window, whether another that does not overlap it is enough alone.

    It is then not needed, even if the rest scores worse for the useless points among it.
    """
    starts, ends = table["start"].to_numpy(), table["end"].to_numpy()
    are_apart = (starts > ends[:, None]) | (ends < starts[:, None])
    return (are_apart & table["is_enough"].to_numpy()).any(axis=1)


def _needed_only_by_basis(
    refitter: RangeRefitter,
    rows: PairedRows,
    needed: list[GridWindow],
    n_jobs: int | None,
    progress: bool | None,
) -> list[GridWindow]:
    """Return those of the `needed` windows whose loss is not clear with k="auto".

    A cut moves the knots or the components of a fixed basis. If that is coarse, the move alone can
    cost as much as a useful range.
    """
    curve = refitter.curve
    if not needed or not curve.has_fixed_k:
        return []
    masks: dict[Hashable, Array] = {window: ~window.holds(curve.grid) for window in needed}
    masks[_WHOLE] = np.ones(len(curve.grid), dtype=bool)
    choosing = replace(refitter, curve=replace(curve, chooses_k=True))
    outcomes = choosing.score_all(masks, n_jobs, progress)
    scores = {key: x.scores for key, x in outcomes.items() if isinstance(x, ScoredRefit)}
    if _WHOLE not in scores:
        return []
    return [
        window
        for window in needed
        if window in scores and not rows.is_worse(scores[window], scores[_WHOLE], _CLEAR_LOSS)
    ]


@dataclass(frozen=True)
class _WindowSide:
    """A window `is_alone`, or else the curve without it."""

    window: GridWindow
    is_alone: bool

    def __str__(self) -> str:
        return f"{self.window} alone" if self.is_alone else f"all but {self.window}"


def _reading_remarks(references: _References, table: pd.DataFrame) -> list[Note]:
    """Return a remark if no window is needed, which says whether the curve as a whole is."""
    rows, whole, no_curve = references.rows, references.whole, references.no_curve
    gain = rows.elpd(whole) - rows.elpd(no_curve)
    if table["is_needed"].any() or np.isnan(gain):
        return []
    if references.beats_no_curve(whole):
        finding = (
            "The curve is needed, though none of these windows is: the rest can stand in for each. "
            "That need not hold for several at once."
        )
    else:
        finding = (
            "The whole curve is not clearly better than no curve: it changes the elpd by "
            "{gain:+.1f}, with a standard error of {se:.1f}."
        )
    facts = {"gain": gain, "se": rows.elpd_se(whole, no_curve)}
    return [Note("no-range-needed", finding, facts, category=None)]
