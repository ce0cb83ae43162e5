"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari, Gelman and
Gabry 2017)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array, log_sum
from bayes_sofr.base.display import Shown, Summary
from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.base.notes import Note, remark_texts, warning_texts
from bayes_sofr.base.runtime import stream
from bayes_sofr.data.table import Table
from bayes_sofr.design.resampling.row_groups import twin_groups
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.exact import ExactDetails, is_left_out_exactly, left_out
from bayes_sofr.errors import name_rows
from bayes_sofr.held_out.importance import Importance, importance_of, is_ample
from bayes_sofr.held_out.leaving_out import LAG_WARNING
from bayes_sofr.prediction.parameter_draws import (
    log_likelihood,
    map_row_blocks,
    parameter_chunks,
    with_draws,
)
from bayes_sofr.prediction.posterior import PosteriorPredictive

# For a report. LOO costs a density and a cdf for every draw in every row.
MOST_LOO_ROWS = 5000
_CROSS_VALIDATE = Message("bs.cross_validate(model)", "bayes-sofr validate FIT --folds 10")


@dataclass(frozen=True, eq=False, repr=False)
class Loo(Shown):
    """`elpd` is the sum of the `pointwise` log predictive densities, `se` its standard error,
    and `p` the effective number of parameters.

    A row whose `pareto_k` is above `threshold` is unreliable. Rows that were `refitted` need no
    importance sampling, and have a `pareto_k` of zero. Read the `warnings` and `notes` before you
    quote the result.
    """

    elpd: float
    se: float
    p: float
    pointwise: pd.Series
    pareto_k: pd.Series
    threshold: float
    refitted: pd.Index
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _pit: Callable[[], Array] | None = None
    _records: tuple[Note, ...] = ()

    @cached_property
    def pit(self) -> pd.Series | None:
        """Each response's place in its leave-one-out predictive distribution, randomised within
        a point mass: uniform if the model is right. None for a family with no cdf."""
        if self._pit is None:
            return None
        return pd.Series(self._pit(), index=self.pointwise.index, name="pit")

    def _summary(self) -> Summary:
        return Summary(loo_facts(self), {}, self.notes, self.warnings)

    def to_html(self) -> str:
        """As a notebook shows it."""
        return self._repr_html_()


def notes_of(loo: Loo) -> tuple[Note, ...]:
    """Return the records behind the `warnings` and `notes` of a LOO result."""
    return loo._records  # noqa: SLF001  which is private only so that it is not promised to users


def loo_facts(loo: Loo) -> dict[str, list[str]]:
    k = loo.pareto_k
    high = f"above {loo.threshold:.2g} in {(k > loo.threshold).sum()} of {len(k)} rows"
    facts = {
        "LOO elpd": [f"{loo.elpd:.1f}, with a standard error of {loo.se:.1f}"],
        "Parameters": [f"{loo.p:.1f} effective"],
        "Pareto k": [f"{high}; the largest is {k.max():.2f}"],
    }
    return facts | ({"Refitted": [name_rows(loo.refitted)]} if len(loo.refitted) else {})


@dataclass(frozen=True, eq=False)
class Smoothed:
    """By row: the log predictive density without it, its Pareto k, and the density with it."""

    importance: Importance
    pointwise: Array
    pareto_k: Array
    fitted: Array

    @property
    def unreliable(self) -> Array:
        return np.flatnonzero(self.pareto_k > self.importance.threshold)


@dataclass(frozen=True)
class Exact:
    """A row's log density, P(Y < y) and P(Y = y), under a fit that left it out."""

    log_density: float
    below: float
    mass: float


class Reweighted(NamedTuple):
    """Some rows, with the family's arguments by kept draw and row. Their `log_likelihood` and the
    `log_weights` that leave each row out have the shape (rows, kept draws)."""

    rows: slice
    design: Design
    parameters: dict[str, Array]
    log_likelihood: Array
    log_weights: Array
    pareto_k: Array


def smooth(design: Design, estimate: Estimate) -> Smoothed:
    importance = importance_of(design, estimate)

    def measured(chunks: Iterator[Reweighted]) -> Array:
        return np.hstack(
            [
                [log_sum(log_weights + values), k, log_sum(importance.log_weights + values)]
                for *_, values, log_weights, k in chunks
            ]
        )

    if is_left_out_exactly(design, estimate):
        parts = [measured(reweighted(design, estimate, importance))]
    else:
        kept = with_draws(estimate, importance.kept)
        parts = map_row_blocks(
            lambda part: measured(_weighted(part, parameter_chunks(part, kept), importance)),
            design,
        )
    pointwise, pareto_k, fitted = np.hstack(parts)
    if isinstance(estimate.details, ExactDetails):  # whose values were given the other rows alone
        fitted = PosteriorPredictive(design, estimate).log_density()
    return Smoothed(importance, pointwise, pareto_k, fitted)


def left_out_weights(design: Design) -> Array:
    """With frequency weights, one copy of a row is left out."""
    return np.minimum(design.response.weights, 1)


def reweighted(
    design: Design, estimate: Estimate, importance: Importance, is_quick: bool = False
) -> Iterator[Reweighted]:
    """Where only t and sigma are reweighted, `is_quick` spares the smoothing. k is then infinite
    if too few draws are left, and otherwise zero."""
    if conditional := left_out(design, estimate):
        return _weighted(
            design, [(slice(0, len(design)), design, conditional)], importance, is_quick
        )
    return _weighted(
        design, parameter_chunks(design, with_draws(estimate, importance.kept)), importance
    )


