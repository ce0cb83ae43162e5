"""Which rows of the training table can be fitted, and why the others cannot."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import argument, compose, join_messages
from bayes_sofr.base.notes import Fact, Note
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.table import Table
from bayes_sofr.design.checks.curve_gaps import unfillable_gaps
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.values import inputs, scans
from bayes_sofr.design.values.inputs import InputValues
from bayes_sofr.design.values.outcome import missing_parts
from bayes_sofr.errors import InputError, InputWarning, listing, name_rows
from bayes_sofr.families.response import Response
from bayes_sofr.terms.curve_state import used_points
from bayes_sofr.terms.recipes.recipe import Input

_MAX_COLUMNS_LISTED = 12
_MISSING_VALUES = "{incomplete} of {total} rows have missing values, in {columns}: {rows}."


class UsableRows(NamedTuple):
    """The positions of the rows that can be fitted, and why the others were left out.

    `reasons` has a phrase for each reason, `note` is the warning about any missing values, and
    `scan_warnings` are those about curves that cannot be used.
    """

    rows: Array
    reasons: tuple[str, ...]
    note: Note | None
    scan_warnings: tuple[Note, ...] = ()


def usable_rows(
    spec: Specification, table: Table, response: Response, values: Mapping[Input, InputValues]
) -> UsableRows:
    """Find the rows with a past for their lags, a weight, no missing values and usable curves.

    Raise if the others are too many to drop, or if missing="error" forbids that.
    """
    complete = _complete_rows(spec, table, response, values)
    failed = scans.failed_training_scans(values, table, complete.rows)
    if not failed:
        return complete
    total = len(complete.rows)
    if spec.missing == "error" or not scans.are_few(failed, total):
        findings = [scans.describe_scans(each, table, total) for each in failed]
        remedies = dict.fromkeys(each.unusable.remedy for each in failed)
        raise InputError(" ".join([*findings, *remedies]))
    dropped = scans.rows_of(failed)
    return UsableRows(
        np.setdiff1d(complete.rows, dropped),
        (*complete.reasons, f"{len(dropped)} with an unusable curve"),
        complete.note,
        tuple(scans.dropped_scans_warning(each, table, total) for each in failed),
    )


def _complete_rows(
    spec: Specification, table: Table, response: Response, values: Mapping[Input, InputValues]
) -> UsableRows:
    """Find the rows that have a past for their lags, a positive weight and no missing values.

    Missing values are an error under missing="error", or if they cost more than half of the rows
    that have a response. Any number may lack that, as when few scans have a reference value.
    """
    has_no_past = spec.has_no_past(table)
    if has_no_past.all():
        raise InputError(f"{spec.lags} lags leave none of the {len(table)} rows. Use fewer lags.")
    has_no_weight = (response.weights == 0) & ~has_no_past
    is_candidate = ~has_no_past & ~has_no_weight
    reasons = []
    if spec.lags:
        reasons.append(f"{has_no_past.sum()} with no past for the lags")
    if has_no_weight.any():
        reasons.append(f"{has_no_weight.sum()} with a weight of zero")

    gaps = _missing_by_variable(spec, response, values, is_candidate)
    if not gaps:
        return UsableRows(np.flatnonzero(is_candidate), tuple(reasons), None)
    is_incomplete = np.any(list(gaps.values()), axis=0)
    incomplete, total = int(np.sum(is_incomplete)), int(is_candidate.sum())
    columns = listing((f"{name} ({gap.sum()})" for name, gap in gaps.items()), _MAX_COLUMNS_LISTED)
    reasons.append(f"{incomplete} with missing values in {columns}")

    facts: dict[str, Fact] = {
        "incomplete": incomplete,
        "total": total,
        "columns": columns,
        "rows": name_rows(table.row_names[np.flatnonzero(is_incomplete)]),
    }
    finding = _MISSING_VALUES.format(**facts)
    has_response = is_candidate & ~np.isnan(response.y)
    if not has_response.any():
        raise InputError(f"{finding} No row has a response. Fill in {spec.response}.")
    costly = [name for name, gap in gaps.items() if (gap & has_response).any()]
    remedy = _remedy_for_missing(spec, table, values, costly)
    if spec.missing == "error":
        alternative = compose("{} would drop the rows.", argument("missing", "drop"))
        raise InputError(join_messages([finding, remedy, alternative]))
    if 2 * np.sum(is_incomplete & has_response) > has_response.sum():
        raise InputError(f"{finding} Dropping them would lose more than half. " + remedy)
    template = _MISSING_VALUES + " They were dropped."
    note = Note("missing-values", template, facts, remedy, InputWarning)
    return UsableRows(np.flatnonzero(is_candidate & ~is_incomplete), tuple(reasons), note)


def _missing_by_variable(
    spec: Specification,
    response: Response,
    values: Mapping[Input, InputValues],
    is_candidate: Array,
) -> dict[str, Array]:
    """Return, for each variable that some candidate rows lack, a mask of those rows."""
    gaps = missing_parts(spec, response)
    for term, term_input in spec.inputs():
        name = f"lags of {term_input.expression}" if term_input.lags else term_input.expression
        missing = inputs.is_missing(term_input, values[term_input], spec.allows_gaps(term.recipe))
        gaps[name] = gaps.get(name, False) | missing
    among_candidates = {name: gap & is_candidate for name, gap in gaps.items()}
    return {name: gap for name, gap in among_candidates.items() if gap.any()}


def _remedy_for_missing(
    spec: Specification,
    table: Table,
    values: Mapping[Input, InputValues],
    incomplete_variables: Collection[str],
) -> str:
    """Return advice on the variables that rows with a response lack, which may be none.

    It suggests imputing curves only if they can be filled.
    """
    if not incomplete_variables:
        return "The fit can predict the rows that lack only the response."
    if spec.missing == "impute" or not any(name in table.curves for name in incomplete_variables):
        return "Fill them in, or leave those columns out of the model."
    for _, term_input in spec.inputs():
        name, curves = term_input.expression, values[term_input]
        if isinstance(curves, Curves) and name in incomplete_variables:
            note = unfillable_gaps(name, used_points(curves, term_input.steps))
            if note is not None:
                return note.as_remark().text
    impute = argument("missing", "impute")
    return compose("Gaps in curves can be filled by {}, or handled by fpc().", impute)
