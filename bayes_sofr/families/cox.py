"""Proportional hazards, by the full likelihood: the hazard at the time t is exp(mu) h0(t).

The partial likelihood does not split by row, as curvature and LOO need. So log h0 is a penalised
smooth, evaluated on short cells of time that each hold a share of the events. The cells make its
integral exact, and keep the likelihood bounded when times are tied. Its coefficients are constant
parameters of the family, and their normal priors are the penalty.
"""

import copy
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Self, cast

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.errors import InputError
from bayes_sofr.families.backends import NUMPY, floored_log
from bayes_sofr.families.base import Family
from bayes_sofr.families.baseline_hazard import Baseline, PiecewiseExponential
from bayes_sofr.families.operands import Backend, Operand
from bayes_sofr.families.parameters import Parameter
from bayes_sofr.families.response import ABOVE, ANYWHERE, CensoringKind, Response, TailSide

# The prior sd of the first departure from Weibull's hazard; the kth has a kth of it.
_ROUGHNESS_PRIOR_SD = 0.7
_LOG_HAZARD_RATIO = Parameter(
    "mu", "identity", "real", "location", prior_sd=2.5, has_intercept=False
)


def _baseline_coefficient(position: int) -> Parameter:
    """Return the definition of the log baseline hazard's coefficient at this position, from 0.

    The first is the level, which replaces mu's intercept. The first two give Weibull's hazard.
    """
    return Parameter(
        f"baseline_{position + 1}",
        "identity",
        "real",
        "baseline",
        prior_sd=5.0 if position < 2 else _ROUGHNESS_PRIOR_SD / (position - 1),
        takes_formula=False,
        stands_in=1 if position == 0 else 0,
    )


def _has_event(response: Response) -> Array:
    """Return, for each row, whether its event is known to have happened."""
    return ~np.isin(response.kinds, (ABOVE, ANYWHERE))


