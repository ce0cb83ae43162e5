"""Ways to split rows into training and test sets."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError, check_count

Split = tuple[Array, Array]


@dataclass(frozen=True)
class KFold:
    """So many shuffled `folds`. Rows that share a value of `groups=` stay in one fold."""

    folds: int = 10

    def __post_init__(self) -> None:
        check_count("The number of folds", self.folds, least=2)


@dataclass(frozen=True)
class Bootstrap:
    """So many `samples` of rows (or groups) with replacement, each tested on those not drawn."""

    samples: int = 25

    def __post_init__(self) -> None:
        check_count("The number of samples", self.samples)


@dataclass(frozen=True)
class BlockBootstrap:
    """For time series: `samples` of runs of `length` consecutive rows, drawn with replacement from
    a partition into such runs (Carlstein 1986)."""

    samples: int = 100
    length: int = 20

    def __post_init__(self) -> None:
        check_count("The number of samples", self.samples)
        check_count("The block length", self.length)


def _own_splits(resampling: Any, count: int, rng: np.random.Generator) -> Iterator[Split]:
    if not isinstance(resampling, KFold):
        yield from _blocks(resampling.samples, getattr(resampling, "length", 1), count, rng)
        return
    if resampling.folds > count:
        raise InputError(f"{resampling.folds} folds are more than the {count} rows or groups.")
    fold = rng.permutation(count) % resampling.folds
    for number in range(resampling.folds):
        yield np.flatnonzero(fold != number), np.flatnonzero(fold == number)


def _blocks(samples: int, length: int, count: int, rng: np.random.Generator) -> Iterator[Split]:
    if length >= count > 1:
        raise InputError(
            f"The block length {length} is not shorter than the data ({count} rows). "
            "Use shorter blocks."
        )
    block = np.arange(count) // length
    blocks = int(block[-1]) + 1
    if blocks < 2:
        raise InputError("A bootstrap needs at least two rows or groups.")
    for _ in range(samples):
        copies = np.ones(blocks, dtype=int)
        while copies.all():  # something must be left to test on
            copies = np.bincount(rng.integers(blocks, size=blocks), minlength=blocks)
        yield np.repeat(np.arange(count), copies[block]), np.flatnonzero(copies[block] == 0)


def make_splits(
    resampling: Any, y: Array, seed: int, groups: Any = None, ranks: Array | None = None
) -> list[Split]:
    """(training, test) positions among the rows of `y`. Training rows may repeat.

    `resampling` is one of ours, a scikit-learn splitter, or a list of such pairs. Those made for
    time series take the rows in the order of their `ranks`.
    """
    if ranks is not None and type(resampling).__name__ in ("BlockBootstrap", "TimeSeriesSplit"):
        order = np.argsort(ranks, kind="stable")
        splits = make_splits(resampling, y[order], seed, None if groups is None else groups[order])
        return [(order[training], order[test]) for training, test in splits]
    if isinstance(resampling, KFold | Bootstrap | BlockBootstrap):
        rng = np.random.default_rng(seed)
        if groups is None:
            return list(_own_splits(resampling, len(y), rng))
        codes, distinct = pd.factorize(np.asarray(groups), use_na_sentinel=False)

        def rows_of(chosen: Array) -> Array:
            return np.repeat(np.arange(len(y)), np.bincount(chosen, minlength=len(distinct))[codes])

        return [(rows_of(a), rows_of(b)) for a, b in _own_splits(resampling, len(distinct), rng)]
    if hasattr(resampling, "get_n_splits") or (
        hasattr(resampling, "split") and not isinstance(resampling, str | type)
    ):
        try:
            resampling = list(resampling.split(np.zeros((len(y), 1)), y, groups))
        except (TypeError, ValueError) as error:
            raise InputError(f"The splitter failed: {error}") from error
    if not isinstance(resampling, list | tuple) or not resampling:
        raise InputError(
            "resampling must be bs.KFold(10), bs.Bootstrap(25), bs.BlockBootstrap(100, length=20) "
            f"or a scikit-learn splitter, not {resampling!r}."
        )
    return [_checked(split, number, len(y)) for number, split in enumerate(resampling, 1)]


def _checked(split: Any, number: int, count: int) -> Split:
    if not isinstance(split, list | tuple) or len(split) != 2:
        raise InputError(f"Fold {number} must be a pair: training positions, then test positions.")
    training, test = map(np.asarray, split)
    for rows in (training, test):
        is_list = rows.ndim == 1 and len(rows) > 0 and rows.dtype.kind in "iu"
        if not is_list or rows.min() < 0 or rows.max() >= count:
            raise InputError(
                f"Fold {number} needs training and test rows, given as positions from 0 to "
                f"{count - 1} among the rows that the model uses."
            )
    if np.isin(test, training).any():
        raise InputError(f"Fold {number} tests on rows that it trains on. Keep the two apart.")
    return training, test
