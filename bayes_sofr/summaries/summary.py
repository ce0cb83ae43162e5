"""The tables and sentences of a fit's summary."""

import json
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.display import Summary
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import remark_texts, warning_texts
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Block, Design, Layout, blocks_sharing_a_curve, term_index
from bayes_sofr.effects.term_effects import bootstrap_estimate, effect_bands
from bayes_sofr.engines.boosting.entry import History
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.degrees_of_freedom import log_sd_errors
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import listing
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import ABOVE, ANYWHERE, BELOW, BETWEEN, EXACT
from bayes_sofr.fitting.result import Result
from bayes_sofr.summaries import boosting_tables
from bayes_sofr.summaries.identifiability_notes import prior_notes
from bayes_sofr.summaries.region_summary import regions_of_local_terms
from bayes_sofr.summaries.zero_tests import any_class_table, p_zeros, zero_legend
from bayes_sofr.survival.proportional_hazards import baseline_remarks, with_hazard_tables
from bayes_sofr.terms.fpca import is_sparse
from bayes_sofr.terms.grids import gaps_of, pieces, removed_bands
from bayes_sofr.terms.recipes.variable_domain import last_observed_points

_CENSORING = {
    "observed": (EXACT,),
    "censored on the right": (ABOVE, ANYWHERE),
    "censored on the left": (BELOW,),
    "in intervals": (BETWEEN,),
}
_POSITIONS_LEGEND = "Predictions give a class by its position, counted from 0. " + Message(
    "For its label, pass labels=True.", "For its label, use bayes-sofr predict --labels."
)


class _MethodSummary(NamedTuple):
    """The part of a fit's summary that differs between boosting and the other methods."""

    facts: dict[str, list[str]]
    tables: dict[str, pd.DataFrame]
    remarks: list[str]


def summarise(result: Result) -> Summary:
    """Return the summary of a fit: its data and model, its estimates, its notes and warnings."""
    design = result.design
    estimate = result.estimate
    deviance = float(design.response.weights @ result.fitted.deviance())
    if isinstance(estimate.details, History):
        of_method = _summarise_boosting(result, estimate.details, deviance)
    else:
        of_method = _summarise_posterior(result, deviance)
    facts = data_facts(design, result.table, result.reading.dropped)
    facts |= model_facts(design) | of_method.facts
    tables = with_hazard_tables(design, estimate.point, of_method.tables)
    tables = {title: table for title, table in tables.items() if len(table)}

    remarks = list(remark_texts(estimate.notes))
    if _predicts_class_positions(result.family):
        remarks.append(_POSITIONS_LEGEND)
    remarks += of_method.remarks
    remarks += remark_texts(baseline_remarks(result.family))
    return Summary(facts, tables, tuple(remarks), warning_texts(estimate.notes))


def _predicts_class_positions(family: Family) -> bool:
    """Return whether predictions give classes as positions that differ from their labels."""
    positions = tuple(range(len(family.levels)))
    return family.kind == "categorical" and family.has_cdf and family.levels != positions


def _shown_blocks(result: Result) -> list[Block]:
    """Return the terms of the parameters that users are shown."""
    return [block for block in result.layout.blocks if block.parameter in result.family.shown]


def _summarise_boosting(result: Result, history: History, deviance: float) -> _MethodSummary:
    """Return a boosted fit's settings, its selected terms and their estimates, and the legends."""
    terms = boosting_tables.importance(result)
    selected = set(boosting_tables.selected_blocks(result))
    parametric = [
        block
        for block in _shown_blocks(result)
        if block.term.shape == "coefficients" and (block in selected or block.label == "Intercept")
    ]
    coefficients = _coefficient_table(result, parametric).rename(columns={"mean": "estimate"})
    constants = _constant_table(
        result.design, bootstrap_estimate(result.estimate) or result.estimate
    )
    intervals = ", with 95% bootstrap intervals"
    if history.resampled is None:
        intervals = ""
        coefficients = coefficients.drop(columns=["sd", "lower", "upper"], errors="ignore")
        constants = constants.drop(columns=["lower", "upper"], errors="ignore")
    tables = {
        "Selected terms": terms[terms["updates"] > 0],
        f"Coefficients, on the link scale{intervals}": coefficients,
        f"Constant parameters{intervals}": constants,
    }
    facts = boosting_tables.boosting_facts(history, deviance, result.family.shown)
    return _MethodSummary(facts, tables, boosting_tables.boosting_remarks(history, terms))


