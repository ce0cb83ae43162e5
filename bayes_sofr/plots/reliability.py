"""Panels that show whether the sampler and the importance weights of LOO can be trusted."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_sofr.base.arrays import evenly_spaced_positions
from bayes_sofr.engines.nuts.convergence import ChainDetails
from bayes_sofr.engines.pymc.variables import variable_draws
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import Loo
from bayes_sofr.plots import style
from bayes_sofr.plots.style import Panel

_MAX_TRACED_DRAWS = 400


def trace_panels(result: Result) -> list[Panel]:
    """Return the trace plot of the variable with the least effective sample size, if NUTS ran."""
    estimate = result.estimate
    details = estimate.details
    if not isinstance(details, ChainDetails):
        return []
    name = details.variables[np.argmin(np.nan_to_num(details.ess_bulk))]
    by_chain = np.arange(len(estimate.draws)).reshape(estimate.chains, -1)
    shown = evenly_spaced_positions(by_chain.shape[1], _MAX_TRACED_DRAWS)
    draws = estimate.draws[by_chain[:, shown]]
    log_sds = estimate.log_sd_draws[by_chain[:, shown]]
    values = next(
        elements[..., variable.element_names().index(name)]
        for variable, elements in variable_draws(result.layout, draws, log_sds)
        if name in variable.element_names()
    )
    panel = Panel.of(
        "The slowest variable, by chain",
        draw_trace,
        pd.DataFrame(values.T, index=shown),
        x="draw",
        y=name,
        caption="This variable has the smallest effective sample size. The chains should "
        "overlap, with no trends and no flat stretches.",
    )
    return [panel]


def pareto_panel(loo: Loo) -> Panel:
    """Return the panel of each row's Pareto k, with the threshold above which LOO is unreliable."""
    return Panel.of(
        "Pareto k of each row",
        draw_pareto,
        loo.pareto_k,
        loo.threshold,
        x="position among the fitted rows",
        y="Pareto k",
        caption="A row above the line is so influential that LOO cannot tell how the fit would "
        "look without it.",
    )


def draw_trace(ax: Axes, chains: pd.DataFrame) -> Axes:
    """Draw a line for each chain, from a table with a row a draw and a column a chain."""
    for position, (_, chain) in enumerate(chains.items()):
        ax.plot(chain.index, chain, color=style.colour(position), linewidth=0.5, alpha=0.7)
    ax.margins(x=0)
    return ax


def draw_pareto(ax: Axes, pareto_k: pd.Series, threshold: float) -> Axes:
    """Draw each row's Pareto k against its position, in red above the threshold."""
    k = pareto_k.to_numpy()
    # An infinite k is the worst case, and must not vanish from the picture.
    k = np.minimum(k, k[np.isfinite(k)].max(initial=threshold) + 0.1)
    for rows, colour in ((k <= threshold, style.BLUE), (k > threshold, style.RED)):
        ax.plot(np.flatnonzero(rows), k[rows], ".", color=colour, markersize=4)
    ax.axhline(threshold, color=style.RED, linewidth=0.8)
    return ax
