"""Quadrature over a half line, and tail probabilities by it that can be differentiated."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import floored_log
from bayes_sofr.families.operands import Backend, Operand, UnaryFunction
from bayes_sofr.families.response import ABOVE, TailSide
from bayes_sofr.families.support import SupportName

# A density that is this far below its neighbour on the log scale counts as having underflowed.
_MAX_LOG_DROP = 600
# Below this, rounding leaves 1 - cdf fewer than five digits.
_MIN_COMPLEMENT = 1e-10


class SupportTransform(NamedTuple):
    """A map from the real line onto a support, the log of its derivative, and its inverse."""

    to_support: Callable[[Array], Array]
    log_jacobian: Callable[[Array], Array | float]
    to_line: Callable[[Array], Array]


SUPPORT_TRANSFORMS: dict[SupportName, SupportTransform] = {
    "real": SupportTransform(lambda x: x, lambda x: 0.0, lambda y: y),
    "positive": SupportTransform(np.exp, lambda x: x, lambda y: np.log(np.maximum(y, 0))),
    "unit": SupportTransform(
        special.expit,
        lambda x: -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x))),
        lambda y: special.logit(np.clip(y, 0, 1)),
    ),
}


@cache
def half_line_rule() -> tuple[Array, Array]:
    """Return the nodes and weights of the exp-sinh quadrature rule on (0, infinity).

    It suits integrands of width near 1, with light or heavy tails (Takahasi and Mori 1974).
    """
    step = 1 / 12
    t = np.arange(-3.4, 4.4, step)
    nodes = np.exp(np.pi / 2 * np.sinh(t))
    return nodes, step * np.pi / 2 * np.cosh(t) * nodes


def log_tail_by_quadrature(
    m: Backend, log_density: UnaryFunction, y: Array, side: TailSide, support: SupportName
) -> Operand:
    """Return log P(Y > y) if `side` is 1, or log P(Y <= y) if it is -1, from the log-density.

    `m` can differentiate the result. A continuous density must have one mode: the integral runs
    downhill from y, in steps that suit the height and the slope there.
    """
    if support == "count":
        return _log_tail_by_summation(m, log_density, y, side)

    def log_height(x: Operand) -> Operand:
        """Return the log-density of the response after it is mapped to the real line."""
        if support == "unit":
            return log_density(m.expit(x)) - m.softplus(x) - m.softplus(-x)
        return log_density(m.exp(x)) + x if support == "positive" else log_density(x)

    start = SUPPORT_TRANSFORMS[support].to_line(y)
    step = 1e-7 * (np.abs(start) + np.ptp(start) + 1e-6)
    before = m.constant(log_height(start - step))
    after = m.constant(log_height(start + step))
    downhill = m.where(after < before, 1.0, -1.0)
    width = 1 / m.maximum(m.abs(after - before) / (2 * step), m.exp(after))

    def term(node: Array, weight: Array) -> Operand:
        """Return a quadrature node's contribution, relative to the density at the start."""
        point = start + downhill * width * node
        # A gradient would be NaN where the density has underflowed.
        has_mass = m.abs(m.constant(log_height(point)) - after) < _MAX_LOG_DROP
        return m.exp(log_height(m.where(has_mass, point, start)) - after) * (weight * has_mass)

    downhill_tail = after + m.log(width * m.total(term, *half_line_rule()))
    return m.where(downhill * side > 0, downhill_tail, floored_log(m, -m.expm1(downhill_tail)))


def _log_tail_by_summation(
    m: Backend, log_density: UnaryFunction, y: Array, side: TailSide
) -> Operand:
    """Return a count's log tail probability, by adding the probabilities of 0, 1, ..., y.

    Far in the upper tail it adds those above y instead. A tail that has fallen so far by y falls
    by another five digits within half that distance, unless it is heavier than geometric.
    """

    def term(count: Array) -> Operand:
        return m.exp(log_density(np.minimum(count, y))) * (count <= y)

    cdf = m.total(term, np.arange(y.max() + 1))
    if side != ABOVE:
        return floored_log(m, cdf)
    beyond = m.total(lambda step: m.exp(log_density(y + step)), np.arange(1, y.max() // 2 + 9))
    return floored_log(m, m.where(1 - cdf > _MIN_COMPLEMENT, 1 - cdf, beyond))
