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
from bayes_sofr.terms.curve_state import CurveState

_MIN_BASIS = 4
_MAX_SPLINES = 320
# The draws serve only for bands. These bound them in number, and by their size in a file.
_MIN_DRAWS, _MAX_DRAWS = 100, 1000
_DRAWN_NUMBERS = 100_000


def _kernel_size(design: Design) -> int:
    """Return the number of eigenvectors of a centred kernel over the design's distinct rows."""
    duplicates = duplicate_row_groups(design)
    distinct = len(design) if duplicates is None else duplicates.max() + 1
    return int(np.clip(distinct - 1, _MIN_BASIS, limits.BASIS_SIZE))


def _curves(design: Design) -> list[CurveState]:
    """Return the state of each curve in a design, which has its grid."""
    margins = (block.term.curve_margin for block in design.layout.blocks)
    return [margin.curve for margin in margins if margin is not None]


def _spline_count(design: Design) -> int:
    """Return the size of the largest spline basis that the grid of every curve allows."""
    point_count = min(len(curve.domain) for curve in _curves(design))
    return int(np.clip(point_count, _MIN_BASIS, _MAX_SPLINES))


def class_terms(design: Design) -> dict[str, list[str]]:
    """Return, by kind, templates of the terms, with {} for the curve.

    `design` is that of any model of the search's rows and curves.
    """
    has_uneven_grid = any(is_uneven(curve.domain, curve.cuts) for curve in _curves(design))
    knots = ', basis="quantile"' if has_uneven_grid else ""
    k = _kernel_size(design)
    return {
        "linear": [f"signal({{}}, k={_spline_count(design)}, order=0{knots})"],
        "non-linear": [f"gp({{}}, length=2, k={k})"],
        "patterns": [f"patterns({{}}, length=4, k={k})"],
    }


def class_draws(design: Design) -> int:
    """Return a member's draws for each chain, which are fewer for large bases and many classes."""
    coefficients = max(_kernel_size(design), _spline_count(design)) * len(design.matrices)
    total = np.clip(_DRAWN_NUMBERS // coefficients, _MIN_DRAWS, _MAX_DRAWS)
    return int(total) // SamplingSettings.chains
