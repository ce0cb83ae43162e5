"""One run of NUTS: its starting points, its progress bar, and its end by an error or Ctrl-C."""

from functools import partial

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.base.runtime import cores, progress_bar
from bayes_sofr.engines.interface import SamplingSettings
from bayes_sofr.engines.nuts import nutpie_runs
from bayes_sofr.engines.nuts.convergence import ChainDraws
from bayes_sofr.engines.nuts.nutpie_runs import NutpieRun, RunOutput, RunPlan
from bayes_sofr.engines.nuts.target import PosteriorDensity
from bayes_sofr.errors import FitError

# A chain starts where the log-density is within this much, for each dimension, of the centre's.
_MAX_START_DEFICIT = 5
_MAX_START_HALVINGS = 20
_SECONDS_BETWEEN_CHECKS = 0.2


def sample(density: PosteriorDensity, settings: SamplingSettings, acceptance: float) -> ChainDraws:
    """Run NUTS once, with its step size tuned to the mean `acceptance`, and return the draws."""
    floor = density(density.centre)[0] - _MAX_START_DEFICIT * len(density.centre)
    plan = RunPlan(
        density=density,
        initial_point=partial(_initial_point, density, floor),
        settings=settings,
        acceptance=acceptance,
        cores=min(cores() if density.is_compiled else 1, settings.chains),
    )
    density.callback_data.reset_draw_count()
    values, statistics = _wait_for_draws(nutpie_runs.start_run(plan), density, settings)
    count = density.coefficient_count
    return ChainDraws(values[..., :count], values[..., count:], statistics)


def slow_path_notes(density: PosteriorDensity) -> list[Note]:
    """Return a remark for each reason why this density is sampled through Python, and slowly."""
    notes = []
    if not nutpie_runs.is_tested_release():
        note = Note(
            "untested-nutpie",
            "Sampling was slower than usual, because the installed nutpie (version {release}) has "
            "not been tested with this package. The results are as valid as ever.",
            {"release": nutpie_runs.installed_release()},
            f"For full speed, install nutpie {nutpie_runs.TESTED_RELEASES[-1]}.",
            category=None,
        )
        notes.append(note)
    if not density.is_compiled:
        note = Note(
            "uncompiled-likelihood",
            "Sampling was slower than usual and used one core, because this model's likelihood "
            "could not be compiled. The results are as valid as ever.",
            category=None,
        )
        notes.append(note)
    return notes


def _initial_point(density: PosteriorDensity, floor: float, seed: int) -> Array:
    """Return a random position near the centre, at which a chain can start.

    It is dispersed enough for R-hat to mean something, and pulled in until its log-density is
    above `floor`.
    """
    centre = density.centre
    offset = np.random.default_rng(seed).uniform(-1, 1, len(centre))
    offset[density.coefficient_count :] /= 2
    for _ in range(_MAX_START_HALVINGS):
        if density(centre + offset)[0] > floor:
            break
        offset /= 2
    return centre + offset


def _wait_for_draws(
    run: NutpieRun, density: PosteriorDensity, settings: SamplingSettings
) -> RunOutput:
    """Show a progress bar until the chains end, and return their draws.

    An error or Ctrl-C stops the chains and is raised. nutpie's blocking call would answer Ctrl-C
    with a partial trace that looks like a result.
    """
    total = settings.chains * (settings.tune + settings.draws)
    try:
        with progress_bar("NUTS", total, settings.progress) as bar:
            while True:
                try:
                    return run.wait(_SECONDS_BETWEEN_CHECKS)
                except TimeoutError:
                    bar.update(density.callback_data.finished_draws - bar.n)
                finally:
                    if density.error is not None:
                        raise density.error
    except BaseException as error:
        run.cancel()
        if isinstance(error, RuntimeError):
            raise FitError(f"NUTS could not run ({error}). Try a simpler model.") from error
        raise
