"""The evidence for a term in a model of classes, from a linear regression of their indicators.

A quadratic around a fit says little where classes separate, and treats one class at a time. Instead
the d indicators Y are regressed together, as in linear discriminant analysis:

    Y = X B + Z U + E,    rows of U ~ N(0, r^2 S),    rows of E ~ N(0, S).

Integrating out U, B and the covariance S leaves, with K = I + r^2 Z Z' and after removing X,

    log evidence = -(d log|K| + df log|Y' K^-1 Y|) / 2.

That is the same whichever class is left out of Y. With one variance in place of S, classes that lie
between others would count as noise, and hide the detail that tells them apart.
"""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.evidence import (
    LOG_RATIOS,
    TermEvidence,
    WorkingModel,
    WorkingResponse,
)


def indicator_response(design: Design) -> WorkingResponse:
    """Return uncorrelated contrasts of the classes' indicators, as columns with a variance of 1.

    Ordered classes have one predictor, and so one column: their position.
    """
    response = design.response
    columns = response.y[:, None]
    if design.family.name != "ordered":
        columns = (columns == np.unique(response.y)[1:]).astype(float)
    shares = response.weights / response.weights.sum()
    columns = columns - shares @ columns
    columns = columns @ np.linalg.inv(np.linalg.cholesky((columns.T * shares) @ columns)).T
    return WorkingResponse(columns, np.ones(len(design)), response.weights, 1.0, True)


class IndicatorModel(WorkingModel):
    """The working model of all classes at once, whose target is an `indicator_response`."""

    def evidence_for_term(self, columns: Array) -> TermEvidence:
        """Return the evidence with one more term, integrated over its half-Cauchy prior sd."""
        indicators = self.target.z
        count = indicators.shape[1]
        if columns.shape[1] > len(indicators):
            # As many columns as rows give the same prior covariance.
            columns = np.linalg.qr(columns.T, mode="r").T
        products = self.cross_products(columns)
        eigenvalues, vectors = np.linalg.eigh(products[:-count, :-count])
        is_positive = eigenvalues > 1e-14 * eigenvalues.max(initial=0)
        eigenvalues = eigenvalues[is_positive]
        vectors = vectors[:, is_positive]
        explained = products[-count:, :-count] @ vectors / np.sqrt(eigenvalues)

        # By ratio and eigenvector.
        signal_to_noise = np.exp(2 * LOG_RATIOS[:, None]) * eigenvalues
        fitted_shares = signal_to_noise / (1 + signal_to_noise)
        residuals = products[-count:, -count:] - explained * fitted_shares[:, None] @ explained.T
        df = self.residual_df
        # Classes that are told apart exactly leave only rounding.
        log_variances = np.log(np.maximum(np.linalg.eigvalsh(residuals) / df, 1e-10))
        evidence = -(count * np.log1p(signal_to_noise).sum(axis=1) + df * log_variances.sum(1)) / 2
        evidence -= np.log(np.cosh(LOG_RATIOS + log_variances.mean(axis=1) / 2))

        best = int(evidence.argmax())
        directions = vectors[:, signal_to_noise[best] > 1e-3] * np.exp(LOG_RATIOS[best])
        return TermEvidence(
            evidence=float(np.logaddexp.reduce(evidence)),
            edf=float(fitted_shares[best].sum()),
            columns=columns @ directions,
            interpolates=False,
        )
