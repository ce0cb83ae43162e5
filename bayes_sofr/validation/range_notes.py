"""The warnings and remarks that come with the scores of a curve's ranges."""

from collections.abc import Hashable
from dataclasses import replace

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import Failure, merge_notes
from bayes_sofr.base.messages import argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.design.partial_curves import CurveInModel, is_local
from bayes_sofr.diagnostics.replicates import replicates_warning
from bayes_sofr.errors import listing
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.group_levels import known_factors
from bayes_sofr.held_out.leaving_out import LAG_WARNING
from bayes_sofr.held_out.loo_notes import known_groups_remarks
from bayes_sofr.validation.range_refits import ScoredRefit
from bayes_sofr.validation.range_windows import GridWindow


def leak_warnings(result: Result, has_groups: bool) -> list[Note]:
    """Return the warnings that a held-out row is predicted from its replicates or its future."""
    remedy = compose("Give {}, naming the samples.", argument("groups", "COLUMN"))
    replicates = [] if has_groups else replicates_warning(result.replicates)
    lags = [LAG_WARNING] if result.training.lags else []
    return [*(replace(note, remedy=remedy) for note in replicates), *lags]


def known_level_remarks(result: Result, groups: Array | None) -> list[Note]:
    """Return the remark that the scores are for known levels of an `re` term, if they are."""
    factors = list(known_factors(result.design, groups))
    if not factors:
        return []
    remedy = compose("For new groups, give {}.", argument("groups", factors[0]))
    return [replace(note, remedy=remedy) for note in known_groups_remarks(factors)]


def refit_notes(outcomes: dict[Hashable, ScoredRefit | Failure]) -> list[Note]:
    """Return warnings about the refits that failed, and remarks on those changed or rough."""
    failures = [
        (part, Note("range-not-scored", "{reason}", {"reason": x.reason}, "Use wider windows."))
        for part, x in outcomes.items()
        if isinstance(x, Failure)
    ]
    notes = merge_notes("range", failures, "could not be scored")
    refits = {part: x for part, x in outcomes.items() if isinstance(x, ScoredRefit)}
    if by_snv := [part for part, refit in refits.items() if refit.replaced_msc]:
        finding = "For {parts}, snv() replaces msc(): some curves slope against the mean there."
        notes.append(Note("snv-replaces-msc", finding, {"parts": listing(by_snv)}, category=None))
    if rough := [part for part, refit in refits.items() if not refit.converged]:
        finding = "The posterior is only roughly approximated for {parts}."
        notes.append(Note("rough-range-refits", finding, {"parts": listing(rough)}, category=None))
    return notes


def model_remarks(result: Result, curve: CurveInModel, windows: list[GridWindow]) -> list[Note]:
    """Return remarks on local terms, on what the rmse means, and on rows that miss a window."""
    notes = []
    if any(is_local(term) for term, _ in curve.specification.inputs()):
        finding = 'Every refit, that of the whole curve too, has k="auto" in place of local=True.'
        notes.append(Note("ranges-without-local", finding, category=None))
    if result.design.response.bounds is not None:
        finding = "A censored response has no rmse. Read the elpd."
        notes.append(Note("no-rmse", finding, category=None))
    elif result.family.levels:
        finding = "For classes the rmse is that of the probabilities: the root of the Brier score."
        notes.append(Note("rmse-of-classes", finding, category=None))
    blank_counts = {window: curve.is_blank(window.holds(curve.grid)).sum() for window in windows}
    if blank := [f"{window} ({count})" for window, count in blank_counts.items() if count]:
        finding = "Some rows have no value in {windows}. That window alone takes them as average."
        notes.append(Note("rows-miss-window", finding, {"windows": listing(blank)}, category=None))
    return notes


def basis_remarks(spurious: list[GridWindow]) -> list[Note]:
    """Return the remark that these windows are not marked as needed, in spite of their scores."""
    if not spurious:
        return []
    finding = 'Not marked as needed, since with k="auto" the loss is not clear: {windows}.'
    return [Note("loss-from-basis", finding, {"windows": listing(spurious)}, category=None)]
