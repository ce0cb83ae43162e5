"""Where an approximation around the joint mode is known to mislead."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, unconverted
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.algebra import solve_half
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.families.base import scale_of

_LEAST_ROWS_IN_A_GROUP = 3
_PROBES, _MOST_EXCESS = 16, 3.0


def scale_bias(design: Design, mode: Mode) -> list[Note]:
    """At the joint mode a variance is divided by n, where n - edf would leave it unbiased. That
    matters if it is large, or if it is small and the interval misses because of it."""
    scale = scale_of(design.family)
    if scale is None or not design.layout.blocks_of(scale.name):
        return []
    rows, edf = design.response.weights.sum(), mode.edf[design.layout.spans[0]].sum()
    ratio = np.sqrt(np.clip(1 - edf / rows, 1e-4, 1))
    standard_errors = -np.log(ratio) * np.sqrt(2 * rows)
    if not ((ratio < 0.9 and standard_errors > 1) or (ratio < 0.97 and standard_errors > 2)):
        return []
    name = scale.name if scale.role == "scale" else f"The spread that {scale.name} implies"
    text = (
        f"{name} is about {1 - ratio:.0%} too small, and so intervals are too narrow: as in mgcv "
        f"and gamlss, it makes no allowance for the {edf:.0f} degrees of freedom that "
        f'{design.family.parameters[0]} takes from {rows:.0f} rows. Use method="laplace" or "nuts".'
    )
    return [unconverted(text)]


def small_groups(design: Design, with_scales: bool) -> list[Note]:
    """Laplace's method fails on a group's effect if that rests on a few classes, or can reproduce
    a few responses that have a free scale."""
    family, response = design.family, design.response
    has_scale = scale_of(family) is not None
    has_classes = family.kind == "categorical" or family.support == "binary" or bool(family.known)
    if not has_classes and not (has_scale and with_scales):
        return []
    outcomes = np.sum(response.weights * response.known.get("trials", 1))
    return [
        unconverted(
            f"{block.label} in {block.parameter} has only {outcomes / block.term.size:.1f} "
            "observations in each group, too few for a Laplace approximation: the groups' standard "
            'deviation can be a third too small, or far too large. Use method="nuts".'
        )
        for block in design.layout.blocks
        if block.term.is_group
        and block.priors[0].name != "Fixed"
        and outcomes < _LEAST_ROWS_IN_A_GROUP * block.term.size
    ]


@np.errstate(all="ignore")  # a draw may be impossible
def credible_width(design: Design, mode: Mode) -> float:
    """By how much to narrow the Gaussian at the mode, so that its draws fit the classes.

    Where classes are all but separated, the likelihood is flat at the mode and falls off a cliff
    beside it. Draws should lose edf / 2 in log-likelihood on average; these would lose thousands.
    """
    if design.family.kind != "categorical" and design.family.support != "binary":
        return 1.0
    noise = np.random.default_rng(0).standard_normal((len(mode.coefficients), _PROBES))
    deviations = solve_half(mode.factor, noise.T, transposed=True)

    def log_likelihood(coefficients: Array) -> float:
        parameters = design.likelihood.parameters(design.predictors(coefficients))
        return float(np.mean(design.likelihood.log_density(parameters) @ design.response.weights))

    best, expected = log_likelihood(mode.coefficients), mode.edf.sum() / 2 + 1

    def excess(width: float) -> float:
        draws = mode.coefficients + width * np.vstack([deviations, -deviations])
        return (best - log_likelihood(draws)) / expected

    if excess(1.0) < _MOST_EXCESS:
        return 1.0
    widths = 0.85 ** np.arange(1, 80)
    return float(next((width for width in widths if excess(width) < 1), widths[-1]))


def narrowing_note(width: float) -> Note:
    return unconverted(
        "The classes are all but separated, so the posterior is far from Gaussian and the bands "
        f"mean little. Predictions use draws narrowed to {width:.2g} of their width, which fit the "
        'data; their probabilities may be too sure. Use method="laplace" or "nuts".'
    )
