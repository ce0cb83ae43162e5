"""Terms without a penalty."""

from dataclasses import replace

from bayes_sofr.base import limits
from bayes_sofr.errors import InputError, check_count
from bayes_sofr.terms.margins import Lags
from bayes_sofr.terms.recipes.recipe import LearnedMargin, Recipe, TermSpec, Training
from bayes_sofr.terms.recipes.term_options import Option


class Linear(Recipe):
    """A number, a factor or an interaction of them. The intercept is such a term with no inputs."""

    name = "linear"
    example = "z:g"

    def spell(self, spec: TermSpec) -> str:
        """Return the term's label, as it has no options."""
        return spec.label


class Offset(Recipe):
    """The term offset(a): a number that is added to the predictor with no coefficient."""

    name = "offset"
    example = "offset(a)"
    inputs = ("number",)
    is_offset = True


def _check_lag_count(label: str, name: str, value: object) -> int:
    """Return the number of lags, or raise an error unless it is a whole number within the limit."""
    return check_count(f"{label}: the number of lags", value, 1, limits.LAGS)


class LagsTerm(Recipe):
    """The term lags(z, count): a coefficient for each of a variable's last `count` values."""

    name = "lags"
    example = "lags(z, 2)"
    inputs = ("number",)
    options = {"count": Option(_check_lag_count)}
    modifiers = {"by": "factor"}
    equation = '<span class="operator">∑</span><sub><i>l</i>≤{lags}</sub> {effect} {factors}'

    def complete_spec(self, spec: TermSpec) -> TermSpec:
        """Return the term with its count and any `by` moved into its one input.

        Here `by` names the series within which lags are taken. Raise an error if there is no count.
        """
        x = spec.inputs[0]
        if "count" not in spec.options:
            raise InputError(f"{spec.label} needs the number of lags, as in lags({x.name}, 10).")
        series = spec.inputs[1].expression if len(spec.inputs) > 1 else ""
        x = replace(x, lags=spec.options["count"], by=series)
        return replace(spec, inputs=(x,), modifier="")

    def spell(self, spec: TermSpec) -> str:
        """Return formula text such as "lags(z, 2, by=id)"."""
        (x,) = spec.inputs
        by = f", by={x.by}" if x.by else ""
        return f"lags({x.name}, {x.lags}{by})"

    def margin(self, spec: TermSpec, position: int, training: Training) -> LearnedMargin:
        """Return the margin with a column for each lag."""
        return LearnedMargin(Lags("lag", spec.options["count"]))


INTERCEPT = TermSpec(Linear(), "Intercept")
