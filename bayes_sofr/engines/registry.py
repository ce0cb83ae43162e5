"""The engines by name, and the checks that all share."""

from dataclasses import replace
from typing import Any

from bayes_sofr.base import limits
from bayes_sofr.base.runtime import one_blas_thread, resolve_seed
from bayes_sofr.design.checks.fittable import check_fittable
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.boosting.entry import BOOST
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.failures import check_fitted
from bayes_sofr.engines.gaussian.backfit import BACKFIT
from bayes_sofr.engines.gaussian.laml import LAML
from bayes_sofr.engines.gaussian.laplace import LAPLACE
from bayes_sofr.engines.interface import Engine, Sampling, Settings
from bayes_sofr.engines.nuts.nuts_engine import NUTS
from bayes_sofr.errors import InputError, check_choice, unknown

ENGINES = {engine.name: engine for engine in (NUTS, LAPLACE, LAML, BACKFIT, BOOST)}


def engine_named(method: Any) -> Engine:
    return ENGINES[check_choice("method", method, ENGINES)]


def settings_for(engine: Engine, seed: Any, options: dict[str, Any], **shared: Any) -> Settings:
    """`options` are the user's, and `shared` are fields of `Settings`."""
    for name in [name for name in options if name not in engine.options]:
        kin = (x for x in ENGINES.values() if issubclass(x.settings, engine.settings))
        if not (owner := next((x for x in kin if name in x.options), None)):
            raise unknown("option", name, engine.options, f'method="{engine.name}"')
        if options[name] is not None:
            raise InputError(f'{name}= belongs to method="{owner.name}".')
    own = {name: value for name, value in options.items() if name in engine.options}
    seed = resolve_seed(0 if seed is None and not engine.is_random else seed)
    return engine.settings(seed=seed, **own, **shared)


def run(engine: Engine, design: Design, settings: Settings) -> Estimate:
    """The estimate's notes include the design's."""
    notes = list(design.notes)
    with one_blas_thread():
        if isinstance(settings, Sampling):  # which draws all coefficients jointly
            cells = settings.chains * settings.draws * design.layout.size
            limits.check_memory("The draws", cells, "Ask for fewer draws.")
            notes += check_fittable(design)
        estimate = engine.fit(design, settings)
        notes += check_fitted(design, design.predictors(estimate.point))
    distinct = {note.text: note for note in (*notes, *estimate.notes)}
    repeated = engine.options if isinstance(settings, Sampling) else []
    options = {name: getattr(settings, name) for name in repeated}
    return replace(estimate, notes=tuple(distinct.values()), options=options)
