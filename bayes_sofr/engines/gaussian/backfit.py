"""The paper's gamlss route: the RS and CG algorithms (Rigby and Stasinopoulos 2005), with local
maximum likelihood for the smoothing parameters (Rigby and Stasinopoulos 2014).

Both cycle over the distribution parameters, and fit each one's terms to a weighted working
response. RS updates the weights after each parameter and needs no cross derivatives; CG keeps
them for a whole cycle and corrects the working responses by the cross derivatives. The terms of
one parameter are solved together, which is the limit of backfitting them one by one: for signal
terms, whose columns are nearly collinear, that would take thousands of sweeps.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.design.structure import Design
from bayes_sofr.engines import failures
from bayes_sofr.engines.gaussian.algebra import Information, cholesky, invert, part, solve, times
from bayes_sofr.engines.gaussian.information import (
    own_information,
    start_coefficients,
    to_coefficients,
)
from bayes_sofr.engines.gaussian.laml import flat_prior_engine
from bayes_sofr.engines.gaussian.marginal import Maximum, log_marginal
from bayes_sofr.engines.gaussian.mode import (
    Point,
    evaluate,
    find_mode,
    line_search,
    usable_information,
)
from bayes_sofr.engines.interface import Sampling
from bayes_sofr.engines.priors.joint_prior import JointPrior
from bayes_sofr.errors import check_choice

_MOST_CYCLES = 500
_LOCAL_STEPS = 10
# Cycles end when they gain less than this in the penalised log-likelihood and change no log t by
# more than its root.
_TOLERANCE = 1e-7
_TOLERANCE_AT_A_CUSP = 1e-4
# A t whose penalised part has fewer degrees of freedom is on its way to zero, and is left there.
_LEAST_EDF = 1e-4
_REMEMBERED_CYCLES, _SETTLED = 8, 0.1


@dataclass(frozen=True, kw_only=True)
class Backfitting(Sampling):
    algorithm: str | None = "rs"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.algorithm:
            check_choice("algorithm", self.algorithm, ("rs", "cg"))


@np.errstate(all="ignore")  # trial steps may overflow, and are then rejected
def _backfit(design: Design, prior: JointPrior, settings: Backfitting) -> Maximum:
    state = _first_state(design, prior)
    cycle = state.cg_cycle if settings.algorithm == "cg" else state.rs_cycle
    if settings.algorithm != "cg":
        state.settle_location_and_scale()
    tolerance = _TOLERANCE_AT_A_CUSP if design.family.has_cusp else _TOLERANCE
    cycles, converged = 0, False
    with progress_bar("Backfitting", None, settings.progress) as bar:
        while not converged and cycles < _MOST_CYCLES:
            cycles += 1
            bar.update()
            before = state.log_sd.copy()
            gain = cycle()
            converged = max([gain, *(state.log_sd - before) ** 2]) < tolerance
    # The standard errors need the joint information, which RS never forms.
    mode = find_mode(design, prior, state.log_sd, state.point.coefficients)
    if mode is None or not mode.converged:
        raise failures.no_mode(design, None if mode is None else mode.eta)
    has_stalled = not design.family.has_cusp and mode.objective > state.point.objective + 0.01
    return Maximum(mode, log_marginal(prior, mode), cycles, bool(converged) and not has_stalled)


def _first_state(design: Design, prior: JointPrior) -> "_State":
    log_sd = np.clip(prior.log_scales - 1, prior.lower, prior.upper)
    point = evaluate(design, prior, prior.penalty(log_sd), start_coefficients(design))
    if not np.isfinite(point.objective):
        raise failures.no_mode(design, None)
    return _State(design, prior, log_sd, point)


@dataclass(eq=False)
class _State:
    design: Design
    prior: JointPrior
    log_sd: Array
    point: Point
    # The coefficients before and after recent RS cycles.
    history: list[tuple[Array, Array]] = field(default_factory=list)

    def settle_location_and_scale(self) -> None:
        """A shape that is fitted to the residuals of a poor mean takes a wild value, and RS then
        climbs to the local maximum there."""
        shapes = [q for q, d in enumerate(self.design.family.definitions) if d.role == "shape"]
        for _ in range(_MOST_CYCLES // 10 if shapes else 0):
            if self.rs_cycle(shapes) < _SETTLED:
                break
        self.history = []

    def rs_cycle(self, held: Collection[int] = ()) -> float:
        """Returns the gain in the penalised log-likelihood, as `cg_cycle` does."""
        design, before, gain = self.design, self.point.coefficients, 0.0
        for q, span in enumerate(design.layout.spans):
            if span.start == span.stop or q in held:
                continue
            matrix, weights, score = design.matrices[q], design.response.weights, self.point.score
            curvature = design.likelihood.curvature(self.point.eta, score)[q, q]
            information = own_information(design, q, curvature)
            if not _is_positive(information):
                floored = np.maximum(np.nan_to_num(curvature), 0) + np.mean(score[q] ** 2) / 100
                information = own_information(design, q, floored)
            self._smooth(span, information, matrix.transposed_times(weights * score[q]))
            step, gradient = np.zeros(len(before)), self.point.gradient(design, self.prior)
            if (factor := cholesky(information, self.point.precision[span])) is not None:
                step[span] = solve(factor, gradient[span])
                gain += self._advance(step, gradient)
        return gain + self._extrapolate(before)

    def cg_cycle(self) -> float:
        design, point = self.design, self.point
        curvature = design.likelihood.curvature(point.eta, point.score)
        information = usable_information(design, curvature, point.score, point.precision)[0]
        by_data = to_coefficients(design, point.score)
        step = np.zeros(len(by_data))
        for span in design.layout.spans:
            if span.start < span.stop:
                adjusted = by_data[span] - times(information, step)[span]
                step[span] = self._smooth(span, part(information, span), adjusted)
        # Further sweeps with the same weights would end at this joint solution.
        factor = usable_information(design, curvature, point.score, self.point.precision)[1]
        gradient = self.point.gradient(design, self.prior)
        return self._advance(solve(factor, gradient), gradient)

    def _smooth(self, span: slice, information: Information, by_data: Array) -> Array:
        """Local maximum likelihood for one parameter's t, and the step to its working model's fit.

        That model is a linear mixed model, in which t^2 is a term's penalised sum of squares over
        its degrees of freedom (Schall 1991).
        """
        prior, current = self.prior, self.point.coefficients[span]
        own = np.flatnonzero(prior.weights[:, span].any(axis=1))
        weights, linear = prior.weights[own, span], prior.linear_precision[span]
        target = by_data + times(information, current) + linear * prior.location[span]
        fitted = current
        for _ in range(_LOCAL_STEPS):
            penalties = np.exp(-2 * self.log_sd[own])[:, None] * weights
            penalty = penalties.sum(axis=0)
            if (factor := cholesky(information, linear + penalty)) is None:
                break
            fitted = solve(factor, target)
            edf = penalties @ (1 / np.where(penalty > 0, penalty, 1) - invert(factor).diagonal())
            change = np.log((penalties @ fitted**2 + 1e-300) / np.maximum(edf, 1e-12)) / 2
            change = np.clip(change, -0.5, 0.5) * ((edf > _LEAST_EDF) | ((edf > 0) & (change > 0)))
            self.log_sd[own] += change
            self.log_sd = np.clip(self.log_sd, prior.lower, prior.upper)
            if np.all(np.abs(change) < 1e-4):
                break
        self.point = self.point.under(self.design, prior, prior.penalty(self.log_sd))
        return fitted - current

    def _advance(self, step: Array, gradient: Array) -> float:
        before, penalty = self.point, self.prior.penalty(self.log_sd)
        self.point = line_search(self.design, self.prior, penalty, before, step, gradient) or before
        return self.point.objective - before.objective

    def _extrapolate(self, before: Array) -> float:
        """Anderson's (1965) acceleration. Without it RS creeps where the parameters are far from
        orthogonal, as a location and a skewness are."""
        self.history = [*self.history[-_REMEMBERED_CYCLES:], (before, self.point.coefficients)]
        starts, ends = np.array(self.history).transpose(1, 0, 2)
        if len(ends) < 3:
            return 0.0
        scales = self.design.layout.scales[:, None]
        moves = [self.design.predictors(x) - self.design.offsets for x in ends - starts]
        *earlier, last = ((move / scales).ravel() for move in moves)
        shares = np.linalg.lstsq((last - np.array(earlier)).T, last, rcond=1e-8)[0]
        step, penalty = shares @ (ends[:-1] - ends[-1]), self.prior.penalty(self.log_sd)
        for length in (1.0, 0.25):
            trial = evaluate(self.design, self.prior, penalty, ends[-1] + length * step)
            if (gain := trial.objective - self.point.objective) > 0:
                self.point = trial
                return gain
        return 0.0


def _is_positive(information: Information) -> bool:
    """Semi-definite, to within rounding."""
    return cholesky(information, 1e-8 * np.abs(information.diagonal()) + 1e-300) is not None


BACKFIT = flat_prior_engine("backfit", "backfitting", _backfit, settings=Backfitting)
