"""How a column or a curve is named in a formula."""

import re

CONSTANTS = {"True": "True", "TRUE": "True", "False": "False", "FALSE": "False", "None": "None"}


def quoted(name: str) -> str:
    """In backticks, if it needs them."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) and name not in CONSTANTS else f"`{name}`"
