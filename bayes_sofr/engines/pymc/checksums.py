"""A few numbers that travel with a model's draws, and tell which data and likelihood gave them.

`to_pymc()` holds them as data, which PyMC copies to the group `constant_data`. `fit.idata` has them
among the posterior's attributes. They do not depend on the order of the rows, terms or levels, and
rounding hardly moves them.
"""

import zlib

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.engines.pymc.variables import coefficient_variable, engine_coordinates

DATA_CHECKSUM = "bayes_sofr_data"
LIKELIHOOD_CHECKSUM = "bayes_sofr_likelihood"

_TOLERANCE = 1e-6
_TINY = 1e-300


def checksums(design: Design, has_likelihood: bool = True) -> dict[str, Array]:
    """Return the checksums by name. That of the likelihood is zero if the user writes it."""
    likelihood = _likelihood_checksum(design) if has_likelihood else np.zeros(1)
    return {DATA_CHECKSUM: _data_checksum(design), LIKELIHOOD_CHECKSUM: likelihood}


def matching_checksums(design: Design, idata: object) -> dict[str, bool]:
    """Return, for each checksum that `idata` holds, whether it is that of the design."""
    posterior = compatibility.group(idata, "posterior")
    constants = compatibility.group(idata, "constant_data")
    held = {} if posterior is None else dict(posterior.attrs)
    held |= {} if constants is None else dict(constants.data_vars)
    matches = {}
    for name, ours in checksums(design).items():
        if name in held:
            theirs = np.ravel(held[name])
            is_as_long = len(theirs) == len(ours)
            matches[name] = is_as_long and np.allclose(theirs, ours, _TOLERANCE, _TOLERANCE)
    return matches


def _data_checksum(design: Design) -> Array:
    """Return each term's log size and its cosine with the response, at arbitrary coefficients."""
    y = design.response.y - design.response.y.mean()
    y = y / max(np.linalg.norm(y), _TINY)
    numbers = []
    for block in sorted(design.layout.blocks, key=lambda block: block.name):
        names = coefficient_variable(block).element_names()
        arbitrary = np.array([zlib.crc32(name.encode(errors="replace")) for name in names]) / 2**32
        coefficients = np.zeros(design.layout.size)
        coefficients[block.coefficients] = engine_coordinates(block, arbitrary)
        values = design.predictors(coefficients)[design.family.parameters.index(block.parameter)]
        size = max(np.linalg.norm(values), _TINY)
        numbers += [np.log(size), values @ y / size]
    return np.array(numbers)


@np.errstate(all="ignore")  # a link may lead out of a parameter's range
def _likelihood_checksum(design: Design) -> Array:
    """Return the log-likelihood of all rows, a little away from the start so that links count."""
    constants = design.layout.starts + 0.01 * design.layout.scales
    eta = np.repeat(constants[:, None], len(design), axis=1)
    by_row = design.likelihood.log_density(design.likelihood.parameters(eta))
    return np.array([design.response.weights @ np.where(np.isfinite(by_row), by_row, -1.0)])
