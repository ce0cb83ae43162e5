"""The posterior as C callbacks, which nutpie runs on all cores without Python.

Both read one buffer of 8-byte words: a count of finished draws, the buffer's length, the address of
`log_density`, then the start and the two sizes of each of the `Arrays`, then those. The family's
likelihood is a loop at an address in the buffer, so these are compiled once for all families.
"""

from collections import namedtuple
from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, cfunc, types
from numba.extending import intrinsic

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.nuts import kernels
from bayes_sofr.engines.nuts.compiling import cached, inner
from bayes_sofr.engines.nuts.kernels import add, dot
from bayes_sofr.engines.nuts.transport import FACTORED, Transport

# The names after the transport's are explained in `target`.
_OTHERS = ("spans", "dense", "groups", "values", "offsets", "loops", "table", "is_relative")
Arrays = namedtuple("Arrays", (*Transport._fields, *_OTHERS))  # type: ignore[misc]

_HEADER = 3
# Each array's number in the buffer.
_AT: Any = Arrays._make(range(len(Arrays._fields)))
# nutpie treats a positive status as a divergence.
_NOT_FINITE = 4
# Sizes and addresses alike are words, so that one function can hand its arguments to the other.
_SIGNATURE = types.int64(*[types.int64] * 5)


def pack(arrays: tuple[Array, ...]) -> Array:
    first = _HEADER + 3 * len(arrays)
    starts = first + np.cumsum([0, *(array.size for array in arrays)])
    entries = [(start, *array.shape, 1)[:3] for start, array in zip(starts, arrays, strict=False)]
    words = [array.ravel().view(np.int64) for array in arrays]
    header = [0, starts[-1], log_density.address]
    return np.concatenate([header, np.ravel(entries), *words], dtype=np.int64)


_intrinsic: Any = intrinsic  # whose first argument is numba's own


@_intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), code


