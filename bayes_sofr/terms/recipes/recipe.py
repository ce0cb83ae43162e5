"""A term as a formula asks for it, and the recipe by which it is learned."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, TypeVar, TypeVarTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.table import Factor
from bayes_sofr.errors import InputError
from bayes_sofr.terms.basis_candidates import AUTO, BasisCandidate, ChosenOptions
from bayes_sofr.terms.curve_state import CurveState, PreparedCurves
from bayes_sofr.terms.identifiability import CurveCheck
from bayes_sofr.terms.kinds import InputKind, Modifier, TermKind
from bayes_sofr.terms.margins import Levels, Margin, Numbers
from bayes_sofr.terms.names import quote_name
from bayes_sofr.terms.recipes.term_options import Option
from bayes_sofr.terms.steps import Step

Value = TypeVar("Value")
Arguments = TypeVarTuple("Arguments")


class LearnedMargin(NamedTuple):
    """A margin, and its columns in the training rows if learning it has computed them."""

    margin: Margin
    columns: Array | None = None


@dataclass(frozen=True)
class Input:
    """Something that a term reads from the data.

    `expression` is a column expression, or the name of a curve, whose `steps` come innermost first.
    If `lags` is not 0, the input is that many lags, taken within the levels of `by`.
    """

    expression: str
    kind: InputKind
    lags: int = 0
    steps: tuple[Step, ...] = ()
    by: str = ""

    @property
    def name(self) -> str:
        """The input as it is written in a term's label, such as "deriv(x, 1)"."""
        return self.spell(with_tuning=False)

    def spell(self, with_tuning: bool) -> str:
        """Return the input as formula text, with its steps' tuning options only `with_tuning`."""
        text = quote_name(self.expression) if self.kind == "curve" else self.expression
        for step in self.steps:
            text = step.spell(text, with_tuning)
        return text


