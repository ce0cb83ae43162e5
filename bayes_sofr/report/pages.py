"""Writing a report: one HTML file that holds its images, with no scripts and no network."""

import os
from collections.abc import Mapping, Sequence
from importlib.resources import files

import jinja2
import pandas as pd

from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.base.version import __version__
from bayes_sofr.plots.rows import response_label
from bayes_sofr.report.comparison_sections import comparison_sections
from bayes_sofr.report.fit_sections import fit_sections
from bayes_sofr.report.parts import Section
from bayes_sofr.report.stack_sections import stack_sections
from bayes_sofr.results.result import Result
from bayes_sofr.results.stack import Stack
from bayes_sofr.storage.files import replacing


def write_fit_report(result: Result, path: str | os.PathLike[str]) -> None:
    title = f"Regression of {response_label(result.design)}"
    with replacing(path) as temporary, one_blas_thread():
        temporary.write_bytes(_page(title, *fit_sections(result)))


def write_comparison_report(
    results: Mapping[str, Result], table: pd.DataFrame, path: str | os.PathLike[str]
) -> None:
    """`table` is what `bs.compare(fits)` returned."""
    title = f"Comparison of models for {response_label(next(iter(results.values())).design)}"
    with replacing(path) as temporary, one_blas_thread():
        temporary.write_bytes(_page(title, *comparison_sections(results, table)))


def write_stack_report(stack: Stack, path: str | os.PathLike[str]) -> None:
    title = f"Ensemble for {response_label(stack.best.design)}"
    with replacing(path) as temporary, one_blas_thread():
        temporary.write_bytes(_page(title, *stack_sections(stack)))


def _page(title: str, sections: Sequence[Section], warnings: Sequence[str]) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_template),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html").render(
        title=title, sections=sections, warnings=warnings, version=__version__
    )
    return page.encode("utf-8", errors="replace")


def _template(name: str) -> str:
    return (files("bayes_sofr.report") / name).read_text(encoding="utf-8")
