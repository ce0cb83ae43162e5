"""What the data say about one term once the others are integrated out, as independent z-scores.

If the term is absent, its score u is N(0, I), where I is its information given the other terms.
Let K be its prior covariance. Along the eigenvectors of K^1/2 I K^1/2, with the eigenvalues l_j,
the standardised scores z_j are independent. They have the variance 1 if the term is absent, and
1 + r^2 l_j if it has the prior N(0, r^2 K).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.effects.whether.expansion import Expansion
from bayes_sofr.engines.gaussian.algebra import (
    Factor,
    Information,
    cholesky,
    invert,
    solve,
    solve_half,
    submatrix,
    times,
)
from bayes_sofr.errors import FitError

# A direction that keeps less than this share of the term's information is rounding.
_NEGLIGIBLE_SHARE = 1e-11
# A group term with more effects is not diagonalised: its groups' scores are used as they are.
_MAX_DIAGONALISED_GROUPS = 150
# A prior precision this many times the information all but removes a coefficient.
_STRONG_PRIOR = 1e5
_PROBES = 32


@dataclass(frozen=True, eq=False)
class TermScores:
    """A term's squared z-scores.

    Attributes
    ----------
    eigenvalues : array
        The l_j. They are infinite for the directions in which the term's prior is flat.
    squares : array
        The z_j^2, each times its count.
    counts : array
        The degrees of freedom of each: 1, or less for the correlated scores of many groups.
    total, df : float
        In a normal response's mean, the residual sum of squares without the term, and its degrees
        of freedom. They estimate the scale of the z_j. Elsewhere it is known, and `df` is infinite.
    """

    eigenvalues: Array
    squares: Array
    counts: Array
    total: float
    df: float

    def with_silent_directions(self, relative_eigenvalues: Array) -> Self:
        """Return the scores with more directions, whose z is zero. That can only weaken a test.

        Their eigenvalues are given as shares of the largest.
        """
        added = relative_eigenvalues * self.eigenvalues.max(initial=0)
        added = added[added > 0]
        return replace(
            self,
            eigenvalues=np.append(self.eigenvalues, added),
            squares=np.append(self.squares, np.zeros(len(added))),
            counts=np.append(self.counts, np.ones(len(added))),
        )

    def log_likelihood_ratios(self, sizes: Array) -> Array:
        """Return the log Bayes factor of the term against its absence, for each size r.

        With v_j = r^2 l_j and Q = sum z_j^2 v_j / (1 + v_j), it is (Q - sum log(1 + v_j)) / 2. With
        an unknown scale under the prior 1 / sigma, -df log(1 - Q / total) replaces Q.
        """
        variances = sizes[:, None] ** 2 * self.eigenvalues
        explained = variances / (1 + variances) @ self.squares
        if np.isfinite(self.df):
            explained = -self.df * np.log(np.maximum(1 - explained / self.total, 1e-14))
        return (explained - np.log1p(variances) @ self.counts) / 2


def term_scores(
    expansion: Expansion, precision: Array, is_present: Array, positions: Array, is_group: bool
) -> TermScores:
    """Return the z-scores of the coefficients at `positions`, given the others that are present.

    `precision` is every coefficient's prior precision. At `positions` it is the inverse of K.
    """
    information = expansion.information
    has_free_scale = bool(expansion.in_normal_mean[positions[0]])
    is_coupled = expansion.in_normal_mean == has_free_scale
    is_other = is_present & is_coupled
    is_other[positions] = False
    others = np.flatnonzero(is_other)

    # Move along the quadratic to where all but the others are zero.
    removed = np.where(is_coupled & ~is_other, expansion.coefficients, 0)
    gradient = expansion.gradient + times(information, removed)
    deviations = (expansion.coefficients - expansion.location)[others]
    factor = _factor(submatrix(information, others), precision[others])
    pull = solve_half(factor, (gradient[others] - precision[others] * deviations)[None])[0]

    if is_group and len(positions) > _MAX_DIAGONALISED_GROUPS:
        shift = np.zeros(len(gradient))
        shift[others] = solve_half(factor, pull[None], transposed=True)[0]
        score = (gradient - times(information, shift))[positions]
        spectrum = _by_group(information, precision, others, positions, score)
    else:
        rows = _rows_of(information, positions)
        cross = solve_half(factor, rows[:, others])
        score = gradient[positions] - cross @ pull
        spectrum = _diagonalised(rows[:, positions], cross, precision[positions], score)
    if not has_free_scale:
        return TermScores(*spectrum, total=np.nan, df=np.inf)
    total = expansion.sum_of_squares + removed @ (expansion.gradient + gradient)
    total += precision[others] @ deviations**2 - pull @ pull
    df = expansion.row_count - np.sum(~expansion.is_penalised[others])
    return TermScores(*spectrum, total=max(total, 1e-300), df=max(df, 1.0))


def _factor(information: Information, precision: Array) -> Factor:
    """Return the Cholesky factor of information + diag(precision), with the least ridge needed."""
    for ridge in (0.0, 1e-12, 1e-9, 1e-6):
        factor = cholesky(information, precision + ridge * (information.diagonal() + 1e-200))
        if factor is not None:
            return factor
    raise FitError("The fit's information matrix is not finite. See the fit's warnings.")


def _rows_of(information: Information, positions: Array) -> Array:
    """Return these rows of the information matrix, as an array."""
    if isinstance(information, np.ndarray):
        return information[positions]
    return information.times(1.0 * (positions[:, None] == np.arange(len(information))))


def _diagonalised(
    alone: Array, cross: Array, precision: Array, score: Array
) -> tuple[Array, Array, Array]:
    """Return the eigenvalues, squares and counts of a term whose information is alone - cross^2.

    The directions with a flat prior come first, and are projected out of the penalised ones.
    """
    is_flat = precision == 0
    sds = np.where(is_flat, alone.diagonal() + 1e-300, precision) ** -0.5
    information = sds[:, None] * (alone - cross @ cross.T) * sds
    score = sds * score
    flat_scores = np.empty(0)
    if is_flat.any():
        values, vectors = _positive_part(information[np.ix_(is_flat, is_flat)], is_flat.sum())
        whitening = vectors / np.sqrt(values)
        flat_scores = score[is_flat] @ whitening
        coupling = information[np.ix_(~is_flat, is_flat)] @ whitening
        score = score[~is_flat] - coupling @ flat_scores
        information = information[np.ix_(~is_flat, ~is_flat)] - coupling @ coupling.T
    values, vectors = _positive_part(information, (sds**2 * alone.diagonal())[~is_flat].sum())
    eigenvalues = np.append(np.full(len(flat_scores), np.inf), values)
    squares = np.append(flat_scores**2, (score @ vectors) ** 2 / values)
    return eigenvalues, squares, np.ones(len(squares))


def _positive_part(matrix: Array, size: float) -> tuple[Array, Array]:
    """Return the eigenvalues that are not negligible beside `size`, and their eigenvectors."""
    values, vectors = np.linalg.eigh(matrix)
    is_kept = values > _NEGLIGIBLE_SHARE * size
    return values[is_kept], vectors[:, is_kept]


def _by_group(
    information: Information, precision: Array, others: Array, positions: Array, score: Array
) -> tuple[Array, Array, Array]:
    """Return the eigenvalues, squares and counts of many groups, in time linear in their number.

    Each group's own score stands for a direction. The counts are Satterthwaite's: they give the sum
    of the squares its true variance, though the other terms make the scores correlated.
    """
    alone = information.diagonal()[positions]
    strong = _STRONG_PRIOR * np.maximum(alone, 1e-12 * alone.max())
    both = np.union1d(others, positions)
    is_term = np.isin(both, positions)
    precisions = precision[both]
    precisions[is_term] = strong
    factor = _factor(submatrix(information, both), precisions)
    # Under a strong prior P, the covariance V has P - PVP = I to first order.
    variances = strong - strong**2 * invert(factor).diagonal()[is_term]
    is_kept = variances > 1e-6 * strong / _STRONG_PRIOR
    if not is_kept.any():
        return np.empty(0), np.empty(0), np.empty(0)
    inverse_sds = np.where(is_kept, variances, np.inf) ** -0.5

    # For random signs x and the scores' correlation matrix C, |C x|^2 estimates trace(C^2).
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(positions)))
    probes = np.zeros((_PROBES, len(both)))
    probes[:, is_term] = strong * inverse_sds * signs
    solved = np.array([solve(factor, probe) for probe in probes])
    correlated = inverse_sds * (probes[:, is_term] - strong * solved[:, is_term])
    off_diagonal = np.sum((correlated - signs)[:, is_kept] ** 2) / _PROBES
    count = 1 / (1 + off_diagonal / is_kept.sum())
    eigenvalues = (variances / precision[positions])[is_kept] / count
    squares = count * (score * inverse_sds)[is_kept] ** 2
    return eigenvalues, squares, np.full(len(squares), count)
