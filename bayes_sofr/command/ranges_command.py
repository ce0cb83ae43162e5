"""`bayes-sofr ranges`: say which ranges of a curve a saved fit's predictions need."""

from bayes_sofr.api.ensemble import Ensemble, fit_of
from bayes_sofr.api.range_methods import scored_ranges
from bayes_sofr.base.messages import for_command
from bayes_sofr.base.notes import remark_texts
from bayes_sofr.command import console, spreadsheet
from bayes_sofr.command.output_files import writable_path
from bayes_sofr.errors import InputError, unknown_name_error
from bayes_sofr.fitting.result import Result
from bayes_sofr.storage.atomic_writing import write_atomically
from bayes_sofr.storage.fits import load_predictor

_DEFAULT_WINDOWS = 10
_DOTS_PER_INCH = 150


def ranges(
    saved: str,
    windows: int | None = None,
    window_ends: list[list[float]] | None = None,
    curve: str | None = None,
    groups: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    out: str = ".",
    report: bool = True,
) -> None:
    """Print the `range_scores` of the fit at the path `saved` as CSV, and write ranges.png.

    The windows are a count, or else each of the `window_ends`. `out` is the folder to write to.
    """
    if windows is not None and window_ends:
        raise InputError("--windows gives a number of windows, and --window one's ends. Keep one.")
    chosen = window_ends or (_DEFAULT_WINDOWS if windows is None else windows)
    predictor = load_predictor(saved, None)
    training = predictor.training.table
    columns = [*training.columns, *training.labels]
    if groups is not None and groups not in columns:
        raise InputError(
            f"{unknown_name_error('column', groups, columns, '--groups')} Only a file written by "
            "bayes-sofr fit or search keeps the columns that its formulas do not use."
        )
    figure_path = writable_path(out, "ranges.png") if report else None
    fit = fit_of(predictor) if isinstance(predictor, Result) else Ensemble(predictor)
    scores = scored_ranges(fit, chosen, curve, groups, n_jobs, progress)
    console.print_result(spreadsheet.to_csv(scores.table), is_csv=True)
    for note in remark_texts(scores.notes):
        console.print_message(f"note: {for_command(note)}")
    if figure_path:
        from bayes_sofr.plots.range_panels import plot_range_scores
        from bayes_sofr.plots.style import png

        write_atomically(figure_path, lambda: png(plot_range_scores(scores), _DOTS_PER_INCH))
        console.print_message(f"Wrote {figure_path}")
