"""Each class's effects against the average of all classes, and not against the first.

The log-odds of class k against the first are mu_k, and mu_1 = 0. Centred, they are mu_k less the
mean of all mu. That is the log of its probability over the geometric mean of all probabilities, and
does not depend on which class comes first.
"""

import copy
from dataclasses import replace

import numpy as np

from bayes_sofr.design.learning.class_priors import has_same_terms_in_each_class
from bayes_sofr.design.structure import Layout
from bayes_sofr.engines.boosting.entry import History
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.priors.class_contrasts import mixed, mixed_estimate
from bayes_sofr.errors import InputError, check_choice

_PREFIX = "centred_"


def is_centred(layout: Layout, parameter: object) -> bool:
    """Return whether a user's `parameter` asks for a class against the average of all."""
    return layout.family.name == "multinomial" and str(parameter).startswith(_PREFIX)


def with_centred_class(
    layout: Layout, estimate: Estimate, parameter: str
) -> tuple[Layout, Estimate]:
    """Return a model whose first parameter is "centred_<class>", for reading its effects alone."""
    names = [f"{_PREFIX}{level}" for level in layout.family.levels]
    position = names.index(check_choice("parameter", parameter, names))
    if not has_same_terms_in_each_class(layout):
        raise InputError(
            f"{parameter} needs the same terms in every class, and this model's differ. Give one "
            f"formula for all classes, or name a parameter such as {layout.family.parameters[0]}."
        )
    matrix = np.eye(len(names) - 1)
    matrix[0] = (np.eye(len(names))[position] - 1 / len(names))[1:]
    estimate = mixed_estimate(matrix, estimate)
    if isinstance(history := estimate.details, History) and history.resampled is not None:
        history = replace(history, resampled=mixed(matrix, history.resampled))
        estimate = replace(estimate, details=history)

    first = layout.family.parameters[0]
    renamed = {block: replace(block, parameter=parameter) for block in layout.blocks_of(first)}
    new_names = {old.name: new.name for old, new in renamed.items()}
    replicas = tuple(
        replace(replica, terms={new_names.get(key, key): x for key, x in replica.terms.items()})
        for replica in estimate.replicas
    )
    family = copy.copy(layout.family)
    family.definitions = (replace(family.definitions[0], name=parameter), *family.definitions[1:])
    blocks = tuple(renamed.get(block, block) for block in layout.blocks)
    return replace(layout, family=family, blocks=blocks), replace(estimate, replicas=replicas)
