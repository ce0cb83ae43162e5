"""The change of variables under which the symmetric prior of `multinomial` is diagonal.

A model stores each class's log-odds against the first. Under the symmetric prior those are
correlated, and each term has one set of prior sds for all classes. Engines therefore work on
`in_contrasts(design)`, whose coefficients are independent (see `families.contrasts`), and their
results come back through `to_log_odds`. For any other model, these functions change nothing.
"""

from dataclasses import replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.bordered import BorderedCovariance
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.families.contrasts import MultinomialInContrasts, log_odds_root
from bayes_sofr.formula.priors import Prior


def in_contrasts(design: Design) -> Design:
    """Return the same model, with the contrasts of the classes as its predictors."""
    layout = design.layout
    if not layout.has_symmetric_prior:
        return design
    inverse = np.linalg.inv(_root(layout))
    by_term = [_term_in_contrasts(blocks, inverse) for blocks in blocks_by_term(layout)]
    contrasts = Layout(
        specification=layout.specification,
        family=MultinomialInContrasts().with_levels(layout.family.levels),
        blocks=tuple(block for blocks in zip(*by_term, strict=True) for block in blocks),
        starts=inverse @ layout.starts,
        scales=layout.scales,
        is_separable=layout.is_separable,
    )
    return replace(design, layout=contrasts, offsets=inverse @ design.offsets)


def blocks_by_term(layout: Layout) -> list[tuple[Block, ...]]:
    """Return the blocks in sets that share a prior: a term's in all classes, or each alone."""
    if not layout.has_symmetric_prior:
        return [(block,) for block in layout.blocks]
    return list(zip(*map(layout.blocks_of, layout.family.parameters), strict=True))


def _term_in_contrasts(blocks: tuple[Block, ...], inverse: Array) -> list[Block]:
    """Return a term's blocks with the first one's prior sds, and the contrasts' prior means."""
    first = blocks[0]
    if first.priors[0].name != "Normal":
        return [replace(block, sds=first.sds) for block in blocks]
    means = inverse @ [[prior.arguments["mu"] for prior in block.priors] for block in blocks]
    in_contrasts = []
    for block, of_contrast in zip(blocks, means.tolist(), strict=True):
        priors = tuple(
            Prior(prior.name, prior.arguments | {"mu": mean})
            for prior, mean in zip(block.priors, of_contrast, strict=True)
        )
        in_contrasts.append(replace(block, priors=priors, sds=first.sds))
    return in_contrasts


def to_log_odds(layout: Layout, coefficients: Array) -> Array:
    """Return the model's coefficients, given those of the contrasts on the last axis."""
    return mixed(_root(layout), coefficients) if layout.has_symmetric_prior else coefficients


def to_contrasts(layout: Layout, coefficients: Array) -> Array:
    """Return the contrasts' coefficients, given the model's on the last axis."""
    if not layout.has_symmetric_prior:
        return coefficients
    return mixed(np.linalg.inv(_root(layout)), coefficients)


def sds_of_each_class(layout: Layout, log_sds: Array) -> Array:
    """Return the model's log prior sds, given the shared ones on the last axis."""
    return np.tile(log_sds, _copies(layout))


def shared_sds(layout: Layout, log_sds: Array) -> Array:
    """Return the shared log prior sds, given the model's on the last axis."""
    return log_sds[..., : log_sds.shape[-1] // _copies(layout)]


def estimate_in_contrasts(layout: Layout, estimate: Estimate) -> Estimate:
    """Return a Bayesian engine's estimate of a model, as one of `in_contrasts` of its design."""
    if not layout.has_symmetric_prior:
        return estimate
    return replace(
        mixed_estimate(np.linalg.inv(_root(layout)), estimate),
        log_sd=shared_sds(layout, estimate.log_sd),
        log_sd_draws=shared_sds(layout, estimate.log_sd_draws),
    )


def estimate_in_log_odds(layout: Layout, estimate: Estimate) -> Estimate:
    """Return the estimate of a model, given that of its contrasts.

    Degrees of freedom belong to no one class, so each gets an equal share of them.
    """
    if not layout.has_symmetric_prior:
        return estimate
    copies = _copies(layout)
    return replace(
        mixed_estimate(_root(layout), estimate),
        log_sd=sds_of_each_class(layout, estimate.log_sd),
        log_sd_draws=sds_of_each_class(layout, estimate.log_sd_draws),
        edf=np.tile(np.asarray(estimate.edf).reshape(copies, -1).mean(axis=0), copies),
    )


def mixed_estimate(matrix: Array, estimate: Estimate) -> Estimate:
    """Return the estimate with its coefficients mixed among the predictors by `matrix`."""
    covariance = estimate.covariance
    if isinstance(covariance, BorderedCovariance):
        of_groups = np.kron(matrix, np.eye(covariance.blocks.shape[-1] // len(matrix)))
        blocks = of_groups @ covariance.blocks @ of_groups.T
        covariance = replace(covariance, root=mixed(matrix, covariance.root), blocks=blocks)
    elif covariance is not None:
        covariance = mixed(matrix, mixed(matrix, covariance).T)
    return replace(
        estimate,
        point=mixed(matrix, estimate.point),
        draws=mixed(matrix, estimate.draws),
        covariance=covariance,
        replicas=tuple(replace(x, point=mixed(matrix, x.point)) for x in estimate.replicas),
    )


def mixed(matrix: Array, coefficients: Array) -> Array:
    """Return coefficients, which lie predictor after predictor, mixed among the predictors."""
    by_predictor = coefficients.reshape(*coefficients.shape[:-1], len(matrix), -1)
    return (matrix @ by_predictor).reshape(coefficients.shape)


def _root(layout: Layout) -> Array:
    """Return the matrix that takes the contrasts to the log-odds."""
    return log_odds_root(len(layout.family.parameters))


def _copies(layout: Layout) -> int:
    """Return how many of the model's predictors hold a copy of each shared prior sd."""
    return len(layout.family.parameters) if layout.has_symmetric_prior else 1
