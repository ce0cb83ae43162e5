"""Code generation: an expression graph as a vectorised loop over rows, in LLVM's language.

The loop's signature is

    void loop(int64 *table, int64 folds, int64 paths, int64 rows)

For each array, `table` has its address and its strides in bytes by fold and by path. The outer
loop runs over the fits, one for each fold and path, and the inner loop over the rows.
"""

import struct
from collections.abc import Sequence
from typing import Literal

from bayes_sofr.families.compiled.functions import ROUNDER
from bayes_sofr.families.compiled.graph import GraphValue, Node
from bayes_sofr.families.compiled.graph_transforms import required_nodes
from bayes_sofr.families.compiled.machine import scipy_address

# The rows in one vector.
_LANES = 8
_WORDS_PER_ARRAY = 3
# The layout of a double.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023

# LLVM's types and instructions.
_DOUBLES = f"<{_LANES} x double>"
_INTEGERS = f"<{_LANES} x i64>"
_BOOLEANS = f"<{_LANES} x i1>"
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
_INTRINSICS = {"abs": f"@llvm.fabs.v{_LANES}f64", "sqrt": f"@llvm.sqrt.v{_LANES}f64"}
_LOAD = f"@llvm.masked.load.v{_LANES}f64.p0"
_STORE = f"@llvm.masked.store.v{_LANES}f64.p0"
_SUM = f"@llvm.vector.reduce.fadd.v{_LANES}f64"
_DECLARATIONS = (
    *(f"declare {_DOUBLES} {intrinsic}({_DOUBLES})" for intrinsic in _INTRINSICS.values()),
    f"declare {_DOUBLES} {_LOAD}(ptr, i32, {_BOOLEANS}, {_DOUBLES})",
    f"declare void {_STORE}({_DOUBLES}, ptr, i32, {_BOOLEANS})",
    f"declare double {_SUM}(double, {_DOUBLES})",
)


def loop_source(outputs: Sequence[GraphValue], are_summed: Sequence[bool], input_count: int) -> str:
    """Return the LLVM source of a loop that computes the outputs in every fold, path and row.

    The loop's table has the inputs, the outputs, and then the graph's columns. An output that is
    summed over the rows is added to what its array holds.
    """
    nodes = required_nodes(outputs)
    summed = [index for index, is_summed in enumerate(are_summed) if is_summed]
    first_entries = {"input": 0, "column": input_count + len(outputs)}
    writer = _LoopWriter()

    writer.begin_fit_loop()
    leaf_addresses = {
        node.number: writer.array_address(first_entries[node.name] + node.position)
        for node in nodes
        if node.name in first_entries
    }
    output_addresses = [writer.array_address(input_count + index) for index in range(len(outputs))]
    for node in nodes:
        if node.is_uniform:
            writer.define(node, leaf_addresses.get(node.number))

    writer.begin_row_loop(summed)
    for node in nodes:
        if not node.is_uniform:
            writer.define(node, leaf_addresses.get(node.number))
    for index, output in enumerate(outputs):
        if index in summed:
            writer.accumulate(output, index)
        else:
            writer.store(output, output_addresses[index])
    writer.end_row_loop()

    for index in summed:
        writer.store_sum(index, output_addresses[index])
    writer.end_fit_loop()
    return "\n".join([*_DECLARATIONS, *writer.lines])


def _bits(value: float) -> int:
    """Return the 64 bits of a double as an unsigned integer."""
    return struct.unpack("<Q", struct.pack("<d", value))[0]


def _vector_literal(element: str) -> str:
    """Return LLVM's literal for a vector that has this typed constant in every lane."""
    return f"<{', '.join([element] * _LANES)}>"


