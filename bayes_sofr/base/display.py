"""Facts and tables as text, and as HTML in a notebook."""

import html
import textwrap
from dataclasses import dataclass

import pandas as pd

_LINE_WIDTH = 100
_LABEL_WIDTH = 13


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The summary of a fit or an ensemble, which prints as text and shows as HTML in a notebook.

    Attributes
    ----------
    facts : dict of str to list of str
        Lines of text by their label, such as "Data", "Model" and "Method".
    titled : dict of str to DataFrame
        The tables by their whole titles. `tables` has them under shorter keys.
    notes : tuple of str
        Sentences that help to read the result.
    warnings : tuple of str
        Sentences that say why the result may not be reliable.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> summary = bs.Model("y ~ z", data).fit(method="laml").summary()
    >>> summary.facts["Data"]
    ['200 of 200 rows used']
    >>> list(summary.tables["Coefficients"])
    ['mean', 'sd', 'lower', 'upper', 'p_zero']
    """

    facts: dict[str, list[str]]
    titled: dict[str, pd.DataFrame]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables as DataFrames, by their titles up to the first comma.

        A fit has those that apply among "Coefficients", "Constant parameters", "Smooth terms",
        "Standard deviations", "Regions", "Terms in any class", "Selected terms", "Hazard ratios"
        and "Proportional hazards". An ensemble has "Members".
        """
        return {title.partition(",")[0]: table for title, table in self.titled.items()}

    def __repr__(self) -> str:
        lines = []
        for label, texts in self.facts.items():
            for position, text in enumerate(texts):
                heading = f"{label}:" if position == 0 else ""
                lines.append(_wrap(heading.ljust(_LABEL_WIDTH), text))
        for title, table in self.titled.items():
            lines += ["", title, _cells_as_text(table).to_string(index=False)]
        for heading, sentences in (("Notes", self.notes), ("Warnings", self.warnings)):
            if sentences:
                lines += ["", heading, *(_wrap("- ", text) for text in sentences)]
        return "\n".join(lines)

    def to_html(self) -> str:
        """Return the summary as HTML, as a notebook shows it.

        Returns
        -------
        str
            A fragment of HTML, in which all text from the data is escaped.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> summary = bs.Model("y ~ z", data).fit(method="laml").summary()
        >>> "<dd>200 of 200 rows used</dd>" in summary.to_html()
        True
        """
        parts = ["<dl>"]
        for label, texts in self.facts.items():
            parts.append(f"<dt>{html.escape(label)}</dt>")
            parts += [f"<dd>{html.escape(text)}</dd>" for text in texts]
        parts.append("</dl>")
        for title, table in self.titled.items():
            parts.append(f"<h4>{html.escape(title)}</h4>")
            parts.append(_cells_as_text(table).to_html(index=False, border=0, escape=True))
        for heading, sentences in (("Notes", self.notes), ("Warnings", self.warnings)):
            if sentences:
                items = "".join(f"<li>{html.escape(text)}</li>" for text in sentences)
                parts.append(f"<h4>{heading}</h4><ul>{items}</ul>")
        return "\n".join(parts)

    def _repr_html_(self) -> str:
        return self.to_html()


class PrintsAsSummary:
    """A base for results that print, and show in a notebook, as the `Summary` that they give."""

    def _summary(self) -> Summary:
        """Return the facts, tables and sentences to show."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().to_html()


def _cells_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its index as columns, and every cell formatted as text."""
    return table.reset_index().apply(_column_as_text)


def _column_as_text(column: pd.Series) -> pd.Series:
    """Format a column's cells: `p_zero` and `edf` to fixed decimals, other floats to 4 digits."""
    if column.name == "p_zero":
        return column.map(lambda p: "<0.001" if p < 0.001 else f"{p:.3f}")
    if column.dtype.kind != "f":
        return column.map(str)
    template = "{:.2f}" if column.name == "edf" else "{:.4g}"
    return column.map(template.format)


def _wrap(prefix: str, text: str) -> str:
    """Return the text broken into lines, the first after `prefix` and the rest indented as far."""
    indent = " " * len(prefix)
    return textwrap.fill(text, _LINE_WIDTH, initial_indent=prefix, subsequent_indent=indent)
