"""The tables and sentences of a fit's summary."""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.display import Summary
from bayes_sofr.base.notes import remark_texts, warning_texts
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Block, Design, sharing_a_gradient, term_index
from bayes_sofr.effects.credible_bands import Bands
from bayes_sofr.effects.term_effects import bootstrapped, effect_bands, zero_probability
from bayes_sofr.engines.boosting.entry import History
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.degrees_of_freedom import log_sd_errors
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import listing
from bayes_sofr.families.response import ABOVE, ANYWHERE, BELOW, BETWEEN, EXACT
from bayes_sofr.fitting.result import Result
from bayes_sofr.summaries import boosting_tables
from bayes_sofr.summaries.identifiability_notes import prior_notes
from bayes_sofr.survival.proportional_hazards import baseline_remarks, with_hazard_tables
from bayes_sofr.terms.fpca import is_sparse
from bayes_sofr.terms.grids import gaps_of, pieces, removed_bands
from bayes_sofr.terms.recipes.variable_domain import ends_of

_CENSORING = {
    "observed": (EXACT,),
    "censored on the right": (ABOVE, ANYWHERE),
    "censored on the left": (BELOW,),
    "in intervals": (BETWEEN,),
}
_POSITIONS = (
    "Predictions give a class by its position, counted from 0. For its label, pass labels=True."
)
_ZERO_LEGEND = (
    "p_zero is one minus the highest level at which an interval excludes zero (for a smooth term, "
    "the simultaneous band of its values in the rows). Small values mean that it is not zero."
)
_GROUP_LEGEND = (
    "Judge {} by the sd of its groups. Its p_zero only asks whether any one group stands out, and "
    "can be large though the groups clearly differ."
)


def summarise(result: Result) -> Summary:
    design, estimate = result.design, result.estimate
    blocks = [block for block in result.layout.blocks if block.parameter in result.family.shown]
    facts = data_facts(design, result.table, result.reading.dropped) | model_facts(design)
    deviance = float(design.response.weights @ result.fitted.deviance())
    notes = list(remark_texts(estimate.notes))
    levels = result.family.levels
    if (
        result.family.kind == "categorical"
        and result.family.has_cdf
        and levels != tuple(range(len(levels)))
    ):
        notes.append(_POSITIONS)
    scalar = [block for block in blocks if block.term.shape == "coefficients"]
    if isinstance(history := estimate.details, History):
        facts |= boosting_tables.facts(history, deviance, result.family.shown)
        terms = boosting_tables.importance(result)
        notes += boosting_tables.notes(history, terms)
        chosen = set(boosting_tables.selected_blocks(result))
        scalar = [block for block in scalar if block in chosen or block.label == "Intercept"]
        has_bands = history.resampled is not None
        intervals, absent = (
            ", with 95% bootstrap intervals" * has_bands,
            ["sd", "lower", "upper"] * (not has_bands),
        )
        tables = {
            "Selected terms": terms[terms["updates"] > 0],
            f"Coefficients, on the link scale{intervals}": _coefficient_table(
                result, scalar
            ).rename(columns={"mean": "estimate"}),
            f"Constant parameters{intervals}": _constant_table(
                design, bootstrapped(estimate) or estimate
            ),
        }
        tables = {title: x.drop(columns=absent, errors="ignore") for title, x in tables.items()}
    else:
        facts["Method"] = [result.engine.description]
        facts["Fit"] = [f"global deviance {deviance:.1f}, edf {result.edf.sum():.1f}"]
        facts["Convergence"] = [estimate.details.outcome()]
        notes += [
            f"{listing(block.label for block in shared)} in {shared[0].parameter} share the linear "
            "part of the effect, so each alone has wide bands. The plot shows their sum first."
            for shared in sharing_a_gradient(blocks)
        ]
        notes += [*prior_notes(result), _ZERO_LEGEND]
        groups = dict.fromkeys(block.label for block in blocks if block.term.is_group)
        notes += [_GROUP_LEGEND.format(label) for label in groups]
        tables = {
            "Coefficients, on the link scale, with 95% intervals": _coefficient_table(
                result, scalar
            ),
            "Constant parameters, with 95% intervals": _constant_table(design, estimate),
            "Smooth terms": _smooth_table(result, [b for b in blocks if b not in scalar]),
            "Standard deviations, with 95% intervals": _sd_table(result),
        }
    tables = with_hazard_tables(design, estimate.point, tables)
    notes += remark_texts(baseline_remarks(result.family))
    tables = {title: table for title, table in tables.items() if len(table)}
    return Summary(facts, tables, tuple(notes), tuple(warning_texts(estimate.notes)))


