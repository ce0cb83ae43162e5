"""Warnings about data that can be used, and probably do not mean what the model takes them to."""

import ast
from typing import Any

import numpy as np

from bayes_sofr.data.curves import Curves
from bayes_sofr.data.dates import is_date
from bayes_sofr.data.levels import twin_spellings
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.data.values import as_factor
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.values import timing
from bayes_sofr.errors import listing
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import Response
from bayes_sofr.formula.expressions import columns_of, evaluate
from bayes_sofr.formula.syntax import parse
from bayes_sofr.terms.curve_state import used_points
from bayes_sofr.terms.recipes.recipe import Input, Recipe

# Of all values: more than this share is too much to continue beyond the curves' ends.
_MOST_INVENTED, _MOST_INVENTED_IN_NEW_DATA = 0.25, 0.5
# A curve with this share of the points between its ends is not a sparse one.
_DENSE = 0.7
_MOST_COPIES_OF_A_CURVE = 50


def training_doubts(
    spec: Specification, family: Family, table: Table, response: Response, values: dict[Input, Any]
) -> tuple[str, ...]:
    """`response` and `values` are those of the fitted rows."""
    found = [*table.warnings, *time_doubts(spec, table), _weights(spec, family, response, table)]
    if family.levels:
        found += [_spellings(spec.response, family.levels), _order(spec.response, family, table)]
    for term, x in spec.inputs():
        if isinstance(value := values[x], Factor):
            levels = value.present_levels()
            found += [_spellings(x.expression, levels), _dates(x, levels), _arithmetic(x)]
        elif isinstance(value, Curves) and is_filled(term.recipe, spec):
            found.append(invented(x.expression, used_points(value, x.steps)))
        if x.by:
            found.append(_spellings(x.by, timing.panel_of(x.by, table).present_levels()))
    for formula in spec.parsed:
        for text, outer in formula.nestings:
            if not any(isinstance(values.get(Input(x, "either")), Factor) for x in outer):
                found.append(
                    f"{text} nests terms: a/b means a + a:b, as in R. For the ratio write "
                    f"I({text}); otherwise write out the terms."
                )
    return tuple(dict.fromkeys(filter(None, found)))


def is_filled(recipe: Recipe, spec: Specification) -> bool:
    return (recipe.allows_gaps or spec.missing == "impute") and not recipe.has_own_ends


def time_doubts(spec: Specification, table: Table) -> list[str]:
    panels = dict.fromkeys(x.by for _, x in spec.inputs() if x.lags)
    found = (
        timing.order_doubt(by, table, "lags follow") or timing.tie_doubt(by, table) for by in panels
    )
    return list(filter(None, found))


def _spellings(name: str, levels: tuple[Any, ...]) -> str | None:
    if not (twins := twin_spellings(levels)):
        return None
    sets = "; ".join(listing(map(repr, own)) for own in twins[:4])
    return (
        f"{name} has levels that differ only in spelling, and each counts as a level of its own: "
        f"{sets}. If they are one, spell them alike; if not, give them distinct names."
    )


def _arithmetic(x: Input) -> str | None:
    if x.kind != "factor" or not isinstance(parse(x.expression), ast.BinOp):
        return None
    return (
        f"The groups are the values of the arithmetic {x.expression}, and not combinations of "
        "levels. For nested groups, give the inner ones ids of their own and write re(a) + re(b); "
        f"if the arithmetic is meant, write I({x.expression})."
    )


def _dates(x: Input, levels: tuple[Any, ...]) -> str | None:
    is_bare = columns_of(x.expression) == [x.expression.strip("`")]
    if x.kind != "either" or not is_bare or len(levels) < 3 or not all(map(is_date, levels)):
        return None
    name = x.expression
    return (
        f"{name} holds dates, and is used as a factor with an effect for each of its {len(levels)} "
        f"values. For a trend by day write I({name}) or s({name}); to keep the factor, C({name})."
    )


