"""The model's variables as PyMC and ArviZ name them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block, Layout


@dataclass(frozen=True)
class Variable:
    """`labels` is None for a scalar, and otherwise the coordinates of its one dimension."""

    name: str
    dim: str
    labels: list[Any] | None

    @property
    def dims(self) -> tuple[str, ...]:
        return () if self.labels is None else (self.dim,)

    def element_names(self) -> list[str]:
        return [self.name] if self.labels is None else [f"{self.name}[{x}]" for x in self.labels]


def coefficient_variable(block: Block) -> Variable:
    labels = block.term.coefficient_names()
    if len({type(label) for label in labels}) > 1:
        labels = [str(label) for label in labels]
    suffix = "level" if block.term.is_group else "coefficient"
    return Variable(block.name, f"{block.name}_{suffix}", labels if block.term.axes else None)


def sd_variable(block: Block) -> Variable:
    names = list(block.term.penalties.names)
    return Variable(f"{block.name}_sd", f"{block.name}_penalty", names if len(names) > 1 else None)


def has_random_sd(block: Block) -> bool:
    return block.is_penalised and any(prior.name != "Fixed" for prior in block.priors)


def variable_draws(
    layout: Layout, draws: Array, log_sd_draws: Array
) -> list[tuple[Variable, Array]]:
    """Each variable with its draws, whose last axis runs over its elements."""
    found = []
    for block in layout.blocks:
        own = block.term.own_coefficients(draws[..., block.coefficients])
        found.append((coefficient_variable(block), own))
        if has_random_sd(block):
            found.append((sd_variable(block), np.exp(log_sd_draws[..., block.sds])))
    return found
