"""The "laml" engine, which is the paper's mgcv route.

Priors are flat, and the smoothing parameters maximise the Laplace-approximate marginal likelihood.
"backfit" shares all of this but the search for the smoothing parameters.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.design.checks.fittable import find_separation
from bayes_sofr.design.structure import Design, Layout
from bayes_sofr.engines.estimate import ApproximationDetails, Estimate
from bayes_sofr.engines.gaussian.antithetic import antithetic_draws, pair_count
from bayes_sofr.engines.gaussian.approximation_warnings import (
    LAPLACE_OR_NUTS,
    narrowing_factor,
    narrowing_warning,
    scale_bias_warnings,
    small_group_warnings,
)
from bayes_sofr.engines.gaussian.marginal import Maximum, maximise
from bayes_sofr.engines.gaussian.mode import Mode, find_mode
from bayes_sofr.engines.interface import Engine, Method, SamplingSettings
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior
from bayes_sofr.errors import FitError, listing

EngineSettings = TypeVar("EngineSettings", bound=SamplingSettings)
SmoothingSearch: TypeAlias = Callable[[Design, JointPrior, EngineSettings], Maximum]

# Flat for all purposes, yet enough to stop a shape parameter on its way to infinity.
_NEARLY_FLAT = 1e-4


@dataclass(frozen=True, eq=False)
class ModeDetails(ApproximationDetails):
    """The details of a fit at one estimate of the smoothing parameters: "laml" or "backfit".

    Attributes
    ----------
    iterations : int
        The steps that the search for the smoothing parameters took.
    shape_strength : float
        The factor on the prior precision of the shape parameters' intercepts: nearly zero, or 1
        if the data do not determine a shape.
    """

    iterations: int
    shape_strength: float

    def diagnostics(self) -> Mapping[str, int]:
        """Return the number of iterations, for `fit.diagnostics`."""
        return {"iterations": self.iterations}

    def outcome(self) -> str:
        """Return the summary's line on convergence, with the number of iterations."""
        return f"{super().outcome()} after {self.iterations} iterations"


def flat_prior_engine(
    name: Method,
    title: str,
    search: SmoothingSearch[EngineSettings],
    settings: type[EngineSettings],
) -> Engine:
    """Return an engine that uses flat priors, and finds the smoothing parameters by `search`."""
    return Engine(
        name=name,
        description=f"{title}; intervals are conditional on the smoothing parameters",
        fit=partial(_fit_with_flat_priors, name, search),
        settings=settings,
        bands="gaussian",
        uses_priors=False,
    )


def _fit_with_flat_priors(
    method: Method,
    search: SmoothingSearch[EngineSettings],
    design: Design,
    settings: EngineSettings,
) -> Estimate:
    """Estimate the smoothing parameters by `search`, and draw from N(mode, (H + P)^-1) there."""
    _refuse_separation(design, method)
    notes = _ignored_prior_warnings(design.layout, method)
    maximum, prior, undetermined_shapes = _search_with_shape_fallback(search, design, settings)
    if undetermined_shapes:
        notes.append(_undetermined_shape_warning(undetermined_shapes))

    mode = maximum.mode
    polished = find_mode(design, prior, mode.log_sd, mode.coefficients, tolerance=1e-12)
    if polished is not None and polished.converged:
        mode = polished
    notes += _mode_warnings(design, mode, maximum.converged)
    width = narrowing_factor(design, mode)
    if width < 1:
        notes.append(narrowing_warning(width))

    rng = np.random.default_rng(settings.seed)
    draws, log_ratio_offsets = antithetic_draws(
        prior, mode, mode.coefficients, mode.factor, pair_count(settings), rng, width
    )
    shape_strength = 1.0 if undetermined_shapes else _NEARLY_FLAT
    return Estimate(
        method=method,
        seed=settings.seed,
        point=mode.coefficients,
        draws=draws,
        chains=settings.chains,
        log_sd=mode.log_sd,
        log_sd_draws=np.tile(mode.log_sd, (len(draws), 1)),
        covariance=mode.covariance,
        edf=mode.edf,
        details=ModeDetails(maximum.converged, log_ratio_offsets, maximum.steps, shape_strength),
        notes=tuple(notes),
    )


