"""What `bs.cross_validate`, `bs.rolling_forecast` and `Forecast.backtest` return."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.display import PrintsAsSummary, Summary
from bayes_sofr.errors import FitError, InputError, check_choice, listing
from bayes_sofr.families.base import Family
from bayes_sofr.prediction.mixture import Mixture
from bayes_sofr.prediction.quantiles import mixture_quantiles
from bayes_sofr.validation.backtest import coverage_tests
from bayes_sofr.validation.ranked_refits import ScoredLines


@dataclass(frozen=True, eq=False, repr=False)
class _HeldOutScores(PrintsAsSummary):
    """The fields and the summary that a cross-validation and a rolling forecast share."""

    scores: pd.Series
    failures: dict[int, str]
    warnings: tuple[str, ...]
    method: str
    level: float
    seed: int
    # For `bs.compare`, which may be given the name of one of the scalar columns as its groups.
    _lines: ScoredLines | None = field(default=None, kw_only=True)
    _scalars: pd.DataFrame | None = field(default=None, kw_only=True)

    def _summary_of(self, scheme: str, notes: tuple[str, ...] = ()) -> Summary:
        """Return the summary of the scores. `scheme` says in words how rows were held out."""
        scores = self.scores
        facts = {
            "Held out": [f"{scheme}, by {self.method}"],
            "Log density": [f"{scores['log_density']:.4g} a row (higher is better)"],
            "Deviance": [f"{scores['deviance']:.4g} a row, at the point estimate"],
        }
        if "crps" in scores:
            facts["CRPS"] = [f"{scores['crps']:.4g}"]
            facts["Coverage"] = [
                f"{scores['coverage']:.3f} for the {100 * self.level:g}% intervals"
            ]
        others = scores.drop(["log_density", "deviance", "crps", "coverage"], errors="ignore")
        facts["Scores"] = [", ".join(f"{name} {value:.3g}" for name, value in others.items())]
        return Summary(facts, {}, notes, self.warnings)


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(_HeldOutScores):
    """The held-out predictions and scores that `bs.cross_validate` returns.

    Attributes
    ----------
    rows : DataFrame
        A line for each time that a row was held out, in the order of the data. It has the columns
        of `predict`, then `log_density`, `deviance`, `crps`, `observed` and `fold`. A censored
        response also has the column `censored`.
    scores : Series
        The means `log_density`, `deviance`, `crps` and `coverage`, and then the others of
        `Fit.scores`. They are NaN if any fold failed. A censored response has no `crps` or
        `coverage`.
    failures : dict
        The reason why each failed fold did, by its number counted from 1.
    warnings : tuple of str
        The text of each warning.
    notes : tuple of str
        Remarks on how to read the result.
    method : str
        The method that fitted each fold.
    level : float
        The probability of the predictive intervals.
    seed : int
        The seed that was used, which repeats the result.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> model = bs.Model("y ~ z + signal(x)", data)
    >>> validation = bs.cross_validate(model, bs.KFold(5), seed=1)
    >>> validation.failures
    {}
    >>> errors = validation.rows["mean"] - validation.rows["observed"]
    """

    rows: pd.DataFrame
    notes: tuple[str, ...]

    def _summary(self) -> Summary:
        scheme = f"{len(self.rows)} rows in {self.rows['fold'].max()} fold(s)"
        return self._summary_of(scheme, self.notes)


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(PrintsAsSummary):
    """The test of a value at risk that `Forecast.backtest` returns.

    Attributes
    ----------
    probability : float
        The chance of an exceedance at which the value at risk was set.
    exceedances : int
        The number of steps whose response went beyond the value at risk.
    expected : float
        The number of exceedances that is expected if the model is right.
    steps : DataFrame
        For each step, the `value_at_risk` (a quantile of the response, with its sign), the
        `observed` value, and whether it `exceeded` that.
    tests : DataFrame
        The `statistic`, `df` and `p_value` of three tests: `kupiec`, that the rate of exceedances
        is right; `independence`, that they do not cluster; and `christoffersen`, of both.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> model = bs.Model("y ~ z + signal(x)", data)
    >>> forecast = bs.rolling_forecast(model, start=0.5, refit=False, seed=1)
    >>> forecast.backtest(0.05).tests.index.tolist()
    ['kupiec', 'independence', 'christoffersen']
    """

    probability: float
    exceedances: int
    expected: float
    steps: pd.DataFrame
    tests: pd.DataFrame

    def _summary(self) -> Summary:
        text = (
            f"{self.exceedances} of the {100 * self.probability:g}% value at risk in "
            f"{len(self.steps)} steps, where {self.expected:.1f} are expected"
        )
        notes = ["A small p_value says that exceedances are too many, too few, or in clusters."]
        if self.expected < 10:
            notes.append(
                "With so few expected exceedances the tests are weak, and their chi-squared "
                "p-values rough. Forecast more steps."
            )
        return Summary({"Exceedances": [text]}, {"Tests": self.tests}, tuple(notes), ())


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(_HeldOutScores):
    """The one-step forecasts and scores that `bs.rolling_forecast` returns.

    Attributes
    ----------
    steps : DataFrame
        A line for each forecast row. It has the columns of `Fit.predict`, then `log_density`,
        `deviance`, `crps` and `observed`.
    scores : Series
        The means `log_density`, `deviance`, `crps` and `coverage`, and then the others of
        `Fit.scores`. They are NaN if any step failed.
    failures : dict
        The reason why each failed step did, by its number counted from 1.
    warnings : tuple of str
        The text of each warning.
    method : str
        The method that fitted the model.
    level : float
        The probability of the predictive intervals.
    refit : bool
        Whether the model was fitted again before each step.
    seed : int
        The seed that was used, which repeats the result.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> model = bs.Model("y ~ z + signal(x)", data)
    >>> forecast = bs.rolling_forecast(model, start=0.5, refit=False, seed=1)
    >>> forecast.steps[["lower", "upper", "observed"]].shape
    (100, 3)
    """

    steps: pd.DataFrame
    refit: bool
    _family: Family
    _mixtures: tuple[Mixture, ...]

    def _summary(self) -> Summary:
        fits = "each from a refit" if self.refit else "all from one fit"
        return self._summary_of(f"{len(self.steps)} one-step forecasts, {fits}")

    def backtest(
        self, probability: float = 0.05, tail: Literal["lower", "upper"] = "lower"
    ) -> Backtest:
        """Count the exceedances of the value at risk, and test their rate and independence.

        The value at risk is the quantile of each forecast that the response should pass with the
        given probability.

        Parameters
        ----------
        probability : float, default 0.05
            The chance of an exceedance, at most 0.5. It is 0.01 for a "99% value at risk".
        tail : {"lower", "upper"}, default "lower"
            Where the risk lies: "lower" for returns, and "upper" for losses.

        Returns
        -------
        Backtest
            The exceedances and the tests.

        Raises
        ------
        InputError
            If the response is censored, or its family has no value at risk, as for classes.
        FitError
            If any step of the forecast failed.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> model = bs.Model("y ~ z + signal(x)", data)
        >>> forecast = bs.rolling_forecast(model, start=0.5, refit=False, seed=1)
        >>> backtest = forecast.backtest(0.05)
        >>> backtest.exceedances, backtest.expected
        (6, 5.0)
        """
        is_lower = check_choice("tail", tail, ("lower", "upper")) == "lower"
        if not isinstance(probability, float | np.floating) or not 0 < probability <= 0.5:
            raise InputError(
                "probability is the chance of an exceedance, above 0 and at most 0.5, such as "
                f'0.05 for a "95% value at risk", not {probability!r}.'
            )
        self._check_can_backtest()
        quantile_level = probability if is_lower else 1 - probability
        value_at_risk = np.concatenate(
            [mixture_quantiles(mixture, [quantile_level])[0] for mixture in self._mixtures]
        )
        observed = self.steps["observed"].to_numpy()
        exceeded = observed < value_at_risk if is_lower else observed > value_at_risk
        columns = {"value_at_risk": value_at_risk, "observed": observed, "exceeded": exceeded}
        if self._family.kind == "continuous":
            chance = probability
        else:
            chance = self._exceedance_probability(value_at_risk, is_lower)
        return Backtest(
            probability=float(probability),
            exceedances=int(exceeded.sum()),
            expected=float(chance) * len(observed),
            steps=pd.DataFrame(columns, index=self.steps.index),
            tests=coverage_tests(exceeded, chance),
        )

    def _check_can_backtest(self) -> None:
        """Raise unless every step has a value at risk and an observed value to compare."""
        if self._family.kind == "categorical" or not self._family.has_cdf:
            raise InputError(
                f"The family {self._family.name} has no value at risk. Judge it by the scores."
            )
        if "censored" in self.steps:
            raise InputError("A censored response cannot be back-tested. Judge it by the scores.")
        if self.failures:
            raise FitError(
                f"A back-test needs every forecast, and step(s) {listing(self.failures)} failed. "
                "Simplify the model, or start later."
            )

    def _exceedance_probability(self, value_at_risk: Array, is_lower: bool) -> float:
        """Return the mean forecast probability of falling strictly beyond the value at risk.

        A quantile of counts has a point mass, so less than the nominal probability lies beyond it.
        """
        ends = np.cumsum([mixture.n_rows for mixture in self._mixtures])
        bounds_by_mixture = np.split(value_at_risk, ends[:-1])
        side = 0 if is_lower else 2  # the tails are P(below), P(at) and P(above)
        chances = [
            mixture.tails(bounds)[side]
            for mixture, bounds in zip(self._mixtures, bounds_by_mixture, strict=True)
        ]
        return float(np.concatenate(chances).mean())
