"""The facade for specifying and fitting a model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_sofr.api.fit import Fit
from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.data.table import Table
from bayes_sofr.design.building import Reading, build_design
from bayes_sofr.design.checks import check_fittable
from bayes_sofr.design.specification import specify
from bayes_sofr.design.structure import Design
from bayes_sofr.engines import table as engines
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.pymc import model as pymc_model
from bayes_sofr.errors import InputError, InputWarning, check_choice, unknown, warn
from bayes_sofr.families.base import Family
from bayes_sofr.results.identifiability import identifiability_table
from bayes_sofr.results.summary import Summary, data_facts, model_facts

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
        data: Any,
        family: str | Family = "normal",
        *,
        links: Mapping[str, str] | None = None,
        priors: Mapping[str, Mapping[str, Any]] | None = None,
        weights: str | None = None,
        missing: str = "drop",
    ) -> None:
        spec = specify(formulas, family, links, priors, weights, missing)
        self._table = spec.table(data)
        with one_blas_thread():
            self._design, self._reading = build_design(spec, self._table)
        if self._reading.warning:
            warn(self._reading.warning, InputWarning)

    @classmethod
    def _restore(cls, table: Table, design: Design, reading: Reading) -> "Model":
        model = cls.__new__(cls)
        model._table, model._design, model._reading = table, design, reading
        return model

    @property
    def formulas(self) -> list[str]:
        return list(self._design.layout.specification.formulas)

    @property
    def family(self) -> Family:
        return self._design.family

    @property
    def terms(self) -> dict[str, list[str]]:
        """The terms' labels, by parameter."""
        blocks_of = self._design.layout.blocks_of
        return {name: [block.label for block in blocks_of(name)] for name in self.family.parameters}

    @property
    def _index(self) -> pd.Index:
        """The labels of the fitted rows."""
        return self._table.index[self._design.rows]

    def __repr__(self) -> str:
        facts = data_facts(self._design, self._table, self._reading.dropped)
        priors = [
            f"{block.name}{'_sd' * block.is_penalised} ~ "
            + ", ".join(list(dict.fromkeys(map(str, block.priors)))[:3])
            + ", ..." * (len(set(map(str, block.priors))) > 3)
            for block in self._design.layout.blocks
        ]
        return repr(Summary(facts | model_facts(self._design) | {"Priors": priors}, {}, (), ()))

    def fit(
        self,
        method: str = "nuts",
        *,
        seed: int | None = None,
        draws: int = 1000,
        tune: int = 400,
        chains: int = 4,
        progress: bool | None = None,
        algorithm: str | None = None,
        **unexpected: Any,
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
        for name in unexpected:
            options = ("method", "seed", "draws", "tune", "chains", "progress", "algorithm")
            raise unknown("option", name, options, "fit()")
        if method == "boost":
            raise InputError("Boosting has a function of its own: bs.boost(model).")
        check_choice("method", method, engines.METHODS)
        settings = engines.settings_for(method, seed, draws, tune, chains, progress, algorithm)
        return self._result(engines.run(method, self._design, settings))

    def to_pymc(self) -> "pymc.Model":
        """The same model as an ordinary PyMC model, to sample or extend.

        A term's coefficients are named like `mu_signal(x)`, and its standard deviation
        `mu_signal(x)_sd`. Prior predictive draws need proper priors (`shrink=True`).
        """
        check_fittable(self._design)
        return pymc_model.build(self._design, self._index)

    def from_idata(self, idata: Any) -> Fit:
        """A fit from draws of the model that `to_pymc()` returned."""
        from bayes_sofr.engines.nuts import engine as nuts

        with one_blas_thread():
            estimate = nuts.from_sample(self._design, *pymc_model.read_draws(self._design, idata))
        return self._result(replace(estimate, notes=(*self._design.notes, *estimate.notes)))

    def identifiability(self) -> pd.DataFrame:
        """How well the curves determine each coefficient function (Scheipl and Greven 2016).

        `rank` counts the components that hold 99.5% of the curves' variance; `condition_number`
        is that of B'B; `overlap` is that of the curves' kernel with the penalty's null space. A
        term is not `identified` when those reach 1e6 and 0.95, and its null space is then shrunk.
        """
        return identifiability_table(self._design, self._table)

    def _result(self, estimate: Estimate) -> Fit:
        for note in estimate.notes:
            if note.is_warning:
                warn(note.text)
        return Fit(self, estimate)
