"""Sampling the long upper tail of the prior sds, which the posterior has where classes separate.

Far out in it, each row's likelihood is a wall too sharp for any step of NUTS. So NUTS samples the
posterior times a cap c(sd) that cuts the tail off, and the tail is then restored. Scaling a
draw's penalised coefficients and their sds together traces a ray, along which only the likelihood
and the hyperpriors change. With p the posterior along its ray, the draw gets the importance weight
sum(p) / sum(p c), and moves to a point of the ray drawn from p (a generalised Gibbs step; Liu and
Sabatti 2000).

A few weights are very large. They are truncated so that no draw is used twice, which leaves the far
tail of the effects' size somewhat thin. Probabilities hardly depend on that size.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.classes.scale_path import ScalePath
from bayes_sofr.engines.nuts.convergence import ChainDraws
from bayes_sofr.engines.nuts.transport import StageEntry, StageKind, Transport
from bayes_sofr.engines.priors.hyperprior import HyperpriorForm, log_sd_density
from bayes_sofr.engines.priors.joint_prior import JointPrior

# NUTS makes this many draws for each that is kept, as it is slow to explore the scale.
THINNING = 4

# The cap is exp(-(sd / limit)^power), with its limit this far above the median in log sd.
_CAP_POWER = 4.0
_CAP_HEIGHT = 1.2
# A tail needs the cap if it has this much of the probability above that limit.
_MIN_TAIL_SHARE = 0.005
# The logs of the factors that make a ray. Evenly spaced ones keep the step exact.
_RAY = 0.7 * np.arange(-3, 11)
_CELLS_AT_ONCE = 2**16


def has_long_tail(path: ScalePath) -> bool:
    """Return whether the posterior of the prior sds' scale reaches far above its median."""
    median = path.median_log_sd
    heights = [np.max(node.gaussian.log_sd - median, initial=0) for node in path.nodes]
    return bool(path.weights @ np.greater(heights, _CAP_HEIGHT) > _MIN_TAIL_SHARE)


def non_centred(transport: Transport) -> Transport:
    """Return the map in which each smooth term is proportional to its prior sd.

    That is how a posterior grows once it has separated the classes. The rotations stay those that
    whiten it at the reference sds.
    """
    base = transport.base.copy()
    gain = transport.gain.copy()
    shift = transport.shift.copy()
    matrices = transport.matrices.copy()
    for record, sd_shares in zip(transport.stages.tolist(), transport.sd_shares, strict=True):
        stage = StageEntry(*record)
        if stage.kind == StageKind.ROTATED and sd_shares.any():
            span = slice(stage.start, stage.start + stage.size)
            gain[span] += base[span] * np.exp(2 * sd_shares @ transport.log_sd)
            base[span] = 0
            shift[span] = 0
            matrices[stage.coupling_at : stage.square_at] = 0
    return transport._replace(base=base, gain=gain, shift=shift, matrices=matrices)


@dataclass(frozen=True, eq=False)
class ScaleTail:
    """The cap on a model's prior sds, and the way back from it.

    Attributes
    ----------
    design, prior
        The model that is sampled.
    is_scaled : array of shape (sds,)
        Which sds move along a ray: all but multipliers, and those of a term that has a fixed one.
    capped_forms : array
        The hyperpriors times the cap, as in `JointPrior.forms`.
    """

    design: Design
    prior: JointPrior
    is_scaled: Array
    capped_forms: Array

    @classmethod
    def of(cls, design: Design, prior: JointPrior, path: ScalePath) -> "ScaleTail":
        """Set the cap a little above the median of expectation propagation's path."""
        is_scaled = ~prior.is_multiplier
        for block in design.layout.blocks:
            is_scaled[block.sds] &= prior.is_free[block.sds].all()
        limits = path.median_log_sd + path.deviations.max(axis=0) + _CAP_HEIGHT
        form = HyperpriorForm(*prior.forms)
        # A hyperprior that uses these constants has a light tail already.
        is_capped = is_scaled & np.equal(form.rate, 0)
        capped = form._asdict() | {
            "rate": np.where(is_capped, np.exp(_CAP_POWER * (form.centre - limits)), form.rate),
            "power": np.where(is_capped, _CAP_POWER, form.power),
        }
        return cls(design, prior, is_scaled, np.array(list(capped.values())))

    def capped(self, transport: Transport) -> Transport:
        """Return the transport with the cap among its hyperpriors."""
        records = [tuple(form) for form in self.capped_forms.T]
        return transport._replace(hyperpriors=np.array(records, transport.hyperpriors.dtype))

    def restored(self, chains: ChainDraws, rng: np.random.Generator) -> ChainDraws:
        """Return draws of the whole posterior, given `THINNING` times as many of the capped one.

        Each chain is resampled in its own order, so that its diagnostics keep their meaning.
        """
        chain_count, length, _ = chains.draws.shape
        count = length // THINNING
        is_moved = self.prior.weights[self.is_scaled].any(axis=0)
        chosen = np.empty((chain_count, count), dtype=int)
        steps = np.empty((chain_count, count, 1))
        for chain in range(chain_count):
            log_sds = chains.log_sd_draws[chain][:, None] + np.outer(_RAY, self.is_scaled)
            log_likelihood = self._log_likelihood_along_rays(chains.draws[chain], is_moved)
            whole = log_likelihood + log_sd_density(log_sds, self.prior.forms).value.sum(axis=2)
            capped = log_likelihood + log_sd_density(log_sds, self.capped_forms).value.sum(axis=2)
            weights = special.softmax(special.logsumexp(whole, 1) - special.logsumexp(capped, 1))
            weights = _truncated(weights, 1 / count)
            shares = (np.arange(count) + rng.random()) / count
            chosen[chain] = np.minimum(np.searchsorted(weights.cumsum(), shares), length - 1)
            with_noise = whole[chosen[chain]] + rng.gumbel(size=(count, len(_RAY)))
            steps[chain, :, 0] = _RAY[with_noise.argmax(axis=1)]
        cells = np.arange(chain_count)[:, None], chosen
        return ChainDraws(
            chains.draws[cells] * np.exp(steps * is_moved),
            chains.log_sd_draws[cells] + steps * self.is_scaled,
            {name: values[cells] for name, values in chains.statistics.items()},
        )

    @np.errstate(all="ignore")  # far along a ray, a row may be impossible
    def _log_likelihood_along_rays(self, draws: Array, is_moved: Array) -> Array:
        """Return the log-likelihood by draw and point of its ray."""
        design = self.design
        likelihood = design.likelihood
        totals = np.empty((len(draws), len(_RAY)))
        step = max(_CELLS_AT_ONCE // design.offsets.size, 1)
        for start in range(0, len(draws), step):
            chunk = slice(start, start + step)
            fixed = design.predictors(draws[chunk] * ~is_moved)
            moved = design.predictors(draws[chunk]) - fixed
            for point, factor in enumerate(np.exp(_RAY)):
                by_row = likelihood.log_density(likelihood.parameters(fixed + factor * moved))
                totals[chunk, point] = by_row @ design.response.weights
        return np.fmax(totals, -1e300)


def _truncated(weights: Array, largest: float) -> Array:
    """Return weights that sum to one, with none above `largest` and the rest in proportion."""
    descending = np.sort(weights)[::-1]
    # By the number of weights that are cut, the factor that the others need.
    factors = (1 - largest * np.arange(len(weights))) / np.cumsum(descending[::-1])[::-1]
    return np.minimum(weights * factors[np.argmax(descending * factors <= largest)], largest)
