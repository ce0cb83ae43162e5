"""The `p_zero` of whole terms in a summary, and the sentence that explains it."""

from collections.abc import Sequence

import pandas as pd

from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.design.structure import Block
from bayes_sofr.effects.term_effects import zero_probability
from bayes_sofr.effects.whether.term_tests import TermTests, shared_terms
from bayes_sofr.engines.pymc.provenance import has_other_likelihood
from bayes_sofr.fitting.result import Result

_LEGEND = (
    "A small p_zero means that the effect is not zero. For a coefficient it is one minus the "
    "highest level at which its interval excludes zero. "
)
_BY_TEST = "For a smooth, curve or group term it is the p-value of a test of the whole term."
_BY_BAND = "For a smooth term it comes from the simultaneous band, and can miss a real effect."


def zero_legend(result: Result) -> str:
    """Return the summary's note on what `p_zero` means."""
    return _LEGEND + (_BY_BAND if has_other_likelihood(result.estimate) else _BY_TEST)


def p_zeros(result: Result, blocks: Sequence[Block]) -> list[float]:
    """Return the `p_zero` of each of these smooth, curve or group terms."""
    if has_other_likelihood(result.estimate):
        return [zero_probability(result.design, block, result.estimate) for block in blocks]
    tests = TermTests(result.design, result.estimate)
    with one_blas_thread():
        return [tests.p_zero([block]) for block in blocks]


def any_class_table(result: Result) -> pd.DataFrame:
    """Return the `p_zero` of each term that several classes have, tested in all of them at once."""
    tests = TermTests.over_classes(result.design, result.estimate)
    terms = [blocks for blocks in shared_terms(tests.design.layout) if len(blocks) > 1]
    if not terms or has_other_likelihood(result.estimate):
        return pd.DataFrame()
    rows = [("any class", blocks[0].label) for blocks in terms]
    index = pd.MultiIndex.from_tuples(rows, names=["parameter", "term"])
    with one_blas_thread():
        return pd.DataFrame({"p_zero": [tests.p_zero(blocks) for blocks in terms]}, index)
