"""A model as the user specified it, apart from any data."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, get_args

import numpy as np

from bayes_sofr import families
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.types import MissingPolicy
from bayes_sofr.data.labels import labels_of
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Table
from bayes_sofr.design.values import timing
from bayes_sofr.design.values.response_columns import (
    check_counts,
    check_response_columns,
    has_classes,
)
from bayes_sofr.design.values.row_naming import id_labels
from bayes_sofr.errors import InputError, check_choice, unknown_name_error
from bayes_sofr.families.base import Family
from bayes_sofr.formula.expressions import columns_of
from bayes_sofr.formula.parser import Formula, parse_formula
from bayes_sofr.formula.words import absent_word_warnings, near_word_warnings, respelt_word_warnings
from bayes_sofr.terms.recipes.linear import INTERCEPT
from bayes_sofr.terms.recipes.recipe import Input, Recipe, TermSpec

# One parameter's priors by term label, not yet parsed. A valid one is text, a number or a list.
UserPriors: TypeAlias = dict[str, object]

_MISSING_POLICIES: tuple[MissingPolicy, ...] = get_args(MissingPolicy)


@dataclass(frozen=True, eq=False)
class Specification:
    """The checked arguments of a model, from which a design is learned on any data.

    Attributes
    ----------
    formulas : tuple of str
        The formulas as typed, with the response's first.
    parsed : tuple of Formula
        The same formulas, parsed.
    family : Family
        The response distribution, before it has learned anything from the data.
    links : dict
        The names of the links that the user chose, by parameter.
    priors : dict
        The user's priors, by parameter and term label.
    weights : str or None
        The name of the column of frequency weights.
    missing : {"drop", "impute", "error"}
        What to do with rows that have missing values.
    """

    formulas: tuple[str, ...]
    parsed: tuple[Formula, ...]
    family: Family
    links: dict[str, str]
    priors: dict[str, UserPriors]
    weights: str | None
    missing: MissingPolicy

    @property
    def response(self) -> str:
        """The response's expression, such as "log(y)"."""
        return self.parsed[0].left

    @property
    def known(self) -> dict[str, str]:
        """The expression of each quantity that the family takes from the data, such as `trials`."""
        additions = self.parsed[0].additions
        return {name: arguments[0] for name, arguments in additions.items() if name == "trials"}

    @property
    def censoring(self) -> tuple[str, ...]:
        """The censoring call's name and arguments, such as ("event", "died"), or () if none."""
        for name, arguments in self.parsed[0].additions.items():
            if name != "trials":
                return (name, *arguments)
        return ()

    @property
    def outcome(self) -> list[str]:
        """The expressions of the response and of the censoring call's arguments."""
        return [self.response, *self.censoring[1:]]

    def inputs(self) -> Iterator[tuple[TermSpec, Input]]:
        """Yield every input (covariate or curve) of every formula, paired with its term."""
        for formula in self.parsed:
            for term in formula.terms:
                for term_input in term.inputs:
                    yield term, term_input

    @property
    def lags(self) -> int:
        """The longest lag in the model, or 0. That many first rows of a series have no past."""
        return max((term_input.lags for _, term_input in self.inputs()), default=0)

    @property
    def panel(self) -> str:
        """The `by=` expression of `lags()`, which tells several series apart, or "" if none."""
        return next((term_input.by for _, term_input in self.inputs() if term_input.by), "")

    def allows_gaps(self, recipe: Recipe) -> bool:
        """Return whether a term of this recipe can use a curve with some missing values."""
        return recipe.allows_gaps or self.missing == "impute"

    def has_no_past(self, table: Table) -> Array:
        """Return a mask of the rows that come too early in their series to have all their lags."""
        is_early = np.zeros(len(table), dtype=bool)
        lagged = (term_input for _, term_input in self.inputs() if term_input.lags)
        for by, lags in {(term_input.by, term_input.lags) for term_input in lagged}:
            is_early |= timing.positions_in_series(by, table) < lags
        return is_early

    def ranks(self, table: Table) -> Array:
        """Return each row's rank, from 0, when the rows are sorted by series and then by time."""
        if table.times is None and not self.panel:
            return np.arange(len(table))
        return np.argsort(timing.time_order(self.panel, table))

    @property
    def has_response_lags(self) -> bool:
        """Whether the model is autoregressive: some term lags a column of the response."""
        response_columns = set(columns_of(self.response))
        return any(
            term_input.lags and response_columns & set(columns_of(term_input.expression))
            for _, term_input in self.inputs()
        )

    def terms_by_parameter(self, family: Family) -> dict[str, tuple[TermSpec, ...]]:
        """Return the terms, offsets included, of every parameter of `family` in its order.

        A parameter without a formula gets an intercept, or for a class the first formula's terms.
        """
        first, *others = family.parameters
        modelled = [other.name for other in family.definitions[1:] if other.takes_formula]
        given = {first: self.parsed[0].terms}
        for formula in self.parsed[1:]:
            name = formula.left.strip("`")
            if name in given:
                raise InputError(
                    f"{name} has two formulas (the response's formula models {first}). "
                    "Join their terms in one."
                )
            if name not in modelled:
                raise unknown_name_error("parameter", name, modelled, f"family {family.name}")
            given[name] = formula.terms
        # Classes are alike, so those without a formula follow the first.
        default = given[first] if family.kind == "categorical" and modelled else (INTERCEPT,)
        terms = {name: given.get(name, default) for name in (first, *others)}
        for definition in family.definitions:
            if not definition.has_intercept:
                kept = (term for term in terms[definition.name] if term != INTERCEPT)
                terms[definition.name] = tuple(kept)
        return terms

    def table(
        self,
        source: Source,
        *,
        training: bool = True,
        continues: bool = False,
        outcome: bool = False,
        groups: bool = True,
    ) -> Table:
        """Return a table of the columns and curves that the model reads from the user's data.

        Parameters
        ----------
        source : Source
            The user's data.
        training : bool
            Whether these are training data, which must have the response and the weights.
        continues : bool
            Whether new data continue the training series. A column that is only lagged may then
            be absent.
        outcome : bool
            Whether to read the response and the weights of new data, where they have them.
        groups : bool
            Whether to read the columns of group terms.
        """
        curves: list[str] = []
        required: list[str] = []
        optional: list[str] = []
        for term, term_input in self.inputs():
            if term_input.kind == "curve":
                curves.append(term_input.expression)
            elif groups or not term.recipe.is_group:
                wanted = optional if term_input.lags and continues else required
                wanted += columns_of(term_input.expression)
            if term_input.by:
                required += columns_of(term_input.by)
        for expression in self.known.values():
            required += columns_of(expression)
        observed = [name for expression in self.outcome for name in columns_of(expression)]
        if self.weights:
            observed.append(self.weights)

        open_ended = self._open_ended_columns() - {*required, *optional, self.weights}
        if training:
            _refuse_curves(observed, source)
            table = source.table(observed + required, curves, open_ended=open_ended)
            table = replace(table, labels=labels_of(source.scalars()))
        else:
            optional += observed if outcome else []
            table = source.table(required, curves, optional, open_ended)
            table = replace(table, labels=id_labels(source))
        if training or outcome:
            check_response_columns(self.response, self.censoring, self.family, table)
        check_counts(self.known.values(), table)
        return self._with_word_warnings(table, training)

    def _open_ended_columns(self) -> set[str]:
        """Return the columns that may be infinite: those of a censored response's two ends."""
        ends = list(self.censoring[2:])
        if self.censoring and not has_classes(self.family):
            ends.append(self.response)
        return {name for expression in ends for name in columns_of(expression)}

    def scalar_expressions(self) -> list[str]:
        """Return every expression on scalar columns, in the response and in the terms."""
        expressions = [*self.outcome, *self.known.values()]
        for _, term_input in self.inputs():
            if term_input.kind != "curve":
                expressions += filter(None, [term_input.expression, term_input.by])
        return expressions

    def _with_word_warnings(self, table: Table, training: bool) -> Table:
        """Return the table with the warnings about the words that the formulas compare with."""
        expressions = self.scalar_expressions()
        notes = respelt_word_warnings(expressions, table)
        if training:
            notes += absent_word_warnings(expressions, table)
            notes += near_word_warnings(expressions, table)
        return replace(table, warnings=(*table.warnings, *notes))