def summarise_stack(stack: Stack) -> Summary:
    """Return the summary of an ensemble: its data, its members and its held-out scores."""
    weights = stack.table["weight"]
    facts = {}
    if (best := next(stack.results(), None)) is not None:
        facts = data_facts(best.design, best.table, best.reading.dropped)
    facts["Members"] = [
        f"{len(weights)}, of which {(weights > 0).sum()} have weight; stacked by {stack.scheme}"
    ]
    facts["Held out"] = [", ".join(f"{name} {value:.3g}" for name, value in stack.scores.items())]
    facts["Best"] = list(stack.best.formulas) or [str(weights.index[0])]
    members = stack.table.drop(columns=["se", "formulas"]).round({"weight": 2, "coverage": 2})
    members = members.round(dict.fromkeys(("elpd", "elpd_diff", "diff_se"), 1))
    notes = tuple(remark_texts(stack.notes))
    return Summary(
        facts, {"Members, best first": members}, notes, tuple(warning_texts(stack.notes))
    )


def data_facts(design: Design, table: Table, dropped: Sequence[str]) -> dict[str, list[str]]:
    """What was read."""
    rows = f"{len(design)} of {len(table)} rows used"
    if dropped:
        rows += f"; dropped: {', '.join(dropped)}"
    if weights := design.layout.specification.weights:
        rows += f"; the weights {weights} sum to {design.response.weights.sum():g}"
    if design.layout.specification.lags and table.clock and (np.diff(design.ranks) < 0).any():
        rows += f"; lags follow the column {table.clock}"
    if design.response.bounds is not None:
        counts = {
            words: np.isin(design.response.kinds, kinds).sum()
            for words, kinds in _CENSORING.items()
        }
        rows += "; " + ", ".join(f"{count} {words}" for words, count in counts.items() if count)
    curves, terms = [], design.layout.specification.inputs()
    ending = {x.expression for term, x in terms if term.recipe.has_own_ends}
    for name, curve in table.curves.items():
        text = curve_fact(name, curve)
        if name in ending:
            ends = np.quantile(ends_of(curve.values[design.rows], curve.grid), [0, 1, 0.5])
            text += "; the curves end between {:g} and {:g}, half of them by {:g}".format(*ends)
        elif gappy := np.isnan(curve.values).any(axis=1)[design.rows].sum():
            text += f", with gaps in {gappy} of the rows used"
        curves.append(text)
    return {"Data": [rows]} | ({"Curves": curves} if curves else {})


def curve_fact(name: str, curve: Curves) -> str:
    cuts = () if is_sparse(curve.values) else removed_bands(curve.grid)
    steps = np.concatenate([np.diff(curve.grid[piece]) for piece in pieces(curve.grid, cuts)])
    spacing = "evenly" if np.ptp(steps) < 0.02 * steps.mean() else "unevenly"
    text = f"{name}: {len(curve.grid)} {spacing} spaced points"
    text += f" from {curve.grid[0]:g} to {curve.grid[-1]:g}"
    if cuts:
        bands = (f"{start:g} and {end:g}" for start, end in gaps_of(curve.grid, cuts))
        text += f", in separate pieces with nothing between {' or '.join(bands)}"
    return text


def model_facts(design: Design) -> dict[str, list[str]]:
    family = design.family
    links = ", ".join(f"{name}: {family.links[name]}" for name in family.shown)
    facts = {
        "Model": list(design.layout.specification.formulas),
        "Family": [f"{family.name} (links: {links})"],
    }
    if family.levels:
        facts["Classes"] = [", ".join(map(str, family.levels))]
    for block in design.layout.blocks:
        if chosen := ", ".join(f"{name}={json.dumps(x)}" for name, x in block.term.chosen.items()):
            facts.setdefault("Chosen", []).append(f"{block.label} in {block.parameter}: {chosen}")
    return facts


