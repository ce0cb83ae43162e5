"""The prior of `signal(x, local=True)`: a smooth part, plus a local part that is mostly zero.

With the B-splines B_j,

    beta(s) = sum_j (smooth_j + local_j) B_j(s).

The smooth part is a random walk, cut down to its smoothest directions. Its level and trend, which
a walk leaves free, get a third of the sd of its first bend, so the prior is proper. The local part
has

    local_j ~ N(0, (local sd * m_j)^2),    log m_j ~ N(0, MULTIPLIER_SPREAD^2),

so a few coefficients can be large while the rest vanish. That is a global-local shrinkage prior
(Polson and Scott 2010). Each part is scaled so that its prior sd is its typical size in the
predictor when all multipliers m_j are 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms.bases import fix_signs
from bayes_sofr.terms.null_spaces import numerical_rank
from bayes_sofr.terms.penalties import Penalties

# The sd of a multiplier's logarithm. The largest of 30 is then about 50 times the typical one.
MULTIPLIER_SPREAD = 2.0
# The names of the two prior sds that are no multipliers.
SMOOTH, LOCAL = PARTS = ("smooth", "local")
_SMOOTH_DIRECTIONS = 10
# Real curves vary most in their level and trend. With as much prior variance as the bends, those
# would explain any effect so cheaply that the bands would leave no room for a shape.
_SD_OF_FREE_DIRECTIONS = 1 / 3


class LocalBasis(NamedTuple):
    """The coefficients of a local term, and their prior.

    `to_splines` maps them to those of the B-splines: first the smooth part's and then the local
    part's, for one level of any `by` factor after another.
    """

    to_splines: Array
    penalties: Penalties


def local_basis(walk_root: Array, mean_square: Array, levels: Sequence[str] = ()) -> LocalBasis:
    """Return the smooth and the local part of a term, with their diagonal prior.

    `walk_root` is the matrix D of the random walk's penalty D'D. `mean_square` is Z'Z / n for the
    term's matrix Z, which has a set of columns for each of the `levels` if there are any.
    """
    spline_count = walk_root.shape[1]
    parts = (_smoothest_directions(walk_root), np.eye(spline_count))
    prefixes = [f"{level}: " for level in levels] or [""]
    maps = []
    names: list[str] = []
    for position, prefix in enumerate(prefixes):
        span = slice(position * spline_count, (position + 1) * spline_count)
        maps.append(np.hstack([_with_unit_size(part, mean_square[span, span]) for part in parts]))
        multipliers = [f"multiplier {j + 1}" for j in range(spline_count)]
        names += [prefix + name for name in (*PARTS, *multipliers)]

    is_local = np.arange(maps[0].shape[1]) >= parts[0].shape[1]
    weights = np.vstack([~is_local, is_local, np.zeros((spline_count, len(is_local)))])
    exponents = np.vstack([np.zeros((len(PARTS), len(is_local))), np.eye(len(is_local))[is_local]])
    by_level = np.eye(len(prefixes))
    penalties = Penalties(
        tuple(names), np.kron(by_level, weights), exponents=np.kron(by_level, exponents)
    )
    return LocalBasis(linalg.block_diag(*maps), penalties)


def _smoothest_directions(walk_root: Array) -> Array:
    """Return the walk's smoothest directions as columns, each times its prior sd."""
    _, roughness, directions = np.linalg.svd(walk_root)
    rank = numerical_rank(roughness)
    free_count = len(directions) - rank
    free_roughness = roughness[rank - 1] / _SD_OF_FREE_DIRECTIONS
    roughness = np.append(roughness[:rank], np.full(free_count, free_roughness))
    kept = slice(None, -_SMOOTH_DIRECTIONS - 1, -1)
    return fix_signs(directions[kept].T) / roughness[kept]


def _with_unit_size(part: Array, mean_square: Array) -> Array:
    """Return a part, scaled so that unit coefficients give the predictor a mean square of 1."""
    size = np.sqrt(np.sum(part * (mean_square @ part)))
    if not size > 0:
        raise InputError("the data do not vary along its penalised part. Remove the term.")
    return part / size
