"""A term as a formula asks for it, and the recipe by which it is learned."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, unconverted
from bayes_sofr.data.table import Factor
from bayes_sofr.errors import FitWarning, InputError
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.identifiability import CurveCheck
from bayes_sofr.terms.margins import Levels, Margin, Numbers, Spline
from bayes_sofr.terms.names import quoted
from bayes_sofr.terms.recipes.term_options import Option
from bayes_sofr.terms.rungs import AUTO, Rung
from bayes_sofr.terms.steps import Step

# Numbers of seasons, weekdays, months, hours, weeks, days and their usual parts.
_CALENDAR_COUNTS = (4, 6, 7, 8, 12, 24, 36, 48, 52, 60, 72, 96, 144, 168, 288, 360, 365, 366, 1440)
# A margin, and its columns in the fitted rows if learning it gave them.
Learned = tuple[Margin, Array | None]
# A spline's basis, k, order and period.
Settings = tuple[str, int, int, float | None]


@dataclass(frozen=True)
class Input:
    """Something that a term reads from the data.

    `kind` is "number", "factor", "either" (the data decide) or "curve". `expression` is a
    column expression, or the name of a curve, whose `steps` come innermost first. `lags`
    are taken within the levels of `by`.
    """

    expression: str
    kind: str
    lags: int = 0
    steps: tuple[Step, ...] = ()
    by: str = ""

    @property
    def name(self) -> str:
        """As it stands in a label."""
        return self.spell(with_tuning=False)

    def spell(self, with_tuning: bool) -> str:
        text = quoted(self.expression) if self.kind == "curve" else self.expression
        for step in self.steps:
            text = step.spell(text, with_tuning)
        return text


@dataclass(frozen=True)
class TermSpec:
    """`options` are those that were given. With a `modifier`, the last input is its variable."""

    recipe: "Recipe"
    label: str
    inputs: tuple[Input, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    modifier: str = ""

    def setting(self, name: str, direction: int = 0) -> Any:
        """An option's value, or else its default."""
        option = self.recipe.options[name]
        value = self.options.get(name, option.default)
        return value[min(direction, len(value) - 1)] if option.by_direction else value

    @property
    def is_automatic(self) -> bool:
        return AUTO in map(self.setting, self.recipe.options)

    def with_choice(self, chosen: dict[str, Any]) -> "TermSpec":
        """With these options in its first direction."""
        options = dict(self.options)
        for name, value in chosen.items():
            option, given = self.recipe.options[name], options.get(name, ())
            if option.by_direction:
                second = given[1] if len(given) > 1 else option.default[-1]
                value = (value, second)[: self.recipe.directions(self.modifier)]
            options[name] = value
        return replace(self, options=options)


@dataclass(frozen=True, eq=False)
class Training:
    """The fitted rows, as a recipe sees them. `neighbours` are the terms of the same predictor,
    which `has_constant` if those learned so far span one. `learned` holds the margins of one
    design, and `studied` what the rows say whatever the options."""

    values: dict[Input, Any]
    weights: Array
    imputes: bool
    notes: list[Note] = field(default_factory=list)
    learned: dict[Any, Any] = field(default_factory=dict)
    studied: dict[Any, Any] = field(default_factory=dict)
    neighbours: tuple[TermSpec, ...] = ()
    has_constant: bool = False

    def note(self, text: str, is_warning: bool = True) -> None:
        self.notes.append(unconverted(text, FitWarning if is_warning else None))

    def once(self, learn: Callable[..., Any], label: str, *key: Any) -> Any:
        """`learn(self, label, *key)`, for the first of the terms that share it."""
        if (learn, key) not in self.learned:
            self.learned[learn, key] = learn(self, label, *key)
        return self.learned[learn, key]

    def study(self, work: Callable[..., Any], *key: Any) -> Any:
        """`work(self, *key)`, once for all designs."""
        if (work, key) not in self.studied:
            self.studied[work, key] = work(self, *key)
        return self.studied[work, key]

    def curve(self, x: Input, fill: bool) -> tuple[CurveState, Array, Array]:
        """How to prepare a curve, and the prepared values with their grid."""
        return self.study(_prepared, x, fill)


def _prepared(training: Training, x: Input, fill: bool) -> tuple[CurveState, Array, Array]:
    curves = training.values[x]
    state, values, grid = CurveState.learn(x.expression, curves, training.weights, fill, x.steps)
    spread = np.fmax.reduce(values, axis=0) - np.fmin.reduce(values, axis=0)
    sparse = np.isnan(values[0]).any()
    if not sparse and not np.nanmax(spread) > 1e-12 * np.abs(values[0]).max():
        raise InputError(f"{x.name} is the same curve in every row. Remove the term.")
    return state, values, grid


