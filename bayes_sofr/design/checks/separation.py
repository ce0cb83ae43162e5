"""Perfect separation: directions in the coefficients along which the likelihood rises for ever.

They are the feasible points of a linear programme (Albert and Anderson 1984). Its constraints,
one or more for each row, enter only when they are violated, so the programmes stay small.
"""

from collections.abc import Sequence

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.base import Family, Pull
from bayes_sofr.families.censoring import pulls_of
from bayes_sofr.families.response import Response

# Margins are in standard deviations of the predictor.
_VIOLATED, _STRICT = -1e-8, 1e-5
_CONSTRAINTS_A_ROUND = 300


def separates(family: Family, response: Response, parameter: int, columns: Array) -> bool:
    """Whether the likelihood rises for ever along a combination of a predictor's `columns` that
    needs the last of them. It cannot for a continuous response without censoring."""
    pulls = [pull for pull in pulls_of(family, response) if _is_tied(family, pull, parameter)]

    def count(own: Array) -> int:
        # Classes are alike, and cutpoints are constants.
        matrices = [own if d.takes_formula else np.ones((len(own), 1)) for d in family.definitions]
        return len(separated_rows(pulls, matrices))

    found = count(columns) if pulls else 0
    return found > 0 and found > count(columns[:, :-1])


def _is_tied(family: Family, pull: Pull, parameter: int) -> bool:
    return family.kind == "categorical" or parameter in pull.factors


def separated_rows(pulls: Sequence[Pull], matrices: Sequence[Array]) -> Array:
    """The rows whose likelihood some combination of the predictors' columns raises for ever,
    while it lowers that of none."""
    pulls = [pull for pull in pulls if not _is_pinned(pull, matrices)]
    if not pulls:
        return np.empty(0, dtype=int)
    used = sorted({q for pull in pulls for q in pull.factors})
    bases = [_orthonormal(matrices[q]) for q in used]
    rows, factors = _inequalities(pulls, used)
    is_open = np.ones(len(rows), dtype=bool)
    # Rows that one direction separates no longer restrain the next.
    while is_open.any() and any(basis.size for basis in bases):
        is_strict = _margins(bases, rows[is_open], factors[is_open]) > _STRICT
        if not is_strict.any():
            break
        is_open[np.flatnonzero(is_open)[is_strict]] = False
    return np.unique(rows[~is_open])


def _is_pinned(pull: Pull, matrices: Sequence[Array]) -> bool:
    """Whether rows that forbid all movement already determine a lone predictor. That settles
    most counts without a programme."""
    held = pull.rows[pull.signs == 0]
    if len(pull.factors) > 1 or len(held) == 0:
        return False
    if len(held) == len(pull.rows):
        return True
    basis = _orthonormal(matrices[next(iter(pull.factors))])
    return _orthonormal(basis[held], scaled=False).shape[1] == basis.shape[1]


def _orthonormal(columns: Array, scaled: bool = True) -> Array:
    """A basis of the same space, with entries of about 1."""
    if scaled:
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    vectors, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, singular_values > 1e-8] * np.sqrt(len(columns))


def _inequalities(pulls: Sequence[Pull], used: list[int]) -> tuple[Array, Array]:
    """For each inequality its row, and the factors of the predictors, whose sum must be >= 0."""
    rows, factors = [], []
    for pull in pulls:
        own = np.array([pull.factors.get(q, 0.0) for q in used])
        for sign in (1, -1):
            rows.append(pull.rows[pull.signs != -sign])
            factors.append(np.tile(sign * own, (len(rows[-1]), 1)))
    return np.concatenate(rows), np.vstack(factors)


def _margins(bases: Sequence[Array], rows: Array, factors: Array) -> Array:
    """The inequalities' values along the feasible direction that maximises their sum."""
    from scipy.optimize import linprog

    pairs = list(zip(bases, factors.T, strict=True))
    gain = np.concatenate([np.bincount(rows, f, len(basis)) @ basis for basis, f in pairs])
    ends = np.cumsum([basis.shape[1] for basis in bases])[:-1]
    active = np.arange(0, len(rows), max(len(rows) // _CONSTRAINTS_A_ROUND, 1))
    while True:
        matrix = np.hstack([basis[rows[active]] * f[active, None] for basis, f in pairs])
        solution = linprog(-gain, -matrix, np.zeros(len(active)), bounds=(-1, 1))
        if solution.x is None:
            return np.zeros(len(rows))
        parts = zip(pairs, np.split(solution.x, ends), strict=True)
        margins = np.sum([f * (basis @ part)[rows] for (basis, f), part in parts], axis=0)
        violated = np.setdiff1d(np.flatnonzero(margins < _VIOLATED), active)
        if len(violated) == 0:
            return margins
        active = np.append(active, violated[np.argsort(margins[violated])[:_CONSTRAINTS_A_ROUND]])
