"""Rows for conditional plots: one variable runs over its range while the others stay typical."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.curves import Curves, curves_with_ids
from bayes_sofr.data.table import Column, Factor, Table
from bayes_sofr.data.values import as_factor, as_numbers
from bayes_sofr.design.applying.evaluation import evaluate
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.structure import Design, Layout
from bayes_sofr.errors import InputError, check_choice
from bayes_sofr.formula.expressions import columns_of
from bayes_sofr.terms.margins import Levels
from bayes_sofr.terms.recipes.variable_domain import last_observed_points

_GRID_POINTS = 100
# More cannot be told apart on an axis.
_MAX_LEVELS = 40


def design_along_variable(
    design: Design, table: Table, variable: str
) -> tuple[Design, Column, Column]:
    """Return a design in which one scalar `variable` runs over its range and all else is typical.

    Other numbers are at their median, factors at their commonest level, curves at their mean (to
    their median end) and group effects at zero. Lags have the values of their own row. `design`
    and `table` are those of the training data.

    The tuple has the new design, the variable's values in it, and those in the training rows.
    """
    spec = design.layout.specification
    fitted = table.take(design.rows)
    if variable in table.curves:
        raise InputError(
            f"{variable} is a curve. Name a scalar, or draw its effect with fit.plot()."
        )
    check_choice("variable", variable, _scalar_variables(spec))
    is_group_by_factor = _factor_columns(design.layout)
    points, observed = _points_to_show(spec, fitted, variable, variable in is_group_by_factor)

    # Each point is repeated as often as its lags need, and only the last copy is evaluated.
    copies = spec.lags + 1
    rows = np.repeat(np.arange(len(points)), copies)
    columns = {
        name: column[np.full(len(rows), _typical_row(column))]
        for name, column in fitted.columns.items()
    }
    columns[variable] = points[rows]
    curves = _typical_curves(spec, fitted, design.response.weights, len(rows))
    typical = Table(pd.RangeIndex(len(rows)), columns, curves)

    last_copies = np.arange(copies - 1, len(rows), copies)
    is_group = is_group_by_factor.get(variable, False)
    result = evaluate(design.layout, typical, last_copies, groups=is_group)
    if is_group:
        result = _with_only_groups_of(result, variable)
    return result, points, observed


def _scalar_variables(spec: Specification) -> list[str]:
    """Return the names of the scalar columns that the predictors or the family's trials use."""
    expressions = [each.expression for _, each in spec.inputs() if each.kind != "curve"]
    expressions += spec.known.values()
    return list(dict.fromkeys(name for text in expressions for name in columns_of(text)))


def _factor_columns(layout: Layout) -> dict[str, bool]:
    """Return the columns that are used as factors, each with whether a group term uses it."""
    is_group: dict[str, bool] = {}
    for block in layout.blocks:
        for term_input, margin in zip(block.inputs, block.term.margins, strict=True):
            if isinstance(margin, Levels):
                for name in columns_of(term_input.expression):
                    is_group[name] = is_group.get(name, False) or block.term.is_group
    return is_group


def _points_to_show(
    spec: Specification, fitted: Table, variable: str, is_factor: bool
) -> tuple[Column, Column]:
    """Return the values at which to show a variable, and its values in the training rows.

    A factor, a binary variable and a number of trials are shown at their observed values, and
    other numbers on an even grid over their range.
    """
    column = fitted.columns[variable]
    if is_factor or _is_text(column, variable, fitted.index):
        factor = as_factor(column)
        levels = replace(factor, codes=np.unique(factor.codes))
        if len(levels) > _MAX_LEVELS:
            raise InputError(
                f"{variable} has {len(levels)} levels. Draw their effects with fit.plot()."
            )
        return levels, factor
    observed = as_numbers(column, variable, fitted.index)
    points = np.unique(observed[~np.isnan(observed)])
    is_trials = variable in map(str.strip, spec.known.values())
    if not is_trials and len(points) > 2:
        points = np.linspace(points[0], points[-1], _GRID_POINTS)
    return points, observed


def _is_text(column: Column, name: str, index: pd.Index) -> bool:
    """Return whether a column has values that cannot be read as numbers or dates."""
    try:
        as_numbers(column, name, index)
    except InputError:
        return True
    return False


def _typical_row(column: Column) -> int:
    """Return the position of a row that has the column's commonest level, or its lower median."""
    if isinstance(column, Factor):
        commonest = np.bincount(column.codes[column.codes >= 0]).argmax()
        return int(np.argmax(column.codes == commonest))
    present = np.count_nonzero(~np.isnan(column))
    return int(np.argsort(column)[(present - 1) // 2])


def _typical_curves(
    spec: Specification, fitted: Table, weights: Array, row_count: int
) -> dict[str, Curves]:
    """Return `row_count` copies of each mean curve. Curves of varying length end at the median."""
    has_varying_length = {
        term_input.expression
        for term, term_input in spec.inputs()
        if term.recipe.has_variable_domain
    }
    typical = {}
    for name, curves in fitted.curves.items():
        mean = _mean_curve(curves.values, weights)
        if name in has_varying_length:
            mean[curves.grid > np.median(last_observed_points(curves.values, curves.grid))] = np.nan
        typical[name] = curves_with_ids(np.tile(mean, (row_count, 1)), curves.grid, None)
    return typical


def _mean_curve(values: Array, weights: Array) -> Array:
    """Return the weighted mean of the observed values at each grid point, or NaN if it has none."""
    totals = weights @ ~np.isnan(values)
    return weights @ np.nan_to_num(values) / np.where(totals > 0, totals, np.nan)


def _with_only_groups_of(design: Design, variable: str) -> Design:
    """Return the design with every group term set to zero, except those grouped by `variable`."""
    matrices = []
    for parameter, matrix in zip(design.family.parameters, design.matrices, strict=True):
        blocks = [block for block in design.layout.blocks_of(parameter) if block.term.is_group]
        is_kept = [variable in columns_of(block.inputs[0].expression) for block in blocks]
        matrices.append(replace(matrix, values=matrix.values * np.reshape(is_kept, (-1, 1))))
    return replace(design, matrices=tuple(matrices))
