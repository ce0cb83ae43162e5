"""What a page is made of. The template escapes every string that is not `Markup`."""

import base64
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_sofr.plots import style
from bayes_sofr.report.equations import Equation

_DPI = 150
_MOST_TABLE_ROWS = 300
_FORMATS = dict.fromkeys(("elpd", "se", "elpd_diff", "diff_se"), "{:.1f}") | {
    "edf": "{:.2f}",
    "weight": "{:.2f}",
    "overlap": "{:.2f}",
    "p_zero": "{:.3f}",
}


@dataclass(frozen=True)
class Picture:
    title: str
    reading: str
    png: str
    is_wide: bool


@dataclass(frozen=True)
class TextTable:
    """`numeric` says which columns align to the right."""

    title: str
    reading: str
    header: list[str]
    numeric: list[bool]
    rows: list[list[str]]


@dataclass(frozen=True)
class Section:
    """Its parts appear in the order of these fields."""

    title: str
    equations: Sequence[Equation] = ()
    text: str = ""
    facts: dict[str, list[str]] = field(default_factory=dict)
    tables: Sequence[TextTable] = ()
    pictures: Sequence[Picture] = ()
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Page:
    """The `verdict` is a headline and further sentences. It and the warnings go on top."""

    sections: Sequence[Section]
    warnings: Sequence[str]
    verdict: Sequence[str] = ()


def pictures(panels: Iterable[style.Panel]) -> list[Picture]:
    """One image a panel, so that they can stand side by side or below each other."""
    return [picture(style.figure_of([panel]), panel.title, panel.reading) for panel in panels]


def picture(figure: Figure, title: str, reading: str) -> Picture:
    encoded = base64.b64encode(style.png(figure, _DPI)).decode("ascii")
    return Picture(title, reading, encoded, figure.get_figwidth() > 1.5 * style.PANEL_SIZE[0])


def text_table(title: str, table: pd.DataFrame, reading: str = "", digits: int = 4) -> TextTable:
    if len(table) > _MOST_TABLE_ROWS:
        reading += f" These are the first {_MOST_TABLE_ROWS} of {len(table):,} rows."
    table = table.head(_MOST_TABLE_ROWS)
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    header = [str(name) for name in table.columns]
    rows = [
        [_cell(name, value, digits) for name, value in zip(header, row, strict=True)]
        for row in table.itertuples(index=False)
    ]
    return TextTable(title, reading, header, [t.kind in "fiu" for t in table.dtypes], rows)


def _cell(column: str, value: object, digits: int) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "\u2013"
    if column == "p_zero" and value < 0.001:
        return "<0.001"
    if column not in _FORMATS and 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    return _FORMATS.get(column, f"{{:.{digits}g}}").format(value)
