"""Running an engine by name, with the checks that all share."""

from dataclasses import replace
from importlib import import_module

from bayes_sofr.base import limits
from bayes_sofr.base.runtime import one_blas_thread, resolve_seed
from bayes_sofr.design.checks import check_fittable
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate, Settings
from bayes_sofr.engines.failures import check_fitted
from bayes_sofr.errors import InputError, check_choice, check_count

# Each is a module here with a function `fit(design, settings)`.
METHODS = ("nuts", "laplace", "laml", "backfit")


def settings_for(
    method: str,
    seed: int | None = None,
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    progress: bool | None = None,
    algorithm: str | None = None,
) -> Settings:
    """Checked settings. Only NUTS is random without a seed; the others then repeat exactly."""
    if algorithm is not None and method != "backfit":
        raise InputError('algorithm= belongs to method="backfit".')
    return Settings(
        seed=resolve_seed(0 if seed is None and method != "nuts" else seed),
        draws=check_count("draws", draws, most=10**6),
        tune=check_count("tune", tune, least=10, most=10**6),
        chains=check_count("chains", chains, most=1000),
        algorithm=check_choice("algorithm", algorithm or "rs", ("rs", "cg")),
        progress=progress,
    )


def run(method: str, design: Design, settings: Settings) -> Estimate:
    """The estimate's notes include the design's."""
    engine = import_module(
        "bayes_sofr.engines." + ("nuts.engine" if method == "nuts" else f"gaussian.{method}")
    )
    cells = settings.chains * settings.draws * design.layout.size
    limits.check_memory("The draws", cells, "Ask for fewer draws.")
    with one_blas_thread():
        notes = [*design.notes, *check_fittable(design)]
        estimate: Estimate = engine.fit(design, settings)
        notes += check_fitted(design, design.predictors(estimate.point))
    distinct = {note.text: note for note in (*notes, *estimate.notes)}
    return replace(estimate, notes=tuple(distinct.values()))
