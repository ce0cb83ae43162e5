"""Writing a report: one HTML file that holds its images, with no scripts and no network."""

from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files
from typing import TypeAlias

import jinja2
import pandas as pd

from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.base.types import FilePath
from bayes_sofr.base.version import __version__
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import Loo
from bayes_sofr.plots.subsets import response_label
from bayes_sofr.report.assessment_sections import outliers_section, scores_section
from bayes_sofr.report.class_sections import class_sections, with_classes
from bayes_sofr.report.comparison_sections import comparison_page
from bayes_sofr.report.fit_sections import fit_page
from bayes_sofr.report.parts import Page
from bayes_sofr.report.stack_sections import stack_page
from bayes_sofr.report.verdict import Verdict, verdict_on
from bayes_sofr.storage.atomic_writing import write_atomically
from bayes_sofr.validation.assessment import Assessment
from bayes_sofr.validation.identification import Identification

# Chooses the spelling of a `Message`: `str` for Python's, and `for_command` for the command's.
Wording: TypeAlias = Callable[[str], str]


def write_fit_report(
    result: Result, path: FilePath, refitted: Loo | None = None, wording: Wording = str
) -> None:
    """Write the HTML report on one fit. `refitted`, a LOO with refits, replaces the plain LOO."""
    title = f"Regression of {response_label(result.design)}"
    _write_page(path, title, lambda: fit_page(result, refitted), wording)


def write_comparison_report(
    results: Mapping[str, Result | Stack],
    table: pd.DataFrame,
    path: FilePath,
    wording: Wording = str,
) -> None:
    """Write the HTML report that compares fits. `table` is what `bs.compare(fits)` returned."""
    first = next(iter(results.values()))
    design = first.design if isinstance(first, Result) else first.best_result.design
    title = f"Comparison of models for {response_label(design)}"
    _write_page(path, title, lambda: comparison_page(results, table), wording)


def write_stack_report(stack: Stack, path: FilePath, wording: Wording = str) -> None:
    """Write the HTML report on an ensemble."""
    title = f"Ensemble for {response_label(stack.best_result.design)}"
    _write_page(path, title, lambda: stack_page(stack), wording)


def write_validation_report(
    assessment: Assessment | None,
    classes: Identification | None,
    result: Result,
    warnings: Sequence[str],
    path: FilePath,
    wording: Wording,
) -> None:
    """Write the HTML report on how well a test set or cross-validation folds were predicted.

    `result` is the fit that was judged, or an ensemble's best member. `classes` is None unless the
    response is a class, and `assessment` is None if no row is of a class that training saw.
    """
    response = response_label(result.design)

    def page() -> Page:
        """Return the verdict, the scores, any classes and the outlying samples."""
        sections = class_sections(classes)
        verdict = Verdict("No test row is of a class that training saw.")
        if assessment is not None:
            scores = scores_section(assessment, response)
            sections = [scores, *sections, outliers_section(assessment)]
            verdict = verdict_on(assessment, response)
        return Page(sections, warnings, with_classes(verdict, classes))

    _write_page(path, f"Validation of the model for {response}", page, wording)


def _write_page(
    path: FilePath, title: str, build_page: Callable[[], Page], wording: Wording
) -> None:
    """Build a page and write it atomically. A bad path fails before the slow work of building."""
    with one_blas_thread():
        write_atomically(path, lambda: _render_html(title, build_page(), wording))


def _render_html(title: str, page: Page, wording: Wording) -> bytes:
    """Return the page as HTML, encoded in UTF-8."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_read_template),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["worded"] = wording
    sentences = page.verdict.sentences(len(page.warnings)) if page.verdict else []
    text = environment.get_template("page.html").render(
        vars(page), verdict=sentences, title=title, version=__version__
    )
    return text.encode("utf-8", errors="replace")


def _read_template(name: str) -> str:
    """Return the text of a template file of this package, such as page.html."""
    return (files("bayes_sofr.report") / name).read_text(encoding="utf-8")