def _refuse_separation(design: Design, method: Method) -> None:
    """Raise `FitError` if unpenalised terms separate the outcomes, as their effect is infinite."""
    if separation := find_separation(design):
        raise FitError(
            compose(
                "{} With the flat priors of {} the effect is infinite. Use {}, whose priors keep "
                "it finite, or merge or remove what separates.",
                separation,
                argument("method", method),
                LAPLACE_OR_NUTS,
            )
        )


class _FlatPriorFit(NamedTuple):
    """A search's result, the prior that it used, and the shapes that needed a proper prior."""

    maximum: Maximum
    prior: JointPrior
    undetermined_shapes: list[str]


def _search_with_shape_fallback(
    search: SmoothingSearch[EngineSettings], design: Design, settings: EngineSettings
) -> _FlatPriorFit:
    """Search under flat priors, and again with proper ones on the shapes if those are needed.

    They are needed if the data do not determine a shape parameter, or if the first search fails.
    """
    prior = joint_prior(design.layout, flat=True, shape_strength=_NEARLY_FLAT)
    try:
        maximum = search(design, prior, settings)
        undetermined = _undetermined_shapes(design.layout, prior, maximum.mode)
    except FitError:
        definitions = design.family.definitions
        undetermined = [definition.name for definition in definitions if definition.role == "shape"]
        if not undetermined or not prior.linear_precision.any():
            raise
    if undetermined:
        prior = joint_prior(design.layout, flat=True)
        maximum = search(design, prior, settings)
    return _FlatPriorFit(maximum, prior, undetermined)


def _undetermined_shapes(layout: Layout, prior: JointPrior, mode: Mode) -> list[str]:
    """Return the shape parameters whose posterior sd is over twice that of their default prior."""
    variance_ratio = mode.covariance.diagonal() * prior.linear_precision / _NEARLY_FLAT
    shown = [block for block in layout.blocks if block.parameter in layout.family.shown]
    return [block.parameter for block in shown if np.any(variance_ratio[block.coefficients] > 4)]


def _undetermined_shape_warning(names: list[str]) -> Note:
    """Return the warning that these shape parameters were given proper priors."""
    return Note(
        "undetermined-shape",
        "The data do not determine {parameters}: the likelihood is flat or has no maximum. "
        "The intercepts of shape parameters were therefore given their proper priors.",
        {"parameters": listing(names)},
        "A simpler family may do as well.",
    )


def _ignored_prior_warnings(layout: Layout, method: Method) -> list[Note]:
    """Return a warning if the user has set priors, which a flat-prior engine ignores."""
    ignored = [
        f"{block.label} in {block.parameter}"
        for block in layout.blocks
        if block.has_user_prior
        and any(prior.name not in ("Fixed", "Flat") for prior in block.priors)
    ]
    if not ignored:
        return []
    this_method = Message('method="{method}"', "--method {method}")
    note = Note(
        "priors-ignored",
        this_method + " uses flat priors, and ignores yours for {terms}.",
        {"method": method, "terms": listing(ignored)},
        compose("Use {} to apply them.", LAPLACE_OR_NUTS),
    )
    return [note]


def _mode_warnings(design: Design, mode: Mode, converged: bool) -> list[Note]:
    """Return the warnings about a fit that rests on this one mode."""
    notes = design.family.mode_warnings(design.likelihood.parameters(mode.eta))
    if not converged:
        notes.append(
            Note(
                "smoothing-not-converged",
                "The search for the smoothing parameters did not converge, so the fit may be too "
                "rough or too smooth.",
                remedy=compose("Use {}, or a simpler model.", argument("method", "nuts")),
            )
        )
    notes += scale_bias_warnings(design, mode)
    notes += small_group_warnings(design, check_scale_families=False)
    return notes


LAML = flat_prior_engine("laml", "LAML", maximise, SamplingSettings)
