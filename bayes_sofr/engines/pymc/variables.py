"""The model's variables as PyMC and ArviZ name them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block, Layout


@dataclass(frozen=True)
class Variable:
    """A scalar or vector in the posterior: a term's coefficients, or its prior sds.

    Attributes
    ----------
    name : str
    dim : str
        The name of a vector's dimension.
    labels : sequence or None
        The coordinates of that dimension, or None for a scalar.
    """

    name: str
    dim: str
    labels: Sequence[str | float] | None

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of its dimensions besides chain and draw, of which a scalar has none."""
        return () if self.labels is None else (self.dim,)

    def element_names(self) -> list[str]:
        """Return "name[label]" for each element of a vector, or the name alone for a scalar."""
        if self.labels is None:
            return [self.name]
        return [f"{self.name}[{label}]" for label in self.labels]


def coefficient_variable(block: Block) -> Variable:
    """Return the variable of a term's coefficients. Labels of mixed types become text."""
    labels = block.term.coefficient_names()
    if len({type(label) for label in labels}) > 1:
        labels = [str(label) for label in labels]
    suffix = "level" if block.term.is_group else "coefficient"
    return Variable(block.name, f"{block.name}_{suffix}", labels if block.term.axes else None)


def engine_coordinates(block: Block, coefficients: Array) -> Array:
    """Return a term's basis coefficients, which are on the last axis, as the engines have them."""
    transform = block.term.penalties.transform
    return coefficients if transform is None else coefficients @ np.linalg.inv(transform).T


def sd_variable(block: Block) -> Variable:
    """Return the variable of a term's prior sds, which is a scalar if it has one penalty."""
    names = list(block.term.penalties.names)
    return Variable(f"{block.name}_sd", f"{block.name}_penalty", names if len(names) > 1 else None)


def has_random_sd(block: Block) -> bool:
    """Return whether a term has a prior sd that is not fixed."""
    return block.is_penalised and any(prior.name != "Fixed" for prior in block.priors)


def variable_draws(
    layout: Layout, draws: Array, log_sd_draws: Array
) -> list[tuple[Variable, Array]]:
    """Return each variable of the posterior with its draws, whose last axis is its elements.

    `draws` and `log_sd_draws` are the engines', with any leading axes. The result holds each
    term's basis coefficients, and its prior sds unless all are fixed.
    """
    variables = []
    for block in layout.blocks:
        coefficients = block.term.to_term_coefficients(draws[..., block.coefficients])
        variables.append((coefficient_variable(block), coefficients))
        if has_random_sd(block):
            variables.append((sd_variable(block), np.exp(log_sd_draws[..., block.sds])))
    return variables
