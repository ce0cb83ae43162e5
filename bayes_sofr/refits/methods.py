"""A way to fit a design, whichever engine it names, as plain data that a worker can take."""

from dataclasses import dataclass, field, replace
from typing import Any

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design, Layout
from bayes_sofr.engines import table as engines
from bayes_sofr.engines.estimate import Estimate, Settings
from bayes_sofr.errors import check_choice

_ENGINE_OPTIONS = ("draws", "tune", "chains", "algorithm")
_BOOSTING_OPTIONS = ("mstop", "step", "df", "mstop_resampling", "max_iterations", "cyclic")


@dataclass(frozen=True, eq=False)
class Recipe:
    """`boosting` has the options of that engine, and `shape` is that of the warm start's layout."""

    method: str
    settings: Settings
    boosting: dict[str, Any] = field(default_factory=dict)
    shape: tuple[Any, ...] = ()


def recipe_for(method: str, seed: int | None, options: dict[str, Any]) -> Recipe:
    check_choice("method", method, (*engines.METHODS, "boost"))
    valid = _BOOSTING_OPTIONS if method == "boost" else _ENGINE_OPTIONS
    for name in options:
        check_choice("option", name, valid, f'method="{method}"')
    if method != "boost":
        return Recipe(method, engines.settings_for(method, seed, progress=False, **options))
    boosting = {name.removeprefix("mstop_"): value for name, value in options.items()}
    return Recipe(method, engines.settings_for(method, seed, progress=False), boosting)


def fit(recipe: Recipe, design: Design, groups: Array | None = None) -> Estimate:
    """The folds with which boosting chooses mstop keep `groups` whole."""
    settings = recipe.settings
    if recipe.method == "boost":
        from bayes_sofr.engines.boosting import engine

        return engine.run(
            design, **recipe.boosting, seed=settings.seed, n_jobs=1, progress=False, groups=groups
        )
    # More rows can bring another level or component, and the start then means nothing.
    if _shape(design.layout) != recipe.shape:
        settings = replace(settings, start=None)
    return engines.run(recipe.method, design, settings)


def warmed(recipe: Recipe, layout: Layout, estimate: Estimate) -> Recipe:
    """The recipe, starting from this fit. Boosting keeps the stopping iterations it chose."""
    if recipe.method == "boost":
        stops = estimate.details["mstop"]
        mstop = stops if estimate.details["cyclic"] else sum(stops.values())
        chosen = {"mstop": mstop, "resampling": None, "max_iterations": None}
        return replace(recipe, boosting=recipe.boosting | chosen)
    settings = replace(recipe.settings, start=(estimate.point, estimate.log_sd))
    return replace(recipe, settings=settings, shape=_shape(layout))


def _shape(layout: Layout) -> tuple[Any, ...]:
    return tuple((block.name, block.coefficients, block.sds) for block in layout.blocks)
