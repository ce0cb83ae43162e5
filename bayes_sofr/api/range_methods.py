"""The methods of fits and ensembles that say which ranges of a curve the predictions need."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from bayes_sofr.api.facade import Facade, figure_or_axes
from bayes_sofr.base.notes import Note, remark_texts, warn, warning_texts
from bayes_sofr.base.types import GroupLabels
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.fitting.result import Result
from bayes_sofr.validation.range_scores import RangeScores, score_ranges
from bayes_sofr.validation.range_windows import WindowsArgument, chosen_curve, chosen_windows

if TYPE_CHECKING:
    from bayes_sofr.api.facade import FigureOrAxes


class RangeMethods(Facade):
    """The part of `Fit` and of `Ensemble` that scores the ranges of a curve."""

    def range_scores(
        self,
        windows: WindowsArgument = 10,
        *,
        curve: str | None = None,
        groups: GroupLabels | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Find which ranges of a curve the predictions need, and which would do alone.

        The model is learned again on each window alone, and on the curve without it, and is scored
        on held-out rows. The curve is cut before any step such as `snv`, as if the other points
        had never been measured. An ensemble answers by its best member that has the curve.

        Parameters
        ----------
        windows : int, list of (float, float) or DataFrame, default 10
            A number of adjacent windows with equally many grid points, or the two ends of each
            window in the grid's units, or a table with the columns `start` and `end`.
        curve : str, optional
            The curve's name in the data, such as "nir". It is needed if the model has several.
        groups : str, Series or array-like, optional
            Which rows belong together, such as the scans of one sample: the name of a column, or a
            label for each row. A group is held out whole, and counts once in the standard errors.
            By default rows are held out one by one, or as they were when an ensemble was stacked.
        n_jobs : int, optional
            The number of worker processes; -1 uses all cores. By default one, or as
            `joblib.parallel_config` says.
        progress : bool, optional
            Whether to show a progress bar. By default, long work shows one in a terminal or
            notebook.

        Returns
        -------
        DataFrame
            A row for each window, with the columns listed below. `.attrs` has the `rmse_no_curve`
            and `elpd_no_curve` of the model without the curve, and the `warnings` and `notes`.

        Raises
        ------
        InputError
            If a window holds fewer than two grid points, the curve has `domain="variable"`, or the
            fit is boosted.

        Warns
        -----
        FitWarning
            If the model cannot be fitted to a window, whose scores are then NaN. Also if
            replicates or lags make the scores optimistic.

        Notes
        -----
        - `start` and `end`: the window, with both its ends;
        - `rmse_alone` and `rmse_without`: the held-out error with only the window, and with all
          but the window. For classes it is the root of the Brier score, and under censoring NaN;
        - `elpd_alone` and `elpd_without`: the sums of the held-out log densities, where higher is
          better;
        - those four names with `_se`: the paired standard error of each one's difference from
          the whole curve's;
        - `rmse_whole` and `elpd_whole`: the scores of the whole curve;
        - `is_needed`: without the window, the elpd falls by over two standard errors and over 4,
          also with `k="auto"` in place of a fixed k, and no window elsewhere is enough;
        - `is_enough`: alone, the window loses at most one standard error or 4, and clearly beats
          no curve.

        The refits are by "laplace" for a fit by "nuts". A term with `local=True` is refitted with
        `k="auto"` in its place.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> import numpy as np
        >>> rng = np.random.default_rng(1)
        >>> x = rng.normal(size=(100, 40))
        >>> y = x[:, 12:18].sum(axis=1) + rng.normal(size=100)
        >>> data = {"y": y, "x": bs.Curves(x, grid=np.arange(40))}
        >>> fit = bs.Model("y ~ signal(x, local=True)", data).fit("laplace", seed=1)
        >>> fit.range_scores(4)[["start", "end", "is_needed", "is_enough"]]
           start   end  is_needed  is_enough
        0    0.0   9.0      False      False
        1   10.0  19.0       True       True
        2   20.0  29.0      False      False
        3   30.0  39.0      False      False
        """
        scores = scored_ranges(self, windows, curve, groups, n_jobs, progress)
        table = scores.table.copy()
        table.attrs = {f"{name}_no_curve": value for name, value in scores.no_curve.items()}
        table.attrs["warnings"] = warning_texts(scores.notes)
        table.attrs["notes"] = remark_texts(scores.notes)
        return table

    def plot_range_scores(
        self,
        windows: WindowsArgument = 10,
        *,
        curve: str | None = None,
        groups: GroupLabels | None = None,
        ax: "FigureOrAxes | None" = None,
    ) -> "FigureOrAxes":
        """Draw the ranges that are needed and those that are enough, over the mean curve.

        Two more panels have the `range_scores` of each window alone, and of the curve without it.
        After a call of that method with the same arguments, nothing is fitted again.

        Parameters
        ----------
        windows : int, list of (float, float) or DataFrame, default 10
            The windows, as for `range_scores`.
        curve : str, optional
            The curve's name in the data, such as "nir". It is needed if the model has several.
        groups : str, Series or array-like, optional
            Which rows are held out together, as for `range_scores`.
        ax : sequence of Axes, optional
            Three Matplotlib axes to draw on. By default a new figure is made.

        Returns
        -------
        Figure or Axes
            The new figure, or `ax` if it was given.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> figure = fit.plot_range_scores([(0, 0.2), (0.2, 0.8), (0.8, 1)])
        """
        from bayes_sofr.plots.range_panels import plot_range_scores

        scores = scored_ranges(self, windows, curve, groups)
        return figure_or_axes(plot_range_scores(scores, ax), ax)

    @cached_property
    def _range_scores_by_question(self) -> dict[Hashable, RangeScores]:
        """The scores that were computed so far, by the curve, the windows and the groups."""
        return {}


def scored_ranges(
    fit: RangeMethods,
    windows: WindowsArgument,
    curve_name: str | None,
    groups: GroupLabels | None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> RangeScores:
    """Return the scores for the user's arguments, computed once, and issue their warnings."""
    predictor = fit._predictor
    codes = fit._group_codes(groups)
    if isinstance(predictor, Stack):
        codes = predictor.given_or_stacking_groups(codes)
        result, codes = predictor.best_with_curve(curve_name, codes)
    else:
        assert isinstance(predictor, Result)
        result = predictor
    curve = chosen_curve(result, curve_name)
    chosen = chosen_windows(result, curve, windows)
    known = fit._range_scores_by_question
    question = (curve.name, tuple(chosen), None if codes is None else codes.tobytes())
    if question not in known:
        scores = score_ranges(result, curve, chosen, codes, n_jobs, progress)
        remarks = () if result is predictor else (_member_remark(result),)
        known[question] = replace(scores, notes=(*remarks, *scores.notes))
    warn(*known[question].notes)
    return known[question]


def _member_remark(member: Result) -> Note:
    """Return the remark that names the member by which an ensemble has answered."""
    finding = "These are the scores of the best member that has the curve: {formulas}."
    return Note("range-member", finding, {"formulas": "; ".join(member.formulas)}, category=None)
