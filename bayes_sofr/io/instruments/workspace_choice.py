"""Choosing which arrays of a MATLAB or R file describe the same samples.

The main array gives the samples. A container is a list, data frame or struct, written as the
names that lead to it. The file's top level is the empty container.
"""

from collections import Counter, defaultdict
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayes_sofr.base.messages import compose
from bayes_sofr.errors import InputError, listing
from bayes_sofr.io.instruments.workspace_arrays import MIN_UNLABELLED_POINTS, WorkspaceArray
from bayes_sofr.io.options import option, unknown_in_option

Container: TypeAlias = tuple[str, ...]

# With more columns, a data frame may have one for each point of a curve.
_MAX_COLUMNS_WITHOUT_CURVE = 4


def arrays_named(arrays: list[WorkspaceArray], wanted: str) -> list[WorkspaceArray]:
    """Return the arrays that have the name `wanted`, or lie in a container of that name.

    The name may be a path such as "meat.y". Raise if nothing has it.
    """
    named = [array for array in arrays if wanted in _spellings(array)]
    if not named:
        containers = [name for array in arrays for name in array.container]
        names = dict.fromkeys([*containers, *(array.name for array in arrays)])
        raise unknown_in_option("sheet", "variable", wanted, names)
    return named


def _spellings(array: WorkspaceArray) -> set[str]:
    """Return each name or run of names, such as "y" and "meat.y", in the path to an array."""
    path = [*array.container, array.name]
    return {".".join(path[start:end]) for end in range(len(path) + 1) for start in range(end)}


def shortest_name(path: tuple[str, ...], arrays: list[WorkspaceArray]) -> str:
    """Return the last name of a path if nothing else has it, and otherwise the whole path."""
    namesakes = arrays_named(arrays, path[-1])
    is_unique = all((*array.container, array.name)[: len(path)] == path for array in namesakes)
    return path[-1] if is_unique else ".".join(path)


def choose_main_array(arrays: list[WorkspaceArray]) -> WorkspaceArray:
    """Return the array whose rows are taken as the samples: the largest of the largest table."""
    table_sizes: dict[tuple[Container, int], int] = defaultdict(int)
    for array in arrays:
        table_sizes[array.container, array.n_rows] += array.values.size
    return max(
        arrays, key=lambda array: (table_sizes[array.container, array.n_rows], array.values.size)
    )


def check_one_table(
    main: WorkspaceArray, unread: list[WorkspaceArray], arrays: list[WorkspaceArray]
) -> None:
    """Raise if the `unread` arrays of another container form a table like that of `main`."""
    if not main.container:
        return
    if main.is_matrix:
        others = {array.container for array in unread if array.is_matrix}
    else:
        counts = Counter(array.container for array in arrays)
        wide = {name for name, count in counts.items() if count > _MAX_COLUMNS_WITHOUT_CURVE}
        others = wide & {array.container for array in unread} if main.container in wide else set()
    others -= {(), main.container}
    if others:
        names = sorted(shortest_name(container, arrays) for container in {main.container, *others})
        example = option("sheet", shortest_name(main.container, arrays))
        raise InputError(
            f"{listing(map(repr, names))} all hold tables. "
            + compose("Choose one, such as {}.", example)
        )


def arrays_of_same_samples(
    main: WorkspaceArray, arrays: list[WorkspaceArray]
) -> list[WorkspaceArray]:
    """Return the arrays with a row for each of `main`'s, unless they belong to another table.

    Those beside it or at the top level count. So do those elsewhere in the same variable, unless
    another table is nearer to them. A matrix at the top level also takes any data frame or struct
    that has nothing but such rows, which a fitted model, say, has not.
    """
    by_container: dict[Container, list[WorkspaceArray]] = defaultdict(list)
    for array in arrays:
        by_container[array.container].append(array)
    beside_main = by_container[main.container]
    rivals = [
        container
        for container, content in by_container.items()
        if container not in ((), main.container) and _is_other_table(content, main, beside_main)
    ]

    with_other_rows = {array.container[:1] for array in arrays if array.n_rows != main.n_rows}
    is_loose_matrix = main.is_matrix and not main.container

    def belongs(container: Container) -> bool:
        """Return whether a container's arrays go with the main one."""
        if container in ((), main.container):
            return True
        nearness = shared_depth(container, main.container)
        is_related = nearness > 0 or (is_loose_matrix and container[:1] not in with_other_rows)
        is_nearest = all(shared_depth(container, rival) <= nearness for rival in rivals)
        return is_related and is_nearest and container not in rivals

    return [array for array in arrays if array.n_rows == main.n_rows and belongs(array.container)]


def shared_depth(first: Container, second: Container) -> int:
    """Return the number of containers that lie around both, or are both."""
    shortest = min(len(first), len(second))
    return next((depth for depth in range(shortest) if first[depth] != second[depth]), shortest)


def _is_other_table(
    content: list[WorkspaceArray], main: WorkspaceArray, beside_main: list[WorkspaceArray]
) -> bool:
    """Return whether a container's arrays may describe other samples than the main array does.

    They may if they include a curve, name their rows otherwise, or give other values to a variable
    that lies beside the main array.
    """
    main_names = row_names_of(main)
    values_by_name = {x.name: x.values for x in beside_main if x.n_rows == main.n_rows}
    for array in content:
        if array.is_matrix and array.values.shape[1] >= MIN_UNLABELLED_POINTS:
            return True
        if array.n_rows != main.n_rows:
            continue
        names = row_names_of(array)
        if names is not None and main_names is not None and set(names) != set(main_names):
            return True
        namesake = values_by_name.get(array.name)
        if namesake is not None and not _are_equal(in_order_of(main, array).values, namesake):
            return True
    return False


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two arrays have the same values, with their gaps in the same places."""
    can_be_nan = "U" not in (first.dtype.kind, second.dtype.kind)
    return np.array_equal(first, second, equal_nan=can_be_nan)


def row_names_of(array: WorkspaceArray) -> pd.Index | None:
    """Return an array's row labels, or None unless they are complete, distinct and no counter."""
    labels = [str(label) for label in array.row_labels]
    if not len(set(labels)) == len(labels) == array.n_rows:
        return None
    return None if labels == [str(j + 1) for j in range(array.n_rows)] else pd.Index(labels)


def in_order_of(main: WorkspaceArray, array: WorkspaceArray) -> WorkspaceArray:
    """Return an array with its rows in the order of `main`'s, if both have the same row names."""
    names = row_names_of(array)
    main_names = row_names_of(main)
    if names is None or main_names is None or set(names) != set(main_names):
        return array
    order = names.get_indexer(main_names)
    return replace(array, values=array.values[order], row_labels=array.row_labels[order])


def with_distinct_names(main: WorkspaceArray, arrays: list[WorkspaceArray]) -> list[WorkspaceArray]:
    """Return the arrays without copies, and with their containers' names where theirs clash."""
    by_name: dict[str, list[WorkspaceArray]] = defaultdict(list)
    for array in arrays:
        if not any(_are_equal(array.values, other.values) for other in by_name[array.name]):
            by_name[array.name].append(array)
    distinct = []
    for array in arrays:
        namesakes = by_name[array.name]
        if array in namesakes:
            keeps_name = len(namesakes) == 1 or array.container in ((), main.container)
            name = array.name if keeps_name else f"{array.container[-1]}_{array.name}"
            distinct.append(replace(array, name=name))
    return distinct
