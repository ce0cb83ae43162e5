"""Telling ids that look like numbers, such as 3.10 or 1E1, from measurements."""

import re
from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from bayes_sofr.data.labels import is_id_name
from bayes_sofr.data.spellings import clean_text

# The key in a reference table's `attrs` for the cells of its columns as the file has them.
WRITTEN_CELLS = "written"
# Stands for a table's index wherever the name of a column of ids is expected.
ROW_NAMES = "(row names)"
# Further right, numbers with fractions are taken for measurements, which keeps wide tables quick.
MAX_ID_POSITION = 20

# Beside "sample" and "id", the words with which laboratories head a column of ids.
_LABEL_NAME = re.compile(
    r"(lab|sample|proben?|specimen|muestra|amostra|campione|[eé]chantillon|monster|tube|vial|well"
    r"|plot|tree|subject|patient|animal|(bar)?code|label|name|datei|fichier|spectrum)"
    r"[ _.-]?(id|name|no|nr|num|number|nummer|code|#)?\.?",
    re.IGNORECASE,
)
_DECIMAL = re.compile(r"(\d+)(?:[.,](\d+))?", re.ASCII)
# A program that writes an exponent gives it a sign, or the number a decimal mark.
_CODE_WITH_E = re.compile(r"\d+[eE]\d+", re.ASCII)


def names_ids(name: str) -> bool:
    """Return whether a column's name, such as "sample" or "Tube No", suggests ids."""
    return is_id_name(name) or bool(_LABEL_NAME.fullmatch(name))


def written_cells(column: pa.Array) -> list[str]:
    """Return a column's cells without surrounding spaces, and "" for an empty cell."""
    return [clean_text(cell or "") for cell in column.to_pylist()]


def holds_number_like_ids(name: str, column: pa.Array) -> bool:
    """Return whether a column holds ids that would change if they were read as numbers.

    Under a name that does not suggest ids, the cells must count on from 3.9 to 3.10.
    """
    if name and not names_ids(name):
        tenth_parts = column.filter(pc.ends_with(column, ".10"))
        return len(tenth_parts) > 0 and _counts_parts_past_nine(set(written_cells(column.unique())))
    cells = set(written_cells(column.unique()))
    # A detector's channel may be headed "Sample" too.
    if any(re.match(r"[-+]|0[.,]", cell) for cell in cells):
        return False
    return not has_one_number_format(cells)


def has_one_number_format(cells: Collection[str]) -> bool:
    """Return whether the numbers among the cells are spelt as a program would spell them.

    It pads all to equally many decimals or digits, or pads none. So 3.9 beside 3.10 was typed.
    """
    if any(map(_CODE_WITH_E.fullmatch, cells)):
        return False
    parts = [match.groups("") for match in map(_DECIMAL.fullmatch, cells) if match]
    is_padded = any(fraction.endswith("0") and fraction.strip("0") for _, fraction in parts)
    decimals = {len(fraction) for _, fraction in parts}
    digits = {len(whole + fraction) for whole, fraction in parts}
    return not is_padded or len(decimals) == 1 or len(digits) == 1


def _counts_parts_past_nine(cells: set[str]) -> bool:
    """Return whether the cells include a whole run such as 3.1, 3.2, ..., 3.10, and no 3.05."""
    wholes = [cell.removesuffix(".10") for cell in cells if cell.endswith(".10")]
    has_run = any(all(f"{whole}.{part}" in cells for part in range(1, 10)) for whole in wholes)
    return has_run and not any(".0" in cell for cell in cells)
