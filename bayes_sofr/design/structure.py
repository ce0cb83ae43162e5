"""The learned structure of a model, and its matrices on some rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Union

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array, RowSelector, spans_of
from bayes_sofr.base.notes import Note
from bayes_sofr.design.largest_factor import Grouping, largest_grouping
from bayes_sofr.design.matrix import Matrix
from bayes_sofr.design.specification import Specification
from bayes_sofr.errors import InputError, check_choice, listing, unknown_name_error
from bayes_sofr.families.base import Family
from bayes_sofr.families.likelihood import Likelihood
from bayes_sofr.families.response import Response
from bayes_sofr.formula.priors import Prior
from bayes_sofr.terms.local_prior import PARTS
from bayes_sofr.terms.recipes import RECIPES
from bayes_sofr.terms.recipes.recipe import Input, Recipe, TermSpec
from bayes_sofr.terms.term import Term

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class LocalFunction(NamedTuple):
    """The positions in the model of a local coefficient function's coefficients and prior sds."""

    coefficients: Array
    sds: Array


@dataclass(frozen=True, eq=False)
class Block:
    """A learned term with its priors and its position in the model.

    Attributes
    ----------
    parameter : str
        The distribution parameter whose predictor has the term.
    term : Term
        The term's basis, constraint and penalties.
    inputs : tuple of Input
        What each of the term's margins reads from the data.
    priors : tuple of Prior
        One for each coefficient of a linear term, or for each prior sd of a penalised term.
    has_user_prior : bool
        Whether the priors are the user's, and not the defaults.
    columns : slice
        Its columns in its predictor's matrix.
    coefficients : slice
        Its position among all the model's coefficients.
    sds : slice
        Its position among all the model's prior sds. It is empty for a linear term.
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
        """The term's label as users see it, such as "signal(x)"."""
        return self.term.label

    @property
    def recipe(self) -> Recipe:
        """The rules for this kind of term."""
        return RECIPES[self.term.kind]

    @property
    def name(self) -> str:
        """The name of the term's variable in PyMC and ArviZ, such as "mu_signal(x)"."""
        return f"{self.parameter}_{self.label}".replace("/", "_over_")

    @property
    def is_lags(self) -> bool:
        """Whether the term reads lagged values of a column."""
        return any(term_input.lags for term_input in self.inputs)

    @property
    def is_penalised(self) -> bool:
        """Whether the term has a penalty, and so at least one prior sd."""
        return self.sds.stop > self.sds.start

    @property
    def local_functions(self) -> list[LocalFunction]:
        """The term's coefficient functions, one for each `by` level, if it has `local=True`."""
        if not self.term.is_local:
            return []
        count = int(np.sum(~self.term.penalties.is_multiplier)) // len(PARTS)
        coefficients = np.split(np.r_[self.coefficients], count)
        return list(map(LocalFunction, coefficients, np.split(np.r_[self.sds], count)))


@dataclass(frozen=True, eq=False)
class Layout:
    """Everything that was learned from the training rows, which can be applied to any data.

    Attributes
    ----------
    specification : Specification
        What the user asked for.
    family : Family
        The family with its links, and what it learned from the response, such as the classes.
    blocks : tuple of Block
        The terms, by parameter and then in the order of its formula.
    starts : array (parameters,)
        A constant start value for each predictor, on the link scale and net of the mean offset.
    scales : array (parameters,)
        The size of a large effect on each predictor, which scales the default priors.
    has_symmetric_prior : bool
        Whether the prior treats the classes alike, as `engines.priors.class_contrasts` explains.
    is_separable : bool
        Whether the response is a class, and smooth terms can get every training row's right.
    """

    specification: Specification
    family: Family
    blocks: tuple[Block, ...]
    starts: Array
    scales: Array
    has_symmetric_prior: bool = False
    is_separable: bool = False

    @cached_property
    def size(self) -> int:
        """The number of coefficients in the model."""
        return sum(block.term.size for block in self.blocks)

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        """For each predictor, the slice of the model's coefficients that belongs to it."""
        predictors = map(self.blocks_of, self.family.parameters)
        return tuple(spans_of(sum(block.term.size for block in blocks) for blocks in predictors))

    @cached_property
    def penalty_weights(self) -> Array:
        """The diagonal of each penalty, with the shape (prior sds, coefficients).

        With `penalty_exponents`, `prior_precisions` turns it into the coefficients' precisions.
        """
        sd_count = max((block.sds.stop for block in self.blocks), default=0)
        weights = np.zeros((sd_count, self.size))
        for block in self.blocks:
            weights[block.sds, block.coefficients] = block.term.penalties.weights
        return weights

    @cached_property
    def penalty_exponents(self) -> Array | None:
        """The local terms' `Penalties.exponents`, placed as `penalty_weights` are; None if none."""
        if not self.local_functions:
            return None
        exponents = np.zeros_like(self.penalty_weights)
        for block in self.blocks:
            if block.term.is_local:
                exponents[block.sds, block.coefficients] = block.term.penalties.exponents
        return exponents

    @cached_property
    def local_functions(self) -> tuple[LocalFunction, ...]:
        """The coefficient functions of all the terms with `local=True`."""
        return tuple(function for block in self.blocks for function in block.local_functions)

    @cached_property
    def is_local_sd(self) -> Array:
        """For each prior sd, whether it belongs to a term with `local=True`."""
        is_local = np.zeros(len(self.penalty_weights), dtype=bool)
        for function in self.local_functions:
            is_local[function.sds] = True
        return is_local

    def blocks_of(self, parameter: str) -> list[Block]:
        """Return the blocks in the predictor of one distribution parameter."""
        return [block for block in self.blocks if block.parameter == parameter]

    def spec_of(self, block: Block) -> TermSpec:
        """Return a block's term as the formula specified it, with any "auto" still open."""
        terms = self.specification.terms_by_parameter(self.family)[block.parameter]
        return next(term for term in terms if term.label == block.label)

    def find(self, label: str, parameter: str | None = None) -> Block:
        """Return the block that a user's label names in a parameter, by default the first.

        Spacing and quoting are ignored, but an exact match is preferred. Raise if there is none.
        """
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
        labels = [block.label for block in self.blocks_of(parameter)]
        raise unknown_name_error("term", label, labels, parameter)


