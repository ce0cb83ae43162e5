"""What a saved fit holds, and how a design is rebuilt from it without learning anything."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NotRequired, TypedDict, final

import pandas as pd

from bayes_sofr import families
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.base.types import FilePath
from bayes_sofr.data.table import Level, Table
from bayes_sofr.design.applying.evaluation import evaluate
from bayes_sofr.design.learning.builder import TrainingDataNotes, UnplacedBlock, place_blocks
from bayes_sofr.design.specification import specify
from bayes_sofr.design.structure import Block, Layout
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.pymc.variables import variable_draws
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import InputError, listing
from bayes_sofr.families.base import Family
from bayes_sofr.fitting.result import Result
from bayes_sofr.formula.words import several_spellings_warnings
from bayes_sofr.prediction.predictor import Predictor
from bayes_sofr.storage import netcdf
from bayes_sofr.validation.class_samples import anonymous_labels


@final
class SavedResult(TypedDict):
    """What a file holds of one fitted model. The keys are part of the file format."""

    # The model as it was asked for
    formulas: tuple[str, ...]
    family: str
    links: Mapping[str, str]
    priors: Mapping[str, Mapping[str, object]]
    weights: str | None
    missing: str
    # The family as it was fitted
    family_is_built_in: bool
    parameters: tuple[str, ...]
    levels: tuple[Level, ...]
    baseline: NotRequired[object]
    fitted_links: Mapping[str, str]
    # The data
    table: Table
    rows: Array
    reading: TrainingDataNotes
    notes: tuple[Note, ...]
    # What was learned from them
    starts: Array
    scales: Array
    has_symmetric_prior: NotRequired[bool]
    is_separable: NotRequired[bool]
    terms: dict[str, list[UnplacedBlock]]
    estimate: Estimate


@final
class SavedStack(TypedDict):
    """What a file holds of an ensemble. The keys are part of the file format."""

    members: list["SavedResult | SavedStack"]
    # The index and the columns of the table of members
    names: pd.Index
    ranking: dict[Hashable, Array | list[object]]
    # The index and the columns of the held-out predictions
    rows: pd.Index
    held_out: dict[Hashable, Array | list[object]]
    scores: dict[Hashable, float]
    scheme: str
    notes: tuple[Note, ...]
    groups: NotRequired[Array | None]


def save_predictor(path: FilePath, predictor: Predictor, keeps_labels: bool = False) -> None:
    """Write a fitted model or an ensemble to a netCDF file.

    `keeps_labels` also stores the columns that name or group the samples. Only the command asks
    for that, since its later runs have no other access to them.
    """
    posterior = []
    if isinstance(predictor, Result) and predictor.engine.bands == "draws":
        estimate = predictor.estimate
        shape = (estimate.chains, len(estimate.draws) // estimate.chains, -1)
        by_variable = variable_draws(predictor.layout, estimate.draws, estimate.log_sd_draws)
        posterior = [(variable, values.reshape(shape)) for variable, values in by_variable]
    netcdf.write(path, _contents(predictor, keeps_labels), posterior)


def _contents(predictor: Predictor, keeps_labels: bool) -> SavedResult | SavedStack:
    """Return what a file holds of a predictor, by stored name."""
    if isinstance(predictor, Result):
        return _contents_of_result(predictor, keeps_labels)
    if not isinstance(predictor, Stack):
        raise InputError(
            f"A {type(predictor).__name__} cannot be saved, as a file holds no code. Stack only "
            "fits and ensembles to save the result."
        )
    return {
        "members": [_contents(member, keeps_labels) for member in predictor.members.values()],
        "names": predictor.table.index,
        "ranking": _stored_columns(predictor.table),
        "rows": predictor.held_out_rows.index,
        "held_out": _stored_columns(predictor.held_out_rows),
        "scores": predictor.scores.to_dict(),
        "scheme": predictor.scheme,
        "notes": predictor.notes,
        "groups": predictor.groups,
    }


def _stored_columns(table: pd.DataFrame) -> dict[Hashable, Array | list[object]]:
    """Return a table's columns, as arrays if they are floats and otherwise as lists."""
    return {name: x.to_numpy() if x.dtype.kind == "f" else x.tolist() for name, x in table.items()}


