"""The normal model with a constant sigma, given the ratios r = prior sd / sigma.

Two kinds of coefficients are treated apart. The "scaled" ones are penalised by an estimated prior
sd, or have flat priors. Their precision is (X'X + S / r^2) / sigma^2 for the penalty weights S, so
one Cholesky factor serves every sigma. The few "fixed" ones have a prior precision that does not
scale with sigma, and are diagonalised in what that factor leaves (its Schur complement). The
coefficients integrate out exactly, and sigma on a fine grid. A local term's multipliers have no
units, and so are their own ratios.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.algebra import (
    Factor,
    cholesky,
    solve,
    solve_half,
    submatrix,
    times,
)
from bayes_sofr.engines.gaussian.information import information_matrix, parameter_information
from bayes_sofr.engines.gaussian.integration import midpoints
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.priors.joint_prior import JointPrior, log_sd_density
from bayes_sofr.terms.penalties import prior_precisions

# The grid on which log sigma is integrated.
_BINS = 64
_MIN_BINS_WITH_MASS = 24
_MAX_REGRIDDINGS = 12
_MAX_HALF_WIDTH = 30
# A bin whose log density is this far below the peak has no mass to speak of.
_NEGLIGIBLE_LOG_DENSITY = 12.0


def is_conjugate(design: Design, prior: JointPrior) -> bool:
    """Return whether the model is a normal regression whose coefficients integrate out exactly.

    That needs a constant sigma, normal or flat priors in the mean, and no coefficient under both
    an estimated and a fixed prior sd.
    """
    if not design.likelihood.is_normal or not design.layout.blocks_of("mu"):
        return False
    has_free_sd = prior.weights[prior.is_free].any(axis=0)
    if prior.exponents is not None:
        has_free_sd |= prior.exponents.any(axis=0)
    has_fixed_sd = prior.weights[~prior.is_free].any(axis=0)
    # Sums of squares would have to diagonalise many groups whose sd is fixed.
    if design.grouping and not has_free_sd[design.grouping.groups].all():
        return False
    sigma_terms = [block.label for block in design.layout.blocks_of("sigma")]
    return (
        sigma_terms == ["Intercept"]
        and not prior.is_student_t[:-1].any()
        and not (has_free_sd & has_fixed_sd).any()
    )


def is_wide(design: Design, prior: JointPrior) -> bool:
    """Return whether the model is conjugate, with over half as many coefficients as rows.

    The joint mode of the coefficients and sigma then misleads.
    """
    return is_conjugate(design, prior) and 2 * design.layout.size > design.response.weights.sum()


class ConjugateRegression:
    """The sufficient statistics of a conjugate normal model, centred at the prior means.

    Log sigma is the model's last coefficient. W holds the rows' weights times `row_precision`.

    Attributes
    ----------
    total_weight : float
        The number of rows, counted by their frequency weights.
    row_precision : array
        Each row's precision relative to 1 / sigma^2, which an offset in sigma sets.
    y : array
        The response, less its offset and its prior mean.
    gram, cross_product, sum_of_squares
        X'WX, X'Wy and y'Wy.
    fixed, scaled : arrays
        The positions of the two kinds of coefficients (see the module's docstring).
    fixed_sds : array
        The prior sds of the fixed ones.
    """

    def __init__(self, design: Design, prior: JointPrior) -> None:
        self.design = design
        self.prior = prior
        matrix = design.matrices[0]
        self.total_weight = design.response.weights.sum()
        self.row_precision = np.exp(-2 * design.offsets[1])
        weights = design.response.weights * self.row_precision
        self.y = design.response.y - design.offsets[0] - matrix.times(prior.location[:-1])
        self.gram = parameter_information(design, 0, self.row_precision)
        self.cross_product = matrix.transposed_times(weights * self.y)
        self.sum_of_squares = float(weights @ self.y**2)

        fixed_smoothing = np.where(prior.is_free, 0.0, np.exp(-2 * prior.lower))
        fixed_precision = prior.linear_precision + fixed_smoothing @ prior.weights
        self.fixed = np.flatnonzero(fixed_precision[:-1])
        self.scaled = np.flatnonzero(fixed_precision[:-1] == 0)
        self.fixed_sds = fixed_precision[self.fixed] ** -0.5

        # From here on, the fixed coefficients are in units of their prior sds.
        cells = np.ix_(prior.is_free, self.scaled)
        self._penalty_weights = prior.weights[cells]
        self._exponents = None if prior.exponents is None else prior.exponents[cells]
        self._has_units = ~prior.is_multiplier[prior.is_free]
        self._scaled_gram = submatrix(self.gram, self.scaled)
        selector = (self.fixed[:, None] == np.arange(matrix.size)) * self.fixed_sds[:, None]
        fixed_rows = times(self.gram, selector)
        self._right_sides = np.vstack([fixed_rows, self.cross_product])[:, self.scaled]
        self._fixed_gram = fixed_rows[:, self.fixed] * self.fixed_sds

    def given(self, log_ratios: Array) -> "Conditional | None":
        """Return the posterior given log(prior sd / sigma) for each estimated prior sd.

        Returns None if the Cholesky factorisation fails, as it may under tiny penalties.
        """
        penalty = prior_precisions(log_ratios, self._penalty_weights, self._exponents)
        if (factor := cholesky(self._scaled_gram, penalty)) is None:
            return None
        solved = solve_half(factor, self._right_sides).T
        coupling = solved[:, :-1]
        whitened = solved[:, -1]
        eigenvalues, rotation = np.linalg.eigh(self._fixed_gram - coupling.T @ coupling)
        eigenvalues = np.maximum(eigenvalues, 0)
        fixed_cross_product = self.cross_product[self.fixed] * self.fixed_sds
        projections = (fixed_cross_product - whitened @ coupling) @ rotation

        edges, log_densities = self._log_sigma_grid(
            log_ratios,
            eigenvalues,
            projections,
            unexplained=self.sum_of_squares - whitened @ whitened,
            df=self.total_weight - np.sum(penalty == 0),
        )
        masses = np.exp(log_densities - log_densities.max())
        log_marginal = log_densities.max() + np.log(masses.sum() * (edges[1] - edges[0]))
        log_marginal += np.log(penalty[penalty > 0]).sum() / 2 - np.log(factor.diagonal()).sum()
        return Conditional(
            regression=self,
            log_ratios=log_ratios,
            log_marginal=float(log_marginal),
            log_sigma_edges=edges,
            log_sigma_cdf=np.append(0, np.cumsum(masses)) / masses.sum(),
            factor=factor,
            coupling=coupling @ rotation,
            whitened=whitened,
            to_fixed=self.fixed_sds[:, None] * rotation,
            eigenvalues=eigenvalues,
            projections=projections,
        )

    def _log_sigma_grid(
        self,
        log_ratios: Array,
        eigenvalues: Array,
        projections: Array,
        unexplained: float,
        df: float,
    ) -> tuple[Array, Array]:
        """Return the edges of bins that cover log sigma's posterior, and its log density in each.

        `log_ratios` has each log(prior sd / sigma). `unexplained` is the sum of squares left by the
        coefficients whose prior scales with sigma, with `df` degrees of freedom.
        `eigenvalues` and `projections` are as in `Conditional`.
        """
        rounding = 1e-15 * self.sum_of_squares
        hyperpriors = self.prior.forms[:, self.prior.is_free]
        has_units = self._has_units
        of_multipliers = log_sd_density(log_ratios[~has_units], hyperpriors[:, ~has_units])

        def log_density(log_sigma: Array) -> Array:
            """Return the unnormalised joint log posterior of the ratios and each log sigma."""
            variance = np.exp(2 * log_sigma)[:, None]
            explained = np.sum(projections**2 / (eigenvalues + variance), axis=1)
            residual = np.maximum(unexplained - explained, rounding)
            log_prior = self._sigma_log_prior(log_sigma)
            value = -df * log_sigma - residual / variance[:, 0] / 2 + log_prior
            value -= np.log1p(eigenvalues / variance).sum(axis=1) / 2
            log_sds = log_sigma[:, None] + log_ratios[has_units]
            value += log_sd_density(log_sds, hyperpriors[:, has_units]).value.sum(axis=1)
            return value + of_multipliers.value.sum()

        precisions = eigenvalues + unexplained / self.total_weight + rounding
        rough_residual = max(unexplained - np.sum(projections**2 / precisions), rounding)
        centre = np.log(rough_residual / max(df, 1)) / 2
        return _adaptive_bins(log_density, centre, half_width=6 / np.sqrt(max(df, 1)))

    def _sigma_log_prior(self, log_sigma: Array) -> Array:
        """Return the normal or Student t log prior of log sigma, up to a constant."""
        squares = self.prior.linear_precision[-1] * (log_sigma - self.prior.location[-1]) ** 2
        nu = self.prior.tail_df[-1]
        return -squares / 2 if np.isinf(nu) else -(nu + 1) * np.log1p(squares / nu) / 2

    def log_sds(self, log_ratios: Array, log_sigma: Array) -> Array:
        """Return all the log prior sds that these ratios imply, with a row for each sigma."""
        log_sds = np.tile(self.prior.lower, (len(log_sigma), 1))
        log_sds[:, self.prior.is_free] = log_ratios + log_sigma[:, None] * self._has_units
        return log_sds

    def log_ratios(self, log_sds: Array, log_sigma: Array) -> Array:
        """Return the log ratios for each row of all the log prior sds, and its log sigma."""
        return log_sds[:, self.prior.is_free] - log_sigma[:, None] * self._has_units

    def mode(self, log_sd: Array, log_sigma: float) -> Mode | None:
        """Return the coefficients' Gaussian posterior given these log prior sds and this sigma.

        Unlike the joint mode, it does not collapse when the coefficients can reproduce every row.
        Returns None if the Cholesky factorisation fails.
        """
        precision = self.prior.linear_precision + self.prior.penalty(log_sd)
        expected_curvature = np.zeros((2, 2, len(self.y)))
        expected_curvature[0, 0] = self.row_precision * np.exp(-2 * log_sigma)
        expected_curvature[1, 1] = 2
        information = information_matrix(self.design, expected_curvature)
        if (factor := cholesky(information, precision)) is None:
            return None
        gradient = np.append(self.cross_product * np.exp(-2 * log_sigma), 0)
        coefficients = self.prior.location + solve(factor, gradient)
        coefficients[-1] = log_sigma
        return Mode(
            log_sd=log_sd,
            coefficients=coefficients,
            eta=self.design.predictors(coefficients),
            objective=np.nan,
            information=information,
            precision=precision,
            factor=factor,
            converged=True,
        )


@dataclass(frozen=True, eq=False)
class Conditional:
    """The exact posterior of the coefficients and sigma, given the ratios prior sd / sigma.

    Attributes
    ----------
    regression : ConjugateRegression
    log_ratios : array
    log_marginal : float
        The log marginal posterior density of the ratios, up to a constant.
    log_sigma_edges, log_sigma_cdf : arrays
        A grid of log sigma, and its posterior cdf there.
    to_fixed, eigenvalues, projections : arrays
        Given sigma, the fixed coefficients are `to_fixed @ v`. The v are independent normals with
        the means projections / (eigenvalues + sigma^2).
    factor, coupling, whitened
        Given v, the scaled coefficients are factor'^-1 (whitened - coupling v + sigma z), for
        standard normal z.
    """

    regression: ConjugateRegression
    log_ratios: Array
    log_marginal: float
    log_sigma_edges: Array
    log_sigma_cdf: Array
    factor: Factor
    coupling: Array
    whitened: Array
    to_fixed: Array
    eigenvalues: Array
    projections: Array

    def log_sigmas(self, probabilities: Array) -> Array:
        """Return the posterior quantiles of log sigma at these probabilities."""
        return np.interp(probabilities, self.log_sigma_cdf, self.log_sigma_edges)

    def draws(self, log_sigma: Array, rng: np.random.Generator) -> Array:
        """Return an antithetic pair of draws of all coefficients for each value of log sigma."""
        regression = self.regression
        mean_size = len(regression.cross_product)
        sigma = np.exp(np.repeat(log_sigma, 2))[:, None]
        noise = np.repeat(rng.standard_normal((len(log_sigma), mean_size)), 2, axis=0)
        noise[1::2] *= -1
        fixed_noise, scaled_noise = np.hsplit(noise, [len(regression.fixed)])
        precision = self.eigenvalues + sigma**2
        v = self.projections / precision + sigma * fixed_noise / np.sqrt(precision)
        right_sides = self.whitened - v @ self.coupling.T + sigma * scaled_noise
        draws = np.zeros((len(sigma), mean_size + 1))
        draws[:, regression.fixed] = v @ self.to_fixed.T
        draws[:, regression.scaled] = solve_half(self.factor, right_sides, transposed=True)
        draws += regression.prior.location
        draws[:, -1] = np.repeat(log_sigma, 2)
        return draws

    def loo_mean_and_sd(self, columns: Array, log_sigma: Array) -> tuple[Array, Array]:
        """Return the mean and sd of each response given all other rows, by sigma and row.

        `columns` is the dense design matrix of the mean.
        """
        regression = self.regression
        variance = np.exp(2 * log_sigma)[:, None]
        scaled = solve_half(self.factor, columns[:, regression.scaled]).T
        fixed = (columns[:, regression.fixed] @ self.to_fixed - scaled.T @ self.coupling).T
        inverse = 1 / (self.eigenvalues + variance)
        residual = regression.y - self.whitened @ scaled - (self.projections * inverse) @ fixed
        leverage = (np.sum(scaled**2, axis=0) + inverse @ fixed**2) * regression.row_precision
        one_minus_leverage = np.maximum(1 - leverage, 1e-14)
        mean = regression.design.response.y - residual / one_minus_leverage
        sd = np.sqrt(variance / one_minus_leverage / regression.row_precision)
        return mean, sd


def _adaptive_bins(
    log_density: Callable[[Array], Array], centre: float, half_width: float
) -> tuple[Array, Array]:
    """Return the edges of equal bins that cover a density, and its log at their midpoints.

    The range is widened while its ends have mass, and narrowed while too few bins have any.
    """
    low = centre - half_width
    high = centre + half_width
    with np.errstate(over="ignore"):  # far out, a light-tailed prior is -inf
        for _ in range(_MAX_REGRIDDINGS):
            edges = np.linspace(low, high, _BINS + 1)
            values = log_density(midpoints(edges))
            with_mass = np.flatnonzero(values >= values.max() - _NEGLIGIBLE_LOG_DENSITY)
            first = with_mass[0]
            last = with_mass[-1]
            spills_below = first == 0
            spills_above = last == _BINS - 1
            may_go_lower = spills_below and low > centre - _MAX_HALF_WIDTH
            may_go_higher = spills_above and high < centre + _MAX_HALF_WIDTH
            if may_go_lower or may_go_higher:
                width = high - low
                if spills_below:
                    low -= width
                if spills_above:
                    high += width
            elif last - first < _MIN_BINS_WITH_MASS:
                low = edges[max(first - 1, 0)]
                high = edges[min(last + 2, _BINS)]
            else:
                break
    return edges, values
