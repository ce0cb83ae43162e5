"""Rows that are typical of the fitted ones in all but one variable."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.curves import labelled
from bayes_sofr.data.table import Column, Factor, Table
from bayes_sofr.data.values import as_factor, as_numbers
from bayes_sofr.design.applying.evaluation import evaluate
from bayes_sofr.design.structure import Design
from bayes_sofr.errors import InputError, check_choice
from bayes_sofr.formula.expressions import columns_of
from bayes_sofr.terms.margins import Levels
from bayes_sofr.terms.recipes.variable_domain import ends_of

_POINTS, _MOST_LEVELS = 100, 40


def along(design: Design, table: Table, variable: str) -> tuple[Design, Column, Column]:
    """The design of rows that run over `variable`; its values there, and in the fitted rows.

    Other numbers are at their median, factors at their commonest level, curves at their mean (to
    their median end) and group effects at zero. Lags have the values of their own row.
    """
    spec, fitted = design.layout.specification, table.take(design.rows)
    if variable in table.curves:
        raise InputError(
            f"{variable} is a curve. Name a scalar, or draw its effect with fit.plot()."
        )
    texts = [x.expression for _, x in spec.inputs() if x.kind != "curve"]
    used = [name for text in [*texts, *spec.known.values()] for name in columns_of(text)]
    check_choice("variable", variable, dict.fromkeys(used))
    factors = {
        name: block.term.is_group
        for block in sorted(design.layout.blocks, key=lambda block: block.term.is_group)
        for x, margin in zip(block.inputs, block.term.margins, strict=True)
        if isinstance(margin, Levels)
        for name in columns_of(x.expression)
    }
    observed = fitted.columns[variable]
    points: Column
    if variable in factors or _is_text(observed, variable, fitted.index):
        observed = as_factor(observed)
        points = replace(observed, codes=np.unique(observed.codes))
        if len(points) > _MOST_LEVELS:
            raise InputError(
                f"{variable} has {len(points)} levels. Draw their effects with fit.plot()."
            )
    else:
        observed = as_numbers(observed, variable, fitted.index)
        points = np.unique(observed[~np.isnan(observed)])
        if variable not in map(str.strip, spec.known.values()) and len(points) > 2:
            points = np.linspace(points[0], points[-1], _POINTS)
    depth = spec.lags + 1
    rows = np.repeat(np.arange(len(points)), depth)
    columns = {name: x[np.full(len(rows), _typical_row(x))] for name, x in fitted.columns.items()}
    curves = {
        name: labelled(
            np.tile(_mean(x.values, design.response.weights), (len(rows), 1)), x.grid, None
        )
        for name, x in fitted.curves.items()
    }
    for x in (x for term, x in spec.inputs() if term.recipe.has_own_ends):
        own, mean = fitted.curves[x.expression], curves[x.expression]
        is_beyond = own.grid > np.median(ends_of(own.values, own.grid))
        curves[x.expression] = labelled(np.where(is_beyond, np.nan, mean.values), own.grid, None)
    typical = Table(pd.RangeIndex(len(rows)), columns | {variable: points[rows]}, curves)
    kept, by_group = np.arange(depth - 1, len(rows), depth), factors.get(variable, False)
    result = evaluate(design.layout, typical, kept, groups=by_group)
    return _only_groups_of(result, variable) if by_group else result, points, observed


def _is_text(column: Column, name: str, index: pd.Index) -> bool:
    try:
        as_numbers(column, name, index)
    except InputError:
        return True
    return False


def _typical_row(column: Column) -> int:
    """One with the commonest level, or the median."""
    if isinstance(column, Factor):
        return int(np.argmax(column.codes == np.bincount(column.codes[column.codes >= 0]).argmax()))
    return int(np.argsort(column)[(np.count_nonzero(~np.isnan(column)) - 1) // 2])


def _mean(values: Array, weights: Array) -> Array:
    totals = weights @ ~np.isnan(values)
    return weights @ np.nan_to_num(values) / np.where(totals > 0, totals, np.nan)


def _only_groups_of(design: Design, variable: str) -> Design:
    matrices = []
    for parameter, matrix in zip(design.family.parameters, design.matrices, strict=True):
        blocks = [block for block in design.layout.blocks_of(parameter) if block.term.is_group]
        is_kept = [variable in columns_of(block.inputs[0].expression) for block in blocks]
        matrices.append(replace(matrix, values=matrix.values * np.reshape(is_kept, (-1, 1))))
    return replace(design, matrices=tuple(matrices))
