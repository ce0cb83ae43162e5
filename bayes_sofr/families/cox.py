"""Proportional hazards, by the full likelihood: the hazard at t is exp(mu) h0(t).

The partial likelihood does not split by row, as curvature and LOO need. So log h0 is a penalised
smooth, evaluated on short cells of time that each hold a share of the events. The cells make its
integral exact, and keep the likelihood bounded when times are tied. Its coefficients are constant
parameters of the family, and their normal priors are the penalty.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.families.backends import NUMPY, Math, log_chance
from bayes_sofr.families.base import Family, Parameter
from bayes_sofr.families.response import ABOVE, ANYWHERE, Response

_MOST_CELLS, _MOST_SHAPES = 40, 10
# The prior sd of the first departure from Weibull's hazard; the kth has a kth of it.
_ROUGHNESS = 0.7
_LOG_HAZARD_RATIO = Parameter(
    "mu", "identity", "real", "location", prior_sd=2.5, has_intercept=False
)


@dataclass(frozen=True, eq=False)
class Baseline:
    """A cell runs from one of the `starts` to the next, inclusive, and the last for ever. `shapes`
    has log h0 by cell and coefficient: a constant, log t, and cosines in the rank of the events,
    made orthonormal over the events. No row was followed beyond `horizon`."""

    starts: Array
    shapes: Array
    horizon: float

    @classmethod
    def learn(cls, times: Array, weights: Array, horizon: float) -> "Baseline":
        """From the times of the events."""
        distinct, codes = np.unique(times, return_inverse=True)
        reached = np.cumsum(np.bincount(codes, weights)) / weights.sum()
        last = np.unique(
            np.searchsorted(reached, np.arange(1, _MOST_CELLS + 1) / _MOST_CELLS - 1e-9)
        )
        last = last[distinct[last] > 0]
        starts, shares = np.append(0, distinct[last[:-1]]), np.diff(reached[last], prepend=0)
        middles, ranks = (starts + distinct[last]) / 2, np.cumsum(shares) - shares / 2
        count = min(len(last), _MOST_SHAPES, 2 + int(np.cbrt(weights.sum()) + 1e-9))
        cosines = np.cos(np.pi * np.outer(ranks, np.arange(1, _MOST_SHAPES)))
        columns = np.column_stack([np.ones(len(last)), np.log(middles), cosines])[:, :count]
        orthonormal, triangle = np.linalg.qr(np.sqrt(shares)[:, None] * columns)
        shapes = orthonormal * np.where(triangle.diagonal() < 0, -1, 1) / np.sqrt(shares)[:, None]
        return cls(starts, shapes, horizon)

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.starts, append=np.inf)

    def cell_of(self, time: Any) -> Array:
        return np.searchsorted(self.starts[1:], time)


@dataclass(frozen=True, eq=False)
class _Hazard:
    """The `rates` of the baseline have the cells on their last axis."""

    baseline: Baseline
    mu: Array
    rates: Array

    @cached_property
    def _before(self) -> Array:
        """The baseline's integral up to each cell."""
        masses = self.rates[..., :-1] * self.baseline.widths[:-1]
        return np.cumsum(np.concatenate([0 * self.rates[..., :1], masses], axis=-1), axis=-1)

    @staticmethod
    def _at(table: Array, cells: Array) -> Array:
        shape = np.broadcast_shapes(table.shape[:-1], cells.shape)
        table = np.broadcast_to(table, (*shape, table.shape[-1]))
        return np.take_along_axis(table, np.broadcast_to(cells, shape)[..., None], -1)[..., 0]

    def log_hazard(self, y: Any) -> Array:
        return self.mu + self._at(np.log(self.rates), self.baseline.cell_of(y))

    def cumulative(self, y: Any) -> Array:
        cells = self.baseline.cell_of(y)
        within = np.maximum(y - self.baseline.starts[cells], 0) * self._at(self.rates, cells)
        return np.exp(self.mu) * (self._at(self._before, cells) + within)

    def cdf(self, y: Any) -> Array:
        return -np.expm1(-self.cumulative(y))

    def sf(self, y: Any) -> Array:
        return np.exp(-self.cumulative(y))

    def ppf(self, p: Any) -> Array:
        needed = -special.log1p(-np.asarray(p)) * np.exp(-self.mu)
        cells = np.sum(self._before[..., 1:] < needed[..., None], axis=-1)
        rest = (needed - self._at(self._before, cells)) / self._at(self.rates, cells)
        return self.baseline.starts[cells] + rest

    def mean(self) -> Array:
        ratio, total = np.exp(self.mu), np.zeros(())
        for cell, width in enumerate(self.baseline.widths):
            rate = ratio * self.rates[..., cell]
            total = (
                total - np.exp(-ratio * self._before[..., cell]) * np.expm1(-rate * width) / rate
            )
        return total