def _contents_of_result(result: Result, keeps_labels: bool) -> SavedResult:
    """Return what a file holds of one fitted model, by stored name."""
    design = result.design
    layout = result.layout
    spec = layout.specification
    built_in_types = {type(families.get(name)) for name in families.names()}
    labels = result.table.labels if keeps_labels else anonymous_labels(result.training)
    return {
        "formulas": spec.formulas,
        "family": spec.family.name,
        "family_is_built_in": type(spec.family) in built_in_types,
        "parameters": layout.family.parameters,
        "levels": layout.family.levels,
        "baseline": layout.family.learned_state,
        "links": spec.links,
        "fitted_links": layout.family.links,
        "priors": spec.priors,
        "weights": spec.weights,
        "missing": spec.missing,
        "table": replace(result.table, labels=labels),
        "rows": design.rows,
        "reading": result.reading,
        "notes": design.notes,
        "starts": layout.starts,
        "scales": layout.scales,
        "has_symmetric_prior": layout.has_symmetric_prior,
        "is_separable": layout.is_separable,
        "terms": {name: _stored_terms(layout, name) for name in layout.family.parameters},
        "estimate": result.estimate,
    }


def _stored_terms(layout: Layout, parameter: str) -> list[UnplacedBlock]:
    """Return a parameter's terms with their inputs and priors, but without their positions."""
    blocks = layout.blocks_of(parameter)
    return [(block.term, block.inputs, block.priors, block.has_user_prior) for block in blocks]


def load_predictor(path: FilePath, family: Family | str | None) -> Result | Stack:
    """Read a fitted model or an ensemble from a file.

    A file holds no code, so `family` must be given if the user defined the fit's family.
    """
    saved = netcdf.read(path)
    try:
        if "members" in saved:
            return _rebuild_stack(saved, family)
        return _rebuild_result(saved, family)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise netcdf.damaged_file_error(path) from error


def _rebuild_stack(saved: SavedStack, family: Family | str | None) -> Stack:
    """Rebuild an ensemble, and any ensembles among its members, from a file's contents."""
    table = pd.DataFrame(saved["ranking"], saved["names"])
    members: dict[Hashable, Predictor] = {}
    for name, member in zip(table.index, saved["members"], strict=True):
        if "members" in member:
            members[name] = _rebuild_stack(member, family)
        else:
            custom_family = None if member["family_is_built_in"] else family
            members[name] = _rebuild_result(member, custom_family)
    rows = pd.DataFrame(saved["held_out"], saved["rows"])
    # Up to version 3 these followed the member that was given first, and not the best.
    index = next(iter(members.values())).training.index
    if not rows.index.equals(index) and rows.index.is_unique and index.isin(rows.index).all():
        rows = rows.reindex(index)
    scores = pd.Series(saved["scores"])
    groups = saved.get("groups")
    return Stack(members, table, rows, scores, saved["scheme"], saved["notes"], groups)


def _rebuild_result(saved: SavedResult, family: Family | str | None) -> Result:
    """Rebuild a fitted model from a file's contents, evaluating its terms on the training rows."""
    design = evaluate(_rebuild_layout(saved, family), saved["table"], saved["rows"])
    design = replace(design, notes=saved["notes"])
    expressions = design.layout.specification.scalar_expressions()
    warn(*several_spellings_warnings(expressions, saved["table"]))
    return Result(saved["table"], design, saved["reading"], saved["estimate"])


def _rebuild_layout(saved: SavedResult, given_family: Family | str | None) -> Layout:
    """Rebuild a model's specification, family and terms from a file's contents."""
    if given_family is None and not saved["family_is_built_in"]:
        remedy = Message(
            "Define the family as before, and pass it: bs.load(path, family=...).",
            "Use this fit in Python, where the family can be defined.",
        )
        raise InputError(
            f"This fit uses the custom family {saved['family']!r}, and a file holds no code. "
            + remedy
        )
    specification = specify(
        saved["formulas"],
        saved["family"] if given_family is None else given_family,
        links=saved["links"],
        priors=saved["priors"],
        weights=saved["weights"],
        missing=saved["missing"],
    )
    family = _restore_family(saved, specification.family)
    blocks: list[Block] = []
    for parameter, entries in saved["terms"].items():
        blocks += place_blocks(parameter, entries, blocks)
    return Layout(
        specification,
        family,
        tuple(blocks),
        saved["starts"],
        saved["scales"],
        has_symmetric_prior=saved.get("has_symmetric_prior", False),
        is_separable=saved.get("is_separable", False),
    )


def _restore_family(saved: SavedResult, family: Family) -> Family:
    """Return the family with the saved classes, learned state and links.

    Raise if its name or its parameters are not those of the saved fit.
    """
    if saved["levels"]:
        family = family.with_levels(saved["levels"])
    if saved.get("baseline"):
        family = family.with_learned_state(saved["baseline"])
    if (family.name, family.parameters) != (saved["family"], saved["parameters"]):
        raise InputError(
            f"The fit was made with the family {saved['family']!r} "
            f"({listing(saved['parameters'])}), not {family.name!r} "
            f"({listing(family.parameters)}). Pass the same family."
        )
    return family.with_links(saved["fitted_links"])
