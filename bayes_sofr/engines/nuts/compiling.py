"""numba's compilers, with a cache that is never stale and never required."""

import pkgutil
import types
import zlib
from collections.abc import Callable
from functools import cache
from typing import Any

# Every file whose functions or constants the kernels take in.
_SOURCES = (
    "engines/nuts/callbacks.py",
    "engines/nuts/kernels.py",
    "engines/nuts/target.py",
    "engines/nuts/transport.py",
    "engines/prior.py",
    "families/symmetric.py",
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


@cache
def _fingerprint() -> int:
    package = __name__.partition(".")[0]
    return zlib.crc32(b"".join(pkgutil.get_data(package, name) or b"" for name in _SOURCES))