class Cox(Family):
    """The proportional hazards model, in which mu is the log hazard ratio.

    The hazard is h(y) = exp(mu) h0(y), and the density h(y) exp(-H(y)), where H is the integral of
    h from 0. The parameters baseline_1, baseline_2, ... are the coefficients of log h0. Until the
    family has seen a response, h0 is 1.
    """

    name = "cox"
    aliases = ("cox_ph", "proportional_hazards")
    support = "time"
    definitions: tuple[Parameter, ...] = (_LOG_HAZARD_RATIO,)
    direction = -1
    has_costly_mean = True
    baseline = Baseline(np.zeros(1), np.zeros((1, 0)), np.inf)
    # False in the copy that serves rows which are censored on the right.
    has_events = True
    has_fitted_values = False
    equation = ("hazard<sub><i>i</i></sub>(<i>t</i>)", "<i>h</i><sub>0</sub>(<i>t</i>) exp({})")

    @property
    def learned_state(self) -> Baseline:
        """The cells and basis functions of the baseline hazard, which a saved fit keeps."""
        return self.baseline

    def with_learned_state(self, state: object) -> Self:
        """Return the family with the baseline of a saved fit."""
        assert isinstance(state, Baseline)
        return self.with_baseline(state)

    @property
    def follow_up_end(self) -> float:
        """The latest time to which any training row was followed."""
        return self.baseline.horizon

    def predictor_name(self, parameter: str) -> str:
        """Return "log hazard", which is what plots call the linear predictor."""
        return "log hazard"

    def with_response(self, response: Response, name: str) -> Self:
        """Return the family with a baseline whose cells follow the training rows' event times."""
        events = response.take(_has_event(response))
        _, times = events.limits
        if not times.any():
            raise InputError(
                f"Every event in {name} is at the time 0, so there is no hazard to model. Check "
                "the column, or model the events with the family bernoulli."
            )
        horizon = float(max(times.max(), response.y.max()))
        return self.with_baseline(Baseline.learn(times, events.weights, horizon))

    def with_baseline(self, baseline: Baseline) -> Self:
        """Return a copy with this baseline, and one parameter for each of its basis functions."""
        family = copy.copy(self)
        family.baseline = baseline
        vars(family).pop("_survival_only", None)  # it was cached for the old baseline
        coefficients = map(_baseline_coefficient, range(baseline.shapes.shape[1]))
        family.definitions = (_LOG_HAZARD_RATIO, *coefficients)
        return family

    def with_links(self, links: Mapping[str, str]) -> Self:
        """Return the family unchanged, or raise an InputError if a link would differ."""
        if super().with_links(links) is not self:
            option = Message("links=", "--link")
            raise InputError("The family cox has a fixed link. Leave out " + option + ".")
        return self

    @property
    def has_default_links(self) -> bool:
        """True, since the links cannot be changed."""
        return True

    def censored(self, kind: CensoringKind) -> Family | None:
        """Return a family with closed forms for right-censored rows, and None for other kinds."""
        return self._survival_only if kind == ABOVE else None

    @cached_property
    def _survival_only(self) -> Family:
        """A copy of the family whose density is the survival function."""
        family = copy.copy(self)
        family.has_events = False
        return family

    def start(self, response: Response) -> dict[str, float]:
        """Return the parameters of a constant hazard: the events divided by the time at risk."""
        events = response.weights @ _has_event(response)
        time_at_risk = response.weights.sum() * response.without_censoring().mean
        start = dict.fromkeys(self.parameters, 0.0)
        if len(self.parameters) > 1:
            start[self.parameters[1]] = np.log(max(events, 0.5) / time_at_risk)
        return start

    def start_predictors(self, response: Response) -> Array:
        """Return the start values, which unlike those of other families allow for censoring."""
        return np.array(list(self.start(response).values()))

    def scipy_distribution(self, mu: Array, **coefficients: Array) -> PiecewiseExponential:
        """Return the distribution at this log hazard ratio and these baseline coefficients."""
        in_order = [coefficients[name] for name in self.parameters[1:]]
        stacked = np.array(np.broadcast_arrays(*in_order))
        if stacked.ndim > 1 and (stacked == stacked[..., :1]).all():
            stacked = stacked[..., :1]  # one table of rates then serves all rows
        rates = np.exp(np.moveaxis(stacked, 0, -1) @ self.baseline.shapes.T)
        return PiecewiseExponential(self.baseline, mu, rates)

    def _add_log_baseline(
        self, offset: Operand, basis: Iterable[Array], coefficients: Mapping[str, Operand]
    ) -> Operand:
        """Return `offset` plus the sum of each baseline coefficient times its basis function."""
        total = offset
        for name, values in zip(self.parameters[1:], basis, strict=True):
            total = total + coefficients[name] * values
        return total

    def _numpy_distribution(
        self, mu: Operand, coefficients: Mapping[str, Operand]
    ) -> PiecewiseExponential:
        """Return the distribution at operands that are known to be NumPy arrays."""
        arrays = {name: np.asarray(values) for name, values in coefficients.items()}
        return self.scipy_distribution(np.asarray(mu), **arrays)

    def log_density_in(
        self, m: Backend, y: Operand, mu: Operand, **coefficients: Operand
    ) -> Operand:
        """Return the log survival probability at y, plus the log hazard if the rows are events."""
        log_survival = -self._cumulative_hazard(m, y, mu, coefficients)
        if not self.has_events:
            return log_survival
        if m is NUMPY:
            distribution = self._numpy_distribution(mu, coefficients)
            return log_survival + distribution.log_hazard(cast(Array, y))
        if isinstance(y, np.ndarray):
            basis = self.baseline.shapes[self.baseline.cell_of(y)].T
            return log_survival + self._add_log_baseline(mu, basis, coefficients)

        # The cell of a symbolic y cannot be looked up, so add the jump at each start before it.
        def jump(start: Array, *basis_jumps: Array) -> Operand:
            return self._add_log_baseline(0.0, basis_jumps, coefficients) * (y > start)

        jumps = np.diff(self.baseline.shapes, axis=0, prepend=0)
        starts = np.append(-1, self.baseline.starts[1:])  # so that y = 0 is in the first cell
        return log_survival + mu + m.total(jump, starts, *jumps.T)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, **coefficients: Operand
    ) -> Operand:
        """Return the log-probability of surviving beyond y (side 1), or of an event by y (-1)."""
        cumulative = self._cumulative_hazard(m, y, mu, coefficients)
        return -cumulative if side == ABOVE else floored_log(m, -m.expm1(-cumulative))

    def _cumulative_hazard(
        self, m: Backend, y: Operand, mu: Operand, coefficients: Mapping[str, Operand]
    ) -> Operand:
        """Return the integral of the hazard from 0 to y, computed with the functions of `m`."""
        if m is NUMPY:
            return self._numpy_distribution(mu, coefficients).cumulative_hazard(cast(Array, y))

        def in_cell(start: Array, width: Array, *basis: Array) -> Operand:
            time_at_risk = m.minimum(m.maximum(y - start, 0.0), width)
            return m.exp(self._add_log_baseline(0.0, basis, coefficients)) * time_at_risk

        baseline = self.baseline
        return m.exp(mu) * m.total(in_cell, baseline.starts, baseline.widths, *baseline.shapes.T)

    # Closed forms. The log hazard of a cell is `_loadings` times the predictors, so a derivative of
    # the cumulative hazard is the integral of the hazard times a product of loadings.

    @property
    def _loadings(self) -> Array:
        """The derivative of each cell's log hazard in each predictor: (cells, parameters)."""
        return np.column_stack([np.ones(len(self.baseline.starts)), self.baseline.shapes])

    @property
    def _loading_products(self) -> Array:
        """Each cell's outer product of its loadings, flattened: (cells, parameters ** 2)."""
        loadings = self._loadings
        return np.einsum("ja,jb->jab", loadings, loadings).reshape(len(loadings), -1)

    def _weighted_cumulative_hazard(self, y: Array, eta: Array, factors: Array) -> Array:
        """Return the integral from 0 to y of the hazard times each column of `factors`.

        `factors` has the shape (cells, columns), and the result (columns, rows).
        """
        # Rows come in runs with one baseline: a single run, or one for each fold in boosting.
        starts_run = np.append(True, (eta[1:, 1:] != eta[1:, :-1]).any(axis=0))
        # These two are by column, run and cell.
        rates = factors.T[:, None] * np.exp(self.baseline.shapes @ eta[1:, starts_run]).T
        at_starts = np.zeros_like(rates)
        np.cumsum(rates[..., :-1] * self.baseline.widths[:-1], axis=-1, out=at_starts[..., 1:])
        cells = self.baseline.cell_of(y)
        runs = np.cumsum(starts_run) - 1
        flat_cells = runs * len(factors) + cells
        integral = rates.reshape(len(rates), -1).take(flat_cells, axis=1)
        integral *= y - self.baseline.starts[cells]
        integral += at_starts.reshape(len(rates), -1).take(flat_cells, axis=1)
        integral *= np.exp(eta[0])
        return integral

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """Return each row's log-density and its gradient in the predictors, in closed form."""
        gradient = -self._weighted_cumulative_hazard(response.y, eta, self._loadings)
        log_survival = gradient[0]  # since the loading of mu is 1
        if not self.has_events:
            return log_survival, gradient
        loadings = self._loadings.T.take(self.baseline.cell_of(response.y), axis=1)
        log_hazard = np.einsum("qn,qn->n", loadings, eta)
        return log_survival + log_hazard, gradient + loadings

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """Return minus the Hessian of each row's log-density, in closed form."""
        flat = self._weighted_cumulative_hazard(response.y, eta, self._loading_products)
        return flat.reshape(len(eta), *eta.shape)

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        """Return each row's third derivatives contracted with its covariance, in closed form."""
        since_start = response.y - self.baseline.starts[:, None]
        time_at_risk = np.clip(since_start, 0, self.baseline.widths[:, None])
        variances = self._loading_products @ covariance.reshape(-1, eta.shape[1])
        return -self._loadings.T @ (time_at_risk * np.exp(self._loadings @ eta) * variances)