@dataclass(frozen=True)
class TermSpec:
    """A term as the formula asks for it, before it has seen any data.

    `options` are only those that were given. With a `modifier`, the last input is its variable.
    """

    recipe: "Recipe"
    label: str
    inputs: tuple[Input, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    modifier: Modifier = ""

    def setting(self, name: str, direction: int = 0) -> Any:
        """Return an option's value, or else its default, for the term's direction 0 or 1."""
        option = self.recipe.options[name]
        value = self.options.get(name, option.default)
        return value[min(direction, len(value) - 1)] if option.by_direction else value

    @property
    def is_automatic(self) -> bool:
        """Whether any option is "auto", and so is to be chosen from the data."""
        return AUTO in map(self.setting, self.recipe.options)

    def with_choice(self, chosen: ChosenOptions) -> "TermSpec":
        """Return the term with the `chosen` options set in its first direction.

        A second direction keeps the value that was given for it alone, or else takes its default.
        """
        options = dict(self.options)
        for name, value in chosen.items():
            option = self.recipe.options[name]
            if option.by_direction:
                given = options.get(name, ())
                second = given[1] if len(given) > 1 else option.default[-1]
                options[name] = (value, second)[: self.recipe.directions(self.modifier)]
            else:
                options[name] = value
        return replace(self, options=options)


@dataclass(frozen=True, eq=False)
class Training:
    """The training rows as a recipe sees them, with caches of what was learned from them.

    Attributes
    ----------
    values : dict
        Each input's values: an array, a Factor or Curves, according to its kind.
    imputes : bool
        Whether missing points of curves are to be filled.
    notes : list of Note
        Recipes append their warnings and remarks here.
    learned : dict
        The cache of `once_per_design`, which holds the margins of one design.
    data_cache : dict
        The cache of `once_per_data`, which holds what the rows say whatever the options.
    neighbours : tuple of TermSpec
        All the terms of the predictor that is being learned.
    has_constant : bool
        Whether those of them that have been learned so far span a constant.
    """

    values: dict[Input, Any]
    weights: Array
    imputes: bool
    notes: list[Note] = field(default_factory=list)
    learned: dict[Hashable, LearnedMargin] = field(default_factory=dict)
    data_cache: dict[Hashable, Any] = field(default_factory=dict)
    neighbours: tuple[TermSpec, ...] = ()
    has_constant: bool = False

    def once_per_design(
        self,
        learn: Callable[["Training", str, *Arguments], LearnedMargin],
        label: str,
        *arguments: *Arguments,
    ) -> LearnedMargin:
        """Return `learn(self, label, *arguments)`, cached for all terms whatever their `label`."""
        key = learn, arguments
        if key not in self.learned:
            self.learned[key] = learn(self, label, *arguments)
        return self.learned[key]

    def once_per_data(
        self, compute: Callable[["Training", *Arguments], Value], *arguments: *Arguments
    ) -> Value:
        """Return `compute(self, *arguments)`, cached for all designs of these rows."""
        key = compute, arguments
        if key not in self.data_cache:
            self.data_cache[key] = compute(self, *arguments)
        return self.data_cache[key]

    def prepare_curves(self, x: Input, fill: bool) -> PreparedCurves:
        """Return the curves of `x` after their steps, and their state. `fill` imputes gaps."""
        return self.once_per_data(_prepare_curves, x, fill)


def _prepare_curves(training: Training, x: Input, fill: bool) -> PreparedCurves:
    """Learn the preprocessing of the curves of `x`, and return it with the processed curves.

    With `fill`, gaps in the curves are imputed. Raises if all processed curves are the same.
    """
    prepared = CurveState.learn(x.expression, training.values[x], training.weights, fill, x.steps)
    values = prepared.values
    spread = np.fmax.reduce(values, axis=0) - np.fmin.reduce(values, axis=0)
    has_gaps = np.isnan(values[0]).any()
    if not has_gaps and not np.nanmax(spread) > 1e-12 * np.abs(values[0]).max():
        raise InputError(f"{x.name} is the same curve in every row. Remove the term.")
    return prepared


@dataclass(frozen=True)
class Recipe:
    """All the rules of one kind of term: its call in a formula, its margins and its constraints.

    A call takes the `inputs`, then the `options`, then the `modifiers`, in this order.
    """

    name: ClassVar[TermKind]
    # A call for the contract tests. It may use the curves x and e (which ends early), the numbers
    # a and z, and the factor g.
    example: ClassVar[str]
    inputs: ClassVar[tuple[InputKind, ...]] = ()
    options: ClassVar[dict[str, Option]] = {}
    # The modifiers that it allows, each with the kind of its variable.
    modifiers: ClassVar[dict[Modifier, InputKind]] = {}
    # By an option and its value, the recipe that takes over. A formula calls that one by this one's
    # name, which is its `variant_of`.
    variants: ClassVar[dict[tuple[str, str], TermKind]] = {}
    variant_of: ClassVar[TermKind | None] = None

    # The effect's letter, and HTML with the fields `symbol` (that letter, numbered and indexed),
    # `effect` (the symbol with its arguments), `factors`, `curve` and `lags`.
    letter: ClassVar[str] = "β"
    equation: ClassVar[str] = "{effect} {factors}"
    # What a warning says of the term when a finer version fits better.
    too_coarse_phrase: ClassVar[str] = "has too coarse a basis"

    # Constraints: to be orthogonal to the unpenalised functions that it repeats, and to a constant.
    avoids_repeats: ClassVar[bool] = False
    sums_to_zero: ClassVar[bool] = False
    is_group: ClassVar[bool] = False
    is_offset: ClassVar[bool] = False
    # It can use curves that have missing points.
    allows_gaps: ClassVar[bool] = False
    # Each curve ends at its last value. What is missing after that is no gap, and is not filled.
    has_variable_domain: ClassVar[bool] = False
    # Its effect is a coefficient function, and not a summary of something more flexible.
    is_linear_in_curve: ClassVar[bool] = False
    # What is shown along a curve's grid is a gradient, which may be added to another term's.
    effect_is_gradient: ClassVar[bool] = True
    # Which of its directions runs along a curve's grid.
    grid_direction: ClassVar[int] = 0

    def directions(self, modifier: Modifier) -> int:
        """Return the number of directions, such as 2 for a surface, that options can be set for."""
        return len(self.inputs) + (modifier == "over")

    def complete_spec(self, spec: TermSpec) -> TermSpec:
        """Check the options against each other, and return the term with any that they imply.

        By default, a period implies a cyclic basis and is an error with any other.
        """
        if "period" not in spec.options:
            return spec
        directions = range(self.directions(spec.modifier))
        periods = [spec.setting("period", j) for j in directions]
        is_by_direction = len(spec.options["period"]) == len(directions)
        if "basis" not in spec.options and is_by_direction:
            bases = tuple("cyclic" if period else spec.setting("basis") for period in periods)
            spec = replace(spec, options=spec.options | {"basis": bases})
        is_cyclic = [spec.setting("basis", j) == "cyclic" for j in directions]
        if is_by_direction:
            is_consistent = all(is_cyclic[j] for j in directions if periods[j])
        else:
            is_consistent = any(is_cyclic)
        if not is_consistent:
            raise InputError(
                f'{spec.label}: period goes with basis="cyclic". With two directions, say which, '
                "as in period=(24, None)."
            )
        return spec

    def spell(self, spec: TermSpec) -> str:
        """Return the term as formula text: its label, with the options that a label leaves out."""
        arguments = [x.spell(with_tuning=True) for x in spec.inputs]
        if spec.modifier:
            arguments[-1] = f"{spec.modifier}={arguments[-1]}"
        for name, value in spec.options.items():
            shown = value[0] if np.shape(value) == (1,) else value
            arguments.append(f"{name}={shown!r}")
        return f"{self.variant_of or self.name}({', '.join(arguments)})"

    def margin(self, spec: TermSpec, position: int, training: Training) -> LearnedMargin:
        """Learn the margin of the term's input at `position`.

        This default gives indicators for a factor, and the values themselves for a number.
        """
        x = spec.inputs[position]
        values = training.values[x]
        if not isinstance(values, Factor):
            return LearnedMargin(Numbers(x.name))
        # As in R, a factor loses its reference level if the term without it is there too.
        if len(spec.inputs) == 1:
            has_reference = training.has_constant
        else:
            has_reference = self.has_main_effect(spec, position, training)
        levels = values.present_levels()
        if has_reference and len(levels) < 2:
            raise InputError(f"{x.name} has only the level {levels[0]!r}. Remove the term.")
        return LearnedMargin(Levels(x.name, levels, has_reference))

    def has_main_effect(
        self, spec: TermSpec, position: int, training: Training, kind: TermKind | None = None
    ) -> bool:
        """Return whether the predictor also has this term without its input at `position`.

        That other term must be of this `kind`, which is by default the recipe's.
        """
        rest = {x.name for x in spec.inputs} - {spec.inputs[position].name}
        return any(
            other.recipe.name == (kind or self.name) and {x.name for x in other.inputs} == rest
            for other in training.neighbours
        )

    def basis_candidates(self, spec: TermSpec, training: Training) -> Iterator[BasisCandidate]:
        """Yield the bases among which "auto" chooses for the first margin, the simplest first."""
        raise NotImplementedError

    def finer_candidates(
        self, margin: Any, values: Any, weights: Array
    ) -> Iterator[BasisCandidate]:
        """Yield a few bases with more detail than a fitted margin, to test if it is too coarse.

        `margin` is a first margin that this recipe made, and `values` are its input's. A
        candidate's options are those to advise, such as k="auto".
        """
        return iter(())

    def check_identifiability(
        self, margin: Any, curves: Curves, weights: Array
    ) -> CurveCheck | None:
        """Return how well the training curves identify `margin`, or None if that has no test."""
        return None
