"""`Model`, with which users specify a regression and fit it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np
import pandas as pd

from bayes_sofr.api.fit import Fit
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.display import Summary
from bayes_sofr.base.notes import warn
from bayes_sofr.base.runtime import one_blas_thread, resolve_seed
from bayes_sofr.base.types import Data, GroupLabels, MissingPolicy
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Table
from bayes_sofr.design.checks.fittable import check_fittable
from bayes_sofr.design.resampling.row_groups import read_groups
from bayes_sofr.design.specification import Specification, specify
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.backfit import BackfitAlgorithm
from bayes_sofr.engines.interface import Method, SamplingSettings, Settings
from bayes_sofr.engines.nuts.nuts_engine import estimate_from_draws, find_whitening
from bayes_sofr.engines.pymc import pymc_model
from bayes_sofr.engines.pymc.provenance import provenance_notes
from bayes_sofr.engines.pymc.read_posterior import posterior_samples, read_draws
from bayes_sofr.engines.registry import engine_named, settings_for
from bayes_sofr.errors import InputError, check_choice, check_count
from bayes_sofr.families.base import Family
from bayes_sofr.fitting.fit_model import (
    PreparedModel,
    check_and_warn,
    fit_model,
    prepare_model,
    result_from,
)
from bayes_sofr.idata.containers import build_prior
from bayes_sofr.summaries.identifiability_notes import identifiability_table
from bayes_sofr.summaries.summary import data_facts, model_facts, prior_text, shared_prior_lines

if TYPE_CHECKING:
    import pymc
    import xarray as xr


class HasPosterior(Protocol):
    """What `pm.sample` returns: a DataTree with PyMC 6, and an InferenceData with PyMC 5."""

    @property
    def posterior(self) -> "xr.Dataset | xr.DataTree":
        """The draws of the model's variables."""