@dataclass(frozen=True, eq=False)
class Unseen:
    """An effect that the training data say nothing about, so predictions draw it from its prior.

    It is the effect of a new group, or the part of a Gaussian process outside its basis.

    Attributes
    ----------
    block : Block
        The term, one of whose coefficients has the prior to draw from.
    level : str
        The new group, or "" for a Gaussian process.
    rows : array
        The positions in the design, ascending, of the rows that have the effect.
    values : array
        What multiplies the drawn coefficient in each of those rows.
    """

    block: Block
    level: str
    rows: Array
    values: Array


@dataclass(frozen=True, eq=False)
class CurveUncertainty:
    """The uncertainty in the predictors that comes from gaps or noise in the curves.

    Attributes
    ----------
    shifts : array (parameters, replicas, rows)
        The predictors under each refit to resampled curves.
    variances : array (parameters, rows)
        Each predictor's variance due to the uncertain principal component scores of the row.
    absorbed : array (parameters,)
        The mean of those variances over the training rows. The fitted distribution of the
        response already includes that much.
    """

    shifts: Array
    variances: Array
    absorbed: Array

    def take(self, rows: RowSelector) -> "CurveUncertainty":
        """Return the uncertainty of the selected rows."""
        return CurveUncertainty(self.shifts[..., rows], self.variances[:, rows], self.absorbed)

    @property
    def sds(self) -> Array:
        """The sd of the noise to add to each predictor and row, net of the absorbed variance."""
        return np.sqrt(np.maximum(self.variances - self.absorbed[:, None], 0))


