"""`bs.load`, which opens a saved fit or ensemble."""

from bayes_sofr.api.ensemble import Ensemble, fit_of
from bayes_sofr.api.fit import Fit
from bayes_sofr.base.types import FilePath
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.families.base import Family
from bayes_sofr.storage.fits import load_predictor


def load(path: FilePath, family: Family | None = None) -> Fit | Ensemble:
    """Open a fit or an ensemble that was saved to a file.

    Parameters
    ----------
    path : str or path-like
        A file written by `Fit.save`, `Ensemble.save` or the command.
    family : Family, optional
        The model's family, if you defined it yourself. Loading runs no code from the file, so such
        a family must be passed again.

    Returns
    -------
    Fit or Ensemble
        Whichever was saved. A boosted fit comes back as a `BoostedFit`.

    Raises
    ------
    InputError
        If the file is not a saved fit, is damaged, or needs `family`.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
    >>> fit.save("fit.nc")
    >>> bs.load("fit.nc")
    <Fit by laplace: y ~ z + signal(x) (normal); see .summary()>
    """
    predictor = load_predictor(path, family)
    return Ensemble(predictor) if isinstance(predictor, Stack) else fit_of(predictor)
