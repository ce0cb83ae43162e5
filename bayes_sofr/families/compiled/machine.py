"""A graph as a loop over rows in LLVM's language, and that as machine code.

LLVM is numba's own back end. Used directly it compiles a family in a tenth of a second, so nothing
needs to be kept on disk. The loop's signature is

    void loop(int64 *table, int64 folds, int64 paths, int64 rows)

For each array, `table` has its address and its strides in bytes by fold and by path.
"""

import ctypes
import re
import struct
import threading
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

from bayes_sofr.families.compiled.functions import ROUNDER
from bayes_sofr.families.compiled.graph import Node, UntraceableError, needed

LOOP = ctypes.CFUNCTYPE(None, ctypes.c_void_p, *[ctypes.c_int64] * 3)
_LANES = 8
_FLOATS, _WORDS, _TRUTHS = (f"<{_LANES} x {kind}>" for kind in ("double", "i64", "i1"))
_BINARY = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt"}
_LOAD, _STORE = (f"@llvm.masked.{name}.v{_LANES}f64.p0" for name in ("load", "store"))
_SUM = f"@llvm.vector.reduce.fadd.v{_LANES}f64"
_DECLARATIONS = (
    *(f"declare {_FLOATS} @llvm.{name}.v{_LANES}f64({_FLOATS})" for name in _INTRINSICS.values()),
    f"declare {_FLOATS} {_LOAD}(ptr, i32, {_TRUTHS}, {_FLOATS})",
    f"declare void {_STORE}({_FLOATS}, ptr, i32, {_TRUTHS})",
    f"declare double {_SUM}(double, {_FLOATS})",
)
_lock = threading.Lock()


def _bits(x: float) -> int:
    return struct.unpack("<Q", struct.pack("<d", x))[0]


def _words(value: int) -> str:
    return f"<{', '.join([f'i64 {value}'] * _LANES)}>"


class _Writer:
    """Lines of code, in which every value is a vector of rows."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._values: dict[int, str] = {}
        self._truths: dict[int, str] = {}

    def set(self, expression: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {expression}")
        return name

    def value(self, x: Any) -> str:
        if type(x) is Node:
            return self._values[x.number]
        return f"<{', '.join([f'double 0x{_bits(x):016X}'] * _LANES)}>"

    def spread(self, scalar: str, kind: str = "double") -> str:
        vector = f"<{_LANES} x {kind}>"
        first = self.set(f"insertelement {vector} poison, {kind} {scalar}, i32 0")
        return self.set(
            f"shufflevector {vector} {first}, {vector} poison, <{_LANES} x i32> zeroinitializer"
        )

    def address(self, entry: int) -> str:
        """That of an array's first row, in this fold and path."""
        places = (self.set(f"getelementptr i64, ptr %table, i64 {3 * entry + j}") for j in range(3))
        start, *strides = (self.set(f"load i64, ptr {place}") for place in places)
        for stride, counter in zip(strides, ("%fold", "%path"), strict=True):
            start = self.set(f"add i64 {start}, {self.set(f'mul i64 {stride}, {counter}')}")
        return self.set(f"inttoptr i64 {start} to ptr")

    def at_row(self, address: str) -> str:
        return self.set(f"getelementptr double, ptr {address}, i64 %row")

    def define(self, node: Node, address: str | None) -> None:
        if address is None:
            found = self._operation(node, *map(self.value, node.arguments))
        elif node.is_uniform:
            found = self.spread(self.set(f"load double, ptr {address}"))
        else:
            arguments = (
                f"ptr {self.at_row(address)}, i32 8, {_TRUTHS} %mask, {_FLOATS} zeroinitializer"
            )
            found = self.set(f"call {_FLOATS} {_LOAD}({arguments})")
        self._values[node.number] = found

    def _operation(self, node: Node, a: str, b: str = "", c: str = "") -> str:
        name = node.name
        if name in _BINARY:
            return self.set(f"{_BINARY[name]} contract {_FLOATS} {a}, {b}")
        if name in _COMPARISONS:
            self._truths[node.number] = self.set(f"fcmp {_COMPARISONS[name]} {_FLOATS} {a}, {b}")
            return self.set(f"uitofp {_TRUTHS} {self._truths[node.number]} to {_FLOATS}")
        if name in _INTRINSICS:
            return self.set(f"call {_FLOATS} @llvm.{_INTRINSICS[name]}.v{_LANES}f64({_FLOATS} {a})")
        if name == "negative":
            return self.set(f"fneg {_FLOATS} {a}")
        if name == "where":
            truth = self._truths.get(node.arguments[0].number)
            truth = truth or self.set(f"fcmp une {_FLOATS} {a}, zeroinitializer")
            return self.set(f"select {_TRUTHS} {truth}, {_FLOATS} {b}, {_FLOATS} {c}")
        if name in ("two_to", "exponent", "mantissa"):
            return self._on_bits(name, a)
        return self._in_scipy(node, [a, b, c][: len(node.arguments)])

    def _on_bits(self, name: str, x: str) -> str:
        """2^x for a whole x; or the parts of x = mantissa 2^exponent, with the former near 1."""

        def on(operation: str, first: str, second: int | str) -> str:
            second = _words(second) if isinstance(second, int) else second
            return self.set(f"{operation} {_WORDS} {first}, {second}")

        def as_floats(words: str) -> str:
            return self.set(f"bitcast {_WORDS} {words} to {_FLOATS}")

        if name == "two_to":
            x = self.set(f"fadd {_FLOATS} {x}, {self.value(ROUNDER + 1023)}")
        bits = self.set(f"bitcast {_FLOATS} {x} to {_WORDS}")
        if name == "two_to":
            return as_floats(on("shl", bits, 52))
        biased = on("lshr", on("add", bits, _bits(1.0) - _bits(0.5**0.5)), 52)
        if name == "mantissa":
            return as_floats(on("add", on("sub", bits, on("shl", biased, 52)), _bits(1.0)))
        moved = as_floats(on("or", biased, _bits(ROUNDER)))
        return self.set(f"fsub {_FLOATS} {moved}, {self.value(ROUNDER + 1023)}")

    def _in_scipy(self, node: Node, arguments: list[str]) -> str:
        function = f"inttoptr (i64 {_scipy_address(node.name, len(arguments))} to ptr)"
        result = "poison"
        for lane in range(_LANES):
            own = [
                f"double {self.set(f'extractelement {_FLOATS} {x}, i32 {lane}')}" for x in arguments
            ]
            value = self.set(f"call double {function}({', '.join(own)}, i32 0)")
            if node.is_uniform:
                return self.spread(value)
            result = self.set(f"insertelement {_FLOATS} {result}, double {value}, i32 {lane}")
        return result


