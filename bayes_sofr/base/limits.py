"""Limits on sizes. They lie far above real use, and are checked before anything is allocated."""

from bayes_sofr.errors import InputError

FORMULA_CHARACTERS = 20_000
FORMULA_NESTING = 20
OPERATIONS_IN_AN_EXPRESSION = 100
TERMS_IN_A_FORMULA = 2_000
BASIS_SIZE = 500
LAGS = 1_000
COEFFICIENTS_IN_A_TERM = 10_000
COEFFICIENTS_FITTED_JOINTLY = 10_000
ARRAY_BYTES = 8 * 2**30

_BYTES_PER_FLOAT = 8
_BYTES_PER_GB = 2**30


def check_memory(what: str, cells: float, remedy: str) -> None:
    """Raise an `InputError` if an array of `cells` floats would be larger than the limit.

    The message starts with `what`, which describes the array, and ends with `remedy`.
    """
    needed = _BYTES_PER_FLOAT * cells
    if needed > ARRAY_BYTES:
        raise InputError(
            f"{what} would need {needed / _BYTES_PER_GB:,.0f} GB, and the limit is "
            f"{ARRAY_BYTES // _BYTES_PER_GB} GB. " + remedy
        )
