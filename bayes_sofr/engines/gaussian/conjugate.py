"""The normal model with a constant sigma, given the ratios r = t / sigma.

The coefficients that a free t penalises, and those with flat priors, then have the precision
(X'X + P / r^2) / sigma^2, so one Cholesky factor serves every sigma. The few with a fixed prior
precision are diagonalised in what that factor leaves. The coefficients integrate out exactly, and
sigma on a fine grid.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.algebra import Factor, cholesky, part, solve, solve_half, times
from bayes_sofr.engines.gaussian.information import information_matrix, own_information
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.priors.joint_prior import JointPrior, log_sd_density

_CELLS, _LEAST_CELLS_WITH_MASS, _NO_MASS = 64, 24, 12.0


def is_conjugate(design: Design, prior: JointPrior) -> bool:
    if not design.likelihood.is_normal or not design.layout.blocks_of("mu"):
        return False
    is_shared = prior.weights[prior.is_free].any(axis=0) & prior.weights[~prior.is_free].any(axis=0)
    is_constant = [block.label for block in design.layout.blocks_of("sigma")] == ["Intercept"]
    # Sums of squares would have to diagonalise many groups whose sd is fixed.
    if (
        design.grouping
        and not prior.weights[prior.is_free].any(axis=0)[design.grouping.groups].all()
    ):
        return False
    return is_constant and not prior.is_heavy[:-1].any() and not is_shared.any()


def is_wide(design: Design, prior: JointPrior) -> bool:
    """Whether the model is conjugate, with so many coefficients that its joint mode misleads."""
    return is_conjugate(design, prior) and 2 * design.layout.size > design.response.weights.sum()


class Regression:
    """The model's sums of squares, around the prior means. Log sigma is the last coefficient."""

    def __init__(self, design: Design, prior: JointPrior) -> None:
        self.design, self.prior, matrix = design, prior, design.matrices[0]
        self.rows = design.response.weights.sum()
        self.row_precision = np.exp(-2 * design.offsets[1])
        weights = design.response.weights * self.row_precision
        self.y = design.response.y - design.offsets[0] - matrix.times(prior.location[:-1])
        self.gram = own_information(design, 0, self.row_precision)
        self.moment = matrix.transposed_times(weights * self.y)
        self.square = float(weights @ self.y**2)
        fixed = prior.linear_precision + np.exp(-2 * prior.lower) * ~prior.is_free @ prior.weights
        self.fixed, self.scaled = np.flatnonzero(fixed[:-1]), np.flatnonzero(fixed[:-1] == 0)
        self.fixed_sds = fixed[self.fixed] ** -0.5
        self._weights = prior.weights[np.ix_(prior.is_free, self.scaled)]
        self._inner = part(self.gram, self.scaled)
        coupled = times(
            self.gram, (self.fixed[:, None] == np.arange(matrix.size)) * self.fixed_sds[:, None]
        )
        self._right = np.vstack([coupled, self.moment])[:, self.scaled]
        self._outer = coupled[:, self.fixed] * self.fixed_sds

    def given(self, log_ratios: Array) -> "Conditional | None":
        """None where rounding has the better of the penalties."""
        penalty = np.exp(-2 * log_ratios) @ self._weights
        if (factor := cholesky(self._inner, penalty)) is None:
            return None
        solved = solve_half(factor, self._right).T
        coupling, whitened = solved[:, :-1], solved[:, -1]
        eigenvalues, rotation = np.linalg.eigh(self._outer - coupling.T @ coupling)
        eigenvalues = np.maximum(eigenvalues, 0)
        pulls = (self.moment[self.fixed] * self.fixed_sds - whitened @ coupling) @ rotation
        square, df = self.square - whitened @ whitened, self.rows - np.sum(penalty == 0)
        least = 1e-15 * self.square
        forms = self.prior.forms[:, self.prior.is_free]

        def density(log_sigma: Array) -> Array:
            variance = np.exp(2 * log_sigma)[:, None]
            rest = np.maximum(square - np.sum(pulls**2 / (eigenvalues + variance), axis=1), least)
            value = -df * log_sigma - rest / variance[:, 0] / 2 + self._sigma_prior(log_sigma)
            value -= np.log1p(eigenvalues / variance).sum(axis=1) / 2
            return value + log_sd_density(log_sigma[:, None] + log_ratios, forms)[0].sum(axis=1)

        residual = max(
            square - np.sum(pulls**2 / (eigenvalues + square / self.rows + least)), least
        )
        edges, values = _resolved(
            density, np.log(residual / max(df, 1)) / 2, 6 / np.sqrt(max(df, 1))
        )
        masses = np.exp(values - values.max())
        value = values.max() + np.log(masses.sum() * (edges[1] - edges[0]))
        value += np.log(penalty[penalty > 0]).sum() / 2 - np.log(factor.diagonal()).sum()
        on_sigma = edges, np.append(0, np.cumsum(masses)) / masses.sum()
        on_scaled = coupling @ rotation, whitened
        on_fixed = self.fixed_sds[:, None] * rotation, eigenvalues, pulls
        return Conditional(self, log_ratios, float(value), *on_sigma, factor, *on_scaled, *on_fixed)

    def _sigma_prior(self, log_sigma: Array) -> Array:
        squares = self.prior.linear_precision[-1] * (log_sigma - self.prior.location[-1]) ** 2
        nu = self.prior.tail_df[-1]
        return -squares / 2 if np.isinf(nu) else -(nu + 1) * np.log1p(squares / nu) / 2

    def log_sds(self, log_ratios: Array, log_sigma: Array) -> Array:
        """One row for each sigma."""
        log_sds = np.tile(self.prior.lower, (len(log_sigma), 1))
        log_sds[:, self.prior.is_free] = log_ratios + log_sigma[:, None]
        return log_sds

    def mode(self, log_sd: Array, log_sigma: float) -> Mode | None:
        """The Gaussian of the coefficients at these t and this sigma. Unlike the joint mode, it
        does not collapse when the coefficients can reproduce every row."""
        precision = self.prior.linear_precision + self.prior.penalty(log_sd)
        by_row = np.zeros((2, 2, len(self.y)))
        by_row[0, 0], by_row[1, 1] = self.row_precision * np.exp(-2 * log_sigma), 2
        information = information_matrix(self.design, by_row)
        if (factor := cholesky(information, precision)) is None:
            return None
        point = self.prior.location + solve(
            factor, np.append(self.moment * np.exp(-2 * log_sigma), 0)
        )
        point[-1] = log_sigma
        return Mode(
            log_sd,
            point,
            self.design.predictors(point),
            np.nan,
            information,
            precision,
            factor,
            True,
        )


