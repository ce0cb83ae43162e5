"""The distances from a class, against the plain formula."""

import numpy as np
import pytest

from bayes_sofr.diagnostics.class_distances import ClassSpaces


@pytest.mark.parametrize("seen", [slice(None), slice(5, 20)], ids=["whole", "with gaps"])
def test_a_distance_is_mahalanobis_under_the_regularised_covariance(seen):
    rng = np.random.default_rng(1)
    classes = np.repeat([0, 1], [8, 12])
    values = rng.normal(size=(20, 30)).cumsum(axis=1) + classes[:, None]
    spaces = ClassSpaces.learn(values, classes, np.arange(20) // 2, 2)
    new = np.full((3, 30), np.nan)
    new[:, seen] = rng.normal(size=(3, 30))[:, seen]

    scaled = (values / spaces.noise)[:, seen]
    covariances = [np.cov(scaled[classes == code].T, ddof=0) for code in (0, 1)]
    pooled = 0.4 * covariances[0] + 0.6 * covariances[1]
    ridge = spaces.ridge * np.eye(len(pooled))
    for code, sample_count in enumerate([4, 6]):
        covariance = ((covariances[code] + pooled) / 2 + ridge) * (1 + 1 / sample_count)
        centred = (new / spaces.noise)[:, seen] - scaled[classes == code].mean(axis=0)
        expected = np.diag(centred @ np.linalg.solve(covariance, centred.T))
        np.testing.assert_allclose(spaces.squared_distances(new)[code], expected)