def _summarise_posterior(result: Result, deviance: float) -> _MethodSummary:
    """Return the method, convergence, estimates and legends of a fit that was not boosted."""
    blocks = _shown_blocks(result)
    facts = {
        "Method": [result.engine.description],
        "Fit": [f"global deviance {deviance:.1f}, edf {result.edf.sum():.1f}"],
        "Convergence": [result.estimate.details.outcome()],
    }
    remarks = [
        f"{listing(block.label for block in shared)} in {shared[0].parameter} share the linear "
        "part of the effect, so each alone has wide bands. The plot shows their sum first."
        for shared in blocks_sharing_a_curve(blocks)
    ]
    remarks += [*prior_notes(result), zero_legend(result)]

    parametric = [block for block in blocks if block.term.shape == "coefficients"]
    smooth = [block for block in blocks if block.term.shape != "coefficients"]
    coefficients = _coefficient_table(result, parametric)
    regions, remarks_on_regions = regions_of_local_terms(result.estimate, smooth)
    remarks += remarks_on_regions
    tables = {
        "Coefficients, on the link scale, with 95% intervals": coefficients,
        "Constant parameters, with 95% intervals": _constant_table(result.design, result.estimate),
        "Smooth terms": _smooth_table(result, smooth),
        "Standard deviations, with 95% intervals": _prior_sd_table(result),
        "Regions, with 95% intervals that hold all at once": regions,
        "Terms in any class": any_class_table(result),
    }
    return _MethodSummary(facts, tables, remarks)


def summarise_stack(stack: Stack) -> Summary:
    """Return the summary of an ensemble: its data, its members and its held-out scores."""
    weights = stack.table["weight"]
    best = next(stack.results(), None)
    facts = {} if best is None else data_facts(best.design, best.table, best.reading.dropped)
    facts["Members"] = [
        f"{len(weights)}, of which {(weights > 0).sum()} have weight; stacked by {stack.scheme}"
    ]
    facts["Held out"] = [", ".join(f"{name} {value:.3g}" for name, value in stack.scores.items())]
    facts["Best"] = list(stack.best.formulas) or [str(weights.index[0])]
    decimals = {"weight": 2, "coverage": 2, "elpd": 1, "elpd_diff": 1, "diff_se": 1}
    members = stack.table.drop(columns=["se", "formulas"]).round(decimals)
    tables = {"Members, best first": members}
    return Summary(facts, tables, remark_texts(stack.notes), warning_texts(stack.notes))


# The labelled lines


def data_facts(design: Design, table: Table, dropped: Sequence[str]) -> dict[str, list[str]]:
    """Return a summary's lines "Data", on the rows that were used, and "Curves" if there are any.

    `dropped` has a phrase for each reason why rows were dropped.
    """
    facts = {"Data": [_rows_fact(design, table, dropped)]}
    if table.curves:
        facts["Curves"] = [
            curve_fact(name, curves) + _missing_values_fact(design, name, curves)
            for name, curves in table.curves.items()
        ]
    return facts


