"""The terms of a search's members for classes, which the "indicators" engine fits.

That engine's cost hardly grows with a basis, and its penalty does the smoothing. So each basis is
as large as the data allow, and nothing is left to "auto".
"""

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.design.resampling.row_groups import duplicate_row_groups
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.interface import SamplingSettings
from bayes_sofr.terms.basis_candidates import is_uneven

_MIN_BASIS = 4
_MAX_SPLINES = 320
# The draws serve only for bands. These bound them in number, and by their size in a file.
_MIN_DRAWS, _MAX_DRAWS = 100, 1000
_DRAWN_NUMBERS = 200_000


def _kernel_size(design: Design) -> int:
    """Return the number of eigenvectors of a centred kernel over the design's distinct rows."""
    duplicates = duplicate_row_groups(design)
    distinct = len(design) if duplicates is None else duplicates.max() + 1
    return int(np.clip(distinct - 1, _MIN_BASIS, limits.BASIS_SIZE))


def _curve_terms(design: Design) -> list[tuple[int, bool]]:
    """Return the number of grid points of each curve in a design, and whether they are uneven."""
    margins = (block.term.curve_margin for block in design.layout.blocks)
    curves = (margin.curve for margin in margins if margin is not None)
    return [(len(curve.domain), is_uneven(curve.domain, curve.cuts)) for curve in curves]


def class_terms(design: Design) -> dict[str, list[str]]:
    """Return, by kind, templates of the terms, with {} for the curve.

    `design` is that of any model of the search's rows and curves.
    """
    point_counts, are_uneven = zip(*_curve_terms(design), strict=True)
    splines = int(np.clip(min(point_counts), _MIN_BASIS, _MAX_SPLINES))
    knots = ', basis="quantile"' if any(are_uneven) else ""
    k = _kernel_size(design)
    return {
        "linear": [f"signal({{}}, k={splines}, order=0{knots})"],
        "non-linear": [f"gp({{}}, length=2, k={k})"],
        "patterns": [f"patterns({{}}, length=4, k={k})"],
    }


def class_draws(design: Design) -> int:
    """Return a member's draws for each chain, which are fewer for many rows and classes."""
    coefficients = _kernel_size(design) * len(design.matrices)
    total = np.clip(_DRAWN_NUMBERS // coefficients, _MIN_DRAWS, _MAX_DRAWS)
    return int(total) // SamplingSettings.chains
