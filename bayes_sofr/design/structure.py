"""The learned structure of a model, and its matrices on some rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array, spans_of
from bayes_sofr.base.notes import Note
from bayes_sofr.design.largest_factor import Grouping, largest_grouping
from bayes_sofr.design.matrix import Matrix
from bayes_sofr.design.specification import Specification
from bayes_sofr.errors import InputError, check_choice, listing, unknown
from bayes_sofr.families.base import Family
from bayes_sofr.families.likelihood import Likelihood
from bayes_sofr.families.response import Response
from bayes_sofr.formula.priors import Prior
from bayes_sofr.terms.recipes import RECIPES
from bayes_sofr.terms.recipes.recipe import Input, Recipe, TermSpec
from bayes_sofr.terms.term import Term


@dataclass(frozen=True, eq=False)
class Block:
    """A term in its place: `columns` within its predictor, `coefficients` within the model's,
    and `sds` within the model's standard deviations.

    A linear term has a prior for each coefficient, and a penalised one for each sd.
    """

    parameter: str
    term: Term
    inputs: tuple[Input, ...]
    priors: tuple[Prior, ...]
    has_user_prior: bool
    columns: slice
    coefficients: slice
    sds: slice

    @property
    def label(self) -> str:
        return self.term.label

    @property
    def recipe(self) -> Recipe:
        return RECIPES[self.term.kind]

    @property
    def name(self) -> str:
        """The variable's name in PyMC and ArviZ."""
        return f"{self.parameter}_{self.label}".replace("/", "_over_")

    @property
    def is_lags(self) -> bool:
        return any(x.lags for x in self.inputs)

    @property
    def is_penalised(self) -> bool:
        return self.sds.stop > self.sds.start


@dataclass(frozen=True, eq=False)
class Layout:
    """All that was learned from the fitted rows. Blocks come in the order of the formulas.

    `starts` and `scales` give each predictor's constant and the size of a large effect on it.
    """

    specification: Specification
    family: Family
    blocks: tuple[Block, ...]
    starts: Array
    scales: Array

    @cached_property
    def size(self) -> int:
        return sum(block.term.size for block in self.blocks)

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        """Each predictor's coefficients."""
        sizes = [sum(b.term.size for b in self.blocks_of(p)) for p in self.family.parameters]
        return tuple(spans_of(sizes))

    @cached_property
    def penalty_weights(self) -> Array:
        """The prior precision of the coefficients is `t**-2 @ penalty_weights`."""
        weights = np.zeros((sum(len(b.term.penalties.names) for b in self.blocks), self.size))
        for block in self.blocks:
            weights[block.sds, block.coefficients] = block.term.penalties.weights
        return weights

    def blocks_of(self, parameter: str) -> list[Block]:
        return [block for block in self.blocks if block.parameter == parameter]

    def spec_of(self, block: Block) -> TermSpec:
        """The term as the formula asked for it."""
        terms = self.specification.terms_by_parameter(self.family)[block.parameter]
        return next(term for term in terms if term.label == block.label)

    def find(self, label: str, parameter: str | None = None) -> Block:
        """The block with this label, whatever its spacing."""
        names = self.family.parameters
        parameter = check_choice("parameter", names[0] if parameter is None else parameter, names)
        matches = [block for block in self.blocks if same_label(block.label, label)]
        for block in sorted(matches, key=lambda block: block.label != label):
            if block.parameter == parameter:
                return block
        if matches:
            raise InputError(
                f"{label} is not a term of {parameter}, but of "
                f"{listing(block.parameter for block in matches)}. Name that parameter."
            )
        raise unknown(
            "term", label, [block.label for block in self.blocks_of(parameter)], parameter
        )


@dataclass(frozen=True, eq=False)
class Unseen:
    """Rows with an effect that only its prior knows, such as that of a new group `level`. `values`
    multiply one of the block's coefficients, drawn from that prior."""

    block: Block
    level: str
    rows: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Blur:
    """What the gaps in curves leave unknown about the predictors.

    `shifts` are the predictors under each replica of an estimate. `variances` come from each row's
    own scores, and the fitted distribution has `absorbed` their mean over the fitted rows.
    """

    shifts: Array
    variances: Array
    absorbed: Array

    def take(self, rows: Any) -> "Blur":
        return Blur(self.shifts[..., rows], self.variances[:, rows], self.absorbed)

    @property
    def sds(self) -> Array:
        return np.sqrt(np.maximum(self.variances - self.absorbed[:, None], 0))