def _rows_fact(design: Design, table: Table, dropped: Sequence[str]) -> str:
    """Return the line on how many rows were used, with any weights, time order and censoring."""
    specification = design.layout.specification
    response = design.response
    clauses = [f"{len(design)} of {len(table)} rows used"]
    if dropped:
        clauses.append(f"dropped: {', '.join(dropped)}")
    if specification.weights:
        clauses.append(f"the weights {specification.weights} sum to {response.weights.sum():g}")
    if specification.lags and table.clock and (np.diff(design.ranks) < 0).any():
        clauses.append(f"lags follow the column {table.clock}")
    if response.bounds is not None:
        counts = {
            words: np.isin(response.kinds, kinds).sum() for words, kinds in _CENSORING.items()
        }
        clauses.append(", ".join(f"{count} {words}" for words, count in counts.items() if count))
    return "; ".join(clauses)


def _missing_values_fact(design: Design, name: str, curves: Curves) -> str:
    """Return a clause on where curves of varying length end, or how many have gaps, or else ""."""
    inputs = design.layout.specification.inputs()
    if any(x.expression == name and term.recipe.has_variable_domain for term, x in inputs):
        ends = last_observed_points(curves.values[design.rows], curves.grid)
        first, last, median = np.quantile(ends, [0, 1, 0.5])
        return f"; the curves end between {first:g} and {last:g}, half of them by {median:g}"
    n_with_gaps = np.isnan(curves.values).any(axis=1)[design.rows].sum()
    return f", with gaps in {n_with_gaps} of the rows used" if n_with_gaps else ""


def curve_fact(name: str, curves: Curves) -> str:
    """Return a line on a curve's grid, such as "nir: 401 evenly spaced points from 900 to 1700"."""
    grid = curves.grid
    cuts = () if is_sparse(curves.values) else removed_bands(grid)
    steps = np.concatenate([np.diff(grid[piece]) for piece in pieces(grid, cuts)])
    spacing = "evenly" if np.ptp(steps) < 0.02 * steps.mean() else "unevenly"
    text = f"{name}: {len(grid)} {spacing} spaced points from {grid[0]:g} to {grid[-1]:g}"
    if cuts:
        gaps = (f"{start:g} and {end:g}" for start, end in gaps_of(grid, cuts))
        text += f", in separate pieces with nothing between {' or '.join(gaps)}"
    return text


def model_facts(design: Design) -> dict[str, list[str]]:
    """Return a summary's lines on the formulas, the family, any classes and automatic choices."""
    family = design.family
    links = ", ".join(f"{name}: {family.links[name]}" for name in family.shown)
    facts = {
        "Model": list(design.layout.specification.formulas),
        "Family": [f"{family.name} (links: {links})"],
    }
    if family.levels:
        facts["Classes"] = [", ".join(map(str, family.levels))]
    for block in design.layout.blocks:
        if block.term.chosen:
            options = ", ".join(f"{name}={json.dumps(x)}" for name, x in block.term.chosen.items())
            facts.setdefault("Chosen", []).append(f"{block.label} in {block.parameter}: {options}")
    return facts


def shared_prior_lines(layout: Layout) -> list[str]:
    """Return the line that follows a list of priors if the classes share them, or no line."""
    if not layout.has_symmetric_prior:
        return []
    return ["The classes share each prior sd, and their log-odds have the correlation 1/2."]


def prior_text(block: Block, ellipsis: str) -> tuple[str, str]:
    """Return the name of the variable that has a term's priors, and those priors as text.

    After three distinct priors, the text ends with `ellipsis`.
    """
    priors = list(dict.fromkeys(map(str, block.priors)))
    if len(priors) > 3:
        priors = [*priors[:3], ellipsis]
    variable = f"{block.name}_sd" if block.is_penalised else block.name
    return variable, ", ".join(priors)


# The tables


def _coefficient_table(result: Result, blocks: Sequence[Block]) -> pd.DataFrame:
    """Return a row for each coefficient of these terms: `mean, sd, lower, upper`, and `p_zero`.

    A boosted fit has no `p_zero`.
    """
    row_blocks = []
    labels = []
    rows = []
    for block in blocks:
        table = result.effect(block).drop(columns="median")
        if "draws" in result.engine.gives:
            _, bands = effect_bands(block, result.estimate)
            table["p_zero"] = [bands.at_one_point(j).zero_probability() for j in range(len(table))]
        row_blocks += [block] * len(table)
        labels += [_coefficient_label(block, level) for level in table.index]
        rows += table.to_dict("records")
    return pd.DataFrame(rows, term_index(row_blocks, labels))