@_intrinsic
def _call(_: Any, address: Any, words: Any) -> Any:
    """The C function at that address, for its effects."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = [builder.extract_value(arguments[1], j) for j in range(len(words))]
        kind = ir.FunctionType(ir.VoidType(), [x.type for x in given])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), given)
        return context.get_dummy_value()

    return types.void(types.int64, types.UniTuple(types.int64, len(words))), code


@inner
def _vector(header: Array, words: Array, number: int) -> Array:
    at = _HEADER + 3 * number
    return words[header[at] : header[at] + header[at + 1] * header[at + 2]]


@inner
def _matrix(header: Array, buffer: int, number: int, kind: Any) -> Array:
    at = _HEADER + 3 * number
    return carray(_pointer(buffer + 8 * header[at]), (header[at + 1], header[at + 2]), kind)


@inner
def _zeros(count: int) -> Array:
    result = np.empty(count)
    for i in range(count):
        result[i] = 0.0
    return result


@inner
def _likelihood(
    integers: Array, floats: Array, buffer: int, coefficients: Array, gradient: Array
) -> float:
    """The log-likelihood, whose gradient in the coefficients goes to `gradient`."""
    spans, groups = (
        _matrix(integers, buffer, _AT.spans, np.int64),
        _matrix(integers, buffer, _AT.groups, np.int64),
    )
    dense, values = (
        _matrix(integers, buffer, _AT.dense, np.float64),
        _matrix(integers, buffer, _AT.values, np.float64),
    )
    offsets = _matrix(integers, buffer, _AT.offsets, np.float64)
    count, rows = offsets.shape
    template, is_relative = (
        _vector(integers, integers, _AT.table),
        _vector(integers, integers, _AT.is_relative),
    )
    # The predictors, their slopes, the log-likelihood, and the loops' table.
    total = 2 * count * rows
    work = np.empty(total + 1 + len(template))
    address = np.int64(work.ctypes.data)
    table = carray(_pointer(address + 8 * (total + 1)), len(template), np.int64)
    for j in range(len(table)):
        table[j] = template[j] + is_relative[j] * address
    for q in range(count):
        eta, own, length = work[q * rows :], coefficients[spans[q, 0] :], spans[q, 5]
        for i in range(length):
            eta[i] = offsets[q, i]
        _add_columns(eta, own, dense[spans[q, 1] : spans[q, 2]], length)
        for term in range(spans[q, 3], spans[q, 4]):
            for i in range(rows):
                eta[i] += coefficients[groups[term, i]] * values[term, i]
        work[(count + q) * rows] = 0.0
    work[total] = 0.0
    loops = _matrix(integers, buffer, _AT.loops, np.int64)
    for j in range(len(loops)):
        _call(loops[j, 0], (address + 8 * (total + 1 + loops[j, 1]), 1, 1, loops[j, 2]))
    for i in range(len(gradient)):
        gradient[i] = 0.0
    for q in range(count):
        score = work[(count + q) * rows :]
        _dot_columns(gradient[spans[q, 0] :], score, dense[spans[q, 1] : spans[q, 2]], spans[q, 5])
        for term in range(spans[q, 3], spans[q, 4]):
            for i in range(rows):
                gradient[groups[term, i]] += score[i] * values[term, i]
    return work[total]


@inner
def _add_columns(target: Array, factors: Array, columns: Array, rows: int) -> None:
    """Four at a time, which spares three quarters of the writes."""
    whole = len(columns) - len(columns) % 4
    for j in range(0, whole, 4):
        a, b, c, d = factors[j], factors[j + 1], factors[j + 2], factors[j + 3]
        for i in range(rows):
            target[i] += (
                a * columns[j, i]
                + b * columns[j + 1, i]
                + c * columns[j + 2, i]
                + d * columns[j + 3, i]
            )
    for j in range(whole, len(columns)):
        add(target, factors[j], columns[j], rows)


@inner
def _dot_columns(target: Array, vector: Array, columns: Array, rows: int) -> None:
    whole = len(columns) - len(columns) % 4
    for j in range(0, whole, 4):
        a = b = c = d = 0.0
        for i in range(rows):
            a += vector[i] * columns[j, i]
            b += vector[i] * columns[j + 1, i]
            c += vector[i] * columns[j + 2, i]
            d += vector[i] * columns[j + 3, i]
        target[j], target[j + 1], target[j + 2], target[j + 3] = a, b, c, d
    for j in range(whole, len(columns)):
        target[j] = dot(columns[j], vector, rows)


@cached(cfunc, _SIGNATURE, error_model="numpy")
def log_density(size: int, at: int, slopes: int, result: int, buffer: int) -> int:
    """Without an address for the `slopes`, the result is the coefficients and all log sds."""
    length = carray(_pointer(buffer), _HEADER, np.int64)[1]
    integers, floats = (
        carray(_pointer(buffer), length, np.int64),
        carray(_pointer(buffer), length, np.float64),
    )
    stages, order = (
        _matrix(integers, buffer, _AT.stages, np.int64),
        _vector(integers, integers, _AT.order),
    )
    fixed, count, factors = _vector(integers, floats, _AT.log_sd), len(order), 0
    for number in range(len(stages)):
        if stages[number, 0] == FACTORED:
            factors += 2 * stages[number, 2] * stages[number, 2]
    # Work arrays for this call alone, as threads share the buffer.
    drawn = count + len(fixed)
    own = _zeros(drawn + factors + kernels.WORK_ROWS * count)
    add(own[count:], 1.0, fixed, len(fixed))
    state = (
        carray(_pointer(at), size, np.float64),
        stages,
        _vector(integers, floats, _AT.store),
        _matrix(integers, buffer, _AT.by_coefficient, np.float64),
        _matrix(integers, buffer, _AT.mixing, np.float64),
        order,
        _matrix(integers, buffer, _AT.weights, np.float64),
        _matrix(integers, buffer, _AT.forms, np.float64),
        own[count:drawn],
        _vector(integers, integers, _AT.free),
        carray(
            _pointer(np.int64(own.ctypes.data) + 8 * (drawn + factors)),
            (kernels.WORK_ROWS, count),
            np.float64,
        ),
        own[drawn : drawn + factors],
    )
    total, results = (
        kernels.to_coefficients(*state, own),
        carray(_pointer(result), drawn, np.float64),
    )
    if slopes == 0:
        for i in range(drawn):
            results[i] = own[i]
        return 0
    gradient = carray(_pointer(slopes), size, np.float64)
    total += _likelihood(integers, floats, buffer, own, gradient)
    results[0] = total = total + kernels.to_position(*state, gradient)
    for i in range(size):
        total += gradient[i]
    return 0 if np.isfinite(total) else _NOT_FINITE


@cached(cfunc, _SIGNATURE)
def record(size: int, count: int, at: int, result: int, buffer: int) -> int:
    header = carray(_pointer(buffer), _HEADER, np.int64)
    _call(header[2], (size, at, 0, result, buffer))
    header[0] += 1  # threads may lose a count, which only a progress bar would show
    return 0
