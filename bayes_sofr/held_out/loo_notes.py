"""The warnings and remarks that say when leave-one-out cross-validation (LOO) may mislead."""

import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.design.resampling.row_groups import duplicate_row_groups
from bayes_sofr.design.structure import Design
from bayes_sofr.errors import name_rows

_CROSS_VALIDATE = Message("bs.cross_validate(model)", "bayes-sofr validate FIT --folds 10")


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