@dataclass(frozen=True, eq=False)
class Design:
    """A layout evaluated on the rows of a table whose positions are `rows`, and whose places in
    time are `ranks`."""

    layout: Layout
    rows: Array
    ranks: Array
    response: Response
    matrices: tuple[Matrix, ...]
    offsets: Array
    unseen: tuple[Unseen, ...] = ()
    notes: tuple[Note, ...] = ()
    blur: Blur | None = None

    @property
    def family(self) -> Family:
        return self.layout.family

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.family, self.response)

    @cached_property
    def grouping(self) -> Grouping | None:
        return largest_grouping(self.layout, self.matrices)

    def __len__(self) -> int:
        return len(self.rows)

    def matrix_of(self, block: Block) -> Any:
        """A term's columns, sparse for a group term."""
        return self.matrices[self.family.parameters.index(block.parameter)].columns(block.columns)

    def predictors(self, coefficients: Array) -> Array:
        """Shape (parameters, rows) for one vector, and (parameters, draws, rows) for many."""
        eta = np.empty((len(self.matrices), *coefficients.shape[:-1], len(self)))
        for q, (matrix, span) in enumerate(zip(self.matrices, self.layout.spans, strict=True)):
            np.add(matrix.times(coefficients[..., span]), self.offsets[q], out=eta[q])
        return eta

    def is_constant(self, parameter: str) -> bool:
        """Whether the parameter is the same in every row."""
        labels = [block.label for block in self.layout.blocks_of(parameter)]
        return (
            labels == ["Intercept"]
            and not self.offsets[self.family.parameters.index(parameter)].any()
        )

    def without_groups(self) -> "Design":
        """With every group's effect at zero."""
        matrices = tuple(replace(x, values=np.zeros_like(x.values)) for x in self.matrices)
        unseen = tuple(x for x in self.unseen if not x.block.term.is_group)
        return replace(self, matrices=matrices, unseen=unseen)

    def of_true_curves(self) -> "Design":
        """For a parameter, and not a response: nothing has absorbed any doubt about the scores."""
        return replace(self, blur=self.blur and replace(self.blur, absorbed=0 * self.blur.absorbed))

    def of_given_curves(self) -> "Design":
        """With no doubt about the scores, as in a contrast of two curves that are supposed."""
        return replace(
            self, blur=self.blur and replace(self.blur, variances=0 * self.blur.variances)
        )

    def take(self, rows: Any) -> "Design":
        """Some of the rows, under the same layout."""
        kept = np.arange(len(self))[rows]
        unseen = []
        for group in self.unseen:
            positions = np.flatnonzero(np.isin(kept, group.rows))
            values = group.values[np.searchsorted(group.rows, kept[positions])]
            if len(positions):
                unseen.append(Unseen(group.block, group.level, positions, values))
        matrices = tuple(matrix.take(rows) for matrix in self.matrices)
        response, offsets = self.response.take(rows), self.offsets[:, rows]
        places = self.rows[rows], self.ranks[rows]
        part = Design(self.layout, *places, response, matrices, offsets, tuple(unseen), self.notes)
        return part if self.blur is None else replace(part, blur=self.blur.take(rows))


def sharing_a_gradient(blocks: Sequence[Block]) -> list[list[Block]]:
    """A flexible term and the linear ones in the same prepared curve. The data determine the sum
    of their effects, and hardly how it is split."""
    together: dict[tuple[str, Input], list[Block]] = {}
    for block in blocks:
        if len(block.inputs) == 1 and block.term.curve_margin and block.term.shape == "function":
            together.setdefault((block.parameter, block.inputs[0]), []).append(block)
    return [
        own for own in together.values() if len({b.recipe.is_linear_in_curve for b in own}) == 2
    ]


def term_index(blocks: Sequence[Block], labels: Sequence[str] | None = None) -> pd.MultiIndex:
    """For a table by parameter and term."""
    labels = [block.label for block in blocks] if labels is None else labels
    return pd.MultiIndex.from_arrays(
        [[b.parameter for b in blocks], labels], names=["parameter", "term"]
    )


def same_label(label: str, typed: Any) -> bool:
    def squash(text: str) -> str:
        return "".join(text.replace("`", "").replace("^", "**").replace("'", '"').split())

    return isinstance(typed, str) and squash(label) == squash(typed)
