"""Cross-validating an ensemble: its members and their weights are all found again in each fold."""

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import Failure, attempt, failure_reasons
from bayes_sofr.base.notes import recorded_warnings
from bayes_sofr.data.table import Table
from bayes_sofr.design.applying.evaluation import evaluate
from bayes_sofr.design.specification import Specification
from bayes_sofr.ensembles.search import fit_member
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.ensembles.stacking import LEVEL, build_stack
from bayes_sofr.errors import InputError
from bayes_sofr.fitting.result import Result

# A member's model and data, and the place in those data of each row that all members share.
Candidate = tuple[Specification, Table, Array]


def competing(stack: Stack) -> list[Result]:
    """Without the weightless members that let a second parameter vary: a search denies those."""
    return [
        result
        for result, weight in zip(stack.members.values(), stack.table["weight"], strict=True)
        if weight or len(result.layout.specification.formulas) == 1
    ]


def run_fold(
    candidates: list[Candidate], groups: Array | None, seed: int, training: Array, test: Array
) -> dict[str, Array]:
    """`groups`, `training` and `test` refer to the shared rows."""
    own = None if groups is None else groups[training]
    with recorded_warnings():  # the whole fit has given those of its members
        outcomes = [attempt(fit_member, *x[:2], x[2][training], own, seed) for x in candidates]
        failure_reasons("member", outcomes)
        fitted = {j: x for j, x in enumerate(outcomes) if not isinstance(x, Failure)}
        members, held = ({j: x[part] for j, x in fitted.items()} for part in (0, 1))
        stack = build_stack(members, held, "")
        used = [j for j, weight in stack.table["weight"].items() if weight]
        designs = [
            evaluate(members[j].layout, members[j].table, candidates[j][2][test]) for j in used
        ]
    if any(len(design) < len(test) for design in designs):
        raise InputError("A member cannot predict a held-out row, as a covariate is missing.")
    return stack.scored_columns(designs, LEVEL)
