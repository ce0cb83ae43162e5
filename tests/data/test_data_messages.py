"""The data layer's messages spell their advice for Python and for the command, and have codes."""

import numpy as np
import pandas as pd
import pytest

from bayes_sofr.base.messages import for_command
from bayes_sofr.base.notes import recorded_warnings
from bayes_sofr.data.headers import grid_of
from bayes_sofr.data.levels import codes_in
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.data.values import as_numbers
from bayes_sofr.errors import InputError, message_of
from bayes_sofr.formula.expressions import evaluate
from bayes_sofr.formula.parser import parse_formula

WORDS = Factor.of(np.array(["North", "South"]), declared=False)


@pytest.mark.parametrize(
    ("call", "in_python", "in_command"),
    [
        (lambda: Source({"y": [1, 2]}).curve("x"), "transpose=True", "--transpose"),
        (lambda: Source({"y": [1, 2]}).curve("x"), "bs.Curves", "x_902, ... Read"),
        (lambda: grid_of(["1,5", "1.250", ".1"], "x"), "curves=", "--curve"),
        (lambda: as_numbers(WORDS, "z", pd.RangeIndex(2)), "na_values=", "--na-values"),
        (lambda: parse_formula("y ~ C(g, 1)"), "Categorical", "sorts first"),
    ],
)
def test_an_error_spells_its_advice_for_each_kind_of_user(call, in_python, in_command):
    with pytest.raises(InputError) as caught:
        call()
    message = message_of(caught.value)
    assert in_python in message
    assert in_command not in message
    assert in_command in for_command(message)
    assert in_python not in for_command(message)


def test_a_level_in_another_spelling_gives_a_warning_with_a_code():
    with recorded_warnings() as recorded:
        codes_in(WORDS, ["north", "South"], "site")
    (warning,) = recorded
    assert warning.code == "respelt-levels"
    assert "'North' as 'north'" in warning.text


def test_an_undefined_expression_names_the_sample():
    ids = Factor.of(np.array(["S1", "S2"]), declared=False)
    table = Table(pd.RangeIndex(2), {"z": np.array([1.0, 0.0])}, {}, labels={"id": ids})
    with pytest.raises(InputError, match=r"undefined in row .*S2"):
        evaluate("log(z)", table)
