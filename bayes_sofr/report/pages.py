"""Writing a report: one HTML file that holds its images, with no scripts and no network."""

import os
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files

import jinja2
import pandas as pd

from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.base.version import __version__
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import Loo
from bayes_sofr.plots.subsets import response_label
from bayes_sofr.report.assessment_sections import (
    on_warnings,
    outliers_section,
    scores_section,
    verdict,
)
from bayes_sofr.report.comparison_sections import comparison_page
from bayes_sofr.report.fit_sections import fit_page
from bayes_sofr.report.parts import Page
from bayes_sofr.report.stack_sections import stack_page
from bayes_sofr.storage.atomic_writing import replacing
from bayes_sofr.validation.assessment import Assessment

# Turns advice into the words of the way that the report was made.
Wording = Callable[[str], str]
Path = str | os.PathLike[str]


def write_fit_report(
    result: Result, path: Path, refitted: Loo | None = None, wording: Wording = str
) -> None:
    title = f"Regression of {response_label(result.design)}"
    _write(path, title, lambda: fit_page(result, refitted), wording)


def write_comparison_report(
    results: Mapping[str, Result | Stack], table: pd.DataFrame, path: Path, wording: Wording = str
) -> None:
    """`table` is what `bs.compare(fits)` returned."""
    first = next(iter(results.values()))
    design = first.design if isinstance(first, Result) else first.best_result.design
    title = f"Comparison of models for {response_label(design)}"
    _write(path, title, lambda: comparison_page(results, table), wording)


def write_stack_report(stack: Stack, path: Path, wording: Wording = str) -> None:
    title = f"Ensemble for {response_label(stack.best_result.design)}"
    _write(path, title, lambda: stack_page(stack), wording)


def write_validation_report(
    found: Assessment, result: Result, warnings: Sequence[str], path: Path, wording: Wording
) -> None:
    """`result` is the fit that was judged, or an ensemble's best member."""
    response = response_label(result.design)

    def page() -> Page:
        sections = [scores_section(found, response), outliers_section(found)]
        return Page(sections, warnings, [*verdict(found, response), on_warnings(len(warnings))])

    _write(path, f"Validation of the model for {response}", page, wording)


def _write(path: Path, title: str, page: Callable[[], Page], wording: Wording) -> None:
    with replacing(path) as temporary, one_blas_thread():
        temporary.write_bytes(_rendered(title, page(), wording))


def _rendered(title: str, page: Page, wording: Wording) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_template),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["worded"] = wording
    text = environment.get_template("page.html").render(
        vars(page), title=title, version=__version__
    )
    return text.encode("utf-8", errors="replace")


def _template(name: str) -> str:
    return (files("bayes_sofr.report") / name).read_text(encoding="utf-8")