class _LoopWriter:
    """Collects the lines of a loop's source, in which every node's value is a vector of rows.

    Values are passed around as text: the name of an LLVM register, or a literal.
    """

    def __init__(self) -> None:
        self.lines: list[str] = []
        # Registers by a node's number. A comparison has one of doubles and one of booleans.
        self._doubles: dict[int, str] = {}
        self._booleans: dict[int, str] = {}

    def begin_fit_loop(self) -> None:
        """Open the function and its loop over fits, which sets %fold and %path."""
        self.lines += [
            "define void @loop(ptr %table, i64 %folds, i64 %paths, i64 %rows) {",
            "start: %fits = mul i64 %folds, %paths br label %each_fit",
            "each_fit: %fit = phi i64 [0, %start], [%next_fit, %finish]",
            "%fold = udiv i64 %fit, %paths %path = urem i64 %fit, %paths",
        ]

    def end_fit_loop(self) -> None:
        """Close the loop over fits, and the function."""
        self.lines += [
            "%next_fit = add i64 %fit, 1 %has_fits = icmp slt i64 %next_fit, %fits",
            "br i1 %has_fits, label %each_fit, label %end",
            "end: ret void }",
        ]

    def begin_row_loop(self, summed: Sequence[int]) -> None:
        """Open the loop over rows, with a running sum for each of the `summed` outputs.

        It sets %row, and a %mask that is false in the lanes beyond the last row.
        """
        self.lines += [
            "br label %each_row",
            "each_row: %row = phi i64 [0, %each_fit], [%next_row, %each_row]",
        ]
        for index in summed:
            incoming = f"[zeroinitializer, %each_fit], [%new{index}, %each_row]"
            self.lines.append(f"%sum{index} = phi {_DOUBLES} {incoming}")
        rows_left = self._broadcast(self._emit("sub i64 %rows, %row"), "i64")
        lanes = ", ".join(f"i64 {lane}" for lane in range(_LANES))
        self.lines.append(f"%mask = icmp sgt {_INTEGERS} {rows_left}, <{lanes}>")

    def end_row_loop(self) -> None:
        """Close the loop over rows."""
        self.lines += [
            f"%next_row = add i64 %row, {_LANES} %has_rows = icmp slt i64 %next_row, %rows",
            "br i1 %has_rows, label %each_row, label %finish",
            "finish:",
        ]

    def array_address(self, entry: int) -> str:
        """Return a pointer to the first row of the table's array `entry`, in this fold and path."""
        words = []
        for offset in range(_WORDS_PER_ARRAY):
            word = _WORDS_PER_ARRAY * entry + offset
            pointer = self._emit(f"getelementptr i64, ptr %table, i64 {word}")
            words.append(self._emit(f"load i64, ptr {pointer}"))
        address, fold_stride, path_stride = words
        for stride, counter in ((fold_stride, "%fold"), (path_stride, "%path")):
            distance = self._emit(f"mul i64 {stride}, {counter}")
            address = self._emit(f"add i64 {address}, {distance}")
        return self._emit(f"inttoptr i64 {address} to ptr")

    def define(self, node: Node, address: str | None) -> None:
        """Write the code that gives a node its value. A leaf is loaded from its `address`."""
        if address is None:
            register = self._compute(node, *map(self._value_of, node.arguments))
        elif node.is_uniform:
            register = self._broadcast(self._emit(f"load double, ptr {address}"))
        else:
            pointer = self._row_address(address)
            arguments = f"ptr {pointer}, i32 8, {_BOOLEANS} %mask, {_DOUBLES} zeroinitializer"
            register = self._emit(f"call {_DOUBLES} {_LOAD}({arguments})")
        self._doubles[node.number] = register

    def store(self, output: GraphValue, address: str) -> None:
        """Write the code that stores an output's current rows in the array at `address`."""
        pointer = self._row_address(address)
        arguments = f"{_DOUBLES} {self._value_of(output)}, ptr {pointer}, i32 8, {_BOOLEANS} %mask"
        self.lines.append(f"call void {_STORE}({arguments})")

    def accumulate(self, output: GraphValue, index: int) -> None:
        """Write the code that adds an output's current rows to the running sum `index`."""
        masked = self._select("%mask", self._value_of(output), "zeroinitializer")
        self.lines.append(f"%new{index} = fadd {_DOUBLES} %sum{index}, {masked}")

    def store_sum(self, index: int, address: str) -> None:
        """Write the code that adds the finished sum `index` to the number at `address`."""
        before = self._emit(f"load double, ptr {address}")
        total = self._emit(f"call double {_SUM}(double {before}, {_DOUBLES} %new{index})")
        self.lines.append(f"store double {total}, ptr {address}")

    def _emit(self, instruction: str) -> str:
        """Write an instruction, and return the name of the new register that holds its result."""
        register = f"%v{len(self.lines)}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def _value_of(self, operand: GraphValue) -> str:
        """Return the register of a node that is already defined, or the literal for a number."""
        if type(operand) is Node:
            return self._doubles[operand.number]
        return _vector_literal(f"double 0x{_bits(operand):016X}")

    def _broadcast(self, scalar: str, element_type: Literal["double", "i64"] = "double") -> str:
        """Return a vector that has the scalar in every lane."""
        vector = f"<{_LANES} x {element_type}>"
        first = self._emit(f"insertelement {vector} poison, {element_type} {scalar}, i32 0")
        return self._emit(
            f"shufflevector {vector} {first}, {vector} poison, <{_LANES} x i32> zeroinitializer"
        )

    def _row_address(self, address: str) -> str:
        """Return a pointer to the current row of the array that starts at `address`."""
        return self._emit(f"getelementptr double, ptr {address}, i64 %row")

    def _select(self, condition: str, if_true: str, if_false: str) -> str:
        """Return the choice, lane by lane, between two vectors of doubles."""
        return self._emit(
            f"select {_BOOLEANS} {condition}, {_DOUBLES} {if_true}, {_DOUBLES} {if_false}"
        )

    def _compute(self, node: Node, a: str, b: str = "", c: str = "") -> str:
        """Write a node's operation on its arguments a, b and c, and return the result."""
        name = node.name
        if name in _ARITHMETIC:
            return self._emit(f"{_ARITHMETIC[name]} contract {_DOUBLES} {a}, {b}")
        if name in _COMPARISONS:
            booleans = self._emit(f"fcmp {_COMPARISONS[name]} {_DOUBLES} {a}, {b}")
            self._booleans[node.number] = booleans
            return self._emit(f"uitofp {_BOOLEANS} {booleans} to {_DOUBLES}")
        if name in _INTRINSICS:
            return self._emit(f"call {_DOUBLES} {_INTRINSICS[name]}({_DOUBLES} {a})")
        if name == "negative":
            return self._emit(f"fneg {_DOUBLES} {a}")
        if name == "where":
            return self._select(self._as_booleans(node.arguments[0]), b, c)
        if name == "two_to":
            return self._power_of_two(a)
        if name == "mantissa":
            return self._mantissa(a)
        if name == "exponent":
            return self._exponent(a)
        return self._call_scipy(node, [a, b, c][: len(node.arguments)])

    def _as_booleans(self, condition: GraphValue) -> str:
        """Return a vector of booleans that is true where the condition is not zero."""
        if type(condition) is Node and condition.number in self._booleans:
            return self._booleans[condition.number]
        return self._emit(f"fcmp une {_DOUBLES} {self._value_of(condition)}, zeroinitializer")

    def _power_of_two(self, x: str) -> str:
        """Return 2^x for a whole x, by moving x into the exponent's bits."""
        biased = self._emit(f"fadd {_DOUBLES} {x}, {self._value_of(ROUNDER + _EXPONENT_BIAS)}")
        return self._from_bits(
            self._integer_operation("shl", self._to_bits(biased), _MANTISSA_BITS)
        )

    def _mantissa(self, x: str) -> str:
        """Return m, where x = m 2^e for a whole e, and m is between sqrt(1/2) and sqrt(2)."""
        bits = self._to_bits(x)
        exponent_bits = self._integer_operation("shl", self._biased_exponent(bits), _MANTISSA_BITS)
        without_exponent = self._integer_operation("sub", bits, exponent_bits)
        return self._from_bits(self._integer_operation("add", without_exponent, _bits(1.0)))

    def _exponent(self, x: str) -> str:
        """Return the whole e, where x = m 2^e, and m is between sqrt(1/2) and sqrt(2)."""
        biased = self._biased_exponent(self._to_bits(x))
        shifted = self._from_bits(self._integer_operation("or", biased, _bits(ROUNDER)))
        return self._emit(f"fsub {_DOUBLES} {shifted}, {self._value_of(ROUNDER + _EXPONENT_BIAS)}")

    def _biased_exponent(self, bits: str) -> str:
        """Return the integers e + 1023, for doubles m 2^e with m between sqrt(1/2) and sqrt(2)."""
        carried = self._integer_operation("add", bits, _bits(1.0) - _bits(0.5**0.5))
        return self._integer_operation("lshr", carried, _MANTISSA_BITS)

    def _integer_operation(
        self, instruction: Literal["add", "sub", "or", "shl", "lshr"], left: str, right: int | str
    ) -> str:
        """Return the result of an instruction on vectors of integers. `right` may be a number."""
        if isinstance(right, int):
            right = _vector_literal(f"i64 {right}")
        return self._emit(f"{instruction} {_INTEGERS} {left}, {right}")

    def _to_bits(self, doubles: str) -> str:
        """Return the bits of a vector of doubles as a vector of integers."""
        return self._emit(f"bitcast {_DOUBLES} {doubles} to {_INTEGERS}")

    def _from_bits(self, integers: str) -> str:
        """Return the vector of doubles that has the bits of a vector of integers."""
        return self._emit(f"bitcast {_INTEGERS} {integers} to {_DOUBLES}")

    def _call_scipy(self, node: Node, arguments: list[str]) -> str:
        """Call SciPy's function for the node lane by lane, and return the vector of results."""
        function = f"inttoptr (i64 {scipy_address(node.name, len(arguments))} to ptr)"
        result = "poison"
        for lane in range(_LANES):
            scalars = [
                self._emit(f"extractelement {_DOUBLES} {argument}, i32 {lane}")
                for argument in arguments
            ]
            typed_scalars = ", ".join(f"double {scalar}" for scalar in scalars)
            value = self._emit(f"call double {function}({typed_scalars}, i32 0)")
            if node.is_uniform:  # one call serves all lanes
                return self._broadcast(value)
            result = self._emit(f"insertelement {_DOUBLES} {result}, double {value}, i32 {lane}")
        return result
