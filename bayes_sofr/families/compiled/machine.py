"""Machine code: compiling a loop by LLVM, and finding the functions in SciPy that it calls.

LLVM is numba's own back end. Used directly it compiles a family in a tenth of a second, so nothing
needs to be kept on disk.
"""

import ctypes
import re
import threading
from functools import cache, lru_cache
from typing import TYPE_CHECKING, TypeAlias

from bayes_sofr.families.compiled.graph import UntraceableError

if TYPE_CHECKING:
    from ctypes import _CFunctionType

LoopFunction: TypeAlias = "_CFunctionType"
# void loop(int64 *table, int64 folds, int64 paths, int64 rows)
LOOP_SIGNATURE = ctypes.CFUNCTYPE(
    None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64
)

_lock = threading.Lock()


@lru_cache(maxsize=256)
def compile_loop(source: str) -> LoopFunction:
    """Compile a loop's LLVM source for this processor, and return it as a C function.

    The machine code lives for as long as the result is kept.
    """
    from llvmlite import binding as llvm

    with _lock:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot ask on every system
            features = ""
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(llvm.get_host_cpu_name(), features, opt=2, jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
        engine.finalize_object()
        loop = LOOP_SIGNATURE(engine.get_function_address("loop"))
        vars(loop)["engine"] = engine  # which owns the machine code
        return loop


@cache
def scipy_address(name: str, argument_count: int) -> int:
    """Return the address of the named function of doubles in `scipy.special.cython_special`.

    Raises `UntraceableError` if SciPy has no such function.
    """
    from scipy.special import cython_special

    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    doubles = ", ".join(["double"] * argument_count)
    signature = f"double ({doubles}, int __pyx_skip_dispatch)".encode()
    # Cython numbers the versions of a function that takes several types.
    pattern = rf"(__pyx_fuse[_\d]+)?{name}"
    for exported_name, capsule in vars(cython_special)["__pyx_capi__"].items():
        if re.fullmatch(pattern, exported_name) and signature_of(capsule) == signature:
            return pointer_of(capsule, signature)
    raise UntraceableError(f"the function {name}")