class Cox(Family):
    """mu is the log hazard ratio. Until it has seen a response, the baseline hazard is 1."""

    name = "cox"
    aliases = ("cox_ph", "proportional_hazards")
    support = "time"
    definitions: tuple[Parameter, ...] = (_LOG_HAZARD_RATIO,)
    direction, has_costly_mean = -1, True
    baseline = Baseline(np.zeros(1), np.zeros((1, 0)), np.inf)
    # False in the copy that serves rows which are censored on the right.
    has_events = True
    has_fitted_values = False
    equation = ("hazard<sub><i>i</i></sub>(<i>t</i>)", "<i>h</i><sub>0</sub>(<i>t</i>) exp({})")

    @property
    def learned_state(self) -> Baseline:
        return self.baseline

    def with_learned_state(self, state: object) -> Self:
        assert isinstance(state, Baseline)
        return self.with_baseline(state)

    @property
    def follow_up_end(self) -> float:
        return self.baseline.horizon

    def predictor_name(self, parameter: str) -> str:
        return "log hazard"

    def with_response(self, response: Response, name: str) -> Self:
        ended = response.take(~np.isin(response.kinds, (ABOVE, ANYWHERE)))
        times = ended.limits[1]
        if not times.any():
            raise InputError(
                f"Every event in {name} is at the time 0, so there is no hazard to model. Check "
                "the column, or model the events with the family bernoulli."
            )
        horizon = float(max(times.max(), response.y.max()))
        return self.with_baseline(Baseline.learn(times, ended.weights, horizon))

    def with_baseline(self, baseline: Baseline) -> Self:
        family = copy.copy(self)
        family.baseline = baseline
        vars(family).pop("_survivors", None)
        family.definitions = (
            _LOG_HAZARD_RATIO,
            *(
                Parameter(
                    f"baseline_{k + 1}",
                    "identity",
                    "real",
                    "baseline",
                    prior_sd=5.0 if k < 2 else _ROUGHNESS / (k - 1),
                    takes_formula=False,
                    stands_in=int(k == 0),
                )
                for k in range(baseline.shapes.shape[1])
            ),
        )
        return family

    def with_links(self, links: Any) -> Self:
        if super().with_links(links) is not self:
            raise InputError("The family cox has a fixed link. Leave out links=.")
        return self

    @property
    def has_default_links(self) -> bool:
        return True

    def censored(self, kind: int) -> Family | None:
        return self._survivors if kind == ABOVE else None

    @cached_property
    def _survivors(self) -> Family:
        survivors = copy.copy(self)
        survivors.has_events = False
        return survivors

    def start(self, response: Response) -> dict[str, float]:
        """A constant hazard."""
        events = response.weights @ ~np.isin(response.kinds, (ABOVE, ANYWHERE))
        exposure = response.weights.sum() * response.rough().mean
        level = dict.fromkeys(self.parameters[1:2], np.log(max(events, 0.5) / exposure))
        return dict.fromkeys(self.parameters, 0.0) | level

    def start_predictors(self, response: Response) -> Array:
        return np.array(list(self.start(response).values()))

    def scipy_distribution(self, mu: Array, **baseline: Array) -> _Hazard:
        coefficients = np.array(np.broadcast_arrays(*(baseline[x] for x in self.parameters[1:])))
        if coefficients.ndim > 1 and (coefficients == coefficients[..., :1]).all():
            coefficients = coefficients[..., :1]  # one table then serves all rows
        return _Hazard(
            self.baseline, mu, np.exp(np.moveaxis(coefficients, 0, -1) @ self.baseline.shapes.T)
        )

    def _log_hazard(self, shapes: Any, mu: Any, baseline: dict[str, Any]) -> Any:
        return sum(
            (baseline[x] * own for x, own in zip(self.parameters[1:], shapes, strict=True)), mu
        )

    def log_density_in(self, m: Math, y: Any, mu: Any, **baseline: Any) -> Any:
        log_survival = self.log_tail_in(m, y, ABOVE, mu, **baseline)
        if not self.has_events:
            return log_survival
        if m is NUMPY:
            return log_survival + self.scipy_distribution(mu, **baseline).log_hazard(y)
        if isinstance(y, np.ndarray):
            own = self.baseline.shapes[self.baseline.cell_of(y)].T
            return log_survival + self._log_hazard(own, mu, baseline)
        steps, starts = np.diff(self.baseline.shapes, axis=0, prepend=0), self.baseline.starts

        def step(start: Array, *shapes: Array) -> Any:
            return self._log_hazard(shapes, 0.0, baseline) * (y > start)

        return log_survival + mu + m.total(step, np.append(-1, starts[1:]), *steps.T)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, **baseline: Any) -> Any:
        def exposure(start: Array, width: Array, *shapes: Array) -> Any:
            spent = m.minimum(m.maximum(y - start, 0.0), width)
            return m.exp(self._log_hazard(shapes, 0.0, baseline)) * spent

        if m is NUMPY:
            cumulative = self.scipy_distribution(mu, **baseline).cumulative(y)
        else:
            cells = self.baseline.starts, self.baseline.widths, *self.baseline.shapes.T
            cumulative = m.exp(mu) * m.total(exposure, *cells)
        return -cumulative if side == ABOVE else log_chance(m, -m.expm1(-cumulative))

    # Closed forms. The log hazard of a cell is `_loadings` times the predictors, so a derivative of
    # the cumulative hazard is the integral of the hazard times a product of those.

    @property
    def _loadings(self) -> Array:
        return np.column_stack([np.ones(len(self.baseline.starts)), self.baseline.shapes])

    def _integral(self, y: Array, eta: Array, by_cell: Array) -> Array:
        """Of the hazard times each column of `by_cell`, up to y: by column and row."""
        # Rows come in runs with one baseline: a single run, or one for each fold in boosting.
        is_first = np.append(True, (eta[1:, 1:] != eta[1:, :-1]).any(axis=0))
        rates = by_cell.T[:, None] * np.exp(self.baseline.shapes @ eta[1:, is_first]).T
        before = np.zeros_like(rates)
        np.cumsum(rates[..., :-1] * self.baseline.widths[:-1], axis=-1, out=before[..., 1:])
        cells = self.baseline.cell_of(y)
        places = (np.cumsum(is_first) - 1) * len(by_cell) + cells
        total = rates.reshape(len(rates), -1).take(places, axis=1)
        total *= y - self.baseline.starts[cells]
        total += before.reshape(len(rates), -1).take(places, axis=1)
        total *= np.exp(eta[0])
        return total

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        gradient = -self._integral(response.y, eta, self._loadings)
        if not self.has_events:
            return gradient[0], gradient
        own = self._loadings.T.take(self.baseline.cell_of(response.y), axis=1)
        return gradient[0] + np.einsum("qn,qn->n", own, eta), gradient + own

    @property
    def _products(self) -> Array:
        return np.einsum("ja,jb->jab", *[self._loadings] * 2).reshape(len(self._loadings), -1)

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        return self._integral(response.y, eta, self._products).reshape(len(eta), *eta.shape)

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        spent = np.clip(
            response.y - self.baseline.starts[:, None], 0, self.baseline.widths[:, None]
        )
        variances = self._products @ covariance.reshape(-1, eta.shape[1])
        return -self._loadings.T @ (spent * np.exp(self._loadings @ eta) * variances)
