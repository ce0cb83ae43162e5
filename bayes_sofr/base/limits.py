"""Limits, far above real use, beyond which we refuse before anything is allocated."""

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


def check_memory(what: str, cells: float, remedy: str) -> None:
    """Refuse an array of `cells` doubles that would pass the limit."""
    if 8 * cells > ARRAY_BYTES:
        raise InputError(
            f"{what} would need {8 * cells / 2**30:,.0f} GB, and the limit is "
            f"{ARRAY_BYTES // 2**30} GB. {remedy}"
        )
