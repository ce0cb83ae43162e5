"""Helpers for tests that read a message and follow its remedy."""

import pytest

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.errors import message_of


def refusal(action, *arguments, **options):
    """The message of the InputError that a call raises."""
    with pytest.raises(bs.InputError) as caught:
        action(*arguments, **options)
    return message_of(caught.value)


def response_of(*arguments, **options):
    """The response as a model reads it."""
    return design_of(bs.Model(*arguments, **options)).response


def quick_fit(*arguments, **options):
    return bs.Model(*arguments, **options).fit("laml", draws=200, seed=1)


def slope(formula, data, family="normal", term="z", **options):
    """The estimated coefficient of one term."""
    return quick_fit(formula, data, family, **options).effect(term, "mu")["mean"].iloc[0]
