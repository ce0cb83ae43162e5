"""The exact posterior, by nutpie's NUTS."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.design.structure import Design
from bayes_sofr.engines import stacks
from bayes_sofr.engines.estimate import Estimate, Settings
from bayes_sofr.engines.gaussian import marginal
from bayes_sofr.engines.gaussian.laplace import typical_mode
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.nuts.convergence import convergence_details, convergence_notes
from bayes_sofr.engines.nuts.samplers import DRAW_VALUES, for_nutpie
from bayes_sofr.engines.nuts.target import Target
from bayes_sofr.engines.nuts.transport import Transport, build_transport
from bayes_sofr.engines.prior import JointPrior, joint_prior
from bayes_sofr.errors import FitError

# After divergences the whole run is repeated with shorter steps, as a user would be told to.
_TARGET_ACCEPTANCE = (0.85, 0.95, 0.99)
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


def fit(design: Design, settings: Settings) -> Estimate:
    prior = joint_prior(design.layout)
    mode = marginal.maximise(design, prior, settings, tolerance=1e-2).mode
    transport = build_transport(design, prior, mode)
    for acceptance in _TARGET_ACCEPTANCE:
        draws, log_sd_draws, statistics = sample(design, transport, settings, acceptance)
        # With many divergences the geometry is at fault, and shorter steps only waste time.
        if not 0 < statistics["diverging"].mean() < 0.1:
            break
    estimate = _estimate(design, prior, mode, draws, log_sd_draws, statistics, settings.seed)
    return replace(estimate, details=estimate.details | {"target_acceptance": acceptance})


def from_sample(
    design: Design, draws: Array, log_sd_draws: Array, statistics: dict[str, Array]
) -> Estimate:
    """An estimate from another sampler's draws."""
    prior = joint_prior(design.layout)
    start = (draws.mean(axis=(0, 1)), np.median(log_sd_draws, axis=(0, 1)))
    mode = marginal.first_mode(design, prior, Settings(start=start))
    return _estimate(design, prior, mode, draws, log_sd_draws, statistics, seed=0)


def _estimate(
    design: Design,
    prior: JointPrior,
    near: Mode,
    draws: Array,
    log_sd_draws: Array,
    statistics: dict[str, Array],
    seed: int,
) -> Estimate:
    """An estimate from MCMC draws of shape (chains, draws, size)."""
    chains = len(draws)
    details = convergence_details(design.layout, draws, log_sd_draws)
    details["sample_stats"] = statistics
    notes = convergence_notes(details, chains)
    draws, log_sd_draws = np.concatenate(draws), np.concatenate(log_sd_draws)
    typical = typical_mode(design, prior, near, log_sd_draws)
    return Estimate(
        method="nuts",
        seed=seed,
        point=draws.mean(axis=0),
        draws=draws,
        chains=chains,
        log_sd=typical.log_sd,
        log_sd_draws=log_sd_draws,
        covariance=typical.covariance,
        edf=typical.edf,
        details=details | {"converged": not notes},
        notes=tuple(notes),
    )


def sample(
    design: Design, transport: Transport, settings: Settings, acceptance: float
) -> tuple[Array, Array, dict[str, Array]]:
    """Coefficients, log sds and sampler statistics, by chain and draw."""
    nutpie = stacks.import_quietly("nutpie")
    size = design.layout.size
    centre = np.append(np.zeros(size), transport.log_sd[transport.free])
    original = Target(design, transport)
    # Compiles here, where Ctrl-C works, and not in the sampler's threads.
    floor = original(centre)[0] - 5 * len(centre)

    def initial_point(seed: int) -> Array:
        # Dispersed enough for R-hat to mean something, and pulled in if that leaves the support.
        offset = np.random.default_rng(seed).uniform(-1, 1, len(centre))
        offset[size:] /= 2
        target = original.clone()
        for _ in range(20):
            if target(centre + offset)[0] > floor:
                break
            offset /= 2
        return centre + offset

    sampled = for_nutpie(original, centre, initial_point)
    sampler = nutpie.sample(
        sampled.model,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=min(sampled.threads, settings.chains),
        seed=settings.seed,
        target_accept=acceptance,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )
    trace = _wait(sampler, sampled.finished, settings)
    values = trace["posterior"][DRAW_VALUES].to_numpy()
    statistics = {
        ours: trace["sample_stats"][name].to_numpy() for name, ours in _STATISTICS.items()
    }
    return values[..., :size], values[..., size:], statistics


def _wait(sampler: Any, finished: Array, settings: Settings) -> Any:
    """nutpie's own wait would answer Ctrl-C with a partial trace that looks like a result."""
    total = settings.chains * (settings.tune + settings.draws)
    try:
        with progress_bar("NUTS", total, settings.progress) as bar:
            while True:
                try:
                    return sampler.wait(timeout=0.2)
                except TimeoutError:
                    bar.update(int(finished[0]) - bar.n)
    except RuntimeError as error:
        raise FitError(f"NUTS could not run ({error}). Try a simpler model.") from error
    except BaseException:
        sampler.cancel()
        raise
