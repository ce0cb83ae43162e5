"""Whether MCMC draws can be trusted, by the diagnostics of Vehtari et al. (2021)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, unconverted
from bayes_sofr.design.structure import Layout
from bayes_sofr.engines.estimate import Details
from bayes_sofr.engines.nuts.mixing import diagnostics
from bayes_sofr.engines.pymc.variables import variable_draws

LARGEST_R_HAT = 1.01
LEAST_ESS = 400
_LEAST_BFMI, _MOST_AT_TREE_LIMIT = 0.3, 0.01


@dataclass(frozen=True, eq=False)
class ChainDetails(Details):
    """The diagnostics are by variable, and `sample_stats` by chain and draw."""

    shape: tuple[int, int]
    variables: list[str]
    r_hat: Array
    ess_bulk: Array
    ess_tail: Array
    sample_stats: dict[str, Array]
    target_acceptance: float | None = None
    earlier_divergences: tuple[int, ...] = ()

    @property
    def at_tree_limit(self) -> int:
        return int(np.sum(self.sample_stats.get("reached_max_treedepth", 0)))

    @property
    def bfmi(self) -> float:
        """The least, over the chains, of how well a draw explores the energy (Betancourt 2016)."""
        if (energy := self.sample_stats.get("energy")) is None or energy.shape[1] < 4:
            return np.nan
        return float(np.min(np.mean(np.diff(energy) ** 2, axis=1) / (energy.var(axis=1) + 1e-300)))

    def diagnostics(self) -> dict[str, Any]:
        return {
            "divergences": int(np.sum(self.sample_stats.get("diverging", 0))),
            "max_r_hat": float(np.max(self.r_hat)),
            "min_ess_bulk": float(np.min(self.ess_bulk)),
            "min_ess_tail": float(np.min(self.ess_tail)),
            "reruns": len(self.earlier_divergences),
            "at_max_tree_depth": self.at_tree_limit,
            "min_bfmi": self.bfmi,
        }

    def outcome(self) -> str:
        return (
            "{} chains of {} draws, {divergences} divergences, R-hat at most {max_r_hat:.3f}, "
            "bulk ESS at least {min_ess_bulk:.0f}"
        ).format(*self.shape, **self.diagnostics())


def chain_details(
    layout: Layout, draws: Array, log_sd_draws: Array, statistics: dict[str, Array]
) -> ChainDetails:
    """R-hat and effective sample sizes of every element that varies."""
    variables = variable_draws(layout, draws, log_sd_draws)
    names = np.array([name for variable, _ in variables for name in variable.element_names()])
    values = np.concatenate([own for _, own in variables], axis=-1)
    varies = np.ptp(values, axis=(0, 1)) > 0
    if not varies.any():  # a chain that never moved
        varies[:] = True
    found = diagnostics(values[..., varies])
    return ChainDetails(
        True,
        draws.shape[:2],
        names[varies].tolist(),
        found["r_hat"],
        found["ess_bulk"],
        found["ess_tail"],
        statistics,
    )


def convergence_notes(details: ChainDetails) -> list[Note]:
    """At most one warning of each kind."""
    texts = []
    diverging = details.sample_stats.get("diverging", np.zeros(1))
    if diverging.any():
        texts.append(
            f"{diverging.sum()} of {diverging.size} draws were divergent, so the posterior may be "
            "biased. Simplify the model (fewer terms outside the mean, or shrink=True), or give "
            "the terms' standard deviations tighter priors, such as HalfNormal."
        )
    if details.at_tree_limit > _MOST_AT_TREE_LIMIT * np.prod(details.shape):
        texts.append(
            f"{details.at_tree_limit} of {np.prod(details.shape)} draws reached the maximum tree "
            "depth, so the sampler was cut short and may have missed part of the posterior. Fit "
            "again with more tuning (tune=1000), or simplify the model."
        )
    if details.bfmi < _LEAST_BFMI:
        texts.append(
            f"The energy diagnostic (BFMI) is {details.bfmi:.2f}, below {_LEAST_BFMI}, so the "
            "tails of the posterior are poorly explored. Simplify the model, or give the terms' "
            "standard deviations tighter priors, such as HalfNormal."
        )
    r_hat = np.nan_to_num(details.r_hat, nan=np.inf)
    if details.shape[0] == 1:
        texts.append("R-hat needs more than one chain, so convergence is unchecked. Use chains=4.")
    elif r_hat.max() > LARGEST_R_HAT:
        texts.append(
            f"R-hat is {r_hat.max():.3f} for {details.variables[r_hat.argmax()]}, above "
            f"{LARGEST_R_HAT}: the chains disagree. Fit again with more draws and tuning "
            "(draws=4000, tune=1000); if that does not help, simplify the model."
        )
    ess = np.nan_to_num(np.minimum(details.ess_bulk, details.ess_tail))
    if ess.min() < LEAST_ESS:
        texts.append(
            f"The effective sample size (ESS) is only {ess.min():.0f} for "
            f"{details.variables[ess.argmin()]}, below {LEAST_ESS}, so intervals are "
            "imprecise. Fit again with more draws (draws=4000)."
        )
    return [unconverted(text) for text in texts]
