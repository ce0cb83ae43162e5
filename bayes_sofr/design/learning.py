"""Learning one predictor's terms from the fitted rows, with the constraints that keep
overlapping terms identified."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.table import Factor
from bayes_sofr.design.structure import Note
from bayes_sofr.errors import InputError
from bayes_sofr.formula.calls import Input, TermSpec
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.fpca import Decomposition
from bayes_sofr.terms.identifiability import hides_null_space, visible_directions
from bayes_sofr.terms.margins import Lags, Levels, Margin, Numbers, Scores, Signal, Spline


@dataclass(eq=False)
class Learner:
    """Holds the fitted rows' values while the margins of all predictors are learned."""

    values: dict[Input, Any]
    weights: Array
    imputes: bool
    notes: list[Note] = field(default_factory=list)
    # A curve margin that several terms share is learned once.
    _curve_margins: dict[Any, tuple[Margin, Array]] = field(default_factory=dict)

    def margins(
        self, spec: TermSpec, others: Sequence[TermSpec], has_constant: bool
    ) -> tuple[list[Input], list[Margin], list[Array]]:
        """A term's inputs, margins and their columns. `others` are the predictor's terms."""
        inputs = list(spec.inputs)
        learned: list[tuple[Margin, Array | None]] = []
        for position, x in enumerate(inputs):
            if x.kind == "curve":
                learned.append(self._curve(spec, x))
            elif spec.kind == "re" and position == 0:
                learned.append((Levels(x.name, self.values[x].present_levels(), False), None))
            else:
                learned.append((self._scalar(spec, position, others, has_constant), None))
        margins = [margin for margin, _ in learned]
        self._check_size(spec, margins)
        if spec.kind == "re":
            return inputs, margins, []
        columns = [
            margin.columns(self.values[x]) if known is None else known
            for x, (margin, known) in zip(inputs, learned, strict=True)
        ]
        if spec.options.get("modifier") == "by":  # levels first, so that each has a block
            return inputs[::-1], margins[::-1], columns[::-1]
        return inputs, margins, columns

    def _check_size(self, spec: TermSpec, margins: list[Margin]) -> None:
        size = math.prod(margin.size for margin in margins)
        if spec.kind != "re":
            if size > limits.COEFFICIENTS_IN_A_TERM:
                raise InputError(
                    f"it would have {size:,} coefficients, and the limit is "
                    f"{limits.COEFFICIENTS_IN_A_TERM:,}. Lower k, or use re() for a factor."
                )
            limits.check_memory("its matrix", size * len(self.weights), "Lower k.")

    def _scalar(
        self, spec: TermSpec, position: int, others: Sequence[TermSpec], has_constant: bool
    ) -> Margin:
        x = spec.inputs[position]
        values = self.values[x]
        rest = {y.name for y in spec.inputs} - {x.name}
        if x.lags:
            return Lags("lag", x.lags)
        if isinstance(values, Factor):
            # As in R, a factor loses its reference level if the term without it is there too.
            covered = has_constant if not rest else _has_term(others, _family_of(spec), rest)
            levels = values.present_levels()
            if covered and len(levels) < 2:
                raise InputError(f"{x.name} has only the level {levels[0]!r}. Remove the term.")
            return Levels(x.name, levels, covered)
        if spec.kind == "linear" or (position == 1 and spec.options.get("modifier") == "by"):
            return Numbers(x.name)
        k = (10,) if spec.kind == "s" else (5,)
        spline = Spline.learn(
            x.name,
            values,
            _option(spec, "basis", ("pspline",), position),
            _option(spec, "k", k, position, shared=spec.kind != "fpc"),
            _option(spec, "order", (2,), position),
        )
        if spec.kind == "s":
            by = self.values[spec.inputs[-1]]
            centre = len(spec.inputs) == 1 or isinstance(by, Factor)
        else:
            # Beside a main effect, a surface is the deviation from it.
            centre = _has_term(others, _family_of(spec), rest)
        return spline.centred(values, self.weights) if centre else spline

    def _curve(self, spec: TermSpec, x: Input) -> tuple[Margin, Array]:
        curves: Curves = self.values[x]
        if spec.kind == "signal":
            k = (10,) if spec.options.get("modifier") == "over" else (20,)
            settings = (("basis", ("pspline",)), ("k", k), ("order", (1,)))
            options = tuple(_option(spec, name, default, 0) for name, default in settings)
        else:
            count = _option(spec, "k", (0,), 0)
            options = (count, spec.options.get("pve", 0.99), spec.options.get("penalty", "none"))
        key = (spec.kind, x, options)
        if key not in self._curve_margins:
            fill = self.imputes if spec.kind == "signal" else bool(x.derivative)
            state = CurveState.learn(
                x.expression, curves, self.weights, fill, x.derivative, x.window
            )
            learn = self._signal if spec.kind == "signal" else self._scores
            self._curve_margins[key] = learn(spec.label, x.name, state, curves, *options)
        return self._curve_margins[key]

    def _signal(
        self, label: str, name: str, state: CurveState, curves: Curves, *options: Any
    ) -> tuple[Margin, Array]:
        prepared, grid = state.prepare(curves)
        _require_variation(prepared, name)
        mean = self.weights @ prepared / self.weights.sum()
        margin = Signal(name, state, mean, Spline.learn(name, grid, *options))
        integrals = margin.integrals(prepared)
        if margin.size > len(grid):
            self._note(
                f"{label}: k={margin.size} is more than the {len(grid)} grid points of {name}, so "
                f"the prior alone sets the detail between them. Use k={max(len(grid), 4)} or less."
            )
        if hides_null_space(margin, prepared, integrals, self.weights):
            margin = replace(margin, shrinks_null_space=True)
            self._note(
                f"{label}: the curves cannot see the part of the coefficient function that the "
                "penalty leaves free (spectra normalised to one area hide a constant), so it is "
                "not identifiable and was shrunk towards zero. Read the shape, not the level.",
                # Derivatives are taken in order to lose the level, so that is no surprise.
                is_warning=not state.derivative,
            )
        visible = visible_directions(integrals, self.weights)
        if visible <= options[2] + 1 and visible < margin.size:
            self._note(
                f"{label}: the curves have rank {visible}, so the data identify only {visible} "
                "feature(s) of the coefficient function and the prior supplies the rest. Its "
                f"posterior has no variance: read quantiles, not mean and sd, or use fpc({name})."
            )
        return margin, integrals

    def _scores(
        self, label: str, name: str, state: CurveState, curves: Curves, *options: Any
    ) -> tuple[Margin, Array]:
        count, share, penalty = options
        prepared, grid = state.prepare(curves)
        _require_variation(prepared, name)
        decomposition = Decomposition.learn(prepared, grid, self.weights)
        available = len(decomposition.eigenvalues)
        if count > available:
            self._note(f"{label}: the curves have only {available} components, not k={count}.")
        count = min(count, available) or decomposition.count_for(share)
        margin = Scores(name, state, decomposition, count, penalty)
        return margin, decomposition.scores(prepared, grid, count)

    def _note(self, text: str, is_warning: bool = True) -> None:
        self.notes.append(Note(text, is_warning))


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Put a term's label before the errors that arise while it is handled."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def _require_variation(values: Array, name: str) -> None:
    spread = np.fmax.reduce(values, axis=0) - np.fmin.reduce(values, axis=0)
    sparse = np.isnan(values[0]).any()
    if not sparse and not np.nanmax(spread) > 1e-12 * np.abs(values[0]).max():
        raise InputError(f"{name} is the same curve in every row. Remove the term.")


def _option(
    spec: TermSpec, name: str, default: tuple[Any, ...], position: int, shared: bool = True
) -> Any:
    """An option's value in one direction. One value serves both, if it is `shared`."""
    values = spec.options.get(name, default)
    if len(values) > position:
        return values[position]
    return (values if shared else default)[0]


def _family_of(spec: TermSpec) -> tuple[str, ...]:
    """The kinds of term that can be a main effect of this one."""
    return ("s",) if spec.kind == "te" else (spec.kind,)


def _has_term(terms: Sequence[TermSpec], kinds: tuple[str, ...], names: set[str]) -> bool:
    return any(term.kind in kinds and {x.name for x in term.inputs} == names for term in terms)
