"""The "backfit" engine, which is the paper's gamlss route.

It runs the RS or the CG algorithm (Rigby and Stasinopoulos 2005), with local maximum likelihood for
the smoothing parameters (Rigby and Stasinopoulos 2014).

Both cycle over the distribution parameters, and fit each one's terms to a weighted working
response. RS updates the weights after each parameter and needs no cross derivatives; CG keeps
them for a whole cycle and corrects the working responses by the cross derivatives. The terms of
one parameter are solved together, which is the limit of backfitting them one by one: for signal
terms, whose columns are nearly collinear, that would take thousands of sweeps.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.design.structure import Design
from bayes_sofr.engines import failures
from bayes_sofr.engines.gaussian.algebra import (
    Information,
    cholesky,
    invert,
    solve,
    submatrix,
    times,
)
from bayes_sofr.engines.gaussian.information import (
    coefficient_gradient,
    parameter_information,
    start_coefficients,
)
from bayes_sofr.engines.gaussian.laml import flat_prior_engine
from bayes_sofr.engines.gaussian.marginal import Maximum, log_marginal
from bayes_sofr.engines.gaussian.mode import (
    Iterate,
    evaluate,
    factored_information,
    find_mode,
    line_search,
)
from bayes_sofr.engines.interface import SamplingSettings
from bayes_sofr.engines.priors.joint_prior import JointPrior
from bayes_sofr.errors import check_choice

BackfitAlgorithm: TypeAlias = Literal["rs", "cg"]

_MAX_CYCLES = 500
_MAX_LOCAL_STEPS = 10
# Cycles end when they gain less than this in the penalised log-likelihood, and change no log prior
# sd by more than its square root.
_TOLERANCE = 1e-7
_TOLERANCE_AT_A_CUSP = 1e-4
# The same for the gain of the first cycles, in which the shapes are held.
_TOLERANCE_WITH_SHAPES_HELD = 0.1
# A prior sd whose penalised part has fewer degrees of freedom is on its way to zero, and is left.
_MIN_EDF = 1e-4
_ANDERSON_MEMORY = 8


@dataclass(frozen=True, kw_only=True)
class Backfitting(SamplingSettings):
    """The settings of the "backfit" engine. `algorithm` is "rs" or "cg", and None means "rs"."""

    algorithm: BackfitAlgorithm | None = "rs"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.algorithm:
            check_choice("algorithm", self.algorithm, get_args(BackfitAlgorithm))


@np.errstate(all="ignore")  # trial steps may overflow, and are then rejected
def _backfit(design: Design, prior: JointPrior, settings: Backfitting) -> Maximum:
    """Run RS or CG cycles until they converge, and return the mode at the final prior sds."""
    state = _initial_state(design, prior)
    if settings.algorithm != "cg":
        state.fit_with_shapes_held()
    tolerance = _TOLERANCE_AT_A_CUSP if design.family.has_cusp else _TOLERANCE
    cycles = 0
    converged = False
    with progress_bar("Backfitting", None, settings.progress) as bar:
        while not converged and cycles < _MAX_CYCLES:
            cycles += 1
            bar.update()
            previous_log_sd = state.log_sd.copy()
            gain = state.cg_cycle() if settings.algorithm == "cg" else state.rs_cycle()
            squared_changes = (state.log_sd - previous_log_sd) ** 2
            converged = max([gain, *squared_changes]) < tolerance
    # The standard errors need the joint information, which RS never forms.
    mode = find_mode(design, prior, state.log_sd, state.current.coefficients)
    if mode is None or not mode.converged:
        raise failures.no_mode(design, None if mode is None else mode.eta)
    has_stalled = not design.family.has_cusp and mode.objective > state.current.objective + 0.01
    return Maximum(mode, log_marginal(prior, mode), cycles, bool(converged) and not has_stalled)


def _initial_state(design: Design, prior: JointPrior) -> "_BackfitState":
    """Return the state before the first cycle, or raise if the likelihood is not finite there."""
    log_sd = np.clip(prior.log_scales - 1, prior.lower, prior.upper)
    start = evaluate(design, prior, prior.penalty(log_sd), start_coefficients(design))
    if not np.isfinite(start.objective):
        raise failures.no_mode(design, None)
    return _BackfitState(design, prior, log_sd, start)


class _Cycle(NamedTuple):
    """The coefficients before and after one RS cycle."""

    start: Array
    end: Array


@dataclass(eq=False)
class _BackfitState:
    """The `current` coefficients and the log prior sds, which the RS and CG cycles update."""

    design: Design
    prior: JointPrior
    log_sd: Array
    current: Iterate
    recent_cycles: list[_Cycle] = field(default_factory=list)

    def fit_with_shapes_held(self) -> None:
        """Roughly fit the other parameters by RS, with the shapes held at their starting values.

        A shape that is fitted to the residuals of a poor mean takes a wild value, and RS then
        climbs to the local maximum there.
        """
        definitions = self.design.family.definitions
        shapes = [index for index, parameter in enumerate(definitions) if parameter.role == "shape"]
        if not shapes:
            return
        for _ in range(_MAX_CYCLES // 10):
            if self.rs_cycle(held=shapes) < _TOLERANCE_WITH_SHAPES_HELD:
                break
        self.recent_cycles = []

    def rs_cycle(self, held: Collection[int] = ()) -> float:
        """Run one RS cycle, and return its gain in the penalised log-likelihood.

        It updates each distribution parameter in turn, except those at the positions in `held`.
        """
        start = self.current.coefficients
        gain = 0.0
        for parameter_index, span in enumerate(self.design.layout.spans):
            if span.start < span.stop and parameter_index not in held:
                gain += self._rs_update(parameter_index)
        self.recent_cycles = self.recent_cycles[-_ANDERSON_MEMORY:]
        self.recent_cycles.append(_Cycle(start, self.current.coefficients))
        return gain + self._extrapolate()

    def _rs_update(self, parameter_index: int) -> float:
        """Update one distribution parameter's prior sds and coefficients, and return the gain."""
        design = self.design
        span = design.layout.spans[parameter_index]
        score = self.current.score[parameter_index]
        curvatures = design.likelihood.curvature(self.current.eta, self.current.score)
        curvature = curvatures[parameter_index, parameter_index]
        information = parameter_information(design, parameter_index, curvature)
        if not _is_positive_semidefinite(information):
            floored = np.maximum(np.nan_to_num(curvature), 0) + np.mean(score**2) / 100
            information = parameter_information(design, parameter_index, floored)
        matrix = design.matrices[parameter_index]
        likelihood_gradient = matrix.transposed_times(design.response.weights * score)
        self._update_prior_sds(span, information, likelihood_gradient)

        factor = cholesky(information, self.current.precision[span])
        if factor is None:
            return 0.0
        gradient = self.current.gradient(design, self.prior)
        step = np.zeros(len(gradient))
        step[span] = solve(factor, gradient[span])
        return self._take_step(step, gradient)

    def cg_cycle(self) -> float:
        """Run one CG cycle, and return its gain in the penalised log-likelihood."""
        design = self.design
        start = self.current
        curvature = design.likelihood.curvature(start.eta, start.score)
        at_start = factored_information(design, curvature, start.score, start.precision)
        information = at_start.information
        likelihood_gradient = coefficient_gradient(design, start.score)
        step = np.zeros(len(likelihood_gradient))
        for span in design.layout.spans:
            if span.start < span.stop:
                adjusted = likelihood_gradient[span] - times(information, step)[span]
                step[span] = self._update_prior_sds(span, submatrix(information, span), adjusted)
        # Further sweeps with the same weights would end at this joint solution.
        joint = factored_information(design, curvature, start.score, self.current.precision)
        gradient = self.current.gradient(design, self.prior)
        return self._take_step(solve(joint.factor, gradient), gradient)

    def _update_prior_sds(
        self, span: slice, information: Information, likelihood_gradient: Array
    ) -> Array:
        """Re-estimate the prior sds of the coefficients in `span`, by local maximum likelihood.

        Their working model is a linear mixed model, in which a term's variance is its penalised sum
        of squares over its degrees of freedom (Schall 1991). Returns the step from the current
        coefficients to that model's fit.
        """
        prior = self.prior
        coefficients = self.current.coefficients[span]
        sd_indices = np.flatnonzero(prior.weights[:, span].any(axis=1))
        penalty_weights = prior.weights[sd_indices, span]
        linear_precision = prior.linear_precision[span]
        right_side = (
            likelihood_gradient
            + times(information, coefficients)
            + linear_precision * prior.location[span]
        )
        fitted = coefficients
        for _ in range(_MAX_LOCAL_STEPS):
            penalties = np.exp(-2 * self.log_sd[sd_indices])[:, None] * penalty_weights
            penalty = penalties.sum(axis=0)
            if (factor := cholesky(information, linear_precision + penalty)) is None:
                break
            fitted = solve(factor, right_side)
            prior_variances = 1 / np.where(penalty > 0, penalty, 1)
            edf = penalties @ (prior_variances - invert(factor).diagonal())
            change = np.log((penalties @ fitted**2 + 1e-300) / np.maximum(edf, 1e-12)) / 2
            may_change = (edf > _MIN_EDF) | ((edf > 0) & (change > 0))
            change = np.clip(change, -0.5, 0.5) * may_change
            self.log_sd[sd_indices] += change
            self.log_sd = np.clip(self.log_sd, prior.lower, prior.upper)
            if np.all(np.abs(change) < 1e-4):
                break
        self.current = self.current.with_penalty(self.design, prior, prior.penalty(self.log_sd))
        return fitted - coefficients

    def _take_step(self, step: Array, gradient: Array) -> float:
        """Move the coefficients along `step` by a line search, and return the gain."""
        start = self.current
        penalty = self.prior.penalty(self.log_sd)
        self.current = line_search(self.design, self.prior, penalty, start, step, gradient) or start
        return self.current.objective - start.objective

    def _extrapolate(self) -> float:
        """Extrapolate from the recent RS cycles by Anderson's (1965) method, and return the gain.

        Without it RS creeps where the parameters are far from orthogonal, as a location and a
        skewness are. The coefficients stay as they are if the extrapolation gains nothing.
        """
        if len(self.recent_cycles) < 3:
            return 0.0
        design = self.design
        moves = []
        for cycle in self.recent_cycles:
            in_predictors = design.predictors(cycle.end - cycle.start) - design.offsets
            moves.append((in_predictors / design.layout.scales[:, None]).ravel())
        *earlier, last = moves
        shares = np.linalg.lstsq((last - np.array(earlier)).T, last, rcond=1e-8)[0]
        ends = np.array([cycle.end for cycle in self.recent_cycles])
        step = shares @ (ends[:-1] - ends[-1])
        penalty = self.prior.penalty(self.log_sd)
        for length in (1.0, 0.25):
            trial = evaluate(design, self.prior, penalty, ends[-1] + length * step)
            if (gain := trial.objective - self.current.objective) > 0:
                self.current = trial
                return gain
        return 0.0


def _is_positive_semidefinite(information: Information) -> bool:
    """Return whether the matrix is positive semi-definite, to within rounding."""
    return cholesky(information, 1e-8 * np.abs(information.diagonal()) + 1e-300) is not None


BACKFIT = flat_prior_engine("backfit", "backfitting", _backfit, Backfitting)
