"""Whether MCMC draws can be trusted, by the diagnostics of Vehtari et al. (2021)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.design.structure import Layout
from bayes_sofr.engines.estimate import Details
from bayes_sofr.engines.nuts.mixing import mixing_diagnostics
from bayes_sofr.engines.pymc.variables import variable_draws

LARGEST_R_HAT = 1.01
MIN_ESS = 400
_MIN_BFMI = 0.3
_LARGEST_SHARE_AT_TREE_LIMIT = 0.01

_TIGHTER_PRIORS = "give the terms' prior sds tighter priors, such as HalfNormal"


class ChainDraws(NamedTuple):
    """What an MCMC sampler returns.

    Attributes
    ----------
    draws : array of shape (chains, draws, coefficients)
    log_sd_draws : array of shape (chains, draws, sds)
    statistics : dict of arrays of shape (chains, draws)
        The sampler's statistics, under ArviZ's names.
    """

    draws: Array
    log_sd_draws: Array
    statistics: dict[str, Array]


@dataclass(frozen=True, eq=False)
class ChainDetails(Details):
    """The convergence diagnostics of an MCMC fit.

    Attributes
    ----------
    shape : tuple of int
        The number of chains, and of draws in each.
    variables : list of str
        The names of the coefficients and prior sds that vary between draws.
    r_hat, ess_bulk, ess_tail : arrays
        R-hat and the effective sample sizes, for each of `variables`.
    sample_stats : dict of arrays of shape (chains, draws)
        The sampler's statistics, under ArviZ's names. Another sampler's may lack any of them.
    target_acceptance : float or None
        That of the last run, or None for another sampler's draws.
    earlier_divergences : tuple of int
        The number of divergent draws in each run that was discarded.
    """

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
        """The number of draws whose trajectory was cut short at the maximum tree depth."""
        return int(np.sum(self.sample_stats.get("reached_max_treedepth", 0)))

    @property
    def bfmi(self) -> float:
        """The smallest Bayesian fraction of missing information of any chain (Betancourt 2016).

        It measures how well one draw explores the energy, and is NaN if that was not recorded.
        """
        energy = self.sample_stats.get("energy")
        if energy is None or energy.shape[1] < 4:
            return np.nan
        mean_square_step = np.mean(np.diff(energy) ** 2, axis=1)
        return float(np.min(mean_square_step / (energy.var(axis=1) + 1e-300)))

    def diagnostics(self) -> dict[str, float]:
        """Return the counts of troubled draws, and the worst value of each diagnostic."""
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
        """Return the summary's line on convergence."""
        chains, draws = self.shape
        return (
            "{chains} chains of {draws} draws, {divergences} divergences, "
            "R-hat at most {max_r_hat:.3f}, bulk ESS at least {min_ess_bulk:.0f}"
        ).format(chains=chains, draws=draws, **self.diagnostics())


def chain_details(layout: Layout, chains: ChainDraws) -> ChainDetails:
    """Return R-hat and the effective sample sizes of every coefficient and prior sd that varies.

    A local term's multipliers are left out. They are never reported, and matter only through the
    coefficients. `converged` is left True, for the caller to set from `convergence_notes`.
    """
    log_sds = chains.log_sd_draws
    if layout.penalty_exponents is not None:
        log_sds = np.where(layout.penalty_exponents.any(axis=1), 0, log_sds)
    variables = variable_draws(layout, chains.draws, log_sds)
    names = np.array([name for variable, _ in variables for name in variable.element_names()])
    values = np.concatenate([draws for _, draws in variables], axis=-1)
    varies = np.ptp(values, axis=(0, 1)) > 0
    if not varies.any():  # a chain that never moved
        varies[:] = True
    mixing = mixing_diagnostics(values[..., varies])
    return ChainDetails(
        converged=True,
        shape=chains.draws.shape[:2],
        variables=names[varies].tolist(),
        r_hat=mixing.r_hat,
        ess_bulk=mixing.ess_bulk,
        ess_tail=mixing.ess_tail,
        sample_stats=chains.statistics,
    )


