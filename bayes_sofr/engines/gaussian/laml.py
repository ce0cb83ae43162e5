"""The paper's mgcv route: flat priors, and standard deviations at the maximum of the LAML."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_sofr.base.notes import Note, unconverted
from bayes_sofr.design.checks.fittable import find_separation
from bayes_sofr.design.structure import Design, Layout
from bayes_sofr.engines.estimate import Approximation, Estimate
from bayes_sofr.engines.gaussian import approximation_warnings
from bayes_sofr.engines.gaussian.antithetic import antithetic_draws, pair_count
from bayes_sofr.engines.gaussian.marginal import Maximum, maximise
from bayes_sofr.engines.gaussian.mode import Mode, find_mode
from bayes_sofr.engines.interface import Engine, Sampling
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior
from bayes_sofr.errors import FitError, listing

# Flat for all purposes, yet enough to stop a shape parameter on its way to infinity.
NEARLY_FLAT = 1e-4


@dataclass(frozen=True, eq=False)
class ModeDetails(Approximation):
    """`shape_strength` scales the prior precision of the intercepts of shapes."""

    iterations: int
    shape_strength: float

    def diagnostics(self) -> dict[str, Any]:
        return {"iterations": self.iterations}

    def outcome(self) -> str:
        return f"{super().outcome()} after {self.iterations} iterations"


def flat_prior_engine(name: str, title: str, search: Callable[..., Maximum], **more: Any) -> Engine:
    description = f"{title}; intervals are conditional on the smoothing parameters"
    fit = partial(fit_with_flat_priors, name, search)
    return Engine(name, description, fit, bands="gaussian", uses_priors=False, **more)


def fit_with_flat_priors(
    method: str, search: Callable[..., Maximum], design: Design, settings: Sampling
) -> Estimate:
    """`search` finds the standard deviations and the mode under them, and the posterior is taken
    to be N(mode, (H + P)^-1)."""
    if separation := find_separation(design):
        raise FitError(
            f'{separation} With the flat priors of method="{method}" the effect is infinite. Use '
            '"nuts" or "laplace", whose priors keep it finite, or merge or remove what separates.'
        )
    notes = ignored_priors(design.layout, method)
    shape_strength = NEARLY_FLAT
    prior = joint_prior(design.layout, flat=True, shape_strength=shape_strength)
    try:
        maximum = search(design, prior, settings)
        undetermined = undetermined_shapes(design.layout, prior, maximum.mode)
    except FitError:
        undetermined = [d.name for d in design.family.definitions if d.role == "shape"]
        if not undetermined or not prior.linear_precision.any():
            raise
    if undetermined:
        shape_strength = 1.0
        prior = joint_prior(design.layout, flat=True)
        maximum = search(design, prior, settings)
        notes.append(shape_note(undetermined))
    mode = maximum.mode
    polished = find_mode(design, prior, mode.log_sd, mode.coefficients, 1e-12)
    mode = polished if polished is not None and polished.converged else mode
    if doubt := design.family.doubt_about_mode(design.likelihood.parameters(mode.eta)):
        notes.append(unconverted(doubt))
    if not maximum.converged:
        notes.append(
            unconverted(
                "The search for the smoothing parameters did not converge, so the fit may be too "
                'rough or too smooth. Use method="nuts", or a simpler model.'
            )
        )
    rng, point = np.random.default_rng(settings.seed), mode.coefficients
    notes += approximation_warnings.scale_bias(design, mode) + approximation_warnings.small_groups(
        design, with_scales=False
    )
    if (width := approximation_warnings.credible_width(design, mode)) < 1:
        notes.append(approximation_warnings.narrowing_note(width))
    draws, offsets = antithetic_draws(
        prior, mode, point, mode.factor, pair_count(settings), rng, width
    )
    details = ModeDetails(maximum.converged, offsets, maximum.steps, shape_strength)
    log_sd_draws = np.tile(mode.log_sd, (len(draws), 1))
    return Estimate(
        method,
        settings.seed,
        point,
        draws,
        settings.chains,
        mode.log_sd,
        log_sd_draws,
        mode.covariance,
        mode.edf,
        details,
        tuple(notes),
    )


def ignored_priors(layout: Layout, method: str) -> list[Note]:
    ignored = [
        f"{block.label} in {block.parameter}"
        for block in layout.blocks
        if block.has_user_prior and any(p.name not in ("Fixed", "Flat") for p in block.priors)
    ]
    if not ignored:
        return []
    return [
        unconverted(
            f'method="{method}" uses flat priors, and ignores yours for {listing(ignored)}. '
            'Use "nuts" or "laplace" to apply them.'
        )
    ]


def undetermined_shapes(layout: Layout, prior: JointPrior, mode: Mode) -> list[str]:
    """Shape parameters about which the data say less than their default prior does."""
    variance_ratio = mode.covariance.diagonal() * prior.linear_precision / NEARLY_FLAT
    shown = [block for block in layout.blocks if block.parameter in layout.family.shown]
    return [block.parameter for block in shown if np.any(variance_ratio[block.coefficients] > 4)]


def shape_note(names: list[str]) -> Note:
    return unconverted(
        f"The data do not determine {listing(names)}: the likelihood is flat or has no maximum. "
        "The intercepts of shape parameters were therefore given their proper priors. "
        "A simpler family may do as well."
    )


LAML = flat_prior_engine("laml", "LAML", maximise)