def _coefficient_label(block: Block, level: Hashable) -> str:
    """Return a coefficient's label: "z" for a slope, "g[a]" for a level, "g:h[a:b]" for a pair."""
    if not block.term.axes:
        return block.label
    text = ":".join(map(str, level)) if isinstance(level, tuple) else level
    return f"{block.label}[{text}]"


def _constant_table(design: Design, estimate: Estimate) -> pd.DataFrame:
    """Return the estimate and 95% interval of each parameter that is the same in every row.

    They are on the parameter's scale, and not on the link's.
    """
    first_row = design.take(slice(1))
    draws = first_row.likelihood.parameters(first_row.predictors(estimate.draws))
    point = first_row.likelihood.parameters(first_row.predictors(estimate.point))
    rows = {}
    for name in filter(design.is_constant, design.family.shown):
        lower, upper = np.quantile(draws[name], [0.025, 0.975])
        rows[name] = {"estimate": point[name][0], "lower": lower, "upper": upper}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def _smooth_table(result: Result, blocks: Sequence[Block]) -> pd.DataFrame:
    """Return each term's number of `coefficients`, `edf`, median `prior_sd` and `p_zero`."""
    prior_sds = np.exp(np.median(result.estimate.log_sd_draws, axis=0))

    def prior_sd_text(block: Block) -> str:
        shown = prior_sds[block.sds][~block.term.penalties.is_multiplier]
        return ", ".join(f"{sd:.3g}" for sd in shown) or "none"

    columns = {
        "coefficients": [block.term.size for block in blocks],
        "edf": [result.edf[block.coefficients].sum() for block in blocks],
        "prior_sd": [prior_sd_text(block) for block in blocks],
        "p_zero": p_zeros(result, blocks),
    }
    return pd.DataFrame(columns, term_index(blocks))


def _prior_sd_table(result: Result) -> pd.DataFrame:
    """Return each penalty's prior sd: its `estimate`, 95% interval and `meaning`.

    That of a group term is rescaled to be the sd of its intercepts or slopes. A local term's
    multipliers are left out.
    """
    blocks = [block for block in result.layout.blocks if block.is_penalised]
    if not blocks or not result.engine.fits_likelihood:  # which alone would give them intervals
        return pd.DataFrame()
    log_sds = _log_sd_intervals(result)
    row_blocks = []
    labels = []
    meanings = []
    for block in blocks:
        meaning = "prior sd"
        if block.term.is_group:
            log_sds[:, block.sds] -= np.log(block.term.penalties.weights[0, 0]) / 2
            meaning = "sd of the slopes" if len(block.inputs) > 1 else "sd of the groups"
        names = block.term.penalties.names
        for name in names:
            row_blocks.append(block)
            labels.append(f"{block.label}[{name}]" if len(names) > 1 else block.label)
            meanings.append(meaning)
    estimate, lower, upper = np.exp(log_sds)
    columns = {"estimate": estimate, "lower": lower, "upper": upper, "meaning": meanings}
    is_multiplier = np.concatenate([block.term.penalties.is_multiplier for block in blocks])
    return pd.DataFrame(columns, term_index(row_blocks, labels))[~is_multiplier]


def _log_sd_intervals(result: Result) -> Array:
    """Return each log prior sd's estimate and the ends of its 95% interval, as (3, prior sds)."""
    estimate = result.estimate
    if result.engine.bands != "gaussian":
        return np.quantile(estimate.log_sd_draws, [0.5, 0.025, 0.975], axis=0)
    half_width = special.ndtri(0.975) * log_sd_errors(result.design, estimate)
    return estimate.log_sd + np.array([0 * estimate.log_sd, -half_width, half_width])
