"""The types in which a log-density is written once, for several kinds of number."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar


class Operand(Protocol):
    """A value in a formula: a number, NumPy array, `Dual`, traced symbol or PyTensor variable.

    Arithmetic is elementwise and broadcasts. The other side of an operator is typed Any because
    each kind accepts different partners, and leaves the rest to their reflected operators. So
    is the result of a comparison, since NumPy's booleans lack some of the arithmetic.
    """

    def __neg__(self) -> "Operand": ...
    def __add__(self, other: Any, /) -> "Operand": ...
    def __radd__(self, other: Any, /) -> "Operand": ...
    def __sub__(self, other: Any, /) -> "Operand": ...
    def __rsub__(self, other: Any, /) -> "Operand": ...
    def __mul__(self, other: Any, /) -> "Operand": ...
    def __rmul__(self, other: Any, /) -> "Operand": ...
    def __truediv__(self, other: Any, /) -> "Operand": ...
    def __rtruediv__(self, other: Any, /) -> "Operand": ...
    def __pow__(self, power: int, /) -> "Operand": ...
    def __lt__(self, other: Any, /) -> Any: ...
    def __gt__(self, other: Any, /) -> Any: ...


class TruthValues(Operand, Protocol):
    """The result of an elementwise test, which counts as 0 or 1 in arithmetic."""

    def __or__(self, other: "TruthValues", /) -> "TruthValues": ...


OperandT = TypeVar("OperandT", bound=Operand)

UnaryFunction: TypeAlias = Callable[[Operand], Operand]
BinaryFunction: TypeAlias = Callable[[Operand, Operand], Operand]
TernaryFunction: TypeAlias = Callable[[Operand, Operand, Operand], Operand]


class Backend(Protocol):
    """The mathematical functions for one kind of `Operand`. Formulas receive it as `m`.

    Those without a comment are NumPy's or SciPy's functions of the same name.
    """

    abs: UnaryFunction
    arcsinh: UnaryFunction
    betainc: TernaryFunction
    betaln: BinaryFunction
    # The same value, which differentiation treats as a constant.
    constant: UnaryFunction
    cosh: UnaryFunction
    equal: Callable[[Operand, Operand], TruthValues]
    erfc: UnaryFunction
    exp: UnaryFunction
    expit: UnaryFunction
    expm1: UnaryFunction
    gammainc: BinaryFunction
    gammaincc: BinaryFunction
    gammaln: UnaryFunction
    log: UnaryFunction
    log1p: UnaryFunction
    log_ndtr: UnaryFunction
    # log_t_cdf(x, df) is the log of Student's cdf, for x > 0.
    log_t_cdf: BinaryFunction
    logaddexp: BinaryFunction
    maximum: BinaryFunction
    minimum: BinaryFunction
    owens_t: BinaryFunction
    sinh: UnaryFunction
    # log(1 + exp(x)).
    softplus: UnaryFunction
    sqrt: UnaryFunction
    # t_cdf(df, x) is Student's cdf.
    t_cdf: BinaryFunction
    # total(term, a, b, ...) is the sum over k of term(a[k], b[k], ...).
    total: Callable[..., Operand]
    where: TernaryFunction
