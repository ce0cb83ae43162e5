"""The engines by name, and how to run one with the checks that all share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.base.runtime import one_blas_thread, resolve_seed
from bayes_sofr.base.types import Seed
from bayes_sofr.design.checks.fittable import check_fittable
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.boosting.entry import BOOST
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.failures import check_fitted
from bayes_sofr.engines.gaussian.backfit import BACKFIT
from bayes_sofr.engines.gaussian.laml import LAML
from bayes_sofr.engines.gaussian.laplace import LAPLACE
from bayes_sofr.engines.indicators.indicator_engine import INDICATORS
from bayes_sofr.engines.interface import Engine, SamplingSettings, Settings
from bayes_sofr.engines.nuts.nuts_engine import NUTS
from bayes_sofr.errors import InputError, check_choice, message_of, unknown_name_error

ENGINES: dict[str, Engine] = {
    engine.name: engine for engine in (NUTS, LAPLACE, LAML, BACKFIT, BOOST, INDICATORS)
}


def fits_likelihood(estimate: Estimate) -> bool:
    """Return whether the engine that made an estimate fits the family's likelihood."""
    return ENGINES[estimate.method].fits_likelihood


def engine_named(method: object) -> Engine:
    """Return the engine with this name, or raise an `InputError` that lists the valid names."""
    return ENGINES[check_choice("method", method, ENGINES)]


def settings_for(
    engine: Engine,
    seed: Seed,
    options: Mapping[str, Any],
    *,
    progress: bool | None = None,
    n_jobs: int | None = None,
    groups: Array | None = None,
) -> Settings:
    """Check the user's `options` for an engine, and return its settings.

    Without a seed, a random engine gets a fresh one and any other engine gets 0.
    """
    accepted = {}
    for name, value in options.items():
        if name in engine.options:
            accepted[name] = value
        else:
            _check_foreign_option(engine, name, value)
    if seed is None and not engine.is_random:
        seed = 0
    return engine.settings(
        seed=resolve_seed(seed), progress=progress, n_jobs=n_jobs, groups=groups, **accepted
    )


def _check_foreign_option(engine: Engine, name: str, value: object) -> None:
    """Refuse an option that the engine lacks, unless it is a related engine's and is None."""
    owners = [
        other
        for other in ENGINES.values()
        if issubclass(other.settings, engine.settings) and name in other.options
    ]
    if not owners:
        reason = message_of(unknown_name_error("option", name, engine.options))
        raise InputError(compose("{}: {}", argument("method", engine.name), reason))
    if value is not None:
        option = Message(f"{name}=", f"--{name.replace('_', '-')}")
        raise InputError(compose("{} belongs to {}.", option, argument("method", owners[0].name)))


def _check_local_terms(engine: Engine, design: Design) -> None:
    """Refuse a term with `local=True` if the engine cannot fit it."""
    local = [block.label for block in design.layout.blocks if block.term.is_local]
    if local and not engine.fits_local_terms:
        raise InputError(
            compose(
                "{}: local=True has too many prior sds for {} to estimate, as they must be "
                "averaged over. Use {} or {}, or leave out local=True.",
                local[0],
                argument("method", engine.name),
                argument("method", LAPLACE.name),
                argument("method", NUTS.name),
            )
        )


def run(engine: Engine, design: Design, settings: Settings) -> Estimate:
    """Fit the design with an engine, checking the model before the fit and the result after it.

    The estimate's notes include those of the design and of the checks, each once.
    """
    _check_local_terms(engine, design)
    notes = list(design.notes)
    options_for_refits = {}
    with one_blas_thread():
        if isinstance(
            settings, SamplingSettings
        ):  # such an engine estimates all coefficients jointly
            cells = settings.chains * settings.draws * design.layout.size
            limits.check_memory("The draws", cells, "Ask for fewer draws.")
            if engine.fits_likelihood:
                notes += check_fittable(design)
            options_for_refits = {name: getattr(settings, name) for name in engine.options}
        estimate = engine.fit(design, settings)
        if engine.fits_likelihood:
            notes += check_fitted(design, design.predictors(estimate.point), engine.uses_priors)
    distinct = {note.text: note for note in (*notes, *estimate.notes)}
    return replace(estimate, notes=tuple(distinct.values()), options=options_for_refits)
