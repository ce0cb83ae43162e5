"""The two things that compiled code does with a raw address: read memory, and call a function.

numba has no syntax for either, so they are written in LLVM's language. Nothing checks an address.
"""

from collections.abc import Callable, Sequence
from ctypes import c_void_p
from typing import TYPE_CHECKING, TypeAlias

from llvmlite import ir
from numba import extending, types

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

# A signature, and the function that writes its instructions.
_Definition: TypeAlias = "tuple[Signature, Callable[..., ir.Value]]"

# numba supplies a definition's first argument, and compiled code passes values for the others.
_intrinsic: Callable[[Callable[..., _Definition]], Callable[..., c_void_p]] = extending.intrinsic


@_intrinsic
def as_pointer(_: "Context", address: types.Integer) -> _Definition:
    """Turn an integer address into the pointer that `numba.carray` takes."""

    def write(
        context: "BaseContext", builder: ir.IRBuilder, _: "Signature", values: Sequence[ir.Value]
    ) -> ir.Value:
        (address,) = values
        return builder.inttoptr(address, context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), write


@_intrinsic
def call_address(_: "Context", address: types.Integer, arguments: types.BaseTuple) -> _Definition:
    """Call the C function at an address with a tuple of 64-bit integers, and drop its result."""
    count = len(arguments)

    def write(
        context: "BaseContext", builder: ir.IRBuilder, _: "Signature", values: Sequence[ir.Value]
    ) -> ir.Value:
        address, packed = values
        integers = [builder.extract_value(packed, j) for j in range(count)]
        function_type = ir.FunctionType(ir.VoidType(), [integer.type for integer in integers])
        builder.call(builder.inttoptr(address, function_type.as_pointer()), integers)
        return context.get_dummy_value()

    return types.void(types.int64, types.UniTuple(types.int64, count)), write
