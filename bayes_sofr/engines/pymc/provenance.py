"""Whether draws that a user hands in are those of this model's data and likelihood.

Draws of other data are refused. Draws of another likelihood still describe the terms, so they are
taken with a warning, but nothing may score them by ours. An added prior changes neither.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.interface import Engine
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.engines.pymc.checksums import (
    DATA_CHECKSUM,
    LIKELIHOOD_CHECKSUM,
    matching_checksums,
)
from bayes_sofr.engines.pymc.pymc_model import (
    WHITENED,
    log_posterior,
    predictor_name,
    response_name,
)
from bayes_sofr.engines.pymc.samples import Samples, samples_in
from bayes_sofr.errors import InputError, listing

if TYPE_CHECKING:
    import pymc

_COMPARED_DRAWS = 8
# Both allow for draws that were made or stored in single precision.
_RELATIVE_TOLERANCE = 1e-4
_LOG_DENSITY_TOLERANCE = 2e-3
# Reading `fit.idata.log_likelihood` computes all of it.
_MAX_CELLS_TO_READ = 2 * 10**7

_OTHER_LIKELIHOOD = Note(
    "other-likelihood",
    "The draws are of another likelihood than this model's, or nothing shows that they are not. "
    "The fit's effects are those of the draws, but its predictions, residuals and checks use this "
    "model's likelihood, without what you added. It has no LOO, held-out scores, AIC or report.",
    remedy="Call pm.compute_log_likelihood(idata) within your PyMC model, and judge it by "
    "az.loo(idata). If the likelihood is the same, from_idata then sees so.",
)
_REFUSAL = (
    "This fit's draws are of another likelihood than its model's, or nothing shows that they are "
    "not, so it cannot be scored on its own rows. Call pm.compute_log_likelihood(idata) within "
    "your PyMC model, and use az.loo(idata) or az.compare. fit.summary() and fit.plot() show the "
    "effects."
)
_USE_THE_SAMPLED_MODEL = "Call from_idata on the Model whose to_pymc() or fit gave these draws."


def has_other_likelihood(estimate: Estimate) -> bool:
    """Return whether an estimate's draws are not known to be of its model's likelihood."""
    return any(note.code == _OTHER_LIKELIHOOD.code for note in estimate.notes)


def without_scores(engine: Engine) -> Engine:
    """Return the engine for draws of another likelihood, which refuses to score them."""
    return replace(engine, gives=("draws", "edf"), refusal=lambda output: _REFUSAL)


def provenance_notes(
    design: Design,
    idata: object,
    posterior: Samples,
    draws: Array,
    to_pymc: Callable[[bool], "pymc.Model"],
) -> list[Note]:
    """Return a warning if the draws are of another likelihood, and raise if of other data.

    `draws` are the `posterior`'s coefficients, as (samples, coefficients). `to_pymc` builds the
    model, whitened or not, and is called only if nothing quicker decides.
    """
    chosen = np.unique(np.linspace(0, len(posterior) - 1, _COMPARED_DRAWS).astype(int))
    compared = _ComparedDraws(
        design, idata, posterior.take(chosen), design.predictors(draws[chosen])
    )
    observed = compared.observed_response()
    is_in_order = all(_are_close(y[: len(design)], design.response.y) for y in observed.values())
    matches = matching_checksums(design, idata)
    is_marked_ours = is_in_order and matches.get(LIKELIHOOD_CHECKSUM)

    is_costly = len(posterior) * len(design) > _MAX_CELLS_TO_READ
    rows_agree = None if is_marked_ours and is_costly else compared.log_likelihood_agrees(observed)
    # A row's log-likelihood does not show its weight.
    is_unweighted = (design.response.weights == 1).all()
    if rows_agree and (matches.get(LIKELIHOOD_CHECKSUM, True) or is_unweighted):
        return []
    data_agree = compared.predictors_agree()
    if not (matches.get(DATA_CHECKSUM, True) if data_agree is None else data_agree):
        raise InputError(
            "The draws are of other data or other terms than this model's, so their coefficients "
            f"do not belong to its terms. {_USE_THE_SAMPLED_MODEL}"
        )
    if rows_agree is not False:
        if is_marked_ours:
            return []
        is_suspect = not is_in_order or LIKELIHOOD_CHECKSUM in matches
        # Without checksums, only a model with predictors can have come from `likelihood=False`.
        if not is_suspect and data_agree is None:
            return []
        total_agrees = compared.log_posterior_agrees(to_pymc)
        if total_agrees is None:
            total_agrees = not is_suspect and not compared.has_added_variables()
        if total_agrees:
            return []
    if not is_in_order:
        raise _other_response_error(design, list(observed))
    return [_OTHER_LIKELIHOOD]


@dataclass(frozen=True, eq=False)
class _ComparedDraws:
    """What `idata` says of a few draws, beside our predictors `eta` (parameter, draw, row) there.

    A comparison gives None if `idata` lacks what it needs. Rows may come in any order.
    """

    design: Design
    idata: object
    posterior: Samples
    eta: Array

    def observed_response(self) -> dict[str, Array]:
        """Return the observed variable that holds our response, by its name, if any is observed.

        A response that was observed in parts gives nothing. Raise if it was not observed.
        """
        observed = compatibility.group(self.idata, "observed_data")
        if observed is None or not observed.data_vars:
            return {}
        y = self.design.response.y
        by_name = {str(name): x.to_numpy().ravel() for name, x in observed.data_vars.items()}
        ours = response_name(self.design)
        for name in sorted(by_name, key=lambda name: name != ours):
            if self._are_rows_of(by_name[name], y):
                return {name: by_name[name]}
        if self._are_rows_of(np.concatenate(list(by_name.values())), y):
            return {}
        raise _other_response_error(self.design, list(by_name))

    def log_likelihood_agrees(self, observed: dict[str, Array]) -> bool | None:
        """Return whether the `observed` response's log-likelihood is ours in every row."""
        theirs = samples_in(self.idata, "log_likelihood", self.posterior)
        name = next(iter(observed), response_name(self.design))
        if theirs is None or name not in theirs:
            return None
        likelihood = self.design.likelihood
        with np.errstate(all="ignore"):  # an approximation's draw may be impossible
            ours = np.fmax(likelihood.log_density(likelihood.parameters(self.eta)), -np.inf)
        return self._are_rows_of(_by_draw(theirs, name), ours, _LOG_DENSITY_TOLERANCE)

    def predictors_agree(self) -> bool | None:
        """Return whether the predictors among the draws are those that our data give."""
        names = map(predictor_name, self.design.family.parameters)
        agreements = [
            self._are_rows_of(_by_draw(self.posterior, name), ours)
            for name, ours in zip(names, self.eta, strict=True)
            if name in self.posterior
        ]
        return all(agreements) if agreements else None

    def log_posterior_agrees(self, to_pymc: Callable[[bool], "pymc.Model"]) -> bool | None:
        """Return whether the sampler's log posterior is ours, up to a constant."""
        statistics = samples_in(self.idata, "sample_stats", self.posterior)
        if statistics is None or len(self.posterior) < 2:
            return None
        name = "lp" if "lp" in statistics else "logp"  # PyMC's name, and nutpie's
        if name not in statistics or statistics.element_dims(name):
            return None
        model = to_pymc(WHITENED in self.posterior)
        draws = {x: self.posterior.values(x) for x in self.posterior.names}
        ours = log_posterior(model, draws)
        if ours is None:
            return None
        return bool(np.ptp(statistics.values(name) - ours) < _LOG_DENSITY_TOLERANCE)

    def has_added_variables(self) -> bool:
        """Return whether the posterior has variables that `to_pymc` does not make."""
        predictors = map(predictor_name, self.design.family.parameters)
        ours = (WHITENED, *predictors, *(block.name for block in self.design.layout.blocks))
        return not all(name.startswith(ours) for name in self.posterior.names)

    def _are_rows_of(self, theirs: Array, ours: Array, tolerance: float | None = None) -> bool:
        """Return whether the last axes hold the same values, in any order.

        `fit.idata` repeats a row as often as its weight says, so theirs may do that.
        """
        copies = self.design.response.weights.round().astype(int)
        if theirs.shape[-1] != len(copies) and theirs.shape[-1] == copies.sum():
            ours = np.repeat(ours, copies, axis=-1)
        return _are_close(np.sort(theirs), np.sort(ours), tolerance)


def _by_draw(samples: Samples, name: str) -> Array:
    """Return a variable's draws, with the shape (samples, elements)."""
    return samples.values(name).reshape(len(samples), -1)


def _are_close(theirs: Array, ours: Array, tolerance: float | None = None) -> bool:
    """Return whether two arrays are equal within `tolerance`, or by default within rounding."""
    if theirs.shape != ours.shape or theirs.dtype.kind not in "biuf":
        return False
    if tolerance is not None:
        return np.allclose(theirs, ours, _RELATIVE_TOLERANCE, tolerance)
    rounding = 4 * np.finfo(np.float32).eps
    return np.allclose(theirs, ours, rounding, _RELATIVE_TOLERANCE * ours.std())


def _other_response_error(design: Design, observed: list[str]) -> InputError:
    """Return the error for draws whose `observed` variables are not the design's response."""
    response = design.layout.specification.response
    return InputError(
        f"The draws are of another response: what they observed ({listing(observed)}) is not this "
        f"model's {response} in its {len(design)} rows. {_USE_THE_SAMPLED_MODEL} With "
        "likelihood=False, observe that Model's response, in all its rows."
    )
