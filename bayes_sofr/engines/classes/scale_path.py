"""The posterior of the prior sds where classes separate, by EP along their common scale.

Once the rows are classified rightly, multiplying all effects by ten changes little, so the marginal
likelihood levels off as the prior sds grow together. Fixed sites miss that, and EP is therefore run
again at each node of a grid along that direction. Across it, fixed sites serve, and the ordinary
search and importance sampling give the sds' proportions.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.classes.propagation import Approximation, Propagation, Sites, with_sites
from bayes_sofr.engines.estimate import Cavities
from bayes_sofr.engines.gaussian import integration, marginal
from bayes_sofr.engines.gaussian.sd_points import integration_points
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.priors.joint_prior import JointPrior

# A walk ends this far below its best log evidence.
_LAST_FALL = 4.5
# So far below the best a node has no weight, and EP need not converge there.
_HOPELESS_FALL = 12.0
_MIN_EFFECTIVE_NODES = 3.0
_MAX_REFINEMENTS = 5
_NEGLIGIBLE_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class ScalePath:
    """EP's approximations at the nodes of a grid along the prior sds' common scale.

    Attributes
    ----------
    nodes : list of Approximation
        In the order of growing scale.
    log_masses : array of shape (nodes,)
        Each node's log evidence, plus the log of the length that it stands for.
    deviations : array of shape (points, sds)
        An equally weighted sample of how the log sds differ from a node's, at the same scale.
    """

    nodes: list[Approximation]
    log_masses: Array
    deviations: Array

    @cached_property
    def weights(self) -> Array:
        """The nodes' posterior probabilities."""
        return special.softmax(self.log_masses)

    @property
    def median(self) -> Approximation:
        """The node at the posterior median of the scale."""
        return self.nodes[int(np.searchsorted(self.weights.cumsum(), 0.5))]

    @property
    def median_log_sd(self) -> Array:
        """The log prior sds at the posterior median of the scale, which lies between nodes."""
        shares = self.weights.cumsum() - self.weights / 2
        by_sd = np.transpose([node.gaussian.log_sd for node in self.nodes])
        return np.array([np.interp(0.5, shares, log_sds) for log_sds in by_sd])

    @property
    def converged(self) -> bool:
        """Whether EP converged at the nodes that hold nearly all of the probability."""
        return bool(self.weights @ [node.converged for node in self.nodes] > 0.95)

    def cavities(self) -> Cavities:
        """Return each row's predictors without that row, which then has no say on the scale."""
        kept = np.flatnonzero(self.weights > _NEGLIGIBLE_WEIGHT)
        rows = [self.nodes[j].cavities for j in kept]
        log_weights = self.log_masses[kept, None] - [each.log_densities for each in rows]
        return Cavities(
            means=np.array([each.means for each in rows]),
            covariances=np.array([each.roots @ each.roots.mT for each in rows]),
            weights=special.softmax(log_weights, axis=0),
        )


def scale_path(
    design: Design, prior: JointPrior, settings: Settings, rng: np.random.Generator
) -> ScalePath:
    """Run EP along the common scale of the prior sds, at their most probable proportions."""
    propagation = Propagation(design, prior, rng)
    is_size = prior.is_free & ~prior.is_multiplier
    start = propagation.run(np.clip(prior.log_scales, prior.lower, prior.upper))
    if prior.is_free.sum() < 2:
        return _walk(propagation, start, is_size, settings, explores=True)

    # Each term gets its own chance to separate the classes. Sds that act together move together.
    acts_on = (prior.weights > 0) * is_size[:, None]
    for direction in np.unique((acts_on @ acts_on.T)[is_size], axis=0):
        nodes = {0.0: start}
        _extend(propagation, nodes, direction, step=1.0, explores=True)
        start = max(nodes.values(), key=lambda node: node.log_evidence)
    maximum = marginal.maximise(
        with_sites(design, start.sites), prior, settings, 0.1, start.gaussian
    )
    start = propagation.run(maximum.mode.log_sd, start.sites)
    path = _walk(propagation, start, is_size & _carries_fit(prior, start), settings)

    fixed_sites = with_sites(design, path.median.sites)
    maximum = marginal.maximise(fixed_sites, prior, settings, 0.1, path.median.gaussian)
    points = integration_points(fixed_sites, prior, maximum, settings, rng)
    counts = integration.allocate_pairs(points.weights, integration.POINTS_PER_ROUND)
    sample = np.repeat(points.log_sds, counts, axis=0)
    start = propagation.run(sample.mean(axis=0), path.median.sites)
    direction = is_size & _carries_fit(prior, start)
    deviations = sample - start.gaussian.log_sd
    # The walk accounts for changes of scale, so they are taken out of these.
    edf = np.maximum(start.gaussian.edf, 1e-9)
    log_sizes = -np.log(prior.penalty(sample)[:, prior.is_penalised]) / 2
    scales = np.average(log_sizes, axis=1, weights=edf[prior.is_penalised])
    deviations -= np.outer(scales - scales.mean(), direction)
    path = _walk(propagation, start, direction, settings)
    return replace(path, deviations=rng.permutation(deviations))