def prior_text(block: Block, ellipsis: str) -> tuple[str, str]:
    """The variable that has the block's priors, and the first few of those."""
    distinct = list(dict.fromkeys(map(str, block.priors)))
    text = ", ".join(distinct[:3] + [ellipsis] * (len(distinct) > 3))
    return block.name + "_sd" * block.is_penalised, text


def _coefficient_table(result: Result, blocks: Sequence[Block]) -> pd.DataFrame:
    owners, labels, rows = [], [], []
    for block in blocks:
        table = result.effect(block).drop(columns="median")
        if "draws" in result.engine.gives:
            bands = effect_bands(block, result.estimate)[1]
            table["p_zero"] = [_one_point(bands, j).zero_probability() for j in range(len(table))]
        cells = [":".join(map(str, x)) if isinstance(x, tuple) else x for x in table.index]
        labels += [block.label + f"[{cell}]" * bool(block.term.axes) for cell in cells]
        owners += [block] * len(table)
        rows += table.to_dict("records")
    return pd.DataFrame(rows, term_index(owners, labels))


def _constant_table(design: Design, estimate: Estimate) -> pd.DataFrame:
    """Parameters that are the same in every row, on their own scale."""
    first_row = design.take(slice(1))
    draws = first_row.likelihood.parameters(first_row.predictors(estimate.draws))
    point = first_row.likelihood.parameters(first_row.predictors(estimate.point))
    rows = {}
    for name in filter(design.is_constant, design.family.shown):
        lower, upper = np.quantile(draws[name], [0.025, 0.975])
        rows[name] = {"estimate": point[name][0], "lower": lower, "upper": upper}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def _one_point(bands: Bands, j: int) -> Bands:
    sd = None if bands.sd is None else bands.sd[j : j + 1]
    return Bands(lambda x, _: bands.at(x, slice(j, j + 1)), 1, bands.point, bands.draws, sd)


def _smooth_table(result: Result, blocks: Sequence[Block]) -> pd.DataFrame:
    sds = np.exp(np.median(result.estimate.log_sd_draws, axis=0))
    columns = {
        "coefficients": [block.term.size for block in blocks],
        "edf": [result.edf[block.coefficients].sum() for block in blocks],
        "prior_sd": [", ".join(f"{sd:.3g}" for sd in sds[b.sds]) or "none" for b in blocks],
        "p_zero": [zero_probability(result.design, block, result.estimate) for block in blocks],
    }
    return pd.DataFrame(columns, term_index(blocks))


def _sd_table(result: Result) -> pd.DataFrame:
    """Each t. That of a group term is given as the sd of its intercepts or slopes."""
    estimate, owners, labels, meanings = result.estimate, [], [], []
    if not (blocks := [block for block in result.layout.blocks if block.is_penalised]):
        return pd.DataFrame()
    if result.engine.bands == "gaussian":
        reach = special.ndtri(0.975) * log_sd_errors(result.design, estimate)
        logs = estimate.log_sd + np.array([0 * estimate.log_sd, -reach, reach])
    else:
        logs = np.quantile(estimate.log_sd_draws, [0.5, 0.025, 0.975], axis=0)
    for block in blocks:
        names, meaning = block.term.penalties.names, "t"
        if block.term.is_group:
            logs[:, block.sds] -= np.log(block.term.penalties.weights[0, 0]) / 2
            meaning = "sd of the slopes" if len(block.inputs) > 1 else "sd of the groups"
        owners += [block] * len(names)
        labels += [block.label + f"[{name}]" * (len(names) > 1) for name in names]
        meanings += [meaning] * len(names)
    columns = dict(zip(("estimate", "lower", "upper"), np.exp(logs), strict=True))
    return pd.DataFrame(columns | {"meaning": meanings}, term_index(owners, labels))
