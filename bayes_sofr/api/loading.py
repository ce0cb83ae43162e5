"""The facade for opening a saved file."""

import os

from bayes_sofr.api.boosting import BoostedFit
from bayes_sofr.api.fit import Fit
from bayes_sofr.api.model import Model
from bayes_sofr.engines.boosting.entry import History
from bayes_sofr.families.base import Family
from bayes_sofr.storage.fits import load_fit


def load(path: str | os.PathLike[str], family: Family | None = None) -> Fit:
    """Open a saved fit. Loading runs no code, so a fit with your own family needs `family`."""
    result = load_fit(path, family)
    kind = BoostedFit if isinstance(result.estimate.details, History) else Fit
    return kind(Model._of(result), result.estimate)
