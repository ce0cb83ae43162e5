"""Simulated spectra of classes that differ in one small peak, among larger interfering ones."""

import numpy as np
import pandas as pd

GRID = np.linspace(0, 1, 50)


def peaks(centres):
    return np.exp(-(((GRID - np.asarray(centres)[:, None]) / 0.06) ** 2))


def class_spectra(seed, n, classes, height=0.4, graded=False):
    """Each class has a peak of its own, or if `graded` its own height of one peak."""
    rng = np.random.default_rng(seed)
    codes = np.arange(n) % classes
    x = 0.3 * rng.normal(size=(n, 4)) @ peaks(np.linspace(0.05, 0.95, 4))
    x += rng.normal(size=(n, 1)) + rng.normal(0, 0.01, (n, len(GRID)))
    if graded:
        x += height * codes[:, None] * peaks([0.5])
    else:
        x += height * peaks(0.2 + 0.6 * codes / (classes - 1))
    y = np.array(list("ABCDEFG"))[codes]
    y = pd.Categorical(y, ordered=True) if graded else y
    return pd.DataFrame(x).add_prefix("x_").assign(y=y, z=rng.normal(size=n))


def class_probabilities(fit, new):
    """The predicted probabilities, with the classes as columns."""
    return fit.predict(new).filter(regex="^p_").rename(columns=lambda name: name[2:])
