"""What a page is made of. The template escapes every string that is not `Markup`."""

import base64
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_sofr.plots import style
from bayes_sofr.report.equations import Equation
from bayes_sofr.report.verdict import Verdict

_DPI = 150
_MAX_TABLE_ROWS = 300
_FORMATS = {
    "elpd": "{:.1f}",
    "se": "{:.1f}",
    "elpd_diff": "{:.1f}",
    "diff_se": "{:.1f}",
    "edf": "{:.2f}",
    "weight": "{:.2f}",
    "overlap": "{:.2f}",
    "p_zero": "{:.3f}",
}


@dataclass(frozen=True)
class Picture:
    """An image with its title and caption. `png` is in base64. A wide image takes a whole row."""

    title: str
    caption: str
    png: str
    is_wide: bool


@dataclass(frozen=True)
class TextTable:
    """A table with its cells formatted as text. `numeric` says which columns align right."""

    title: str
    caption: str
    header: list[str]
    numeric: list[bool]
    rows: list[list[str]]


@dataclass(frozen=True)
class Section:
    """A titled section of a page. Its parts appear in the order of these fields."""

    title: str
    equations: Sequence[Equation] = ()
    text: str = ""
    facts: dict[str, list[str]] = field(default_factory=dict)
    tables: Sequence[TextTable] = ()
    pictures: Sequence[Picture] = ()
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Page:
    """The contents of a report. The verdict and the warnings lead."""

    sections: Sequence[Section]
    warnings: Sequence[str]
    verdict: Verdict | None = None


def pictures(panels: Iterable[style.Panel]) -> list[Picture]:
    """Render each panel as an image by itself, so that the page can arrange them to its width."""
    return [picture(style.figure_of([panel]), panel.title, panel.caption) for panel in panels]


def picture(figure: Figure, title: str, caption: str) -> Picture:
    """Render a figure as a PNG image for the page."""
    encoded = base64.b64encode(style.png(figure, _DPI)).decode("ascii")
    is_wide = figure.get_figwidth() > 1.5 * style.PANEL_SIZE[0]
    return Picture(title, caption, encoded, is_wide)


def text_table(title: str, table: pd.DataFrame, caption: str = "", digits: int = 4) -> TextTable:
    """Return a DataFrame's first rows as text, with numbers to `digits` significant digits.

    An index that has names becomes the first columns.
    """
    if len(table) > _MAX_TABLE_ROWS:
        caption += f" These are the first {_MAX_TABLE_ROWS} of {len(table):,} rows."
    table = table.head(_MAX_TABLE_ROWS)
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    header = [str(name) for name in table.columns]
    numeric = [dtype.kind in "fiu" for dtype in table.dtypes]
    rows = []
    for row in table.itertuples(index=False):
        rows.append(
            [_format_cell(name, value, digits) for name, value in zip(header, row, strict=True)]
        )
    return TextTable(title, caption, header, numeric, rows)


def _format_cell(column: str, value: object, digits: int) -> str:
    """Return a cell's text, in its column's format or to `digits` significant digits."""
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
