"""Leave-one-out cross-validation (LOO) by Pareto-smoothed importance sampling.

The method is that of Vehtari, Gelman and Gabry (2017).
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array, log_sum
from bayes_sofr.base.display import PrintsAsSummary, Summary
from bayes_sofr.base.notes import Note, remark_texts, warning_texts
from bayes_sofr.base.runtime import random_stream
from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.exact import ExactDetails, has_exact_loo
from bayes_sofr.engines.registry import fits_likelihood
from bayes_sofr.errors import name_rows
from bayes_sofr.held_out.group_levels import known_factors
from bayes_sofr.held_out.importance import (
    ImportanceWeights,
    importance_of,
)
from bayes_sofr.held_out.leaving_out import LAG_WARNING
from bayes_sofr.held_out.loo_notes import (
    CAVITY_REMARK,
    duplicates_remarks,
    known_groups_remarks,
    pareto_warning,
    uncorrected_warning,
)
from bayes_sofr.held_out.reweighting import (
    ReweightedRows,
    reweight_parameter_chunks,
    reweighted_chunks,
)
from bayes_sofr.held_out.standard_errors import standard_error
from bayes_sofr.prediction.parameter_draws import (
    map_row_blocks,
    parameter_chunks,
    with_draws,
)
from bayes_sofr.prediction.posterior import PosteriorPredictive

# For a report. LOO costs a density and a cdf for every draw in every row.
MAX_LOO_ROWS = 5000


@dataclass(frozen=True, eq=False, repr=False)
class Loo(PrintsAsSummary):
    """The result of leave-one-out cross-validation (LOO), as `Fit.loo` returns it.

    Read the `warnings` and `notes` before you quote it.

    Attributes
    ----------
    elpd : float
        The expected log predictive density: the sum of `pointwise`, with the rows' weights.
        Higher is better. It has a meaning only beside that of another model of the same rows.
    se : float
        The standard error of `elpd`. With `groups`, it counts the groups and not the rows.
    p : float
        The effective number of parameters. With `groups`, it is `Fit.edf`.
    pointwise : Series
        Each row's log predictive density when it is left out, with its group if it has one.
    pareto_k : Series
        Each row's Pareto k, which is high where the row moves the posterior too much for
        importance sampling. It is zero for a row that was refitted. With `groups` no Pareto tail
        is fitted: it is infinite in the rows of an unreliable group, and otherwise zero.
    threshold : float
        The Pareto k above which a row's density is unreliable. It is at most 0.7, and lower with
        few draws.
    refitted : Index
        The labels of the rows without which the model was fitted again, so that they needed no
        importance sampling.
    warnings : tuple of str
        Sentences that say why the result may not be reliable.
    notes : tuple of str
        Sentences that help to read the result.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> loo = bs.Model("y ~ z", data).fit(method="laplace", seed=1).loo()
    >>> len(loo.pointwise)
    200
    >>> int((loo.pareto_k > loo.threshold).sum())
    0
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
    _group_count: int = 0

    @cached_property
    def pit(self) -> pd.Series | None:
        """Each row's probability integral transform (PIT), or None for a family with no cdf.

        That is the response's place in its leave-one-out predictive distribution, randomised within
        a point mass. The values are uniform if the model is right.
        """
        if self._pit is None:
            return None
        return pd.Series(self._pit(), index=self.pointwise.index, name="pit")

    def _summary(self) -> Summary:
        return Summary(loo_facts(self), {}, self.notes, self.warnings)

    def to_html(self) -> str:
        """Return the result as HTML, as a notebook shows it.

        Returns
        -------
        str
            A fragment of HTML, with the elpd, the Pareto k, and any notes and warnings.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> loo = bs.Model("y ~ z", data).fit(method="laplace", seed=1).loo()
        >>> "<dt>LOO elpd</dt>" in loo.to_html()
        True
        """
        return self._repr_html_()


def notes_of(loo: Loo) -> tuple[Note, ...]:
    """Return the records behind the `warnings` and `notes` of a LOO result."""
    return loo._records  # noqa: SLF001  which is private only so that it is not promised to users


def loo_facts(loo: Loo) -> dict[str, list[str]]:
    """Return the lines that describe a LOO result, by their labels."""
    k = loo.pareto_k
    high = f"above {loo.threshold:.2g} in {(k > loo.threshold).sum()} of {len(k)} rows"
    facts = {
        "LOO elpd": [f"{loo.elpd:.1f}, with a standard error of {loo.se:.1f}"],
        "Parameters": [f"{loo.p:.1f} effective"],
        "Pareto k": [f"{high}; the largest is {k.max():.2f}"],
    }
    if count := loo._group_count:  # noqa: SLF001  as in notes_of
        del facts["Pareto k"]
        facts["Left out"] = [f"each of {count:,} groups whole, with {len(k):,} rows in all"]
    if len(loo.refitted):
        facts["Refitted"] = [name_rows(loo.refitted)]
    return facts


@dataclass(frozen=True, eq=False)
class PsisLoo:
    """LOO by Pareto-smoothed importance sampling alone, before any row is refitted.

    Attributes
    ----------
    importance : ImportanceWeights
        The draws' weights under the posterior of all rows.
    pointwise : array, shape (rows,)
        Each row's log predictive density when it is left out.
    pareto_k : array, shape (rows,)
    fitted : array, shape (rows,)
        Each row's log predictive density when it is not left out.
    """

    importance: ImportanceWeights
    pointwise: Array
    pareto_k: Array
    fitted: Array

    @property
    def unreliable(self) -> Array:
        """The positions of the rows whose Pareto k is above the threshold."""
        return np.flatnonzero(self.pareto_k > self.importance.threshold)