@dataclass(frozen=True, eq=False)
class Design:
    """A layout evaluated on some rows of a table: the response and the design matrices.

    Attributes
    ----------
    layout : Layout
        The learned terms and priors.
    rows : array (rows,)
        The rows' positions in the table.
    ranks : array (rows,)
        Their ranks when the table is sorted by series and then by time.
    response : Response
        The observed values, weights and censoring. It is NaN where new data lack it.
    matrices : tuple of Matrix
        The design matrix of each predictor.
    offsets : array (parameters, rows)
        The known part of each predictor.
    unseen : tuple of Unseen
        Effects in new data that must be drawn from their priors.
    notes : tuple of Note
        The warnings and remarks that arose while the terms were learned.
    curve_uncertainty : CurveUncertainty or None
        The uncertainty from gaps or noise in the curves, if it has been computed.
    """

    layout: Layout
    rows: Array
    ranks: Array
    response: Response
    matrices: tuple[Matrix, ...]
    offsets: Array
    unseen: tuple[Unseen, ...] = ()
    notes: tuple[Note, ...] = ()
    curve_uncertainty: CurveUncertainty | None = None

    @property
    def family(self) -> Family:
        """The response distribution."""
        return self.layout.family

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of these rows, as a function of the predictors."""
        return Likelihood(self.family, self.response)

    @cached_property
    def grouping(self) -> Grouping | None:
        """The design split into its largest grouping factor and the rest; None if all are small."""
        return largest_grouping(self.layout, self.matrices)

    def __len__(self) -> int:
        return len(self.rows)

    def matrix_of(self, block: Block) -> Union[Array, "csr_array"]:
        """Return a term's columns of the design matrix, which are sparse for a group term."""
        matrix = self.matrices[self.family.parameters.index(block.parameter)]
        return matrix.columns(block.columns)

    def predictors(self, coefficients: Array) -> Array:
        """Return the linear predictors, offsets included, at the given coefficients.

        The shape is (parameters, rows) for one vector, and (parameters, draws, rows) for many.
        """
        eta = np.empty((len(self.matrices), *coefficients.shape[:-1], len(self)))
        for index, (matrix, span) in enumerate(zip(self.matrices, self.layout.spans, strict=True)):
            np.add(matrix.times(coefficients[..., span]), self.offsets[index], out=eta[index])
        return eta

    def is_constant(self, parameter: str) -> bool:
        """Return whether a parameter's predictor is an intercept alone, with no offset."""
        labels = [block.label for block in self.layout.blocks_of(parameter)]
        offsets = self.offsets[self.family.parameters.index(parameter)]
        return labels == ["Intercept"] and not offsets.any()

    def without_groups(self) -> "Design":
        """Return the design with every group effect, of known or new groups, set to zero."""
        matrices = (replace(each, values=np.zeros_like(each.values)) for each in self.matrices)
        unseen = (effect for effect in self.unseen if not effect.block.term.is_group)
        return replace(self, matrices=tuple(matrices), unseen=tuple(unseen))

    def with_full_score_variance(self) -> "Design":
        """Return the design with the whole variance that uncertain curve scores cause.

        This suits intervals for a parameter. Only those for a response may subtract the variance
        that the fitted distribution has absorbed.
        """
        if self.curve_uncertainty is None:
            return self
        return replace(
            self,
            curve_uncertainty=replace(
                self.curve_uncertainty, absorbed=0 * self.curve_uncertainty.absorbed
            ),
        )

    def with_exact_scores(self) -> "Design":
        """Return the design with its curve scores taken as exact, as for hypothetical curves."""
        if self.curve_uncertainty is None:
            return self
        return replace(
            self,
            curve_uncertainty=replace(
                self.curve_uncertainty, variances=0 * self.curve_uncertainty.variances
            ),
        )

    def take(self, rows: RowSelector) -> "Design":
        """Return the design of the selected rows, under the same layout."""
        kept = np.arange(len(self))[rows]
        unseen = []
        for effect in self.unseen:
            positions = np.flatnonzero(np.isin(kept, effect.rows))
            if len(positions):
                values = effect.values[np.searchsorted(effect.rows, kept[positions])]
                unseen.append(Unseen(effect.block, effect.level, positions, values))
        taken = {matrix: matrix.take(rows) for matrix in set(self.matrices)}  # classes share one
        return Design(
            layout=self.layout,
            rows=self.rows[rows],
            ranks=self.ranks[rows],
            response=self.response.take(rows),
            matrices=tuple(taken[matrix] for matrix in self.matrices),
            offsets=self.offsets[:, rows],
            unseen=tuple(unseen),
            notes=self.notes,
            curve_uncertainty=None
            if self.curve_uncertainty is None
            else self.curve_uncertainty.take(rows),
        )


def blocks_sharing_a_curve(blocks: Sequence[Block]) -> list[list[Block]]:
    """Return the sets of blocks in which linear and non-linear terms use the same prepared curve.

    Each set lies in one predictor. The data determine the sum of its effects, but hardly how that
    is split among the terms.
    """
    by_curve: dict[tuple[str, Input], list[Block]] = {}
    for block in blocks:
        has_gradient = block.term.shape == "function" and block.recipe.effect_is_gradient
        if len(block.inputs) == 1 and block.term.curve_margin and has_gradient:
            by_curve.setdefault((block.parameter, block.inputs[0]), []).append(block)
    return [
        sharing
        for sharing in by_curve.values()
        if {block.recipe.is_linear_in_curve for block in sharing} == {True, False}
    ]


def term_index(blocks: Sequence[Block], labels: Sequence[str] | None = None) -> pd.MultiIndex:
    """Return a (parameter, term) index with a row for each block. `labels` replace the blocks'."""
    parameters = [block.parameter for block in blocks]
    terms = [block.label for block in blocks] if labels is None else list(labels)
    return pd.MultiIndex.from_arrays([parameters, terms], names=["parameter", "term"])


def same_label(label: str, typed: object) -> bool:
    """Return whether a user's text is a term's label, apart from spacing, quotes and ^ for **."""

    def normalised(text: str) -> str:
        return "".join(text.replace("`", "").replace("^", "**").replace("'", '"').split())

    return isinstance(typed, str) and normalised(label) == normalised(typed)
