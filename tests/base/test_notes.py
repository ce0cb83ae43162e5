"""A note keeps its code, its facts and both spellings of its remedy, wherever it goes."""

import pickle

import pytest

import bayes_sofr as bs
from bayes_sofr.base.attempts import merge_notes
from bayes_sofr.base.messages import argument, compose, for_command
from bayes_sofr.base.notes import Note, attributed_to_models, recorded_warnings, warn
from bayes_sofr.errors import message_of

NOTE = Note(
    "rough",
    "{term} is rough in {count} rows.",
    {"term": "s({a})", "count": 3},
    compose("Use {}.", argument("method", "nuts")),
)


def test_the_text_has_the_facts_then_the_code_then_the_remedy():
    assert NOTE.text == 's({a}) is rough in 3 rows. [rough] Use method="nuts".'
    assert for_command(NOTE.text) == "s({a}) is rough in 3 rows. [rough] Use --method nuts."


def test_a_remark_shows_no_code_and_is_not_issued():
    with recorded_warnings() as issued:
        warn(NOTE.as_remark(), NOTE)
    assert issued == [NOTE]
    assert "[rough]" not in NOTE.as_remark().text


def test_a_warning_points_at_the_users_line_and_keeps_the_commands_spelling():
    with pytest.warns(bs.FitWarning) as caught:
        warn(NOTE)
    assert caught[0].filename == __file__
    assert for_command(message_of(caught[0].message)).endswith("--method nuts.")


def test_both_spellings_survive_a_worker_process_and_any_prefix():
    sent = pickle.loads(pickle.dumps(NOTE))
    (merged,) = merge_notes("fold", [(1, sent), (2, sent)])
    (attributed,) = attributed_to_models({"{x}": [merged]})
    assert attributed.code == "rough"
    assert for_command(attributed.text) == f"{{x}}: Folds 1 and 2 warned: {for_command(NOTE.text)}"
