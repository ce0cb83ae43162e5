"""What a saved fit holds, and how a design is rebuilt from it without learning anything."""

import os
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_sofr import families
from bayes_sofr.design.applying.evaluation import evaluate
from bayes_sofr.design.learning.builder import place
from bayes_sofr.design.specification import specify
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.engines.pymc.variables import variable_draws
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import InputError, listing
from bayes_sofr.families.base import Family
from bayes_sofr.fitting.result import Result
from bayes_sofr.storage import netcdf


def save_fit(path: str | os.PathLike[str], result: Result, keeps_labels: bool = False) -> None:
    """Only the command keeps the table's labels, as its later calls have no other way to them."""
    posterior, estimate = [], result.estimate
    if result.engine.bands == "draws":
        shape = (estimate.chains, len(estimate.draws) // estimate.chains, -1)
        by_variable = variable_draws(result.layout, estimate.draws, estimate.log_sd_draws)
        posterior = [(variable, values.reshape(shape)) for variable, values in by_variable]
    netcdf.write(path, _contents(result, keeps_labels), posterior)


def save_stack(path: str | os.PathLike[str], stack: Stack, keeps_labels: bool = False) -> None:
    def columns(table: pd.DataFrame) -> dict[str, Any]:
        return {
            name: x.to_numpy() if x.dtype.kind == "f" else x.tolist() for name, x in table.items()
        }

    contents = {
        "members": [_contents(result, keeps_labels) for result in stack.members.values()],
        "names": stack.table.index,
        "ranking": columns(stack.table),
        "rows": stack.held_out.index,
        "held_out": columns(stack.held_out),
        "scores": stack.scores.to_dict(),
        "scheme": stack.scheme,
        "notes": stack.notes,
    }
    netcdf.write(path, contents, [])


def _contents(result: Result, keeps_labels: bool) -> dict[str, Any]:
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


def load_file(path: str | os.PathLike[str], family: Family | str | None) -> Result | Stack:
    saved = netcdf.read(path)
    try:
        if "members" not in saved:
            return _result(saved, family)
        table = pd.DataFrame(saved["ranking"], saved["names"])
        results = [
            _result(x, None if x["family_is_built_in"] else family) for x in saved["members"]
        ]
        held_out, scores = (
            pd.DataFrame(saved["held_out"], saved["rows"]),
            pd.Series(saved["scores"]),
        )
        members = dict(zip(table.index, results, strict=True))
        return Stack(members, table, held_out, scores, saved["scheme"], saved["notes"])
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise netcdf.damaged(path) from error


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