def specify(
    formulas: str | Sequence[str],
    family: str | Family = "normal",
    links: Mapping[str, str] | None = None,
    priors: Mapping[str, Mapping[str, object]] | None = None,
    weights: str | None = None,
    missing: str = "drop",
) -> Specification:
    """Check and parse the arguments of `Model`, and return them as a `Specification`."""
    texts = tuple(formulas) if isinstance(formulas, list | tuple) else (formulas,)
    if not texts:
        raise InputError('Give at least one formula, such as "y ~ signal(x)".')
    parsed = tuple(parse_formula(text) for text in texts)
    if family == "BI" and "trials" in parsed[0].additions:
        family = "binomial"  # gamlss has one code for this and bernoulli
    family = families.get(family)
    _check_left_sides(parsed, family)
    if weights is not None and not isinstance(weights, str):
        raise InputError("weights must be the name of a column. Add the weights to the data.")
    if not isinstance(links or {}, Mapping):
        raise InputError('links must be a dict by parameter, such as {"sigma": "identity"}.')
    return Specification(
        formulas=tuple(map(str, texts)),
        parsed=parsed,
        family=family,
        links=dict(links or {}),
        priors=_plain_priors(priors or {}),
        weights=weights,
        missing=check_choice("missing", missing, _MISSING_POLICIES),
    )


