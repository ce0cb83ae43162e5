"""The fixed sets of names that describe terms and their inputs, as Literal types."""

from typing import Literal, TypeAlias

# The name of each recipe in `RECIPES`.
TermKind: TypeAlias = Literal[
    "linear",
    "offset",
    "lags",
    "fpc",
    "s",
    "signal",
    "variable_domain",
    "te",
    "af",
    "gp",
    "patterns",
    "re",
]
# How a term reads a variable. "either" is a number or a factor, as the data decide.
InputKind: TypeAlias = Literal["number", "factor", "either", "curve"]
# The role of a term's extra variable. With "by" it multiplies the term, or splits it by level. With
# "over" the effect varies smoothly along it. "" stands for a term without one.
Modifier: TypeAlias = Literal["", "by", "over"]
EffectShape: TypeAlias = Literal["coefficients", "groups", "function", "surface"]
BasisName: TypeAlias = Literal["pspline", "natural", "thinplate", "cyclic", "quantile", "per_point"]
# The penalty on the coefficients of principal component scores.
ScorePenalty: TypeAlias = Literal["none", "identity", "eigenvalue"]
