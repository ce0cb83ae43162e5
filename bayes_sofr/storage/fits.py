"""What a saved fit holds, and how a design is rebuilt from it without learning anything."""

import os
from dataclasses import replace
from typing import Any

from bayes_sofr import families
from bayes_sofr.design.building import place
from bayes_sofr.design.evaluation import evaluate
from bayes_sofr.design.specification import specify
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.engines.variables import variable_draws
from bayes_sofr.errors import InputError, listing
from bayes_sofr.families.base import Family
from bayes_sofr.results.result import Result
from bayes_sofr.storage import netcdf


def save_fit(path: str | os.PathLike[str], result: Result) -> None:
    design, estimate, layout, spec = (
        result.design,
        result.estimate,
        result.layout,
        result.layout.specification,
    )
    contents = {
        "formulas": spec.formulas,
        "family": spec.family.name,
        "family_is_built_in": any(
            type(spec.family) is type(families.get(name)) for name in families.names()
        ),
        "parameters": layout.family.parameters,
        "levels": layout.family.levels,
        "links": spec.links,
        "fitted_links": layout.family.links,
        "priors": spec.priors,
        "weights": spec.weights,
        "missing": spec.missing,
        "table": result.table,
        "rows": design.rows,
        "reading": result.reading,
        "notes": design.notes,
        "starts": layout.starts,
        "scales": layout.scales,
        "terms": {
            name: [(b.term, b.inputs, b.priors, b.has_user_prior) for b in layout.blocks_of(name)]
            for name in layout.family.parameters
        },
        "estimate": estimate,
    }
    posterior = []
    if result.engine.bands == "draws":
        shape = (estimate.chains, len(estimate.draws) // estimate.chains, -1)
        by_variable = variable_draws(layout, estimate.draws, estimate.log_sd_draws)
        posterior = [(variable, values.reshape(shape)) for variable, values in by_variable]
    netcdf.write(path, contents, posterior)


def load_fit(path: str | os.PathLike[str], family: Family | str | None) -> Result:
    saved = netcdf.read(path)
    try:
        return Result(saved["table"], _design(saved, family), saved["reading"], saved["estimate"])
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise netcdf.damaged(path) from error


def _design(saved: dict[str, Any], given: Family | str | None) -> Design:
    if given is None and not saved["family_is_built_in"]:
        raise InputError(
            f"This fit uses the custom family {saved['family']!r}, and a file holds no code. "
            "Define the family as before, and pass it: bs.load(path, family=...)."
        )
    options = {name: saved[name] for name in ("links", "priors", "weights", "missing")}
    spec = specify(saved["formulas"], saved["family"] if given is None else given, **options)
    family = spec.family.with_levels(saved["levels"]) if saved["levels"] else spec.family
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
