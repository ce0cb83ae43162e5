"""The family of a search whose response is words."""

import numpy as np

from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Factor
from bayes_sofr.data.values import holds_words, limit_among
from bayes_sofr.families.base import Family


def family_for(source: Source, response: str, family: str | Family) -> str | Family:
    """Return a family for classes in place of "normal" if the response is a column of words.

    That is bernoulli for two classes, ordered for an ordered Categorical, and else multinomial.
    Numbers with stray text, and names that seldom recur, are left to the errors that describe them.
    """
    if family != "normal" or not source.has_column(response):
        return family
    column = source.column(response)
    if not isinstance(column, Factor) or not holds_words(column):
        return family
    levels = column.present_levels()
    counts = np.bincount(column.codes[column.codes >= 0])
    are_names = 2 * np.sum(counts == 1) > counts.sum()
    if are_names or limit_among(levels) is not None:
        return family
    if len(levels) <= 2:
        return "bernoulli"
    return "ordered" if column.meaning == "ordered" else "multinomial"
