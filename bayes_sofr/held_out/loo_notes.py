"""The warnings and remarks that say when leave-one-out cross-validation (LOO) may mislead."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.design.resampling.row_groups import duplicate_row_groups
from bayes_sofr.design.structure import Design
from bayes_sofr.errors import listing, name_rows

_CROSS_VALIDATE = Message("bs.cross_validate(model)", "bayes-sofr validate FIT --folds 10")

CAVITY_REMARK = Note(
    "loo-by-propagation",
    "The classes separate, or nearly, which defeats importance sampling. Each row is left out by "
    "expectation propagation instead, so no Pareto k applies.",
    category=None,
)


def uncorrected_warning(pareto_k: float) -> Note:
    """Return the warning that an approximation's draws cannot be reweighted to the posterior."""
    return Note(
        "loo-of-approximation",
        "The Gaussian approximation is too far from the posterior to be corrected (Pareto k "
        "{pareto_k:.2f}), so LOO describes the approximation alone.",
        {"pareto_k": pareto_k},
        compose("Use {}, or {}.", argument("method", "nuts"), _CROSS_VALIDATE),
    )


def pareto_warning(names: pd.Index, is_high: Array, threshold: float, was_refitted: bool) -> Note:
    """Return the warning that LOO is unreliable in the rows whose Pareto k `is_high`."""
    if was_refitted:
        remedy = compose("Their refits failed. Simplify the model, or use {}.", _CROSS_VALIDATE)
    elif threshold < 0.6:
        remedy = Message(
            "Fit with more draws, or pass refit=True to refit once without each of them.",
            "Fit with more draws.",
        )
    elif is_high.sum() > 20:
        remedy = Message(
            "Use bs.cross_validate(model), or pass refit=True to refit once for each of them.",
            f"Use {_CROSS_VALIDATE.command}.",
        )
    else:
        remedy = Message(
            "Pass refit=True to fit.loo() or bs.compare(), to refit once without each of them.",
            f"Use {_CROSS_VALIDATE.command}.",
        )
    return Note(
        "loo-unreliable",
        "LOO is unreliable, and probably optimistic, in {count} of {total} rows, whose Pareto k is "
        "above {threshold:.2g}: {rows}.",
        {
            "count": int(is_high.sum()),
            "total": len(is_high),
            "threshold": threshold,
            "rows": name_rows(names[is_high]),
        },
        remedy,
    )


def duplicates_remarks(design: Design) -> list[Note]:
    """Return the remark that duplicated rows make LOO optimistic, if there are any."""
    duplicates = duplicate_row_groups(design)
    if duplicates is None:
        return []
    remark = Note(
        "loo-with-duplicates",
        "{count} row(s) are duplicates of another row. LOO predicts each with its twin still in "
        "the fit, which flatters flexible models.",
        {"count": int(len(design) - duplicates.max() - 1)},
        _CROSS_VALIDATE + " keeps twins together.",
        category=None,
    )
    return [remark]


def known_groups_remarks(factors: Collection[str]) -> list[Note]:
    """Return the remark that the scores are for known levels of these `re` factors, if any."""
    if not factors:
        return []
    remark = Note(
        "loo-of-known-groups",
        "The scores are for known groups of {factors}: a row is predicted with its group's other "
        "rows still in the fit.",
        {"factors": listing(factors)},
        compose(
            "For new groups, give {} to {}.",
            argument("groups", next(iter(factors))),
            Message("fit.loo() or bs.compare()", "bayes-sofr compare or validate"),
        ),
        category=None,
    )
    return [remark]


def unreliable_groups_warning(
    names: pd.Index, groups: Array, is_unreliable: Array, was_refitted: bool
) -> Note:
    """Return the warning that some groups, whose rows are marked, could not be left out well."""
    remedy: str = Message(
        "Pass refit=True to refit once without each of them, or use bs.cross_validate(model, "
        "groups=...).",
        f"Use {_CROSS_VALIDATE.command} --groups COLUMN.",
    )
    if was_refitted:
        remedy = "Their refits failed. Simplify the model."
    return Note(
        "loo-unreliable",
        "LOO is unreliable in {count} of {total} groups, since the fit without them cannot be "
        "found from this one. They have {rows}.",
        {
            "count": len(np.unique(groups[is_unreliable])),
            "total": int(groups.max()) + 1,
            "rows": name_rows(names[is_unreliable]),
        },
        remedy,
    )


def fixed_smoothing_remark(groups: Array, keeps_smoothing: Array) -> Note:
    """Return the remark that the marked rows' groups helped to choose their own smoothing."""
    return Note(
        "loo-at-fixed-smoothing",
        "{count} of {total} groups are predicted at smoothing parameters that they helped to "
        "choose, which favours flexible models.",
        {"count": len(np.unique(groups[keeps_smoothing])), "total": int(groups.max()) + 1},
        Message(
            "Pass refit=True to fit the model again without each of them.",
            f"{_CROSS_VALIDATE.command} --groups COLUMN chooses them again in each fold.",
        ),
        category=None,
    )
