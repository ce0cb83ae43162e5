"""All that an ensemble holds, and its predictions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.design.structure import Design
from bayes_sofr.results import predictive
from bayes_sofr.results.blend import Blend, Draws
from bayes_sofr.results.draws import parameter_chunks
from bayes_sofr.results.result import Result

# So few that they make one chunk of `parameter_chunks`.
_ROWS_AT_ONCE = 256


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
