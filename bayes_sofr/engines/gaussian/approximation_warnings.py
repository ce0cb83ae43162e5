"""Warnings for the cases in which a Gaussian approximation at the mode is known to mislead."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.algebra import solve_half
from bayes_sofr.engines.gaussian.integration import MIN_EFFECTIVE_POINTS, effective_count
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.families.base import scale_parameter

USE_NUTS = compose("Use {}.", argument("method", "nuts"))
LAPLACE_OR_NUTS = Message('method="laplace" or "nuts"', "--method laplace or --method nuts")

_MIN_OBSERVATIONS_PER_GROUP = 3
_TRIAL_PAIRS = 16
# Draws are narrowed once they lose this many times the log-likelihood that they should.
_MAX_LOSS_RATIO = 3.0


def scale_bias_warnings(design: Design, mode: Mode) -> list[Note]:
    """Return a warning if the scale at the joint mode is noticeably too small.

    There a variance is divided by n, where n - edf would leave it unbiased. That matters if the
    bias is large, or if it is small and the scale's interval misses because of it.
    """
    scale = scale_parameter(design.family)
    if scale is None or not design.layout.blocks_of(scale.name):
        return []
    rows = design.response.weights.sum()
    edf = mode.edf[design.layout.spans[0]].sum()
    ratio = np.sqrt(np.clip(1 - edf / rows, 1e-4, 1))
    standard_errors = -np.log(ratio) * np.sqrt(2 * rows)
    is_large = ratio < 0.9 and standard_errors > 1
    is_significant = ratio < 0.97 and standard_errors > 2
    if not (is_large or is_significant):
        return []
    subject = scale.name if scale.role == "scale" else f"The spread that {scale.name} implies"
    note = Note(
        "scale-too-small",
        "{scale} is about {bias:.0%} too small, and so intervals are too narrow: as in mgcv and "
        "gamlss, it makes no allowance for the {edf:.0f} degrees of freedom that {location} takes "
        "from {rows:.0f} rows.",
        {
            "scale": subject,
            "bias": float(1 - ratio),
            "edf": float(edf),
            "location": design.family.parameters[0],
            "rows": float(rows),
        },
        compose("Use {}.", LAPLACE_OR_NUTS),
    )
    return [note]


def small_group_warnings(design: Design, *, check_scale_families: bool) -> list[Note]:
    """Return a warning for each random effect whose groups are too small for Laplace's method.

    The method fails on a group's effect that rests on a few binary or categorical outcomes, or that
    can reproduce a few responses with a free scale. `check_scale_families` includes the latter.
    """
    family = design.family
    response = design.response
    has_scale = scale_parameter(family) is not None
    has_classes = family.kind == "categorical" or family.support == "binary" or bool(family.known)
    if not has_classes and not (has_scale and check_scale_families):
        return []
    observations = np.sum(response.weights * response.known.get("trials", 1))
    return [
        Note(
            "small-groups",
            "{term} in {parameter} has only {size:.1f} observations in each group, too few for a "
            "Laplace approximation: the groups' standard deviation can be a third too small, or "
            "far too large.",
            {
                "term": block.label,
                "parameter": block.parameter,
                "size": float(observations / block.term.size),
            },
            USE_NUTS,
        )
        for block in design.layout.blocks
        if block.term.is_group
        and block.priors[0].name != "Fixed"
        and observations < _MIN_OBSERVATIONS_PER_GROUP * block.term.size
    ]


def few_points_warnings(weights: Array) -> list[Note]:
    """Return a warning if a few integration points carry nearly all the importance weight."""
    effective = effective_count(weights)
    if len(weights) == 1 or effective >= MIN_EFFECTIVE_POINTS:
        return []
    note = Note(
        "few-smoothing-values",
        "The Laplace approximation rests on only {count:.0f} setting(s) of how smooth the terms "
        "are, too few to allow for the uncertainty about that. Bands and intervals may therefore "
        "be too narrow, and the estimates may change with the seed.",
        {"count": effective},
        USE_NUTS,
    )
    return [note]


@np.errstate(all="ignore")  # a draw may have zero likelihood
def narrowing_factor(design: Design, mode: Mode) -> float:
    """Return the factor, at most 1, by which to narrow a classifier's draws so that they fit.

    Where classes are nearly separated, the likelihood is flat at the mode and falls steeply beside
    it. Draws should lose edf / 2 in log-likelihood on average, but those from the Gaussian at the
    mode would lose thousands.
    """
    if design.family.kind != "categorical" and design.family.support != "binary":
        return 1.0
    noise = np.random.default_rng(0).standard_normal((len(mode.coefficients), _TRIAL_PAIRS))
    deviations = solve_half(mode.factor, noise.T, transposed=True)

    def mean_log_likelihood(coefficients: Array) -> float:
        """Return the log-likelihood, averaged over the draws if there are several."""
        parameters = design.likelihood.parameters(design.predictors(coefficients))
        return float(np.mean(design.likelihood.log_density(parameters) @ design.response.weights))

    at_mode = mean_log_likelihood(mode.coefficients)
    expected_loss = mode.edf.sum() / 2 + 1

    def loss_ratio(width: float) -> float:
        """Return the log-likelihood that draws of this width lose, over what they should lose."""
        draws = mode.coefficients + width * np.vstack([deviations, -deviations])
        return (at_mode - mean_log_likelihood(draws)) / expected_loss

    if loss_ratio(1.0) < _MAX_LOSS_RATIO:
        return 1.0
    widths = 0.85 ** np.arange(1, 80)
    for width in widths:
        if loss_ratio(width) < 1:
            return float(width)
    return float(widths[-1])


def narrowing_warning(width: float) -> Note:
    """Return the warning that nearly separated classes needed the draws narrowed to `width`."""
    return Note(
        "nearly-separated",
        "The classes are all but separated, so the posterior is far from Gaussian and the bands "
        "mean little. Predictions use draws narrowed to {width:.2g} of their width, which fit the "
        "data; their probabilities may be overconfident.",
        {"width": width},
        compose("Use {}.", LAPLACE_OR_NUTS),
    )
