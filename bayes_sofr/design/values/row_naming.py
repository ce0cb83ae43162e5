"""Naming rows by their sample ids in messages, at little cost when there is no message."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import TypeVar

import pandas as pd

from bayes_sofr.data.labels import is_id_name, labels_of
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.errors import InputError

Returned = TypeVar("Returned")


def id_labels(source: Source) -> dict[str, Factor]:
    """Return the `Table.labels` of new data, looking only at the columns named like a sample id."""
    positions = _id_like_positions(tuple(source.names))
    return labels_of(source.frame.take(list(positions), axis=1)) if positions else {}


@lru_cache(maxsize=8)
def _id_like_positions(names: tuple[str, ...]) -> tuple[int, ...]:
    """Return the positions of the names that suggest an id. Cached, as curves have many columns."""
    return tuple(position for position, name in enumerate(names) if is_id_name(name))


def naming_rows(table: Table, check: Callable[[pd.Index], Returned]) -> Returned:
    """Return `check(names of the table's rows)`, for a check that uses the names only in errors.

    Names with sample ids are slow to build for many rows, so the check first runs with the plain
    index, and again with the full names only if it fails.
    """
    with suppress(InputError):
        return check(table.index)
    return check(table.row_names)