def convergence_notes(details: ChainDetails) -> list[Note]:
    """Return a warning for each convergence check that the chains fail."""
    checks = (_divergence_note, _tree_depth_note, _energy_note, _r_hat_note, _ess_note)
    notes = [check(details) for check in checks]
    return [note for note in notes if note is not None]


def _divergence_note(details: ChainDetails) -> Note | None:
    """Return a warning if any draw was divergent."""
    is_divergent = details.sample_stats.get("diverging", np.zeros(1))
    if not is_divergent.any():
        return None
    return Note(
        "divergences",
        "{divergent} of {draws} draws were divergent, so the posterior may be biased.",
        {"divergent": int(is_divergent.sum()), "draws": is_divergent.size},
        f"Simplify the model (fewer terms outside the mean, or shrink=True), or {_TIGHTER_PRIORS}.",
    )


def _tree_depth_note(details: ChainDetails) -> Note | None:
    """Return a warning if over 1% of the draws reached the maximum tree depth."""
    draws = int(np.prod(details.shape))
    if details.at_tree_limit <= _LARGEST_SHARE_AT_TREE_LIMIT * draws:
        return None
    return Note(
        "max-tree-depth",
        "{cut_short} of {draws} draws reached the maximum tree depth, so the sampler was cut short "
        "and may have missed part of the posterior.",
        {"cut_short": details.at_tree_limit, "draws": draws},
        compose("Fit again with more tuning ({}), or simplify the model.", argument("tune", 1000)),
    )


def _energy_note(details: ChainDetails) -> Note | None:
    """Return a warning if the BFMI is known and too low."""
    if np.isnan(details.bfmi) or details.bfmi >= _MIN_BFMI:
        return None
    return Note(
        "low-bfmi",
        "The energy diagnostic (BFMI) is {bfmi:.2f}, below {limit}, so the tails of the posterior "
        "are poorly explored.",
        {"bfmi": details.bfmi, "limit": _MIN_BFMI},
        f"Simplify the model, or {_TIGHTER_PRIORS}.",
    )


def _r_hat_note(details: ChainDetails) -> Note | None:
    """Return a warning if the chains disagree, or if there is only one."""
    chains, _ = details.shape
    if chains == 1:
        return Note(
            "single-chain",
            "R-hat needs more than one chain, so convergence is unchecked.",
            remedy=compose("Use {}.", argument("chains", 4)),
        )
    r_hat = np.nan_to_num(details.r_hat, nan=np.inf)
    worst = r_hat.argmax()
    if r_hat[worst] <= LARGEST_R_HAT:
        return None
    return Note(
        "high-r-hat",
        "R-hat is {r_hat:.3f} for {variable}, above {limit}: the chains disagree.",
        {
            "r_hat": float(r_hat[worst]),
            "variable": details.variables[worst],
            "limit": LARGEST_R_HAT,
        },
        compose(
            "Fit again with more draws and tuning ({}); if that does not help, simplify the model.",
            Message("draws=4000, tune=1000", "--draws 4000 --tune 1000"),
        ),
    )


def _ess_note(details: ChainDetails) -> Note | None:
    """Return a warning if any bulk or tail effective sample size is too small."""
    ess = np.nan_to_num(np.minimum(details.ess_bulk, details.ess_tail))
    worst = ess.argmin()
    if ess[worst] >= MIN_ESS:
        return None
    return Note(
        "low-ess",
        "The effective sample size (ESS) is only {ess:.0f} for {variable}, below {limit}, so "
        "intervals are imprecise.",
        {"ess": float(ess[worst]), "variable": details.variables[worst], "limit": MIN_ESS},
        compose("Fit again with more draws ({}).", argument("draws", 4000)),
    )
