"""Fitting a model again with `local=True` in one term, so that its regions can be found."""

from dataclasses import replace

from bayes_sofr.base.notes import Note
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.structure import Block, Layout, same_label
from bayes_sofr.engines.gaussian.laplace import LAPLACE
from bayes_sofr.engines.nuts.nuts_engine import NUTS
from bayes_sofr.engines.pymc.provenance import has_other_likelihood
from bayes_sofr.engines.registry import settings_for
from bayes_sofr.errors import InputError, errors_prefixed_by
from bayes_sofr.fitting.fit_model import fit_rows
from bayes_sofr.fitting.result import Result
from bayes_sofr.terms.recipes.recipe import TermSpec
from bayes_sofr.terms.recipes.signal import as_local


def check_has_regions(block: Block) -> None:
    """Raise an `InputError` unless the term has a coefficient function of s alone."""
    if block.term.curve_margin is None:
        raise InputError(
            f"{block.label} has no curve, and so no regions. For its band, use fit.effect()."
        )
    if not block.recipe.is_linear_in_curve or block.term.shape != "function":
        raise InputError(
            f"{block.label} has no single coefficient function, and so no regions. Use "
            "fit.range_scores() to see which ranges its predictions need, or fit "
            f"signal({block.inputs[0].name}, local=True) if the effect is linear."
        )


def refit_with_local_term(result: Result, block: Block) -> Result:
    """Return the fit of the same model and rows, with `signal(..., local=True)` for one term.

    The term keeps its label. It is fitted by "laplace", and by NUTS if that is in doubt.
    """
    if has_other_likelihood(result.estimate):
        raise InputError(
            f"The regions of {block.label} need a fit with local=True, and a posterior from your "
            "own PyMC model cannot be fitted again. Sample a model that has local=True."
        )
    specification = _with_local_term(result.layout, block)
    for engine in (LAPLACE, NUTS):
        settings = settings_for(engine, result.seed, {}, progress=False)
        with errors_prefixed_by(f"{block.label} with local=True"):
            refit = fit_rows(specification, result.table, result.design.rows, engine, settings)
        if refit.estimate.details.converged:
            break
    return refit


def new_warnings(refit: Result, original: Result, block: Block) -> list[Note]:
    """Return those warnings of a refit with a local term that the original fit has not given."""
    known = {note.text for note in (*original.notes, *original.reading.warnings)}
    new = [note for note in refit.notes if note.is_warning and note.text not in known]
    return [note.prefixed(f"With local=True in {block.label}: ") for note in new]


def _with_local_term(layout: Layout, block: Block) -> Specification:
    """Return the specification with a local term in place of `block`, and without its priors.

    Classes are treated alike, so the term changes in all of them. Gaps that `fpc` allowed for are
    filled in.
    """
    specification = layout.specification
    family = layout.family
    changed = family.parameters if family.kind == "categorical" else (block.parameter,)
    parsed = []
    for position, formula in enumerate(specification.parsed):
        parameter = formula.left.strip("`") if position else family.parameters[0]
        terms = tuple(
            _completed_local(term) if parameter in changed and term.label == block.label else term
            for term in formula.terms
        )
        parsed.append(replace(formula, terms=terms))
    priors = {
        parameter: {
            label: prior
            for label, prior in by_label.items()
            if not (parameter in changed and same_label(block.label, label))
        }
        for parameter, by_label in specification.priors.items()
    }
    missing = "impute" if block.recipe.allows_gaps else specification.missing
    return replace(specification, parsed=tuple(parsed), priors=priors, missing=missing)


def _completed_local(term: TermSpec) -> TermSpec:
    """Return a term's local version, with the options that reading its formula would add."""
    local = as_local(term)
    return local.recipe.complete_spec(local)
