"""The posterior predictive distribution of one fitted model."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array, log_sum
from bayes_sofr.base.notes import Note
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.registry import fits_likelihood
from bayes_sofr.errors import listing
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import Response
from bayes_sofr.prediction.crps import CRPS_DRAWS, mixture_crps
from bayes_sofr.prediction.distribution import (
    MIXTURE_DRAWS,
    Columns,
    Distribution,
    Simulated,
    interval_columns,
)
from bayes_sofr.prediction.mixture import Draws, Mixture, average
from bayes_sofr.prediction.parameter_draws import (
    at_point,
    log_likelihood,
    parameter_chunks,
    parameter_draws,
    point_parameters,
)

# Where each draw needs a quadrature. Draws come in mirrored pairs, so few go far.
_COSTLY_DRAWS = 100


@dataclass(frozen=True, eq=False)
class PosteriorPredictive(Distribution):
    """The family's distribution in each row of a design, averaged over an estimate's draws."""

    design: Design
    estimate: Estimate

    @property
    def _averaged(self) -> Estimate:
        """The estimate with the draws to average over, which for a calibrated one is its point."""
        return self.estimate if fits_likelihood(self.estimate) else at_point(self.estimate)

    @property
    def families(self) -> tuple[Family, ...]:
        """The model's one family, in a tuple."""
        return (self.design.family,)

    @property
    def response(self) -> Response:
        """The observed response of the rows."""
        return self.design.response

    def take(self, rows: Array | slice) -> Self:
        """Return the distribution of these rows alone."""
        return replace(self, design=self.design.take(rows))

    def mixture(self) -> Mixture:
        """Return the predictive distribution as a mixture over a subset of the posterior draws."""
        max_draws = _COSTLY_DRAWS if self.family.has_costly_cdf else MIXTURE_DRAWS
        draws = parameter_draws(self.design, self._averaged, max_draws)
        return Mixture.of(self.family, draws, point_parameters(self.design, self.estimate))

    def parameter_posterior(self) -> Mixture:
        """Return every posterior draw of the family's parameters, for each row."""
        return Mixture.of(
            self.family, parameter_draws(self.design.with_full_score_variance(), self.estimate)
        )

    def chunk_columns(self, level: float) -> Columns:
        """Return the parameters at the point estimate, then the mean, interval and classes."""
        family = self.family
        point = point_parameters(self.design, self.estimate)
        columns = {name: point[name] for name in family.shown}
        columns |= {
            name: np.full(len(self), np.nan) for name in ("mean", "median", "lower", "upper")
        }
        columns |= {f"p_{level}": np.empty(len(self)) for level in family.levels}
        max_draws = _COSTLY_DRAWS if family.has_costly_mean else None
        for rows, part, draws in parameter_chunks(self.design, self._averaged, max_draws):
            if family.kind != "categorical":
                columns["mean"][rows] = _mean(part, self.estimate, draws, max_draws)
            for name, values in Mixture.of(family, draws).class_probabilities().items():
                columns[name][rows] = values
        columns["mean"][self._lacks_mean()] = np.nan
        return columns | interval_columns(self.mixture(), level) if family.has_cdf else columns

    def log_density(self) -> Array:
        """Return the log of the posterior mean of f(y) for each row."""
        return np.concatenate(self.map_chunks(lambda x: _log_density(x.design, self._averaged)))

    def deviance(self) -> Array:
        """Return -2 log f(y) for each row at the point estimate, with new groups' effects at 0."""
        return -2 * self.design.likelihood.log_density(point_parameters(self.design, self.estimate))

    def deviance_warnings(self) -> list[Note]:
        """Return a warning if some rows belong to groups that were not in training."""
        blocks = (group.block for group in self.design.unseen)
        labels = dict.fromkeys(block.label for block in blocks if block.term.is_group)
        if not labels:
            return []
        warning = Note(
            "deviance-of-new-groups",
            "Some rows belong to groups that are new to {terms}. The deviance sets their effects "
            "to zero and ignores their spread, so it is too high.",
            {"terms": listing(labels)},
            "Compare models by the log density instead.",
        )
        return [warning]

    def crps(self) -> Array:
        """Return each row's CRPS; NaN with censoring, without a cdf, or where there is no mean."""
        scores = np.full(len(self), np.nan)
        if self.family.has_cdf and self.response.bounds is None:
            for rows, part, draws in parameter_chunks(self.design, self._averaged, CRPS_DRAWS):
                scores[rows] = mixture_crps(Mixture.of(self.family, draws), part.response.y)
            scores[self._lacks_mean()] = np.nan
        return scores

    def tails(self) -> Array:
        """Return the tails at the point estimate, averaged over a new group's effect."""
        tails = np.empty((3, len(self)))
        for rows, part, draws in parameter_chunks(self.design, at_point(self.estimate)):
            for tail, values in zip(tails, part.likelihood.tails(draws), strict=True):
                tail[rows] = average(np.atleast_2d(values))
        return tails

    def simulate(self, rng: np.random.Generator, max_draws: int | None = None) -> Simulated:
        """Return the parameters and a response under each posterior draw, jointly for all rows."""
        family, estimate = self.family, self._averaged
        n_draws = len(self.estimate.thinned_positions(max_draws or len(self.estimate.draws)))
        cells = n_draws * len(self) * (len(family.parameters) + 1)
        limits.check_memory("The draws", cells, "Ask for fewer rows at a time.")
        parameters = {name: np.empty((n_draws, len(self))) for name in family.parameters}
        response = np.empty((n_draws, len(self)))
        for rows, part, draws in parameter_chunks(self.design, estimate, max_draws, jointly=True):
            response[:, rows] = family.sample((n_draws, len(part)), seed=rng, **draws)
            for name, values in parameters.items():
                values[:, rows] = draws[name]
        return Simulated(parameters, response)

    @np.errstate(all="ignore")
    def _lacks_mean(self) -> Array:
        """Return, by row, whether the response has no mean at the point estimate, as a Cauchy's."""
        if self.family.kind == "categorical":
            return np.zeros(len(self), dtype=bool)
        return np.isnan(self.family.mean(**point_parameters(self.design, self.estimate)))