def _weighted(
    design: Design, chunks: Any, importance: Importance, is_quick: bool = False
) -> Iterator[Reweighted]:
    copies = left_out_weights(design)[:, None]
    for rows, part, parameters in chunks:
        values = np.ascontiguousarray(log_likelihood(part, parameters).T)
        if is_quick:
            log_weights = special.log_softmax(-values, axis=1)
            weights = log_weights, np.where(is_ample(log_weights), 0.0, np.inf)
        else:
            weights = importance.leaving_out(copies[rows] * values)
        yield Reweighted(rows, part, parameters, values, *weights)


def loo_record(
    design: Design,
    estimate: Estimate,
    table: Table,
    smoothed: Smoothed,
    exact: dict[int, Exact] | None = None,
    other_notes: Sequence[Note] = (),
) -> Loo:
    """Return the LOO result of the design's rows, with the warnings that it deserves.

    `exact` has, by position, the rows that were refitted, in which it replaces importance sampling.
    """
    weights, importance = design.response.weights, smoothed.importance
    index = table.index[design.rows]
    pointwise = smoothed.pointwise.copy()
    pareto_k = smoothed.pareto_k.copy()
    for row, refit in (exact or {}).items():
        pointwise[row] = refit.log_density
        pareto_k[row] = 0.0
    elpd = float(weights @ pointwise)

    notes = list(other_notes)
    if importance.failed_k is not None:
        notes.append(_uncorrected_warning(importance.failed_k))
    if (is_high := pareto_k > importance.threshold).any():
        names = table.row_names[design.rows]
        notes.append(_pareto_warning(names, is_high, importance.threshold, exact is not None))
    if design.layout.specification.lags:
        notes.append(LAG_WARNING)
    notes += _duplicates_remarks(design)
    pit = partial(_pit, design, estimate, importance, exact or {})
    return Loo(
        elpd=elpd,
        se=standard_error(pointwise, weights),
        p=float(weights @ smoothed.fitted - elpd),
        pointwise=pd.Series(pointwise, index=index, name="elpd"),
        pareto_k=pd.Series(pareto_k, index=index, name="pareto_k"),
        threshold=importance.threshold,
        refitted=index[list(exact or {})],
        warnings=warning_texts(notes),
        notes=remark_texts(notes),
        _pit=pit if design.family.has_cdf else None,
        _records=tuple(notes),
    )


def standard_error(pointwise: Array, weights: Array) -> float:
    """That of the weighted sum."""
    return float(np.sqrt(weights @ (pointwise - np.average(pointwise, weights=weights)) ** 2))


def _uncorrected_warning(pareto_k: float) -> Note:
    """Return the warning that an approximation's draws cannot be reweighted to the posterior."""
    return Note(
        "loo-of-approximation",
        "The Gaussian approximation is too far from the posterior to be corrected (Pareto k "
        "{pareto_k:.2f}), so LOO describes the approximation alone.",
        {"pareto_k": pareto_k},
        compose("Use {}, or {}.", argument("method", "nuts"), _CROSS_VALIDATE),
    )


def _pareto_warning(names: pd.Index, is_high: Array, threshold: float, was_refitted: bool) -> Note:
    """Return the warning that LOO is unreliable in the rows whose Pareto k `is_high`."""
    if was_refitted:
        remedy = compose("Their refits failed. Simplify the model, or use {}.", _CROSS_VALIDATE)
    elif threshold < 0.6:
        remedy = Message(
            "Fit with more draws, or pass refit=True to refit once without each of them.",
            "Fit with more draws.",
        )
    elif is_high.sum() > 20:
        remedy = Message(
            "Use bs.cross_validate(model), or pass refit=True to refit once for each of them.",
            f"Use {_CROSS_VALIDATE.command}.",
        )
    else:
        remedy = Message(
            "Pass refit=True to fit.loo() or bs.compare(), to refit once without each of them.",
            f"Use {_CROSS_VALIDATE.command}.",
        )
    return Note(
        "loo-unreliable",
        "LOO is unreliable, and probably optimistic, in {count} of {total} rows, whose Pareto k is "
        "above {threshold:.2g}: {rows}.",
        {
            "count": int(is_high.sum()),
            "total": len(is_high),
            "threshold": threshold,
            "rows": name_rows(names[is_high]),
        },
        remedy,
    )


def _duplicates_remarks(design: Design) -> list[Note]:
    """Return the remark that LOO is flattered by duplicated rows, if there are any."""
    duplicates = twin_groups(design)
    if duplicates is None:
        return []
    remark = Note(
        "loo-with-duplicates",
        "{count} row(s) are duplicates of another row. LOO predicts each with its twin still in "
        "the fit, which flatters flexible models.",
        {"count": int(len(design) - duplicates.max() - 1)},
        _CROSS_VALIDATE + " keeps twins together.",
        category=None,
    )
    return [remark]


def _pit(
    design: Design, estimate: Estimate, importance: Importance, exact: dict[int, Exact]
) -> Array:
    below, mass = np.empty((2, len(design)))
    for rows, part, parameters, _, log_weights, _ in reweighted(design, estimate, importance):
        below[rows], mass[rows] = weighted_tails(part, parameters, log_weights)
    for row, result in exact.items():
        below[row], mass[row] = result.below, result.mass
    return np.clip(below + stream(estimate.seed, "residuals").random(len(design)) * mass, 0, 1)


def weighted_tails(
    design: Design, parameters: dict[str, Array], log_weights: Array
) -> tuple[Array, Array]:
    """Each row's P(Y < y) and P(Y = y), averaged over the draws."""
    family, y, weights = design.family, design.response.y, np.exp(log_weights)
    if family.kind == "continuous" and not design.response.is_censored:
        return np.sum(weights * family.cdf(y, **parameters).T, axis=1), np.zeros(len(y))
    below, mass, _ = design.likelihood.tails(parameters)
    return np.sum(weights * below.T, axis=1), np.sum(weights * mass.T, axis=1)
