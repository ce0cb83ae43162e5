"""The functions in which a log-density is written once, for NumPy and for PyTensor."""

from functools import cache
from types import SimpleNamespace
from typing import TypeAlias

import numpy as np
from scipy import special

Math: TypeAlias = SimpleNamespace

_ELEMENTARY = (
    *("abs", "arcsinh", "clip", "cosh", "exp", "expm1", "log", "log1p", "logaddexp"),
    *("maximum", "minimum", "sinh", "sqrt", "tanh", "where"),
)
_SPECIAL = ("erfc", "erfcx", "gammaln")

NUMPY = Math(
    **{name: getattr(np, name) for name in _ELEMENTARY},
    **{name: getattr(special, name) for name in _SPECIAL},
    betaln=special.betaln,
    equal=np.equal,
    expit=special.expit,
    softplus=lambda x: np.logaddexp(0.0, x),
)


@cache
def symbolic() -> Math:
    import pytensor.tensor as pt

    return Math(
        **{name: getattr(pt, name) for name in (*_ELEMENTARY, *_SPECIAL)},
        betaln=lambda a, b: pt.gammaln(a) + pt.gammaln(b) - pt.gammaln(a + b),
        equal=pt.eq,
        expit=pt.sigmoid,
        softplus=pt.softplus,
    )