def source(outputs: Sequence[Any], are_summed: Sequence[bool], inputs: int) -> str:
    """The table has the `inputs`, the outputs, and then the graph's columns. An output that is
    summed over the rows is added to what its array holds."""
    code, nodes = _Writer(), needed(outputs)
    code.lines += [
        "define void @loop(ptr %table, i64 %folds, i64 %paths, i64 %rows) {",
        "start: %fits = mul i64 %folds, %paths br label %each_fit",
        "each_fit: %fit = phi i64 [0, %start], [%next_fit, %finish]",
        "%fold = udiv i64 %fit, %paths %path = urem i64 %fit, %paths",
    ]
    firsts = {"input": 0, "column": inputs + len(outputs)}
    read = {
        x.number: code.address(firsts[x.name] + x.arguments[0]) for x in nodes if x.name in firsts
    }
    written = [code.address(inputs + j) for j in range(len(outputs))]
    summed = [j for j, is_summed in enumerate(are_summed) if is_summed]
    for node in (x for x in nodes if x.is_uniform):
        code.define(node, read.get(node.number))
    code.lines += [
        "br label %each_row",
        "each_row: %row = phi i64 [0, %each_fit], [%next_row, %each_row]",
        *(
            f"%sum{j} = phi {_FLOATS} [zeroinitializer, %each_fit], [%new{j}, %each_row]"
            for j in summed
        ),
    ]
    left = code.spread(code.set("sub i64 %rows, %row"), "i64")
    lanes = ", ".join(f"i64 {lane}" for lane in range(_LANES))
    code.lines.append(f"%mask = icmp sgt {_WORDS} {left}, <{lanes}>")
    for node in (x for x in nodes if not x.is_uniform):
        code.define(node, read.get(node.number))
    for j, value in enumerate(map(code.value, outputs)):
        if j in summed:
            own = code.set(f"select {_TRUTHS} %mask, {_FLOATS} {value}, {_FLOATS} zeroinitializer")
            code.lines.append(f"%new{j} = fadd {_FLOATS} %sum{j}, {own}")
        else:
            place = code.at_row(written[j])
            code.lines.append(
                f"call void {_STORE}({_FLOATS} {value}, ptr {place}, i32 8, {_TRUTHS} %mask)"
            )
    code.lines += [
        f"%next_row = add i64 %row, {_LANES} %has_rows = icmp slt i64 %next_row, %rows",
        "br i1 %has_rows, label %each_row, label %finish",
        "finish:",
    ]
    for j in summed:
        before = code.set(f"load double, ptr {written[j]}")
        total = code.set(f"call double {_SUM}(double {before}, {_FLOATS} %new{j})")
        code.lines.append(f"store double {total}, ptr {written[j]}")
    code.lines += [
        "%next_fit = add i64 %fit, 1 %has_fits = icmp slt i64 %next_fit, %fits",
        "br i1 %has_fits, label %each_fit, label %end",
        "end: ret void }",
    ]
    return "\n".join([*_DECLARATIONS, *code.lines])


@lru_cache(maxsize=256)
def compiled(text: str) -> Any:
    """The loop, for as long as the result is kept."""
    from llvmlite import binding as llvm

    with _lock:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot ask on every system
            features = ""
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            llvm.get_host_cpu_name(), features, opt=2, jit=True
        )
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
        engine.finalize_object()
        loop: Any = LOOP(engine.get_function_address("loop"))
        loop.engine = engine
        return loop


@cache
def _scipy_address(name: str, arguments: int) -> int:
    """That of a function for doubles in SciPy's interface for compiled code."""
    from scipy.special import cython_special

    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    signature = f"double ({'double, ' * arguments}int __pyx_skip_dispatch)".encode()
    for key, capsule in vars(cython_special)["__pyx_capi__"].items():
        if re.fullmatch(rf"(__pyx_fuse[_\d]+)?{name}", key) and name_of(capsule) == signature:
            return pointer_of(capsule, signature)
    raise UntraceableError(f"the function {name}")
