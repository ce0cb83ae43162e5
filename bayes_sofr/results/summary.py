"""The tables and sentences of a fit's summary."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.results import predictive
from bayes_sofr.results.bands import Bands
from bayes_sofr.results.effects import effect_bands, zero_probability
from bayes_sofr.results.identifiability import prior_share_notes

_METHODS = {
    "nuts": "NUTS",
    "laplace": "Laplace approximation, averaged over the smoothing parameters",
    "laml": "LAML; intervals are conditional on the smoothing parameters",
    "backfit": "backfitting; intervals are conditional on the smoothing parameters",
}
_ZERO_LEGEND = (
    "p_zero is one minus the highest level at which an interval excludes zero (for a smooth term, "
    "the simultaneous band of its values in the rows). Small values mean that it is not zero."
)


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Prints as text, and shows as HTML in a notebook.

    `facts` are labelled lines. `tables` holds DataFrames under the start of their titles:
    "Coefficients", "Constant parameters", "Smooth terms" or "Selected terms".
    """

    facts: dict[str, list[str]]
    _titled: dict[str, pd.DataFrame]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {title.partition(",")[0]: table for title, table in self._titled.items()}

    def __repr__(self) -> str:
        lines = []
        for label, texts in self.facts.items():
            for position, text in enumerate(texts):
                lines.append(_wrapped(f"{label + ':' if position == 0 else '':<13}", text))
        for title, table in self._titled.items():
            lines += ["", title, _formatted(table).to_string(index=False)]
        for heading, remarks in (("Notes", self.notes), ("Warnings", self.warnings)):
            if remarks:
                lines += ["", heading, *(_wrapped("- ", text) for text in remarks)]
        return "\n".join(lines)

    def to_html(self) -> str:
        parts = ["<dl>"]
        for label, texts in self.facts.items():
            parts += [f"<dt>{html.escape(label)}</dt>"]
            parts += [f"<dd>{html.escape(text)}</dd>" for text in texts]
        parts.append("</dl>")
        for title, table in self._titled.items():
            parts += [f"<h4>{html.escape(title)}</h4>", table_html(table)]
        for heading, remarks in (("Notes", self.notes), ("Warnings", self.warnings)):
            if remarks:
                items = "".join(f"<li>{html.escape(text)}</li>" for text in remarks)
                parts.append(f"<h4>{heading}</h4><ul>{items}</ul>")
        return "\n".join(parts)

    def _repr_html_(self) -> str:
        return self.to_html()


def table_html(table: pd.DataFrame) -> str:
    return _formatted(table).to_html(index=False, border=0, escape=True)


def summarise(design: Design, estimate: Estimate, table: Table, dropped: Sequence[str]) -> Summary:
    layout = design.layout
    facts = data_facts(design, table, dropped) | model_facts(design)
    assert estimate.edf is not None
    deviance = design.response.weights @ predictive.deviance(design, estimate)
    facts["Method"] = [_METHODS[estimate.method]]
    facts["Fit"] = [f"global deviance {deviance:.1f}, edf {estimate.edf.sum():.1f}"]
    facts["Convergence"] = [_convergence(estimate)]
    scalar = [block for block in layout.blocks if block.term.shape == "coefficients"]
    smooth = [block for block in layout.blocks if block.term.shape != "coefficients"]
    tables = {
        "Coefficients, on the link scale, with 95% intervals": coefficient_table(scalar, estimate),
        "Constant parameters, with 95% intervals": constant_table(design, estimate),
        "Smooth terms": _smooth_table(design, smooth, estimate),
    }
    notes = [note.text for note in estimate.notes if not note.is_warning]
    return Summary(
        facts,
        {title: table for title, table in tables.items() if len(table)},
        (*notes, *prior_share_notes(layout, estimate), _ZERO_LEGEND),
        tuple(note.text for note in estimate.notes if note.is_warning),
    )


def data_facts(design: Design, table: Table, dropped: Sequence[str]) -> dict[str, list[str]]:
    """What was read."""
    rows = f"{len(design)} of {len(table)} rows used"
    if dropped:
        rows += f"; dropped: {', '.join(dropped)}"
    if weights := design.layout.specification.weights:
        rows += f"; the weights {weights} sum to {design.response.weights.sum():g}"
    curves = []
    for name, curve in table.curves.items():
        steps = np.diff(curve.grid)
        spacing = "evenly" if np.ptp(steps) < 0.02 * steps.mean() else "unevenly"
        text = f"{name}: {len(curve.grid)} {spacing} spaced points"
        text += f" from {curve.grid[0]:g} to {curve.grid[-1]:g}"
        if gappy := np.isnan(curve.values).any(axis=1)[design.rows].sum():
            text += f", with gaps in {gappy} of the rows used"
        curves.append(text)
    return {"Data": [rows]} | ({"Curves": curves} if curves else {})