def _refuse_curves(names: Sequence[str], source: Source) -> None:
    """Raise if one of these columns of the response, its censoring or its weights is a curve."""
    for name in filter(source.is_curve, names):
        raise InputError(
            f"{name!r} is a curve, but a response, its censoring and its weight are each one "
            "number for a row. Add a column with one feature of the curve, such as its mean or "
            "its value at one point, and name that."
        )


def _check_left_sides(formulas: Sequence[Formula], family: Family) -> None:
    """Raise unless the response is a column, and its trials and censoring suit the family."""
    first, *others = formulas
    if not columns_of(first.left):
        raise InputError(f"The response, {first.left}, must come from a column.")
    if misplaced := [name for formula in others for name in formula.additions]:
        raise InputError(f"{misplaced[0]}() belongs in the first formula, after the response.")
    if ("trials" in first.additions) != ("trials" in family.known):
        raise InputError(
            "The families binomial and beta_binomial, and no others, take `successes | trials(n) "
            "~ ...`. For outcomes of 0 and 1, use the family bernoulli."
        )
    is_censored = any(name != "trials" for name in first.additions)
    if is_censored and not family.has_cdf:
        raise InputError(
            f"The classes of the family {family.name} have no order, and so cannot be censored. "
            "Use the family ordered."
        )


def _plain_priors(priors: object) -> dict[str, UserPriors]:
    """Return a copy of the user's priors made of dicts, lists, text and floats, fit for saving."""
    if not isinstance(priors, Mapping) or not all(isinstance(p, Mapping) for p in priors.values()):
        raise InputError(
            "priors must be a dict by parameter of dicts by term, such as "
            '{"sigma": {"signal(x)": "HalfNormal(0.5)"}}.'
        )
    return {
        parameter: {label: _plain_prior(prior) for label, prior in terms.items()}
        for parameter, terms in priors.items()
    }


def _plain_prior(prior: object) -> object:
    """Return one term's prior with its numbers as floats and its tuples as lists."""
    if isinstance(prior, list | tuple):
        return [_plain_prior(item) for item in prior]
    if isinstance(prior, numbers.Real) and not isinstance(prior, bool):
        return float(prior)
    return prior
