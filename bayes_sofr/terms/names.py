"""How a column or a curve is named in a formula."""

import re

# The words that a formula reads as constants, in Python's or R's spelling, each with Python's.
CONSTANTS = {"True": "True", "TRUE": "True", "False": "False", "FALSE": "False", "None": "None"}


def quote_name(name: str) -> str:
    """Return a column's name as a formula spells it: in backticks, unless it is a plain name."""
    is_plain = re.fullmatch(r"[^\W\d][\w.]*", name) and name not in CONSTANTS
    return name if is_plain else f"`{name}`"
