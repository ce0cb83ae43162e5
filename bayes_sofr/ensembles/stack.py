"""All that an ensemble holds, and its predictions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Design
from bayes_sofr.diagnostics.novelty import largest_shares
from bayes_sofr.ensembles.alignment import align
from bayes_sofr.fitting.result import Result
from bayes_sofr.prediction import predictive
from bayes_sofr.prediction.mixture import Blend, Draws
from bayes_sofr.prediction.parameter_draws import parameter_chunks

# So few that they make one chunk of `parameter_chunks`.
_ROWS_AT_ONCE = 256
# A lighter member hardly moves a prediction, so a curve must be that much more novel to it.
_WEIGHT_OF_A_FULL_SAY = 0.1


@dataclass(frozen=True, eq=False)
class Stack:
    """`members` and `table` come best first. `held_out` has the mixture's predictions of the
    fitted rows from without them, by the `scheme` that gave its weights and its `scores`."""

    members: dict[Any, Result]
    table: pd.DataFrame
    held_out: pd.DataFrame
    scores: pd.Series
    scheme: str
    notes: tuple[Note, ...]

    @property
    def best(self) -> Result:
        return next(iter(self.members.values()))

    @property
    def weighted(self) -> list[Result]:
        """The members that predictions need."""
        return [
            x
            for x, weight in zip(self.members.values(), self.table["weight"], strict=True)
            if weight
        ]

    @property
    def blend(self) -> Blend:
        weights = self.table["weight"].to_numpy()
        return Blend([result.family for result in self.weighted], weights[weights > 0])

    def by_rows(
        self, designs: list[Design], function: Callable[[Draws, Array], dict[Any, Array]]
    ) -> dict[Any, Array]:
        """The columns of `function(draws, y)`. There is a design for each weighted member."""
        parts = []
        for start in range(0, len(designs[0]), _ROWS_AT_ONCE):
            some = [design.take(slice(start, start + _ROWS_AT_ONCE)) for design in designs]
            draws = (
                next(
                    parameter_chunks(
                        design, result.estimate, predictive.mixture_draws(result.family)
                    )
                )[2]
                for design, result in zip(some, self.weighted, strict=True)
            )
            parts.append(function(self.blend.join(draws), some[0].response.y))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def log_density(self, designs: list[Design]) -> Array:
        pairs = zip(designs, self.weighted, strict=True)
        densities = [predictive.log_density(design, result.estimate) for design, result in pairs]
        return special.logsumexp(densities, b=self.blend.weights[:, None], axis=0)

    def scored_columns(self, designs: list[Design], level: float) -> dict[str, Array]:
        """A prediction's columns, with what `score_table` needs besides."""
        blend = self.blend

        def columns(draws: Draws, y: Array) -> dict[str, Array]:
            has_crps = not self.best.family.levels and designs[0].response.bounds is None
            crps = {"crps": blend.crps(draws, y)} if has_crps else {}
            return blend.columns(draws, level) | crps

        return self.by_rows(designs, columns) | {"log_density": self.log_density(designs)}

    @property
    def fitted_designs(self) -> list[Design]:
        """For each weighted member, in the order of the best one's rows."""
        _, *orders = align({str(j): x for j, x in enumerate([self.best, *self.weighted])}).values()
        return [x.design.take(order) for x, order in zip(self.weighted, orders, strict=True)]

    def novelty(self, designs: list[Design], tables: list[Table | None]) -> Array:
        weights = self.blend.weights
        says = np.minimum(1, weights / min(_WEIGHT_OF_A_FULL_SAY, weights.max()))
        members = zip(says, self.weighted, designs, tables, strict=True)
        parts = (say * result.novelty(table, design.rows) for say, result, design, table in members)
        return largest_shares(parts, len(designs[0]))
