"""The checks of a boosting run, with the warnings and errors that they give."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.boosting.early_stopping import StoppingSearch
from bayes_sofr.engines.boosting.problem import BoostingProblem
from bayes_sofr.engines.boosting.training_folds import TrainingFolds
from bayes_sofr.engines.boosting.updates import DIVERGENT_RISE, loss_of
from bayes_sofr.errors import FitError, listing

# A predictor with a larger scale has stalled if it went a smaller share of the way to its fit.
_MAX_HARMLESS_SCALE = 10
_MIN_SHARE_MOVED = 0.1


def check_start(problem: BoostingProblem) -> None:
    """Raise a FitError if the loss is not finite at the starting values."""
    folds = TrainingFolds.of_all_rows(problem)
    with np.errstate(all="ignore"):
        loss = loss_of(folds, folds.zero_coefficients(), folds.weights)
    if not np.isfinite(loss.value).all():
        raise FitError(
            "The likelihood is zero or undefined at the constant model, where boosting starts. "
            "Check the response, offsets and links, and give each parameter an intercept."
        )


def check_search(problem: BoostingProblem, search: StoppingSearch) -> None:
    """Raise a FitError if no point of the stopping grid has a finite held-out loss."""
    if search.diverged.all():
        raise divergence_error(problem, "at every point of the grid")
    if not np.isfinite(search.risks[:, search.best]).all():
        raise FitError(
            "The held-out loss is infinite at every point of the grid: some rows are impossible "
            "under the fits that leave them out. "
            + Message("Use the default links, or give mstop.", "Use the default links, or --mstop.")
        )


def divergence_error(problem: BoostingProblem, where: str) -> FitError:
    """Return the error for a loss that diverged. `where` is a phrase such as "in a resample"."""
    return FitError(f"The loss diverged {where}. " + _divergence_remedy(problem))


def _divergence_remedy(problem: BoostingProblem) -> str:
    """Return the likely cause of a divergence, and what to do about it."""
    if problem.is_standardised:
        return (
            "The model may reproduce some responses exactly. Use fewer iterations or terms, or the "
            "default links."
        )
    cause = "A given step multiplies plain gradients, which depend on the units of the response. "
    return cause + Message(
        "Use a smaller step, or step=None, which works in any units.",
        "Use a smaller --step, or leave it out: the default works in any units.",
    )


def constant_term_notes(design: Design, problem: BoostingProblem) -> list[Note]:
    """Return a remark for each term that has no base-learner, because it does not vary."""
    with_learner = {member.block for learners in problem.learners for member in learners.members}
    return [
        Note(
            "constant-term-not-selected",
            "{term} in {parameter} is constant, and so never selected.",
            {"term": block.label, "parameter": block.parameter},
            category=None,
        )
        for block in design.layout.blocks
        if block not in with_learner
    ]


def search_notes(problem: BoostingProblem, search: StoppingSearch) -> list[Note]:
    """Return warnings if some grid points diverged, or if the best one is on the grid's edge."""
    notes = []
    if search.diverged.any():
        notes.append(
            Note(
                "loss-diverged",
                "The loss diverged at {diverged} of {points} grid points, which were left out.",
                {"diverged": int(search.diverged.sum()), "points": len(search.points)},
                _divergence_remedy(problem),
            )
        )
    if search.on_edge:
        names = problem.family.parameters
        mstop = search.best_mstop(len(names))
        notes.append(
            Note(
                "mstop-on-edge",
                "The best mstop of {parameters} is on the edge of the grid ({mstop}), so the fit "
                "may have stopped too early.",
                {
                    "parameters": listing(names[parameter] for parameter in search.on_edge),
                    "mstop": max(mstop[parameter] for parameter in search.on_edge),
                },
                Message(
                    "Raise max_iterations, df or step.", "Raise --max-iterations, --df or --step."
                ),
            )
        )
    return notes


def short_step_notes(problem: BoostingProblem, mstop: list[int]) -> list[Note]:
    """Return a warning for each parameter that the user's step length has hardly moved.

    A plain step moves a predictor of scale s about step / s^2 of the way to its fit.
    """
    if problem.is_standardised:
        return []
    shares_moved = problem.learning_rates * mstop / problem.scales**2
    parameters = zip(problem.family.parameters, problem.scales, shares_moved, strict=True)
    return [
        Note(
            "step-too-short",
            "{parameter} has hardly moved: a given step multiplies plain gradients, which are tiny "
            "for a response with a spread of {spread:.3g}.",
            {"parameter": name, "spread": float(scale)},
            Message(
                "Use step=None, which works in any units.",
                "Leave out --step: the default works in any units.",
            ),
        )
        for name, scale, share in parameters
        if scale > _MAX_HARMLESS_SCALE and 0 < share < _MIN_SHARE_MOVED
    ]


def long_step_notes(losses: Array) -> list[Note]:
    """Return a warning if some updates raised the loss, given its value before and after each."""
    rises = int(np.sum(np.diff(losses) > DIVERGENT_RISE))
    if not rises:
        return []
    return [
        Note(
            "step-too-long",
            "The loss rose in {rises} of {updates} updates, so the step is too long for this "
            "response.",
            {"rises": rises, "updates": len(losses) - 1},
            Message("Use a smaller step, or step=None.", "Use a smaller --step, or leave it out."),
        )
    ]
