"""Facts and tables as text, and as HTML in a notebook."""

import html
import textwrap
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Prints as text, and shows as HTML in a notebook.

    `facts` are labelled lines. `tables` holds DataFrames under the start of their titles:
    "Coefficients", "Constant parameters", "Smooth terms", "Standard deviations",
    "Selected terms", "Hazard ratios" or "Proportional hazards"; `titled` has the whole titles.
    `notes` and `warnings` are sentences.
    """

    facts: dict[str, list[str]]
    titled: dict[str, pd.DataFrame]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The DataFrames, by the start of their titles."""
        return {title.partition(",")[0]: table for title, table in self.titled.items()}

    def __repr__(self) -> str:
        lines = []
        for label, texts in self.facts.items():
            for position, text in enumerate(texts):
                lines.append(_wrapped(f"{label + ':' if position == 0 else '':<13}", text))
        for title, table in self.titled.items():
            lines += ["", title, _formatted(table).to_string(index=False)]
        for heading, remarks in (("Notes", self.notes), ("Warnings", self.warnings)):
            if remarks:
                lines += ["", heading, *(_wrapped("- ", text) for text in remarks)]
        return "\n".join(lines)

    def to_html(self) -> str:
        """As a notebook shows it."""
        parts = ["<dl>"]
        for label, texts in self.facts.items():
            parts += [f"<dt>{html.escape(label)}</dt>"]
            parts += [f"<dd>{html.escape(text)}</dd>" for text in texts]
        parts.append("</dl>")
        for title, table in self.titled.items():
            parts += [
                f"<h4>{html.escape(title)}</h4>",
                _formatted(table).to_html(index=False, border=0, escape=True),
            ]
        for heading, remarks in (("Notes", self.notes), ("Warnings", self.warnings)):
            if remarks:
                items = "".join(f"<li>{html.escape(text)}</li>" for text in remarks)
                parts.append(f"<h4>{heading}</h4><ul>{items}</ul>")
        return "\n".join(parts)

    def _repr_html_(self) -> str:
        return self.to_html()


class Shown:
    """A record that prints as its `_summary`."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().to_html()


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    def text(column: pd.Series) -> pd.Series:
        if column.name == "p_zero":
            return column.map(lambda p: "<0.001" if p < 0.001 else f"{p:.3f}")
        if column.dtype.kind == "f":
            return column.map(("{:.2f}" if column.name == "edf" else "{:.4g}").format)
        return column.map(str)

    return table.reset_index().apply(text)


def _wrapped(prefix: str, text: str) -> str:
    return textwrap.fill(text, 100, initial_indent=prefix, subsequent_indent=" " * len(prefix))
