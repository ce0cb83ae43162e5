"""Which rows of the training table can be fitted, and why the others cannot."""

from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.table import Table
from bayes_sofr.design.checks.data_warnings import unfillable
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.values import inputs
from bayes_sofr.design.values.outcome import missing_parts
from bayes_sofr.errors import InputError, listing, name_rows
from bayes_sofr.families.response import Response
from bayes_sofr.terms.curve_state import used_points
from bayes_sofr.terms.recipes.recipe import Input


def usable_rows(
    spec: Specification, table: Table, response: Response, values: dict[Input, Any]
) -> tuple[Array, list[str], str | None]:
    """The usable rows; a phrase for each reason that others were left out; and a warning, if
    missing values were one."""
    lags, no_past = spec.lags, spec.has_no_past(table)
    if no_past.all():
        raise InputError(f"{lags} lags leave none of the {len(table)} rows. Use fewer lags.")
    no_weight = (response.weights == 0) & ~no_past
    gaps = missing_parts(spec, response)
    for term, x in spec.inputs():
        name = f"lags of {x.expression}" if x.lags else x.expression
        missing = inputs.is_missing(
            x, values[x], term.recipe.allows_gaps or spec.missing == "impute"
        )
        gaps[name] = gaps.get(name, False) | missing
    candidates = ~no_past & ~no_weight
    gaps = {name: gap & candidates for name, gap in gaps.items() if (gap & candidates).any()}
    incomplete = np.any([np.zeros(len(table), dtype=bool), *gaps.values()], axis=0)

    reasons, warning = [], None
    if lags:
        reasons.append(f"{no_past.sum()} with no past for the lags")
    if no_weight.any():
        reasons.append(f"{no_weight.sum()} with a weight of zero")
    if gaps:
        culprits = listing((f"{name} ({gap.sum()})" for name, gap in gaps.items()), 12)
        reasons.append(f"{incomplete.sum()} with missing values in {culprits}")
        facts = (
            f"{incomplete.sum()} of {candidates.sum()} rows have missing values, in {culprits}: "
            f"{name_rows(table.index[incomplete])}."
        )
        remedy = "Fill them in, or leave those columns out of the model."
        if any(name in table.curves for name in gaps) and spec.missing != "impute":
            remedy = 'Gaps in curves can be filled by missing="impute", or handled by fpc().'
            advice = (
                unfillable(x.expression, used_points(values[x], x.steps))
                for _, x in spec.inputs()
                if x.kind == "curve" and x.expression in gaps
            )
            remedy = next(filter(None, advice), remedy)
        if spec.missing == "error":
            raise InputError(f'{facts} {remedy} missing="drop" would drop the rows.')
        if 2 * incomplete.sum() > candidates.sum():
            raise InputError(f"{facts} Dropping them would lose more than half. {remedy}")
        warning = f"{facts} They were dropped. {remedy}"
    return np.flatnonzero(candidates & ~incomplete), reasons, warning
