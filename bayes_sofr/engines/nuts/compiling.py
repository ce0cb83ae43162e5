"""numba's compilers, with a cache that is never stale and never required."""

import pkgutil
import zlib
from collections.abc import Callable
from functools import cache, partial
from types import FunctionType
from typing import TYPE_CHECKING, ParamSpec, TypeVar

from numba import cfunc, njit, types

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
Compiled = TypeVar("Compiled")

# Every file whose functions, records or constants the kernels take in.
_SOURCES = (
    "engines/nuts/callback_data.py",
    "engines/nuts/callbacks.py",
    "engines/nuts/kernels.py",
    "engines/nuts/likelihood_kernel.py",
    "engines/nuts/pointers.py",
    "engines/nuts/transport.py",
    "engines/priors/hyperprior.py",
    "base/version.py",
)
# Sizes and addresses alike are integers, so that one callback can hand its arguments to the other.
_CALLBACK_SIGNATURE = types.int64(*[types.int64] * 5)


def inner(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Compile a function that only compiled code calls, and that makes and returns no array."""
    return _compile_inner(function, reorder=True, count_references=False)


def inner_in_order(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Compile as `inner` does, but keep sums in the written order, which fixes their rounding."""
    return _compile_inner(function, reorder=False, count_references=False)


def inner_making_arrays(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Compile as `inner` does a function that allocates an array, views memory or returns one."""
    return _compile_inner(function, reorder=True, count_references=True)


def _compile_inner(
    function: Callable[Arguments, Returned], *, reorder: bool, count_references: bool
) -> Callable[Arguments, Returned]:
    """Compile a function without wrappers for Python, which are slow to compile.

    With `reorder`, sums may be regrouped for vector instructions. Counting references to arrays
    costs time, in compiling and in every call, and only a function that makes one needs it.
    """
    compiler = partial(
        njit,
        error_model="numpy",
        fastmath={"reassoc", "contract"} if reorder else {"contract"},
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=count_references,
    )
    return _compile_with_cache(compiler, function)


def c_callback(function: Callable[[int, int, int, int, int], int]) -> "CFunc":
    """Compile a function of five 64-bit integers as a C function that nutpie can call."""
    return _compile_with_cache(partial(cfunc, _CALLBACK_SIGNATURE, error_model="numpy"), function)


def _compile_with_cache(
    compiler: Callable[..., Callable[[FunctionType], Compiled]], function: Callable[..., object]
) -> Compiled:
    """Apply one of numba's decorators, with its disk cache if there is somewhere to write.

    numba watches only a function's own file, and a cache outside the package outlives an upgrade
    of the others. It names its files after the function, so that name gets their fingerprint.
    """
    copy = FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ = f"{function.__qualname__}_{_fingerprint():08x}"
    try:
        return compiler(cache=True)(copy)
    except (RuntimeError, OSError):
        return compiler()(copy)


@cache
def _fingerprint() -> int:
    """Return a checksum of the source files that go into the kernels."""
    package = __name__.partition(".")[0]
    return zlib.crc32(b"".join(pkgutil.get_data(package, name) or b"" for name in _SOURCES))
