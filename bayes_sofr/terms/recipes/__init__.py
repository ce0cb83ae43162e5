"""The kinds of term. Simpler ones come first, so that a richer one gives way where two overlap."""

from bayes_sofr.terms.recipes import af, fpc, gp, linear, patterns, signal, smooths, variable_domain
from bayes_sofr.terms.recipes.recipe import Recipe

_RECIPES = (
    linear.Linear(),
    linear.Offset(),
    linear.LagsTerm(),
    fpc.FpcTerm(),
    smooths.SmoothTerm(),
    signal.SignalTerm(),
    variable_domain.VariableDomainTerm(),
    smooths.SurfaceTerm(),
    af.AdditiveTerm(),
    gp.GaussianProcessTerm(),
    patterns.PatternsTerm(),
    smooths.GroupTerm(),
)
RECIPES: dict[str, Recipe] = {recipe.name: recipe for recipe in _RECIPES}
# Those that a formula calls by name.
TERM_FUNCTIONS: list[str] = [
    recipe.name for recipe in _RECIPES if recipe.inputs and not recipe.variant_of
]
