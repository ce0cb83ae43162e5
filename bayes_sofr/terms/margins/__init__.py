"""The factors of a term. A term's matrix is the row-wise Kronecker product of its margins'.

A margin turns one input into columns. Most also span an axis of the term's effect, on which
`axis_values` evaluates the same coefficients.
"""

from bayes_sofr.terms.margins.curve_margins import Scores, Signal
from bayes_sofr.terms.margins.margin import Axis, CurveMargin, InputValues, Margin, SmoothAxis
from bayes_sofr.terms.margins.scalar_margins import Lags, Levels, Numbers, Spline

__all__ = [
    "Axis",
    "CurveMargin",
    "InputValues",
    "Lags",
    "Levels",
    "Margin",
    "Numbers",
    "Scores",
    "Signal",
    "SmoothAxis",
    "Spline",
]