@dataclass(frozen=True)
class RefittedRow:
    """A row's `log_density`, P(Y < y) (`below`) and P(Y = y) (`mass`), by a refit without it."""

    log_density: float
    below: float
    mass: float


def psis_loo(design: Design, estimate: Estimate) -> PsisLoo:
    """Return each row's LOO log density and Pareto k, by Pareto-smoothed importance sampling."""
    importance = importance_of(design, estimate)
    is_held_out_by_engine = not fits_likelihood(estimate) or estimate.cavities is not None
    if is_held_out_by_engine or has_exact_loo(design, estimate):
        blocks = [_densities_and_k(reweighted_chunks(design, estimate, importance), importance)]
    else:
        kept = with_draws(estimate, importance.kept)

        def of_block(part: Design) -> Array:
            chunks = reweight_parameter_chunks(part, parameter_chunks(part, kept), importance)
            return _densities_and_k(chunks, importance)

        blocks = map_row_blocks(of_block, design)
    pointwise, pareto_k, fitted = np.hstack(blocks)
    if is_held_out_by_engine or isinstance(estimate.details, ExactDetails):
        # The likelihood above was given the other rows alone.
        fitted = PosteriorPredictive(design, estimate).log_density()
    return PsisLoo(importance, pointwise, pareto_k, fitted)


def _densities_and_k(chunks: Iterable[ReweightedRows], importance: ImportanceWeights) -> Array:
    """Return each row's LOO log density, Pareto k and in-sample log density, as (3, rows)."""
    by_chunk = []
    for chunk in chunks:
        held_out = log_sum(chunk.log_weights + chunk.log_likelihood)
        in_sample = log_sum(importance.log_weights + chunk.log_likelihood)
        by_chunk.append([held_out, chunk.pareto_k, in_sample])
    return np.hstack(by_chunk)


def loo_record(
    design: Design,
    estimate: Estimate,
    table: Table,
    psis: PsisLoo,
    exact: dict[int, RefittedRow] | None = None,
    other_notes: Sequence[Note] = (),
) -> Loo:
    """Return the LOO result of the design's rows, with the warnings that it deserves.

    `exact` has, by position, the rows that were refitted, in which it replaces importance sampling.
    """
    weights = design.response.weights
    importance = psis.importance
    refits = exact or {}
    index = table.index[design.rows]
    pointwise = psis.pointwise.copy()
    pareto_k = psis.pareto_k.copy()
    for row, refit in refits.items():
        pointwise[row] = refit.log_density
        pareto_k[row] = 0.0
    elpd = float(weights @ pointwise)

    notes = list(other_notes)
    if importance.failed_k is not None:
        notes.append(uncorrected_warning(importance.failed_k))
    is_high = pareto_k > importance.threshold
    if is_high.any():
        names = table.row_names[design.rows]
        notes.append(pareto_warning(names, is_high, importance.threshold, exact is not None))
    if design.layout.specification.lags:
        notes.append(LAG_WARNING)
    if estimate.cavities is not None:
        notes.append(CAVITY_REMARK)
    notes += duplicates_remarks(design)
    notes += known_groups_remarks(known_factors(design, None))
    pit = partial(_loo_pit, design, estimate, importance, refits)
    return Loo(
        elpd=elpd,
        se=standard_error(pointwise, weights),
        p=float(weights @ psis.fitted - elpd),
        pointwise=pd.Series(pointwise, index=index, name="elpd"),
        pareto_k=pd.Series(pareto_k, index=index, name="pareto_k"),
        threshold=importance.threshold,
        refitted=index[list(refits)],
        warnings=warning_texts(notes),
        notes=remark_texts(notes),
        _pit=pit if design.family.has_cdf else None,
        _records=tuple(notes),
    )


def _loo_pit(
    design: Design,
    estimate: Estimate,
    importance: ImportanceWeights,
    refits: dict[int, RefittedRow],
) -> Array:
    """Return each row's leave-one-out PIT, P(Y < y) + u P(Y = y) with a uniform random u.

    Rows whose positions are in `refits` take those probabilities from there.
    """
    below, mass = np.empty((2, len(design)))
    for chunk in reweighted_chunks(design, estimate, importance):
        tails = weighted_tails(chunk.design, chunk.parameters, chunk.log_weights)
        below[chunk.rows], mass[chunk.rows] = tails
    for row, refit in refits.items():
        below[row] = refit.below
        mass[row] = refit.mass
    uniform = random_stream(estimate.seed, "residuals").random(len(design))
    return np.clip(below + uniform * mass, 0, 1)


def weighted_tails(
    design: Design, parameters: dict[str, Array], log_weights: Array
) -> tuple[Array, Array]:
    """Return each row's P(Y < y) and P(Y = y), as weighted means over the draws.

    The `parameters` are by draw and row. The normalised `log_weights` are by row and draw, or by
    draw alone.
    """
    family = design.family
    y = design.response.y
    weights = np.exp(log_weights)
    if family.kind == "continuous" and not design.response.is_censored:
        return np.sum(weights * family.cdf(y, **parameters).T, axis=1), np.zeros(len(y))
    below, mass, _ = design.likelihood.tails(parameters)
    return np.sum(weights * below.T, axis=1), np.sum(weights * mass.T, axis=1)
