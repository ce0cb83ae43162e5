"""The facade for comparing fitted models."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_sofr.api.fit import Fit, shown
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.ensembles.alignment import align
from bayes_sofr.ensembles.weights import ranking
from bayes_sofr.errors import InputError
from bayes_sofr.fitting.result import Result


def compare(
    fits: Mapping[str, Fit],
    *,
    refit: bool = False,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Rank fits of the same responses by leave-one-out cross-validation, best first.

    Parameters
    ----------
    fits : dict
        Fits by name. They may differ in terms, family and method.
    refit, seed, n_jobs, progress
        As in `Fit.loo`.

    Returns
    -------
    DataFrame
        `elpd` and its `se`; `elpd_diff`, the loss against the best, and its `diff_se`; and the
        stacking `weight` (Yao et al. 2018). `.attrs` has the `warnings` and `notes`.

    Examples
    --------
    >>> table = bs.compare({"varying": varying.fit(seed=1), "constant": constant.fit(seed=1)})
    >>> bs.plot_comparison(table)
    """
    results = results_of(fits)
    orders = align(results)
    for result in results.values():
        result.engine.require("comparison")
    loos = {name: fit._loo(refit, seed, n_jobs, progress) for name, fit in fits.items()}
    pointwise = {name: loo.pointwise.to_numpy()[orders[name]] for name, loo in loos.items()}
    table = ranking(pointwise, next(iter(results.values())).design.response.weights)
    table.attrs["warnings"] = by_text({name: loo.warnings for name, loo in loos.items()})
    table.attrs["notes"] = by_text({name: loo.notes for name, loo in loos.items()})
    if table.attrs["warnings"]:
        warn(unconverted("\n".join(table.attrs["warnings"])))
    return table


def plot_comparison(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Draw the table from `compare`: each model's loss against the best, with its error."""
    from bayes_sofr.plots import comparison_panels

    return shown(comparison_panels.plot_comparison(table, ax), ax)


def plot_effects(
    fits: Mapping[str, Fit], label: str, parameter: str | None = None, *, ax: Any = None
) -> Any:
    """Overlay one term's effect from several fits, given by name."""
    from bayes_sofr.plots import comparison_panels

    return shown(comparison_panels.plot_effects(results_of(fits), label, parameter, ax), ax)


def results_of(fits: Mapping[str, Fit]) -> dict[str, Result]:
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('Give the fits as a dict by name, such as {"normal": a, "t": b}.')
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(
                f"{name!r} is a {type(fit).__name__}, not a fit. Pass what model.fit() returns."
            )
    return {name: fit._result for name, fit in fits.items()}


def by_text(texts):  # type: ignore
    from bayes_sofr.base.notes import attributed_to_models

    return tuple(
        x.text for x in attributed_to_models({k: map(unconverted, v) for k, v in texts.items()})
    )