class Model:
    """A regression of a scalar on curves, with a formula for each distribution parameter.

    Making a model reads and checks the data. Print it to see what was read and the priors, and call
    `fit` to estimate it.

    Parameters
    ----------
    formulas : str or list of str
        The first names the response and models the family's first parameter, as in
        "y ~ age + signal(nir)". The others name a parameter, as in "sigma ~ age". A parameter with
        no formula is constant.
    data : DataFrame, xarray.Dataset or dict
        One row for each sample. Columns `name_<number>`, such as nir_900, nir_902, ..., form the
        curve `name`. A dict holds arrays and `Curves`.
    family : str or Family, default "normal"
        The distribution of the response; `bs.families.names()` lists them.
    links : dict, optional
        Link functions by parameter, such as `{"sigma": "identity"}`.
    priors : dict, optional
        Priors by parameter and term, such as `{"sigma": {"signal(x)": "HalfNormal(0.5)"}}`.
    weights : str, optional
        A column of frequency weights: a weight of 2 acts as two copies of the row.
    missing : {"drop", "impute", "error"}, default "drop"
        Drop incomplete rows with a warning, fill gaps in curves, or raise an error.

    Raises
    ------
    InputError
        If a formula or an option is wrong, or the data do not suit it.

    Warns
    -----
    InputWarning
        If the data are not used exactly as given, as when incomplete rows are dropped.

    Examples
    --------
    The curve `x` acts on both the mean and the standard deviation of `y`.

    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> model = bs.Model(["y ~ z + signal(x)", "sigma ~ signal(x)"], data)
    >>> model.terms
    {'mu': ['Intercept', 'z', 'signal(x)'], 'sigma': ['Intercept', 'signal(x)']}
    >>> fit = model.fit("laplace", seed=1)
    >>> effect_on_log_sigma = fit.effect("signal(x)", "sigma")
    """

    def __init__(
        self,
        formulas: str | Sequence[str],
        data: Data,
        family: str | Family = "normal",
        *,
        links: Mapping[str, str] | None = None,
        priors: Mapping[str, Mapping[str, str | float]] | None = None,
        weights: str | None = None,
        missing: MissingPolicy = "drop",
    ) -> None:
        specification = specify(formulas, family, links, priors, weights, missing)
        source = Source(data)
        self._prepared = _prepare_and_warn(specification, specification.table(source))
        # All scalar columns, among which `groups=` may name one. They are never saved.
        self._scalars: pd.DataFrame | None = source.scalars()

    @classmethod
    def _of(cls, prepared: PreparedModel, scalars: pd.DataFrame | None = None) -> "Model":
        """Return the model whose terms have been learned already."""
        model = cls.__new__(cls)
        model._prepared = prepared
        model._scalars = scalars
        return model

    @classmethod
    def _from_table(
        cls, specification: Specification, table: Table, scalars: pd.DataFrame | None
    ) -> "Model":
        """Return the model of data that have been read already."""
        return cls._of(_prepare_and_warn(specification, table), scalars)

    @property
    def _design(self) -> Design:
        """The learned terms, evaluated on the usable rows."""
        return self._prepared.design

    @property
    def _table(self) -> Table:
        """The columns that the formulas use, in all rows of the data."""
        return self._prepared.table

    def _group_codes(self, groups: GroupLabels | None, allows_gaps: bool = False) -> Array | None:
        """Return a code for each usable row, from the user's `groups=`."""
        return read_groups(groups, self._table, self._design.rows, self._scalars, allows_gaps)

    @property
    def formulas(self) -> list[str]:
        """The list of formulas as they were given, with that of the response first."""
        return list(self._design.layout.specification.formulas)

    @property
    def family(self) -> Family:
        """The distribution of the response, with its links and any classes."""
        return self._design.family

    @property
    def terms(self) -> dict[str, list[str]]:
        """The terms' labels, as a dict of lists by parameter. `Fit.effect` takes these labels."""
        blocks_of = self._design.layout.blocks_of
        return {name: [block.label for block in blocks_of(name)] for name in self.family.shown}

    @property
    def _index(self) -> pd.Index:
        """The labels of the fitted rows."""
        return self._table.index[self._design.rows]

    def __repr__(self) -> str:
        facts = data_facts(self._design, self._table, self._prepared.reading.dropped)
        priors = [" ~ ".join(prior_text(block, "...")) for block in self._design.layout.blocks]
        priors += shared_prior_lines(self._design.layout)
        return repr(Summary(facts | model_facts(self._design) | {"Priors": priors}, {}, (), ()))

    def fit(
        self,
        method: Method = "nuts",
        *,
        seed: int | None = None,
        draws: int = SamplingSettings.draws,
        tune: int = SamplingSettings.tune,
        chains: int = SamplingSettings.chains,
        progress: bool | None = None,
        algorithm: BackfitAlgorithm | None = None,
        **options: object,
    ) -> Fit:
        """Fit the model to its data.

        Parameters
        ----------
        method : {"nuts", "laplace", "laml", "backfit", "indicators"}, default "nuts"
            "nuts" samples the exact posterior, and "laplace" is a fast approximation to it. "laml"
            and "backfit" are the methods of R's mgcv and gamlss, as used by Brockhaus, Fuest, Mayr
            and Greven; they have flat priors and condition on the smoothing parameters.
            "indicators" is for classes: a quick ridge regression, whose probabilities are
            calibrated on held-out rows. For boosting, use `bs.boost`.
        seed : int, optional
            The same seed repeats a result.
        draws : int, default 1000
            The number of draws kept from each chain. The approximations make `draws * chains`
            independent draws.
        tune : int, default 400
            The number of tuning steps of each chain, for "nuts".
        chains : int, default 4
            The number of chains.
        progress : bool, optional
            Whether to show a progress bar. By default, long work shows one in a terminal or
            notebook.
        algorithm : {"rs", "cg"}, optional
            For "backfit": the algorithm of Rigby and Stasinopoulos, which is the default, or that
            of Cole and Green.
        **options
            Any further options of the method. An unknown name raises an error that lists the valid
            ones. "indicators" takes `groups`, as `bs.search` does: the rows to hold out together.

        Returns
        -------
        Fit
            The fitted model.

        Raises
        ------
        InputError
            If an option is wrong, or the data cannot determine the model.
        FitError
            If the fit fails.

        Warns
        -----
        FitWarning
            If the result may be unreliable. The text is kept in `fit.diagnostics["warnings"]`.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> model = bs.Model("y ~ z + signal(x)", data)
        >>> fit = model.fit("laplace", seed=1)
        >>> fit.diagnostics["converged"]
        True
        """
        engine = engine_named(method)
        if "draws" not in engine.gives:
            raise InputError("Boosting has a function of its own: bs.boost(model).")
        given = {"draws": draws, "tune": tune, "chains": chains, "algorithm": algorithm}
        valid_names = ["method", "seed", *given, "progress", *engine.options]
        groups = None
        if not engine.fits_likelihood:
            valid_names.append("groups")
            groups = self._group_codes(cast("GroupLabels | None", options.pop("groups", None)))
        for name in options:
            check_choice("option", name, valid_names, "fit()")
        settings = settings_for(engine, seed, given | options, progress=progress, groups=groups)
        result = check_and_warn(fit_model(self._prepared, engine, settings), groups)
        return Fit(self, result.estimate)

    def to_pymc(self, whitened: bool = False, *, likelihood: bool = True) -> "pymc.Model":
        """Build the same model as an ordinary PyMC model, to sample or extend.

        A term's coefficients are named like `mu_signal(x)`, and its prior sd like
        `mu_signal(x)_sd`.

        Parameters
        ----------
        whitened : bool, default False
            Use the change of variables that makes the posterior easy for `pm.sample`. The
            coefficients are then deterministics, as are the predictors `eta_mu`, `eta_sigma` and so
            on. For draws from the prior, use `prior_predictive`.
        likelihood : bool, default True
            If false, the response is left for you to observe, given those predictors.

        Returns
        -------
        pymc.Model
            The model. `from_idata` turns its draws into a `Fit`.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> model = bs.Model("y ~ z + signal(x)", data)
        >>> pymc_model = model.to_pymc()
        >>> "mu_signal(x)_sd" in pymc_model.named_vars
        True
        """
        check_fittable(self._design)
        with one_blas_thread():
            transport = (
                find_whitening(self._design, Settings(progress=False))[1] if whitened else None
            )
        return pymc_model.build(self._design, self._index, transport, likelihood)

    def prior_predictive(self, seed: int | None = None, *, draws: int = 500) -> "xr.DataTree":
        """Simulate coefficients and responses from the priors, to see what those imply.

        What the prior leaves flat, such as a constant coefficient function, gets a wide normal
        prior for this purpose. `.prior.attrs["note"]` names those terms.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.
        draws : int, default 500
            The number of draws.

        Returns
        -------
        xarray.DataTree
            ArviZ's container, with the groups `prior`, `prior_predictive` and `observed_data`.
            Before ArviZ 1 it is an `InferenceData`.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> model = bs.Model("y ~ z + signal(x)", data)
        >>> simulated = model.prior_predictive(seed=1, draws=100)
        >>> simulated.prior_predictive["y"].shape  # chains, draws, rows
        (1, 100, 200)
        """
        draws = check_count("draws", draws)
        return build_prior(self._design, self._index, draws, resolve_seed(seed))

    def from_idata(self, idata: HasPosterior) -> Fit:
        """Make a `Fit` from draws of the PyMC model that `to_pymc` returned.

        Parameters
        ----------
        idata : xarray.DataTree or InferenceData
            What `pm.sample` returned, with all the model's variables in its `posterior`. The draws
            may have been selected, thinned or stacked.

        Returns
        -------
        Fit
            The fitted model, as `fit` would return it.

        Raises
        ------
        InputError
            If the posterior lacks one of the model's variables, or is of another response or other
            data.

        Warns
        -----
        FitWarning
            If the draws may be unreliable, as when the chains disagree. Also if they are of another
            likelihood, as after `likelihood=False`. The fit then has no LOO, held-out scores, AIC
            or report.

        Examples
        --------
        The usual use is to sample with PyMC, which first takes a while to compile the model::

            with model.to_pymc(whitened=True):
                fit = model.from_idata(pm.sample())

        Any draws of the same variables will do, such as every other draw of an earlier fit:

        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> model = bs.Model("y ~ z + signal(x)", data)
        >>> idata = model.fit("laplace", seed=1).idata
        >>> thinned = model.from_idata(idata.sel(draw=slice(None, None, 2)))
        >>> thinned.effect_draws("z").size
        2000
        """
        design = self._design
        with one_blas_thread():
            posterior = posterior_samples(design, idata)
            chains = read_draws(design, idata, posterior)
            draws = np.concatenate(chains.draws)
            notes = provenance_notes(design, idata, posterior, draws, self.to_pymc)
            estimate = estimate_from_draws(design, *chains)
        estimate = replace(estimate, notes=(*design.notes, *notes, *estimate.notes))
        result = check_and_warn(result_from(self._prepared, estimate))
        return Fit(self, result.estimate)

    def identifiability(self) -> pd.DataFrame:
        """Tabulate how well the curves determine each coefficient function.

        Curves that vary in few ways leave parts of a coefficient function to the penalty. Where
        that does not determine them either, the term is not identified (Scheipl and Greven 2016),
        and the penalty's null space is then shrunk.

        Returns
        -------
        DataFrame
            By parameter and term. `coefficients` is the term's size. `rank` counts the principal
            components that hold 99.5% of the curves' variance. `condition_number` is that of B'B,
            for the term's design matrix B. `overlap` is that of the curves' kernel (the functions
            that they cannot detect) with the penalty's null space. A term is not `identified` when
            those two reach 1e6 and 0.95.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> model = bs.Model("y ~ z + signal(x)", data)
        >>> table = model.identifiability()
        >>> table["rank"].tolist(), table["identified"].tolist()
        ([5], [True])
        """
        return identifiability_table(self._design, self._table)


def _prepare_and_warn(specification: Specification, table: Table) -> PreparedModel:
    """Learn a model's terms from the table, and issue the warnings about its data."""
    prepared = prepare_model(specification, table)
    warn(*prepared.reading.warnings)
    return prepared


def design_of(model: Model) -> Design:
    """Return the design of a model's training rows."""
    return model._design


def relabelled_model(model: Model, index: pd.Index) -> Model:
    """Return the model with other labels for the rows of its data."""
    table = replace(model._table, index=index)
    return Model._of(replace(model._prepared, table=table), model._scalars)
