"""numba's compilers, with a cache that is never stale and never required."""

import pkgutil
import types
import zlib
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import njit

# Every file whose functions or constants the kernels take in.
_SOURCES = (
    "engines/nuts/callbacks.py",
    "engines/nuts/kernels.py",
    "engines/nuts/transport.py",
    "engines/priors/joint_prior.py",
    "base/version.py",
)


def cached(compiler: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """A decorator, as `compiler(*arguments, **options, cache=True)` would be.

    numba watches only a function's own file, and a cache outside the package outlives an upgrade
    of the others. It names its files after the function, so that name gets their fingerprint.
    """

    def compile_function(function: Any) -> Any:
        copy = types.FunctionType(function.__code__, function.__globals__, function.__name__)
        copy.__qualname__ = f"{function.__qualname__}_{_fingerprint():08x}"
        try:
            return compiler(*arguments, **options, cache=True)(copy)
        except (RuntimeError, OSError):  # there is nowhere to write
            return compiler(*arguments, **options)(copy)

    return compile_function


# For functions that only compiled code calls. Wrappers for Python are slow to compile.
inner = cached(
    njit,
    error_model="numpy",
    fastmath={"reassoc", "contract"},
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)


@cache
def _fingerprint() -> int:
    package = __name__.partition(".")[0]
    return zlib.crc32(b"".join(pkgutil.get_data(package, name) or b"" for name in _SOURCES))