@dataclass(frozen=True, eq=False)
class Conditional:
    """The posterior given the ratios, whose log marginal density is `value` up to a constant.

    Log sigma has the cdf `cumulative` at `edges`. The coefficients with fixed priors are
    `to_fixed @ v`, for independent v with the mean pulls / (eigenvalues + sigma^2). The others are
    factor^-T (whitened - coupling v + sigma z).
    """

    regression: Regression
    log_ratios: Array
    value: float
    edges: Array
    cumulative: Array
    factor: Factor
    coupling: Array
    whitened: Array
    to_fixed: Array
    eigenvalues: Array
    pulls: Array

    def log_sigmas(self, probabilities: Array) -> Array:
        return np.interp(probabilities, self.cumulative, self.edges)

    def draws(self, log_sigma: Array, rng: np.random.Generator) -> Array:
        """A mirrored pair for each sigma."""
        model, sigma = self.regression, np.exp(np.repeat(log_sigma, 2))[:, None]
        noise = np.repeat(rng.standard_normal((len(log_sigma), len(model.moment))), 2, axis=0)
        noise[1::2] *= -1
        precision, split = self.eigenvalues + sigma**2, len(model.fixed)
        v = self.pulls / precision + sigma * noise[:, :split] / np.sqrt(precision)
        target = self.whitened - v @ self.coupling.T + sigma * noise[:, split:]
        draws = np.zeros((len(sigma), len(model.moment) + 1))
        draws[:, model.fixed] = v @ self.to_fixed.T
        draws[:, model.scaled] = solve_half(self.factor, target, transposed=True)
        draws += model.prior.location
        draws[:, -1] = np.repeat(log_sigma, 2)
        return draws

    def left_out(self, columns: Array, log_sigma: Array) -> tuple[Array, Array]:
        """By sigma and row, the mean and sd of a response given all others. `columns` is X."""
        model, variance = self.regression, np.exp(2 * log_sigma)[:, None]
        solved = solve_half(self.factor, columns[:, model.scaled]).T
        rest = (columns[:, model.fixed] @ self.to_fixed - solved.T @ self.coupling).T
        inverse = 1 / (self.eigenvalues + variance)
        residual = model.y - self.whitened @ solved - (self.pulls * inverse) @ rest
        leverage = (np.sum(solved**2, axis=0) + inverse @ rest**2) * model.row_precision
        spare = np.maximum(1 - leverage, 1e-14)
        return model.design.response.y - residual / spare, np.sqrt(
            variance / spare / model.row_precision
        )


def _resolved(
    density: Callable[[Array], Array], centre: float, reach: float
) -> tuple[Array, Array]:
    """Even cells that hold the mass of a log-density and resolve it, and its values in them."""
    low, high = centre - reach, centre + reach
    with np.errstate(over="ignore"):  # far out, a light-tailed prior is -inf
        for _ in range(12):
            edges = np.linspace(low, high, _CELLS + 1)
            values = density((edges[1:] + edges[:-1]) / 2)
            first, last = np.flatnonzero(values >= values.max() - _NO_MASS)[[0, -1]]
            if (first == 0 and low > centre - 30) or (last == _CELLS - 1 and high < centre + 30):
                low, high = (
                    low - (first == 0) * (high - low),
                    high + (last == _CELLS - 1) * (high - low),
                )
            elif last - first < _LEAST_CELLS_WITH_MASS:
                low, high = edges[max(first - 1, 0)], edges[min(last + 2, _CELLS)]
            else:
                break
    return edges, values