def _carries_fit(prior: JointPrior, node: Approximation) -> Array:
    """Return, for each prior sd, whether its coefficients have a degree of freedom, or the most."""
    edf = np.where(prior.is_free, (prior.weights > 0) @ node.gaussian.edf, 0)
    return edf >= min(edf.max(), 1)


def _walk(
    propagation: Propagation,
    start: Approximation,
    direction: Array,
    settings: Settings,
    explores: bool = False,
) -> ScalePath:
    """Run EP at whole steps up and down from `start`, and at finer ones if the peak is narrow.

    `direction` marks the log sds that move, and `explores` is as in `_extend`.
    """
    origin = start.gaussian.log_sd
    nodes = {0.0: start}
    with progress_bar("Expectation propagation", None, settings.progress) as bar:
        if direction.any():
            _extend(propagation, nodes, direction, step=1.0, explores=explores)
            _extend(propagation, nodes, direction, step=-1.0, explores=False)
            bar.update(len(nodes))
        for _ in range(_MAX_REFINEMENTS if len(nodes) > 1 else 0):
            weights = _path_through(nodes).weights
            if integration.effective_count(weights) >= _MIN_EFFECTIVE_NODES:
                break
            positions = sorted(nodes)
            peak = int(weights.argmax())
            for neighbour in {*positions[max(peak - 1, 0) : peak + 2]} - {positions[peak]}:
                position = (neighbour + positions[peak]) / 2
                ends = zip(nodes[neighbour].sites, nodes[positions[peak]].sites, strict=True)
                sites = Sites(*((first + second) / 2 for first, second in ends))
                nodes[position] = propagation.run(origin + position * direction, sites)
                bar.update()
    return _path_through(nodes)


def _path_through(nodes: dict[float, Approximation]) -> ScalePath:
    """Return the path through the nodes, each of which stands for the positions nearest to it."""
    positions = sorted(nodes)
    in_order = [nodes[position] for position in positions]
    lengths = np.gradient(positions) if len(positions) > 1 else np.ones(1)
    log_masses = np.log(lengths) + [node.log_evidence for node in in_order]
    return ScalePath(in_order, log_masses, np.zeros((1, len(in_order[0].gaussian.log_sd))))


def _extend(
    propagation: Propagation,
    nodes: dict[float, Approximation],
    direction: Array,
    step: float,
    explores: bool,
) -> None:
    """Add nodes at multiples of `step` from position 0, until the evidence has clearly fallen.

    Classes may differ only in slight features, which a far larger sd brings in after a deep valley.
    A walk that `explores` therefore goes on while a perfect fit could make up for the fall.
    """
    design, prior = propagation.design, propagation.prior
    position = 0.0
    while True:
        node = nodes[position]
        fall = max(each.log_evidence for each in nodes.values()) - node.log_evidence
        log_densities, _ = design.likelihood.score(node.gaussian.eta)
        possible_gain = -design.response.weights @ log_densities if explores else 0.0
        log_sd = node.gaussian.log_sd + step * direction
        is_outside = (log_sd < prior.lower) | (log_sd > prior.upper)
        if fall > _LAST_FALL + possible_gain or is_outside[direction].any():
            return
        sites = _extrapolated_sites(node, nodes.get(position - step))
        position += step
        nodes[position] = propagation.run(log_sd, sites, node.log_evidence + fall - _HOPELESS_FALL)


def _extrapolated_sites(last: Approximation, before: Approximation | None) -> Sites:
    """Return a guess at the next node's sites, which widen as much as they did in the last step."""
    if before is None:
        return last.sites
    sizes = [np.einsum("naa->", node.sites.precision) + 1e-300 for node in (last, before)]
    ratio = np.clip(sizes[0] / sizes[1], np.exp(-2), np.exp(2))
    return Sites(ratio * last.sites.precision, np.sqrt(ratio) * last.sites.shift)
