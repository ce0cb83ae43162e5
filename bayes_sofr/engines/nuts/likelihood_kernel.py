"""The log-likelihood and its gradient in the coefficients, compiled once for all models.

The family's own log-density is a loop over rows (see `families.compiled.machine`) that is called
by its address. It reads and writes a work array, which holds the predictors, then the
log-likelihood's slopes in them, both of shape (parameters, rows), and then the log-likelihood.
"""

from typing import NamedTuple

import numpy as np
from numba import carray

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.nuts.compiling import inner, inner_making_arrays
from bayes_sofr.engines.nuts.kernels import WORD_BYTES, add, dot
from bayes_sofr.engines.nuts.pointers import as_pointer, call_address


class PredictorEntry(NamedTuple):
    """Where one predictor's coefficients and columns are.

    Attributes
    ----------
    first_coefficient : int
        The position of its first coefficient in the model.
    dense_start, dense_stop : int
        Its rows of `LikelihoodArrays.dense_columns`.
    group_start, group_stop : int
        Its rows of `group_coefficients` and `group_values`.
    length : int
        How many of its values are needed: one if it is constant, and otherwise one for each row.
    """

    first_coefficient: int
    dense_start: int
    dense_stop: int
    group_start: int
    group_stop: int
    length: int


class LoopEntry(NamedTuple):
    """A loop's address, where its part of `loop_table` starts, and the number of its rows."""

    address: int
    table_start: int
    rows: int


PREDICTOR_RECORD = np.dtype([(name, np.int64) for name in PredictorEntry._fields])
LOOP_RECORD = np.dtype([(name, np.int64) for name in LoopEntry._fields])


class LikelihoodArrays(NamedTuple):
    """A model's design matrices and its family's loops, as flat arrays for compiled code.

    Attributes
    ----------
    predictors : records of shape (parameters,)
        Each has the fields of `PredictorEntry`.
    dense_columns : array of shape (columns, rows)
        The dense columns of all predictors.
    group_coefficients, group_values : arrays of shape (group terms, rows)
        The position of each row's group effect among the coefficients, and what it multiplies.
    offsets : array of shape (parameters, rows)
    loops : records
        One with the fields of `LoopEntry` for each kind of row, such as observed or censored.
    loop_table : array of integers
        The addresses and strides of the arrays that the loops read and write.
    is_relative : array of integers
        1 for the entries of `loop_table` that count from the start of the work array, and else 0.
    """

    predictors: Array
    dense_columns: Array
    group_coefficients: Array
    group_values: Array
    offsets: Array
    loops: Array
    loop_table: Array
    is_relative: Array


@inner_making_arrays
def log_likelihood(arrays: LikelihoodArrays, coefficients: Array, gradient: Array) -> float:
    """Return the log-likelihood, and write its gradient in the coefficients to `gradient`."""
    parameters, rows = arrays.offsets.shape
    groups = arrays.group_coefficients
    group_values = arrays.group_values
    slopes_at = parameters * rows
    total_at = 2 * slopes_at

    # The loops' table follows the work array, since each call's addresses differ.
    work = np.empty(total_at + 1 + len(arrays.loop_table))
    work_address = np.int64(work.ctypes.data)
    table_address = work_address + WORD_BYTES * (total_at + 1)
    table = carray(as_pointer(table_address), len(arrays.loop_table), np.int64)
    for j in range(len(table)):
        table[j] = arrays.loop_table[j] + arrays.is_relative[j] * work_address

    for parameter in range(parameters):
        predictor = arrays.predictors[parameter]
        eta = work[parameter * rows :]
        for i in range(predictor.length):
            eta[i] = arrays.offsets[parameter, i]
        columns = arrays.dense_columns[predictor.dense_start : predictor.dense_stop]
        _add_columns(eta, coefficients[predictor.first_coefficient :], columns, predictor.length)
        for term in range(predictor.group_start, predictor.group_stop):
            for i in range(rows):
                eta[i] += coefficients[groups[term, i]] * group_values[term, i]
        work[slopes_at + parameter * rows] = 0.0  # the loops sum a constant predictor's slope

    work[total_at] = 0.0
    for j in range(len(arrays.loops)):
        loop = arrays.loops[j]
        # For one fold and one path.
        call_address(loop.address, (table_address + WORD_BYTES * loop.table_start, 1, 1, loop.rows))

    for i in range(len(gradient)):
        gradient[i] = 0.0
    for parameter in range(parameters):
        predictor = arrays.predictors[parameter]
        slopes = work[slopes_at + parameter * rows :]
        columns = arrays.dense_columns[predictor.dense_start : predictor.dense_stop]
        _dot_columns(gradient[predictor.first_coefficient :], slopes, columns, predictor.length)
        for term in range(predictor.group_start, predictor.group_stop):
            for i in range(rows):
                gradient[groups[term, i]] += slopes[i] * group_values[term, i]
    return work[total_at]


@inner
def _add_columns(result: Array, factors: Array, columns: Array, rows: int) -> None:
    """Add `factors @ columns` to `result`, in the first `rows` entries.

    Taking four columns at a time spares three quarters of the writes.
    """
    in_fours = len(columns) - len(columns) % 4
    for j in range(0, in_fours, 4):
        a, b, c, d = factors[j], factors[j + 1], factors[j + 2], factors[j + 3]
        for i in range(rows):
            result[i] += (
                a * columns[j, i]
                + b * columns[j + 1, i]
                + c * columns[j + 2, i]
                + d * columns[j + 3, i]
            )
    for j in range(in_fours, len(columns)):
        add(result, factors[j], columns[j], rows)


@inner
def _dot_columns(result: Array, vector: Array, columns: Array, rows: int) -> None:
    """Write `columns @ vector`, over the first `rows` entries, to the start of `result`."""
    in_fours = len(columns) - len(columns) % 4
    for j in range(0, in_fours, 4):
        a = b = c = d = 0.0
        for i in range(rows):
            a += vector[i] * columns[j, i]
            b += vector[i] * columns[j + 1, i]
            c += vector[i] * columns[j + 2, i]
            d += vector[i] * columns[j + 3, i]
        result[j], result[j + 1], result[j + 2], result[j + 3] = a, b, c, d
    for j in range(in_fours, len(columns)):
        result[j] = dot(columns[j], vector, rows)
