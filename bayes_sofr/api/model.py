"""The facade for specifying and fitting a model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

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
from bayes_sofr.engines.interface import Sampling, Settings
from bayes_sofr.engines.nuts.nuts_engine import from_sample, whitening
from bayes_sofr.engines.pymc import pymc_model as pymc_model
from bayes_sofr.engines.pymc.read_posterior import read_draws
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
from bayes_sofr.summaries.summary import data_facts, model_facts, prior_text

if TYPE_CHECKING:
    import pymc


class Model:
    """A regression of a scalar on curves, with a predictor for each distribution parameter.

    Parameters
    ----------
    formulas : str or list of str
        The first names the response and models the family's first parameter; the others name a
        parameter. A parameter with no formula is constant.
    data : DataFrame, xarray.Dataset or dict
        Columns `name_<number>` form the curve `name`. A dict holds arrays and `Curves`.
    family : str or family
        The response distribution; see `bs.families.names()`.
    links : dict, optional
        Links by parameter, such as `{"sigma": "identity"}`.
    priors : dict, optional
        By parameter and term, such as `{"sigma": {"signal(x)": "HalfNormal(0.5)"}}`.
    weights : str, optional
        A column of frequency weights: a weight of 2 acts as two copies of the row.
    missing : {"drop", "impute", "error"}
        Drop incomplete rows with a warning, fill gaps in curves, or refuse.

    Examples
    --------
    >>> meat = bs.datasets.load("tecator")
    >>> model = bs.Model(["fat ~ signal(absorbance)", "sigma ~ signal(absorbance)"], meat)
    >>> model.fit(seed=1).effect("signal(absorbance)", "sigma")
    """

    def __init__(
        self,
        formulas: str | Sequence[str],
        data: Data,
        family: str | Family = "normal",
        *,
        links: Mapping[str, str] | None = None,
        priors: Mapping[str, Mapping[str, Any]] | None = None,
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
        return self._prepared.design

    @property
    def _table(self) -> Table:
        return self._prepared.table

    def _group_codes(self, groups: GroupLabels | None, allows_gaps: bool = False) -> Array | None:
        """Return a code for each usable row, from the user's `groups=`."""
        return read_groups(groups, self._table, self._design.rows, self._scalars, allows_gaps)

    @property
    def formulas(self) -> list[str]:
        """As they were given, with that of the response first."""
        return list(self._design.layout.specification.formulas)

    @property
    def family(self) -> Family:
        """The response distribution, with its links and any classes."""
        return self._design.family

    @property
    def terms(self) -> dict[str, list[str]]:
        """The terms' labels, by parameter."""
        blocks_of = self._design.layout.blocks_of
        return {name: [block.label for block in blocks_of(name)] for name in self.family.shown}

    @property
    def _index(self) -> pd.Index:
        """The labels of the fitted rows."""
        return self._table.index[self._design.rows]

    def __repr__(self) -> str:
        facts = data_facts(self._design, self._table, self._prepared.reading.dropped)
        priors = [" ~ ".join(prior_text(block, "...")) for block in self._design.layout.blocks]
        return repr(Summary(facts | model_facts(self._design) | {"Priors": priors}, {}, (), ()))

    def fit(
        self,
        method: str = "nuts",
        *,
        seed: int | None = None,
        draws: int = Sampling.draws,
        tune: int = Sampling.tune,
        chains: int = Sampling.chains,
        progress: bool | None = None,
        algorithm: str | None = None,
        **options: Any,
    ) -> Fit:
        """Fit the model. A doubtful fit gives a `FitWarning`, and a failed one a `FitError`.

        Parameters
        ----------
        method : {"nuts", "laplace", "laml", "backfit"}
            The exact posterior; a fast approximation to it; or the paper's mgcv and gamlss
            routes, which have flat priors and condition on the smoothing parameters.
        seed : int, optional
            The same seed repeats a result.
        draws, tune, chains : int
            Draws kept and tuning steps, for each chain. The approximations make
            `draws * chains` independent draws.
        progress : bool, optional
            By default, long work shows a bar in a terminal or notebook.
        algorithm : {"rs", "cg"}, optional
            For "backfit".
        """
        engine = engine_named(method)
        if "draws" not in engine.gives:
            raise InputError("Boosting has a function of its own: bs.boost(model).")
        given = {"draws": draws, "tune": tune, "chains": chains, "algorithm": algorithm}
        for name in options:
            check_choice(
                "option", name, ["method", "seed", *given, "progress", *engine.options], "fit()"
            )
        settings = settings_for(engine, seed, given | options, progress=progress)
        return Fit(self, check_and_warn(fit_model(self._prepared, engine, settings)).estimate)

    def to_pymc(self, whitened: bool = False, *, likelihood: bool = True) -> "pymc.Model":
        """The same model as an ordinary PyMC model, to sample or extend.

        A term's coefficients are named like `mu_signal(x)`, and its standard deviation
        `mu_signal(x)_sd`.

        Parameters
        ----------
        whitened : bool
            Use the change of variables that makes the posterior easy for `pm.sample`. The
            coefficients are then deterministics, as are the predictors `eta_mu`, `eta_sigma`, ....
            For draws from the prior, use `prior_predictive`.
        likelihood : bool
            If false, the response is left for you to observe, given those predictors.

        Examples
        --------
        >>> with model.to_pymc(whitened=True):
        ...     fit = model.from_idata(pm.sample())
        """
        check_fittable(self._design)
        with one_blas_thread():
            transport = whitening(self._design, Settings(progress=False))[1] if whitened else None
        return pymc_model.build(self._design, self._index, transport, likelihood)

    def prior_predictive(self, seed: int | None = None, *, draws: int = 500) -> Any:
        """An ArviZ container with the groups `prior`, `prior_predictive` and `observed_data`.

        What the prior leaves flat, such as a constant beta(s), gets a wide normal one for this
        purpose. `.prior.attrs["note"]` names those terms.
        """
        return build_prior(
            self._design, self._index, check_count("draws", draws), resolve_seed(seed)
        )

    def from_idata(self, idata: Any) -> Fit:
        """A fit from draws of the model that `to_pymc()` returned."""
        with one_blas_thread():
            estimate = from_sample(self._design, *read_draws(self._design, idata))
        estimate = replace(estimate, notes=(*self._design.notes, *estimate.notes))
        return Fit(self, check_and_warn(result_from(self._prepared, estimate)).estimate)

    def identifiability(self) -> pd.DataFrame:
        """How well the curves determine each coefficient function (Scheipl and Greven 2016).

        `rank` counts the components that hold 99.5% of the curves' variance; `condition_number`
        is that of B'B; `overlap` is that of the curves' kernel with the penalty's null space. A
        term is not `identified` when those reach 1e6 and 0.95, and its null space is then shrunk.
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