def _order(name: str, family: Family, table: Table) -> str | None:
    """The alphabet's order is seldom the one that is meant."""
    classes, levels = as_factor(evaluate(name, table)), list(family.levels)
    texts = [level for level in levels if isinstance(level, str)]
    if family.name != "ordered" or classes.meaning or not texts or texts != sorted(texts):
        return None
    if as_quantities(levels) is not None:
        return None
    return (
        f"The classes of {name} were put in alphabetical order: {listing(levels)}. To set their "
        "order, number them or use pd.Categorical(values, categories, ordered=True)."
    )


def as_quantities(levels: list[Any]) -> list[float] | None:
    try:
        return [float(level) for level in levels]
    except ValueError:
        return None


def _weights(spec: Specification, family: Family, response: Response, table: Table) -> str | None:
    weights, name = response.weights, spec.weights
    total, effective = weights.sum(), weights.sum() ** 2 / (weights @ weights)
    if abs(total / effective - 1) < 0.01:
        return None
    if np.abs(weights - weights.round()).max() > 1e-6:
        fault = "are not whole numbers"
    elif np.median(weights) > _MOST_COPIES_OF_A_CURVE and (
        table.curves or family.kind == "continuous"
    ):
        fault = "are too large to count identical measurements"
    else:
        return None
    return (
        f"The weights {name!r} {fault}, yet they are read as copies of each row, so the fit is as "
        f"certain as one to {total:,.0f} rows. If they are survey weights, multiply them by "
        f"sum(w) / sum(w**2), here {effective / total:.4g}, so that they add up to their effective "
        f"sample size of {effective:.0f} (Kish 1965). For precisions, drop them and write "
        f"sigma ~ offset(-0.5*log({name}))."
    )


def unfillable(name: str, curves: Curves, is_new: bool = False) -> str | None:
    """Advice on missing values about which the other curves say too little to fill them."""
    seen, grid = ~np.isnan(curves.values), curves.grid
    if seen.all() or not (seen := seen[seen.any(axis=1)]).size:
        return None
    is_empty = ~seen.any(axis=0)
    first, last = seen.argmax(axis=1), len(grid) - 1 - seen[:, ::-1].argmax(axis=1)
    spans = last - first + 1
    if not is_new and curves.ids is None and is_empty.any() and seen[:, ~is_empty].mean() > _DENSE:
        start = int(is_empty.argmax())
        end = start + int(np.append(is_empty[start:], False).argmin()) - 1
        if end > start + 1:
            return (
                f"No curve of {name} has a value from {grid[start]:g} to {grid[end]:g}. Leave that "
                f"range out: omit({name}, {grid[start]:g}, {grid[end]:g})."
            )
    beyond = 1 - spans.mean() / len(grid)
    most = _MOST_INVENTED_IN_NEW_DATA if is_new else _MOST_INVENTED
    if beyond <= most or seen.sum() < _DENSE * spans.sum():
        return None
    low, high = (
        int(np.quantile(first, 0.8, method="higher")),
        int(np.quantile(last, 0.2, method="lower")),
    )
    remedy = "Rescale each curve to its own range, and add its length as a covariate."
    if is_new:
        remedy = "Supply whole curves, or refit on the range that these have."
    elif high > low:
        remedy = (
            f"Use the range that most of them share, crop({name}, {grid[low]:g}, {grid[high]:g}), "
            "or rescale each curve to its own range and add its length as a covariate."
        )
    if not is_new and np.mean(first == first.min()) > _DENSE:
        remedy += f' For curves that end at their own time, use signal({name}, domain="variable").'
    return (
        f"The curves of {name} start or end at different points, and {beyond:.0%} of the grid's "
        f"values lie beyond their ends. {remedy}"
    )


def invented(name: str, curves: Curves, is_new: bool = False) -> str | None:
    advice = unfillable(name, curves, is_new)
    return advice and f"Values that were never measured are being invented. {advice}"
