"""Perfect separation: directions in the coefficients along which the likelihood rises for ever.

They are the feasible points of a linear programme (Albert and Anderson 1984). Its constraints,
one or more for each row, enter only when they are violated, so the programmes stay small.
"""

from collections.abc import Sequence

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.base import Family, Pull
from bayes_sofr.families.censoring import separation_constraints
from bayes_sofr.families.response import Response

# An inequality's slack is in standard deviations of the predictor.
_VIOLATED_BELOW = -1e-8
_STRICT_ABOVE = 1e-5
_CONSTRAINTS_PER_ROUND = 300
_MAX_SEARCH_STEPS = 1000


def separates(family: Family, response: Response, parameter: int, columns: Array) -> bool:
    """Return whether a predictor's `columns` separate more rows than they do without the last one.

    `parameter` is the predictor's index. A continuous response without censoring is never
    separated.
    """
    pulls = [
        pull
        for pull in separation_constraints(family, response)
        if family.kind == "categorical" or parameter in pull.factors
    ]
    if not pulls:
        return False

    def count_separated(matrix: Array) -> int:
        # Classes are alike, and cutpoints are constants.
        constant = np.ones((len(matrix), 1))
        matrices = [matrix if each.takes_formula else constant for each in family.definitions]
        return len(separated_rows(pulls, matrices))

    separated = count_separated(columns)
    return separated > 0 and separated > count_separated(columns[:, :-1])


def separated_rows(pulls: Sequence[Pull], matrices: Sequence[Array]) -> Array:
    """Return the positions of the rows that are perfectly separated.

    Some direction in the coefficients raises their likelihood for ever, and lowers that of no row.
    `pulls` say which way each row's likelihood rises, and `matrices` has each predictor's columns.
    """
    pulls = [pull for pull in pulls if not _cannot_separate(pull, matrices)]
    if not pulls:
        return np.empty(0, dtype=int)
    predictors = sorted({index for pull in pulls for index in pull.factors})
    bases = [_orthogonal_basis(matrices[index]) for index in predictors]
    rows, factors = _inequalities(pulls, predictors)
    is_remaining = np.ones(len(rows), dtype=bool)
    # Rows that one direction separates no longer restrain the next.
    while is_remaining.any() and any(basis.size for basis in bases):
        is_strict = _best_slacks(bases, rows[is_remaining], factors[is_remaining]) > _STRICT_ABOVE
        if not is_strict.any():
            break
        is_remaining[np.flatnonzero(is_remaining)[is_strict]] = False
    return np.unique(rows[~is_remaining])


def separates_completely(pulls: Sequence[Pull], matrices: Sequence[Array]) -> bool:
    """Return whether one direction in the coefficients raises the likelihood of every row for ever.

    The arguments are as in `separated_rows`, whose linear programmes would be slow for whole bases.
    Here the sum of max(0, 1 - slack)^2 over the inequalities is minimised instead, which makes
    every slack positive if that is possible.
    """
    from scipy.optimize import minimize

    if not pulls:
        return False
    predictors = sorted({index for pull in pulls for index in pull.factors})
    rows, factors = _inequalities(pulls, predictors)
    # Classes mostly share one matrix.
    distinct = {id(matrices[index]): matrices[index] for index in predictors}
    by_matrix = {key: _orthogonal_basis(matrix) for key, matrix in distinct.items()}
    bases = [by_matrix[id(matrices[index])] for index in predictors]
    sizes = [basis.shape[1] for basis in bases]

    def shortfall(direction: Array) -> tuple[float, Array]:
        """Return the sum of squares and its gradient, or zeros once every slack is positive."""
        parts = np.split(direction, np.cumsum(sizes)[:-1])
        change = np.column_stack([basis @ part for basis, part in zip(bases, parts, strict=True)])
        lacking = np.maximum(1 - np.vecdot(change[rows], factors), 0)
        if lacking.max() < 1 - _STRICT_ABOVE:
            return 0.0, np.zeros(len(direction))
        gradient = [
            -2 * np.bincount(rows, lacking * factor, len(basis)) @ basis
            for basis, factor in zip(bases, factors.T, strict=True)
        ]
        return float(lacking @ lacking), np.concatenate(gradient)

    options = {"maxiter": _MAX_SEARCH_STEPS, "ftol": 1e-7}
    best = minimize(shortfall, np.zeros(sum(sizes)), method="L-BFGS-B", jac=True, options=options)
    return bool(best.fun == 0)


def _cannot_separate(pull: Pull, matrices: Sequence[Array]) -> bool:
    """Return whether the rows with a finite optimum already determine the pull's only predictor.

    That settles most models of counts without a linear programme.
    """
    finite_rows = pull.rows[pull.signs == 0]
    if len(pull.factors) > 1 or len(finite_rows) == 0:
        return False
    if len(finite_rows) == len(pull.rows):
        return True
    basis = _orthogonal_basis(matrices[next(iter(pull.factors))])
    return _orthogonal_basis(basis[finite_rows], normalise=False).shape[1] == basis.shape[1]


def _orthogonal_basis(columns: Array, normalise: bool = True) -> Array:
    """Return an orthogonal basis of the columns' span, in which each vector has a mean square of 1.

    With `normalise`, the columns' scales do not affect the numerical rank.
    """
    if normalise:
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    vectors, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, singular_values > 1e-8] * np.sqrt(len(columns))


def _inequalities(pulls: Sequence[Pull], predictors: list[int]) -> tuple[Array, Array]:
    """Return the linear inequalities under which a change in the predictors lowers no likelihood.

    The arrays are `rows` (inequalities,) and `factors` (inequalities, predictors). Inequality i is
    `factors[i] @ change[:, rows[i]] >= 0`. A row with a finite optimum gets one of each sign.
    """
    rows = []
    factors = []
    for pull in pulls:
        pull_factors = np.array([pull.factors.get(index, 0.0) for index in predictors])
        for sign in (1, -1):
            restraining = pull.rows[pull.signs != -sign]
            rows.append(restraining)
            factors.append(np.tile(sign * pull_factors, (len(restraining), 1)))
    return np.concatenate(rows), np.vstack(factors)


def _best_slacks(bases: Sequence[Array], rows: Array, factors: Array) -> Array:
    """Return each inequality's slack along the feasible direction that maximises their sum.

    `bases` has each predictor's columns, and `rows` and `factors` come from `_inequalities`.
    """
    from scipy.optimize import linprog

    pairs = list(zip(bases, factors.T, strict=True))
    objective = np.concatenate(
        [np.bincount(rows, factor, len(basis)) @ basis for basis, factor in pairs]
    )
    boundaries = np.cumsum([basis.shape[1] for basis in bases])[:-1]
    active = np.arange(0, len(rows), max(len(rows) // _CONSTRAINTS_PER_ROUND, 1))
    while True:
        matrix = np.hstack([basis[rows[active]] * factor[active, None] for basis, factor in pairs])
        solution = linprog(-objective, -matrix, np.zeros(len(active)), bounds=(-1, 1))
        if solution.x is None:
            return np.zeros(len(rows))
        directions = np.split(solution.x, boundaries)
        contributions = [
            factor * (basis @ direction)[rows]
            for (basis, factor), direction in zip(pairs, directions, strict=True)
        ]
        slacks = np.sum(contributions, axis=0)
        violated = np.setdiff1d(np.flatnonzero(slacks < _VIOLATED_BELOW), active)
        if len(violated) == 0:
            return slacks
        worst = violated[np.argsort(slacks[violated])[:_CONSTRAINTS_PER_ROUND]]
        active = np.append(active, worst)
