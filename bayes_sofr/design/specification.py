"""A model apart from any data."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_sofr import families
from bayes_sofr.base.arrays import Array
from bayes_sofr.data.labels import labels_of
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Table
from bayes_sofr.design.values import timing
from bayes_sofr.errors import InputError, check_choice, unknown
from bayes_sofr.families.base import Family
from bayes_sofr.formula.expressions import columns_of
from bayes_sofr.formula.parser import Formula, parse_formula
from bayes_sofr.terms.recipes.linear import INTERCEPT
from bayes_sofr.terms.recipes.recipe import Input, TermSpec


@dataclass(frozen=True, eq=False)
class Specification:
    """What the user asked for. `parsed` holds the `formulas`, with the response's first."""

    formulas: tuple[str, ...]
    parsed: tuple[Formula, ...]
    family: Family
    links: dict[str, str]
    priors: dict[str, dict[str, Any]]
    weights: str | None
    missing: str

    @property
    def response(self) -> str:
        return self.parsed[0].left

    @property
    def known(self) -> dict[str, str]:
        """The expressions of the quantities that the family takes from the data."""
        return {name: x[0] for name, x in self.parsed[0].additions.items() if name == "trials"}

    @property
    def censoring(self) -> tuple[str, ...]:
        """Empty, or "event" or "cens" and then its arguments."""
        additions = self.parsed[0].additions
        return next(((name, *x) for name, x in additions.items() if name != "trials"), ())

    @property
    def outcome(self) -> list[str]:
        """The expressions that say what was observed."""
        return [self.response, *self.censoring[1:]]

    def inputs(self) -> Iterator[tuple[TermSpec, Input]]:
        for formula in self.parsed:
            for term in formula.terms:
                yield from ((term, term_input) for term_input in term.inputs)

    @property
    def lags(self) -> int:
        """How many of the first rows of a series have no past."""
        return max((x.lags for _, x in self.inputs()), default=0)

    @property
    def panel(self) -> str:
        """What tells the table's series apart, if lags say so."""
        return next((x.by for _, x in self.inputs() if x.by), "")

    def has_no_past(self, table: Table) -> Array:
        """By row, whether it comes too early for some lag."""
        depths = {(x.by, x.lags) for _, x in self.inputs() if x.lags}
        early = (timing.places(by, table) < lags for by, lags in depths)
        return np.any([np.zeros(len(table), dtype=bool), *early], axis=0)

    def ranks(self, table: Table) -> Array:
        """Each row's place in `timing.sequence`."""
        if table.times is None and not self.panel:
            return np.arange(len(table))
        return np.argsort(timing.sequence(self.panel, table))

    @property
    def has_response_lags(self) -> bool:
        response = set(columns_of(self.response))
        return any(x.lags and response & set(columns_of(x.expression)) for _, x in self.inputs())

    def terms_by_parameter(self, family: Family) -> dict[str, tuple[TermSpec, ...]]:
        """The terms of every parameter of `family`, offsets included."""
        first, *others = family.parameters
        modelled = [d.name for d in family.definitions[1:] if d.takes_formula]
        given = {first: self.parsed[0].terms}
        for formula in self.parsed[1:]:
            name = formula.left.strip("`")
            if name in given:
                raise InputError(
                    f"{name} has two formulas (the response's formula models {first}). "
                    "Join their terms in one."
                )
            if name not in modelled:
                raise unknown("parameter", name, modelled, f"family {family.name}")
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
        """The part of the data that the model reads. Of new data, the response and weights are
        read only for `outcome`, and a column that is only lagged may be absent if they continue
        the training data."""
        curves = [x.expression for _, x in self.inputs() if x.kind == "curve"]
        required: list[str] = []
        optional: list[str] = []
        for term, x in self.inputs():
            if x.kind != "curve" and (groups or not term.recipe.is_group):
                (optional if x.lags and continues else required).extend(columns_of(x.expression))
            required += columns_of(x.by) if x.by else []
        for expression in self.known.values():
            required += columns_of(expression)
        observed = [name for text in self.outcome for name in columns_of(text)]
        observed += [self.weights] if self.weights else []
        if training:
            table = source.table(observed + required, curves)
            return replace(table, labels=labels_of(source.scalars()))
        return source.table(required, curves, optional + observed * outcome)


def specify(
    formulas: str | Sequence[str],
    family: str | Family = "normal",
    links: Mapping[str, str] | None = None,
    priors: Mapping[str, Mapping[str, Any]] | None = None,
    weights: str | None = None,
    missing: str = "drop",
) -> Specification:
    """Check and parse the arguments of a model."""
    texts = tuple(formulas) if isinstance(formulas, list | tuple) else (formulas,)
    if not texts:
        raise InputError('Give at least one formula, such as "y ~ signal(x)".')
    parsed = tuple(parse_formula(text) for text in texts)  # type: ignore[arg-type]
    has_trials = "trials" in parsed[0].additions
    if family == "BI" and has_trials:  # gamlss has one code for both
        family = "binomial"
    family = families.get(family)
    if not columns_of(parsed[0].left):
        raise InputError(f"The response, {parsed[0].left}, must come from a column.")
    for name in (name for formula in parsed[1:] for name in formula.additions):
        raise InputError(f"{name}() belongs in the first formula, after the response.")
    if has_trials != ("trials" in family.known):
        raise InputError(
            "The families binomial and beta_binomial, and no others, take `successes | trials(n) "
            "~ ...`. For outcomes of 0 and 1, use the family bernoulli."
        )
    if len(parsed[0].additions) > has_trials and not family.has_cdf:
        raise InputError(
            f"The classes of the family {family.name} have no order, and so cannot be censored. "
            "Use the family ordered."
        )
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
        missing=check_choice("missing", missing, ("drop", "impute", "error")),
    )


def _plain_priors(priors: Any) -> dict[str, dict[str, Any]]:
    """A copy made of text, floats and lists."""
    if not isinstance(priors, Mapping) or not all(isinstance(p, Mapping) for p in priors.values()):
        raise InputError(
            "priors must be a dict by parameter of dicts by term, such as "
            '{"sigma": {"signal(x)": "HalfNormal(0.5)"}}.'
        )

    def plain(prior: Any) -> Any:
        if isinstance(prior, list | tuple):
            return [plain(item) for item in prior]
        is_number = isinstance(prior, numbers.Real) and not isinstance(prior, bool)
        return float(prior) if is_number else prior

    return {
        parameter: {label: plain(prior) for label, prior in terms.items()}
        for parameter, terms in priors.items()
    }
