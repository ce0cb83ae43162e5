"""Terms without a penalty."""

from dataclasses import replace

from bayes_sofr.base import limits
from bayes_sofr.errors import InputError, check_count
from bayes_sofr.terms.margins import Lags
from bayes_sofr.terms.recipes.recipe import Learned, Recipe, TermSpec, Training
from bayes_sofr.terms.recipes.term_options import Option


class Linear(Recipe):
    """A product of columns. The intercept is that of none."""

    name, example = "linear", "z:g"

    def spell(self, spec: TermSpec) -> str:
        return spec.label


class Offset(Recipe):
    name, example, inputs, is_offset = "offset", "offset(a)", ("number",), True


class Lagged(Recipe):
    name, example, inputs = "lags", "lags(z, 2)", ("number",)
    options = {
        "count": Option(
            lambda label, _, count: check_count(
                f"{label}: the number of lags", count, 1, limits.LAGS
            )
        )
    }
    modifiers = {"by": "factor"}
    equation = '<span class="operator">∑</span><sub><i>l</i>≤{lags}</sub> {effect} {factors}'

    def completed(self, spec: TermSpec) -> TermSpec:
        x, *panel = spec.inputs
        if "count" not in spec.options:
            raise InputError(f"{spec.label} needs the number of lags, as in lags({x.name}, 10).")
        x = replace(x, lags=spec.options["count"], by=panel[0].expression if panel else "")
        return replace(spec, inputs=(x,), modifier="")

    def spell(self, spec: TermSpec) -> str:
        (x,) = spec.inputs
        return f"lags({x.name}, {x.lags}{f', by={x.by}' * bool(x.by)})"

    def margin(self, spec: TermSpec, position: int, training: Training) -> Learned:
        return Lags("lag", spec.options["count"]), None


INTERCEPT = TermSpec(Linear(), "Intercept")