@dataclass(frozen=True)
class Recipe:
    """All the rules of one kind of term.

    A call takes `inputs` (their kinds), then `options` and `modifiers` (with the kinds of their
    variables) in this order. `example` is one for the contract tests, on the curves x and e (which
    ends early), the numbers a and z and the factor g.
    `variants` name the recipes that take over when an option has some value,
    and those are `called` by this one's name.

    `equation` is HTML with the fields `symbol` (the `letter`, numbered and indexed), `effect` (that
    with its arguments), `factors`, `curve` and `lags`.
    """

    name: ClassVar[str]
    example: ClassVar[str]
    inputs: ClassVar[tuple[str, ...]] = ()
    options: ClassVar[dict[str, Option]] = {}
    modifiers: ClassVar[dict[str, str]] = {}
    variants: ClassVar[dict[tuple[str, str], str]] = {}
    called = ""
    letter, equation = "β", "{effect} {factors}"
    # Constraints: to be orthogonal to the unpenalised functions that it repeats, and to a constant.
    avoids_repeats = sums_to_zero = False
    is_group = is_offset = allows_gaps = False
    # What is missing after a curve's last value is no gap, and nothing fills it.
    has_own_ends = False
    # Its effect is a coefficient function, and not a summary of something more flexible.
    is_linear_in_curve = False
    too_coarse = "has too coarse a basis"

    def directions(self, modifier: str) -> int:
        return len(self.inputs) + (modifier == "over")

    def completed(self, spec: TermSpec) -> TermSpec:
        """The term, after any checks that involve more than one option."""
        if "period" not in spec.options:
            return spec
        count = self.directions(spec.modifier)
        periods = [spec.setting("period", j) for j in range(count)]
        if "basis" not in spec.options and len(spec.options["period"]) == count:
            bases = tuple("cyclic" if period else spec.setting("basis") for period in periods)
            spec = replace(spec, options=spec.options | {"basis": bases})
        is_cyclic = [spec.setting("basis", j) == "cyclic" for j in range(count)]
        is_shared = len(spec.options["period"]) < count
        if not (
            any(is_cyclic) if is_shared else all(is_cyclic[j] for j in range(count) if periods[j])
        ):
            raise InputError(
                f'{spec.label}: period goes with basis="cyclic". With two directions, say which, '
                "as in period=(24, None)."
            )
        return spec

    def spell(self, spec: TermSpec) -> str:
        """The label, with the options that it leaves out."""
        parts = [x.spell(with_tuning=True) for x in spec.inputs]
        parts[-1] = f"{spec.modifier}=" * bool(spec.modifier) + parts[-1]
        for name, value in spec.options.items():
            parts.append(f"{name}={value[0] if np.shape(value) == (1,) else value!r}")
        return f"{self.called or self.name}({', '.join(parts)})"

    def margin(self, spec: TermSpec, position: int, training: Training) -> Learned:
        """The margin of one input. This serves factors, and numbers that multiply the term."""
        x = spec.inputs[position]
        if not isinstance(values := training.values[x], Factor):
            return Numbers(x.name), None
        # As in R, a factor loses its reference level if the term without it is there too.
        is_alone = len(spec.inputs) == 1
        covered = (
            training.has_constant if is_alone else self.has_main_effect(spec, position, training)
        )
        levels = values.present_levels()
        if covered and len(levels) < 2:
            raise InputError(f"{x.name} has only the level {levels[0]!r}. Remove the term.")
        return Levels(x.name, levels, covered), None

    def has_main_effect(
        self, spec: TermSpec, position: int, training: Training, kind: str = ""
    ) -> bool:
        """Whether the predictor has a term of this or another `kind` without that input."""
        rest = {x.name for x in spec.inputs} - {spec.inputs[position].name}
        return any(
            other.recipe.name == (kind or self.name) and {x.name for x in other.inputs} == rest
            for other in training.neighbours
        )

    def rungs(self, spec: TermSpec, training: Training) -> Iterator[Rung]:
        """The versions of the first margin that "auto" allows, the simplest first."""
        raise NotImplementedError

    def finer(self, margin: Any, values: Any, weights: Array) -> Iterator[Rung]:
        """A few versions of a fitted margin with more detail, by which to check it."""
        return iter(())

    def check(self, margin: Any, curves: Any, weights: Array) -> CurveCheck | None:
        """How well the fitted curves determine the term, where that can be asked."""
        return None


def spline_margin(x: Input, training: Training, centre: bool, *settings: Any) -> Learned:
    """`settings` are the basis, k, order and period."""
    values = training.values[x]
    if settings[0] == "cyclic" and settings[3] is None:
        check_cycle(x.name, np.unique(values), training)
    spline = Spline.learn(x.name, values, *settings)
    return spline.centred(values, training.weights) if centre else spline, None


def spline_orders(spec: TermSpec, orders: tuple[int, ...]) -> list[dict[str, int]]:
    """The choices of order that are open to "auto"."""
    least = int(spec.setting("basis") == "thinplate")
    return [{}] if "order" in spec.options else [{"order": x} for x in orders if x >= least]


def spline_settings(spec: TermSpec, direction: int) -> Settings:
    basis, k, order = (spec.setting(name, direction) for name in ("basis", "k", "order"))
    has_period = basis == "cyclic" and "period" in spec.options
    return basis, k, order, spec.setting("period", direction) if has_period else None


def check_cycle(name: str, points: Array, training: Training) -> None:
    """Without a period, the first and the last point are one, which is wrong for whole months."""
    steps = np.diff(points)
    if len(points) in _CALENDAR_COUNTS and np.ptp(steps) < 0.02 * steps.mean():
        training.note(
            f"A cyclic basis without a period makes {name} = {points[0]:g} and {points[-1]:g} the "
            f"same point. If they are neighbours, give period={len(points) * steps.mean():.6g}; if "
            f"they are the same, period={points[-1] - points[0]:g}."
        )
