"""The facade for opening a saved file."""

from bayes_sofr.api.ensemble import Ensemble, fit_of
from bayes_sofr.api.fit import Fit
from bayes_sofr.base.types import FilePath
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.families.base import Family
from bayes_sofr.storage.fits import load_predictor


def load(path: FilePath, family: Family | None = None) -> Fit | Ensemble:
    """Open a saved `Fit` or `Ensemble`. Loading runs no code, so your own family needs `family`."""
    predictor = load_predictor(path, family)
    return Ensemble(predictor) if isinstance(predictor, Stack) else fit_of(predictor)
