"""From the outcomes of refits to one table of held-out rows, and its means."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import merge_notes, merge_texts
from bayes_sofr.base.notes import Note, unconverted
from bayes_sofr.design.structure import Design
from bayes_sofr.prediction.scores import score_table
from bayes_sofr.validation.folds import Scored
from bayes_sofr.validation.schemes import Outcome


def doubts_of(unit: str, outcomes: Sequence[Outcome], failures: dict[int, str]) -> list[Note]:
    """Failures first, then each kind of warning once."""
    doubts = []
    if failures:
        causes = " ".join(merge_texts(unit, list(failures.items()), "failed"))
        text = (
            f"{len(failures)} of {len(outcomes)} {unit}s failed, so their rows and all the mean "
            f"scores are NaN. {causes}"
        )
        doubts.append(unconverted(text))
    heard = [(n, d) for n, x in enumerate(outcomes, 1) if isinstance(x, Scored) for d in x.doubts]
    doubts += merge_notes(unit, heard) if len(outcomes) > 1 else dict.fromkeys(x for _, x in heard)
    return doubts


def held_out_table(
    design: Design, index: pd.Index, tests: Sequence[Array], outcomes: Sequence[Outcome]
) -> tuple[pd.DataFrame, Array, pd.Series]:
    """The table in the order of the data, the number of each row's refit, and the scores."""
    names = next(x.columns for x in outcomes if isinstance(x, Scored))
    columns = {
        name: np.concatenate(
            [
                x.columns[name] if isinstance(x, Scored) else np.full(len(test), np.nan)
                for test, x in zip(tests, outcomes, strict=True)
            ]
        )
        for name in names
    }
    positions = np.concatenate(tests)
    response = design.response.take(positions)
    y, columns = response.y, columns | response.columns
    lower, upper = columns["lower"], columns["upper"]
    covered = np.where(np.isnan(lower) | np.isnan(upper), np.nan, (lower <= y) & (y <= upper))
    by_row = {name: columns[name] for name in ("log_density", "deviance", "crps")}
    by_row["coverage"] = covered
    if response.bounds is not None:
        del by_row["crps"], by_row["coverage"]
    # NumPy's mean, unlike that of pandas, lets no missing row drop out.
    scores = pd.Series(
        {name: np.average(x, weights=response.weights) for name, x in by_row.items()}
    )
    usual = score_table(design.family, response, columns)
    scores = pd.concat([scores, usual.drop(scores.index, errors="ignore")])
    numbers = np.repeat(np.arange(1, len(tests) + 1), [len(test) for test in tests])
    order = np.argsort(positions, kind="stable")
    return pd.DataFrame(columns, index=index[positions]).iloc[order], numbers[order], scores
