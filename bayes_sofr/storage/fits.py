"""What a saved fit holds, and how a design is rebuilt from it without learning anything."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_sofr import families
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.types import FilePath
from bayes_sofr.design.applying.evaluation import evaluate
from bayes_sofr.design.learning.builder import place
from bayes_sofr.design.specification import specify
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.engines.pymc.variables import variable_draws
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import InputError, listing
from bayes_sofr.families.base import Family
from bayes_sofr.fitting.result import Result
from bayes_sofr.prediction.predictor import Predictor
from bayes_sofr.storage import netcdf


def save_predictor(path: FilePath, predictor: Predictor, keeps_labels: bool = False) -> None:
    """Write a fitted model or an ensemble to a netCDF file.

    Only the command `keeps_labels`, the columns that name or group the samples, as its later
    calls have no other way to them.
    """
    posterior = []
    if isinstance(predictor, Result) and predictor.engine.bands == "draws":
        estimate = predictor.estimate
        shape = (estimate.chains, len(estimate.draws) // estimate.chains, -1)
        by_variable = variable_draws(predictor.layout, estimate.draws, estimate.log_sd_draws)
        posterior = [(variable, values.reshape(shape)) for variable, values in by_variable]
    netcdf.write(path, _contents(predictor, keeps_labels), posterior)


def _contents(predictor: Predictor, keeps_labels: bool) -> dict[str, Any]:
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


def _stored_columns(table: pd.DataFrame) -> dict[Hashable, Array | list]:
    """Return a table's columns, as arrays if they are floats and otherwise as lists."""
    return {name: x.to_numpy() if x.dtype.kind == "f" else x.tolist() for name, x in table.items()}


def _contents_of_result(result: Result, keeps_labels: bool) -> dict[str, Any]:
    """Return what a file holds of one fitted model, by stored name."""
    design, layout, spec = result.design, result.layout, result.layout.specification
    return {
        "formulas": spec.formulas,
        "family": spec.family.name,
        "family_is_built_in": any(
            type(spec.family) is type(families.get(name)) for name in families.names()
        ),
        "parameters": layout.family.parameters,
        "levels": layout.family.levels,
        "baseline": layout.family.learned_state,
        "links": spec.links,
        "fitted_links": layout.family.links,
        "priors": spec.priors,
        "weights": spec.weights,
        "missing": spec.missing,
        "table": result.table if keeps_labels else replace(result.table, labels={}),
        "rows": design.rows,
        "reading": result.reading,
        "notes": design.notes,
        "starts": layout.starts,
        "scales": layout.scales,
        "terms": {
            name: [(b.term, b.inputs, b.priors, b.has_user_prior) for b in layout.blocks_of(name)]
            for name in layout.family.parameters
        },
        "estimate": result.estimate,
    }


def load_predictor(path: FilePath, family: Family | str | None) -> Result | Stack:
    """Read a fitted model or an ensemble. `family` stands in for one that the user defined."""
    saved = netcdf.read(path)
    try:
        return _stack(saved, family) if "members" in saved else _result(saved, family)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise netcdf.damaged(path) from error


def _stack(saved: dict[str, Any], family: Family | str | None) -> Stack:
    """Rebuild an ensemble, and any ensembles among its members, from a file's contents."""
    table = pd.DataFrame(saved["ranking"], saved["names"])
    members: dict[Hashable, Predictor] = {}
    for name, member in zip(table.index, saved["members"], strict=True):
        if "members" in member:
            members[name] = _stack(member, family)
        else:
            members[name] = _result(member, None if member["family_is_built_in"] else family)
    rows = pd.DataFrame(saved["held_out"], saved["rows"])
    # Up to version 3 these followed the member that was given first, and not the best.
    index = next(iter(members.values())).training.index
    if not rows.index.equals(index) and rows.index.is_unique and index.isin(rows.index).all():
        rows = rows.reindex(index)
    scores = pd.Series(saved["scores"])
    groups = saved.get("groups")
    return Stack(members, table, rows, scores, saved["scheme"], saved["notes"], groups)


def _result(saved: dict[str, Any], family: Family | str | None) -> Result:
    return Result(saved["table"], _design(saved, family), saved["reading"], saved["estimate"])


def _design(saved: dict[str, Any], given: Family | str | None) -> Design:
    if given is None and not saved["family_is_built_in"]:
        raise InputError(
            f"This fit uses the custom family {saved['family']!r}, and a file holds no code. "
            "Define the family as before, and pass it: bs.load(path, family=...)."
        )
    options = {name: saved[name] for name in ("links", "priors", "weights", "missing")}
    spec = specify(saved["formulas"], saved["family"] if given is None else given, **options)
    family = spec.family.with_levels(saved["levels"]) if saved["levels"] else spec.family
    if saved.get("baseline"):
        family = family.with_learned_state(saved["baseline"])
    if (family.name, family.parameters) != (saved["family"], saved["parameters"]):
        raise InputError(
            f"The fit was made with the family {saved['family']!r} "
            f"({listing(saved['parameters'])}), not {family.name!r} "
            f"({listing(family.parameters)}). Pass the same family."
        )
    blocks: list[Block] = []
    for parameter, entries in saved["terms"].items():
        blocks += place(parameter, entries, blocks)
    family = family.with_links(saved["fitted_links"])
    layout = Layout(spec, family, tuple(blocks), saved["starts"], saved["scales"])
    return replace(evaluate(layout, saved["table"], saved["rows"]), notes=saved["notes"])