@np.errstate(all="ignore")  # a draw may have no mean
def _mean(design: Design, estimate: Estimate, draws: Draws, max_draws: int | None) -> Array:
    """Return each row's predictive mean, given the `draws` of its parameters.

    Through a log link a new group's mean is infinite, since the prior of the groups' sd has a
    heavy tail. So it is taken at the estimate of that sd, and is NaN if a few draws dominate it.
    """
    mean = np.array(np.broadcast_to(average(design.family.mean(**draws)), len(design)))
    rows_by_new_group = [group.rows for group in design.unseen if group.block.term.is_group]
    if not rows_by_new_group:
        return mean
    new_rows = np.unique(np.concatenate(rows_by_new_group))
    fixed_sds = replace(estimate, log_sd_draws=np.tile(estimate.log_sd, (len(estimate.draws), 1)))
    for rows, _, fixed_draws in parameter_chunks(design.take(new_rows), fixed_sds, max_draws):
        means = design.family.mean(**fixed_draws)
        is_dominated = average(means) > np.quantile(means, 0.975, axis=0) + 1e-9 * abs(means[0])
        mean[new_rows[rows]] = np.where(is_dominated, np.nan, average(means))
    return mean


def _log_density(design: Design, estimate: Estimate) -> Array:
    """Return the log of the mean of f(y) over all draws, for each row of the design."""
    log_density = np.empty(len(design))
    has_auto_terms = any(block.term.chosen for block in design.layout.blocks)
    for rows, part, draws in parameter_chunks(design, estimate):
        if has_auto_terms and design.likelihood.is_normal:
            draws = smooth_normal_draws(draws)
        by_draw = log_likelihood(part, draws)
        log_density[rows] = log_sum(by_draw.T) - np.log(len(by_draw))
    return log_density


def smooth_normal_draws(draws: Draws) -> Draws:
    """Return draws of mu and sigma whose mixture is smoother, with the same mean and variance.

    Where mu is far less certain than sigma is wide, the draws' densities are spikes, and their
    mean is mostly noise. There, most of the variance of mu is moved into sigma (West 1993).
    """
    mu = draws["mu"]
    noise_variance = draws["sigma"] ** 2
    mu_mean = mu.mean(axis=0)
    mu_variance = mu.var(axis=0)
    moved_share = np.where(mu_variance > 4 * np.median(noise_variance, axis=0), 0.8, 0.0)
    return {
        "mu": mu_mean + np.sqrt(1 - moved_share) * (mu - mu_mean),
        "sigma": np.sqrt(noise_variance + moved_share * mu_variance),
    }
