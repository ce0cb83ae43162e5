"""The exact posterior of the normal model with a constant sigma.

`conjugate` integrates out the coefficients and sigma. What is left is the density of the ratios
t / sigma, which is traced along each axis and then sampled with importance weights.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Details, Estimate
from bayes_sofr.engines.gaussian import points
from bayes_sofr.engines.gaussian.algebra import cells
from bayes_sofr.engines.gaussian.antithetic import pair_count, reorder
from bayes_sofr.engines.gaussian.conjugate import Conditional, Regression, is_conjugate
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.interface import Sampling
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior

# Above this log ratio, the residual sum of squares is lost in the rounding of X'X.
_HIGHEST = 14.0
_NO_MASS, _MOST_SWEEPS = 9.0, 6
_MOST_LEFT_OUT_CELLS, _MOST_LEFT_OUT_WORK = 10**7, 10**9


@dataclass(frozen=True, eq=False)
class ExactDetails(Details):
    effective_points: float

    def diagnostics(self) -> dict[str, Any]:
        return {"effective_points": self.effective_points}

    def outcome(self) -> str:
        return (
            f"exact given t / sigma, with {self.effective_points:.0f} effective integration points"
        )


@dataclass(frozen=True, eq=False)
class Summit:
    """The most likely ratios, and along each axis through them some (log ratio, log density)."""

    best: Conditional
    slices: list[tuple[Array, Array]]

    def mode(self) -> Mode | None:
        model, log_sigma = self.best.regression, self.best.log_sigmas(np.array([0.5]))
        return model.mode(model.log_sds(self.best.log_ratios, log_sigma)[0], float(log_sigma[0]))


def summit(design: Design, prior: JointPrior) -> Summit | None:
    """None for any other model, and where the noise is too small for sums of squares."""
    if not is_conjugate(design, prior):
        return None
    model, count = Regression(design, prior), int(prior.is_free.sum())
    if (best := model.given(np.zeros(count))) is None:
        return None
    lowest = (prior.lower - prior.log_scales)[prior.is_free]
    slices: list[tuple[Array, Array]] = []
    for sweep in range(_MOST_SWEEPS):
        before, slices = best.value, []
        for j in range(count):
            # One scan of the whole axis finds a second mode: a rougher curve with less noise.
            best, *line = _climb(best, j, lowest[j], whole=sweep == 0 and count <= 3)
            slices.append((line[0], line[1]))
        if count == 1 or best.value < before + 0.2:
            break
    noise = 2 * best.log_sigmas(np.array([0.5]))[0] + np.log(model.rows)
    is_lost = np.exp(noise) < 1e-11 * model.square or not np.isfinite(best.value)
    return None if is_lost else Summit(best, slices)


def _climb(
    best: Conditional, j: int, lowest: float, whole: bool
) -> tuple[Conditional, Array, Array]:
    """The best point along one axis, and the density along it wherever that has mass."""
    model, centre = best.regression, best.log_ratios
    found = {float(centre[j]): best.value}

    def visit(x: float) -> float:
        nonlocal best
        here = model.given(np.where(np.arange(len(centre)) == j, x, centre))
        found[x] = -np.inf if here is None else here.value
        if here is not None and here.value > best.value:
            best = here
        return found[x]

    for direction, end in ((1, _HIGHEST), (-1, lowest)):
        x, stride = float(centre[j]), 1.0
        while direction * (end - x) > 0:
            x = float(np.clip(x + direction * stride, lowest, _HIGHEST))
            value = visit(x)
            if value < best.value - _NO_MASS and not (whole and direction == 1 and value > -np.inf):
                break
            stride = 1.0 if value > best.value - 3 else 1.6
    for _ in range(8):
        grid, values = np.array(sorted(found.items())).T
        values = np.maximum(values, best.value - 50)
        is_near = np.maximum(values[1:], values[:-1]) > best.value - 3
        if not (is_coarse := is_near & (np.abs(np.diff(values)) > 2)).any():
            break
        for x in (grid[1:] + grid[:-1])[is_coarse] / 2:
            visit(float(x))
    return best, grid, values


def fit(method: str, found: Summit, settings: Sampling) -> Estimate:
    model, rng = found.best.regression, np.random.default_rng(settings.seed)
    ratios, kept, weights = _integration_points(found, settings, rng)
    pairs = pair_count(settings)
    counts = points.allocate(weights, pairs)
    probabilities = np.split((rng.permutation(pairs) + 0.5) / pairs, np.cumsum(counts))
    draws, ends = np.empty((2 * pairs, model.design.layout.size)), 2 * np.cumsum(counts)
    log_sds = []
    for i in np.flatnonzero(counts):
        given = kept[i] or model.given(ratios[i])
        assert given is not None  # it was found before, in the same way
        log_sigma = given.log_sigmas(probabilities[i])
        draws[ends[i] - 2 * counts[i] : ends[i]] = given.draws(log_sigma, rng)
        log_sds.append(model.log_sds(ratios[i], np.repeat(log_sigma, 2)))
    order = points.shuffled_pairs(pairs, rng)
    reorder(draws, order)
    log_sd_draws = np.concatenate(log_sds)[order]
    typical = typical_mode(model, draws, log_sd_draws) or found.mode()
    assert typical is not None
    notes = points.too_few(weights)
    converged = not notes
    if draws[:, -1].var() > 1 and model.rows > 10:
        text = (
            "The coefficients can reproduce every row, and the data do not tell fine detail from "
            "noise. They set only an upper limit on sigma. Predictive intervals allow for both."
        )
        notes.append(unconverted(text, None))
    return Estimate(
        method=method,
        seed=settings.seed,
        point=draws.mean(axis=0),
        draws=draws,
        chains=settings.chains,
        log_sd=typical.log_sd,
        log_sd_draws=log_sd_draws,
        covariance=typical.covariance,
        edf=typical.edf,
        details=ExactDetails(converged, float(1 / np.sum(weights**2))),
        notes=tuple(notes),
    )


def typical_mode(model: Regression, draws: Array, log_sd_draws: Array) -> Mode | None:
    return model.mode(np.median(log_sd_draws, axis=0), float(np.median(draws[:, -1])))


def _integration_points(
    found: Summit, settings: Sampling, rng: np.random.Generator
) -> tuple[Array, list[Conditional | None], Array]:
    """The ratios, their conditionals (unless those are too large to keep) and their weights."""
    model, count = found.best.regression, len(found.slices)
    if count == 0:
        return found.best.log_ratios[None], [found.best], np.ones(1)
    # Wider than the slices, which ignore the dependence between the ratios.
    temper = 1.0 if count == 1 else 1 - 0.45 / np.sqrt(count)
    edges, masses = {}, {}
    for j, (grid, values) in enumerate(found.slices):
        positions = np.linspace(0, len(grid) - 1, 8 * len(grid))
        edges[j] = np.unique(np.interp(positions, range(len(grid)), grid).round(9))
        middles = np.interp((edges[j][1:] + edges[j][:-1]) / 2, grid, values)
        masses[j] = special.softmax(temper * middles + np.log(np.diff(edges[j])))
    proposal = points.Proposal(found.best.log_ratios, edges, masses)
    keep = points.POINTS * cells(model.gram) < 2e7
    ratios, kept, log_weights = [], [], []
    for _ in range(points.MOST_ROUNDS):
        batch, log_density = proposal.sample(points.lattice(points.POINTS, count, rng))
        with progress_bar("Laplace points", len(batch), settings.progress) as bar:
            for point, log_proposal in zip(batch, log_density, strict=True):
                given = model.given(point)
                ratios.append(point)
                kept.append(given if keep else None)
                log_weights.append(-np.inf if given is None else given.value - log_proposal)
                bar.update()
        weights = special.softmax(log_weights)
        if 1 / np.sum(weights**2) >= points.POINTS / 2:
            break
    return np.array(ratios), kept, weights


def is_left_out_exactly(design: Design, estimate: Estimate) -> bool:
    return (
        isinstance(estimate.details, ExactDetails)
        and bool((design.response.weights >= 1).all() and joint_prior(design.layout).is_free.any())
        and len(design) * len(estimate.draws) <= _MOST_LEFT_OUT_CELLS
        and len(design) * design.layout.size**2 <= _MOST_LEFT_OUT_WORK
    )


def left_out(design: Design, estimate: Estimate) -> dict[str, Array] | None:
    """By draw and row, the normal distribution of a response given the other rows, t and sigma.

    Importance sampling then has only those few numbers to reweight, and stays reliable however
    many coefficients there are. None where this does not apply, or would cost too much.
    """
    if not is_left_out_exactly(design, estimate):
        return None
    rows, size, prior = len(design), design.layout.size, joint_prior(design.layout)
    model, log_sigma = Regression(design, prior), estimate.draws[:, -1]
    columns = design.matrices[0].times(np.eye(size - 1)).T
    ratios = estimate.log_sd_draws[:, prior.is_free] - log_sigma[:, None]
    _, first, codes = np.unique(ratios.round(8), axis=0, return_index=True, return_inverse=True)
    mean, sd = np.empty((2, len(log_sigma), rows))
    for code, draw in enumerate(first):
        if (given := model.given(ratios[draw])) is None:
            return None
        own = codes.ravel() == code
        mean[own], sd[own] = given.left_out(columns, log_sigma[own])
    return {"mu": mean, "sigma": sd}
