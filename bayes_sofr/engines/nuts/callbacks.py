"""The posterior as two C functions, which nutpie calls on all cores without Python.

Their arguments are integers: sizes, and the addresses of arrays of doubles. The last is the
address of a `CallbackData`, which the threads share.
"""

import numpy as np
from numba import carray

from bayes_sofr.engines.nuts.callback_data import read_header, read_likelihood, read_transport
from bayes_sofr.engines.nuts.compiling import c_callback
from bayes_sofr.engines.nuts.kernels import WORD_BYTES, Workspace, to_coefficients, to_position
from bayes_sofr.engines.nuts.likelihood_kernel import log_likelihood
from bayes_sofr.engines.nuts.pointers import as_pointer, call_address
from bayes_sofr.engines.nuts.transport import FACTORED

# In place of the gradient's address, this asks `log_density` for a draw.
NO_GRADIENT = 0
_SUCCESS = 0
# nutpie treats a positive status as a divergence.
_NOT_FINITE = 4
# The number of arrays in a `Workspace` that have an entry for each coefficient.
_WORK_VECTORS = 8


@c_callback
def log_density(size: int, position_at: int, gradient_at: int, result_at: int, data_at: int) -> int:
    """Write the log posterior at a position of `size` values, and its gradient. Return a status.

    With `NO_GRADIENT`, the result is instead the position's coefficients and then all its log sds.
    One function does both so that the forward pass is compiled into one library only.
    """
    header = read_header(data_at)
    transport = read_transport(header)
    position = carray(as_pointer(position_at), size, np.float64)
    count = len(transport.order)
    draw_size = count + len(transport.log_sd)
    factors_stop = draw_size
    for number in range(len(transport.stages)):
        stage = transport.stages[number]
        if stage.kind == FACTORED:
            factors_stop += 2 * stage.size * stage.size

    # One allocation for this call alone: the draw, the factors, and then the work vectors. Those
    # are views by address, which spares the counting of references.
    memory = np.empty(factors_stop + _WORK_VECTORS * count)
    vectors_at = np.int64(memory.ctypes.data) + WORD_BYTES * factors_stop
    vectors = carray(as_pointer(vectors_at), (_WORK_VECTORS, count), np.float64)
    work = Workspace(
        log_sd=memory[count:draw_size],
        factors=memory[draw_size:factors_stop],
        values=vectors[0],
        weighted_mean=vectors[1],
        precision=vectors[2],
        penalty=vectors[3],
        gradient=vectors[4],
        penalty_gradient=vectors[5],
        scratch=vectors[6],
        running_sum=vectors[7],
    )
    coefficients = memory[:count]

    total = to_coefficients(position, transport, work, coefficients)
    result = carray(as_pointer(result_at), draw_size, np.float64)
    if gradient_at == NO_GRADIENT:
        for i in range(draw_size):
            result[i] = memory[i]
        return _SUCCESS
    gradient = carray(as_pointer(gradient_at), size, np.float64)
    total += log_likelihood(read_likelihood(header), coefficients, gradient)
    total += to_position(position, transport, work, gradient)
    result[0] = total
    for i in range(size):  # the sum is finite only if all its terms are
        total += gradient[i]
    return _SUCCESS if np.isfinite(total) else _NOT_FINITE


@c_callback
def record_draw(size: int, draw_size: int, position_at: int, result_at: int, data_at: int) -> int:
    """Write a position's coefficients and then all its log sds, and count the draw."""
    header = read_header(data_at)
    call_address(header.log_density_address, (size, position_at, NO_GRADIENT, result_at, data_at))
    header.finished_draws += 1  # threads may lose a count, which only a progress bar would show
    return _SUCCESS
