"""The facade for opening a saved file."""

import os
from typing import Any

from bayes_sofr.api.boosting import BoostedFit
from bayes_sofr.api.fit import Fit
from bayes_sofr.api.model import Model
from bayes_sofr.engines.boosting.entry import History
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.families.base import Family
from bayes_sofr.storage.fits import load_file


def load(path: str | os.PathLike[str], family: Family | None = None) -> Any:
    """Open a saved `Fit` or `Ensemble`. Loading runs no code, so your own family needs `family`."""
    result = load_file(path, family)
    if isinstance(result, Stack):
        from bayes_sofr.api.ensemble import Ensemble

        return Ensemble(result)
    kind = BoostedFit if isinstance(result.estimate.details, History) else Fit
    return kind(Model._of(result), result.estimate)