def model_facts(design: Design) -> dict[str, list[str]]:
    family = design.family
    links = ", ".join(f"{name}: {link}" for name, link in family.links.items())
    facts = {
        "Model": list(design.layout.specification.formulas),
        "Family": [f"{family.name} (links: {links})"],
    }
    if family.levels:
        facts["Classes"] = [", ".join(map(str, family.levels))]
    return facts


def coefficient_table(blocks: Sequence[Block], estimate: Estimate) -> pd.DataFrame:
    rows = {}
    for block in blocks:
        index, bands = effect_bands(block, estimate)
        for j, level in enumerate(index):
            label = block.label
            if block.term.axes:
                label += f"[{':'.join(map(str, level)) if isinstance(level, tuple) else level}]"
            own = _one_point(bands, j)
            row = {key: values[0] for key, values in own.table(0.95, False).items()}
            del row["median"]
            rows[block.parameter, label] = row | {"p_zero": own.zero_probability()}
    return _by_term(rows)


def constant_table(design: Design, estimate: Estimate) -> pd.DataFrame:
    """Parameters that are the same in every row, on their own scale."""
    first_row = design.take(slice(1))
    draws = first_row.parameters(first_row.predictors(estimate.draws))
    point = first_row.parameters(first_row.predictors(estimate.point))
    rows = {}
    for name, offset in zip(design.family.parameters, design.offsets, strict=True):
        if [b.label for b in design.layout.blocks_of(name)] == ["Intercept"] and not offset.any():
            lower, upper = np.quantile(draws[name], [0.025, 0.975])
            rows[name] = {"estimate": point[name][0], "lower": lower, "upper": upper}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def _one_point(bands: Bands, j: int) -> Bands:
    sd = None if bands.sd is None else bands.sd[j : j + 1]
    return Bands(lambda x, _: bands.at(x, slice(j, j + 1)), 1, bands.point, bands.draws, sd)


def _smooth_table(design: Design, blocks: Sequence[Block], estimate: Estimate) -> pd.DataFrame:
    assert estimate.edf is not None
    rows = {}
    for block in blocks:
        sds = np.exp(np.median(estimate.log_sd_draws[:, block.sds], axis=0))
        rows[block.parameter, block.label] = {
            "coefficients": block.term.size,
            "edf": estimate.edf[block.coefficients].sum(),
            "prior_sd": ", ".join(f"{sd:.3g}" for sd in sds) or "none",
            "p_zero": zero_probability(design, block, estimate),
        }
    return _by_term(rows)


def _by_term(rows: dict[tuple[str, str], dict[str, Any]]) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(list(rows), names=["parameter", "term"])
    return pd.DataFrame(list(rows.values()), index=index)


def diagnostics(estimate: Estimate) -> dict[str, Any]:
    details = estimate.details
    found: dict[str, Any] = {"converged": bool(details.get("converged", True))}
    if "r_hat" in details:
        found["divergences"] = int(np.sum(details["sample_stats"].get("diverging", 0)))
        found["max_r_hat"] = float(np.max(details["r_hat"]))
        found["min_ess_bulk"] = float(np.min(details["ess_bulk"]))
        found["min_ess_tail"] = float(np.min(details["ess_tail"]))
    found |= {key: details[key] for key in ("iterations", "effective_points") if key in details}
    return found | {"warnings": [note.text for note in estimate.notes if note.is_warning]}


def _convergence(estimate: Estimate) -> str:
    found = diagnostics(estimate)
    if "max_r_hat" in found:
        return (
            f"{estimate.chains} chains of {len(estimate.draws) // estimate.chains} draws, "
            f"{found['divergences']} divergences, R-hat at most {found['max_r_hat']:.3f}, "
            f"bulk ESS at least {found['min_ess_bulk']:.0f}"
        )
    if "effective_points" in found:
        return f"{found['effective_points']:.0f} effective integration points"
    outcome = "converged" if found["converged"] else "NOT converged"
    return f"{outcome} after {found['iterations']} iterations"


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
