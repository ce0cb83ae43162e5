"""Ways to split rows into training and test sets."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias, TypeGuard

import numpy as np
import numpy.typing as npt
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError, check_count

# The positions of the training rows, which may repeat, and those of the test rows.
Split: TypeAlias = tuple[Array, Array]

# By class name, so that scikit-learn need not be imported.
_TIME_SERIES_SPLITTERS = ("BlockBootstrap", "TimeSeriesSplit")


@dataclass(frozen=True)
class KFold:
    """K-fold cross-validation with shuffled rows, in which each row is held out once.

    Rows that share a value of `groups=` stay in one fold.

    Parameters
    ----------
    folds : int, default 10
        The number of folds, from 2 to the number of rows or groups.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> model = bs.Model("fat ~ water", bs.datasets.load("tecator"))
    >>> result = bs.cross_validate(model, bs.KFold(3), method="laml", seed=1)
    >>> result.rows["fold"].nunique()
    3
    """

    folds: int = 10

    def __post_init__(self) -> None:
        check_count("The number of folds", self.folds, least=2)


@dataclass(frozen=True)
class Bootstrap:
    """Bootstrap resampling, in which each sample is tested on the rows that it did not draw.

    Rows are drawn with replacement. With `groups=`, whole groups are drawn.

    Parameters
    ----------
    samples : int, default 25
        The number of bootstrap samples.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> model = bs.Model("fat ~ water", bs.datasets.load("tecator"))
    >>> result = bs.cross_validate(model, bs.Bootstrap(4), method="laml", seed=1)
    >>> result.rows["fold"].nunique()
    4
    """

    samples: int = 25

    def __post_init__(self) -> None:
        check_count("The number of samples", self.samples)


@dataclass(frozen=True)
class BlockBootstrap:
    """The non-overlapping block bootstrap for time series (Carlstein 1986).

    The rows are cut into blocks of consecutive times, and the blocks are drawn with replacement.
    Each sample is tested on the blocks that it did not draw.

    Parameters
    ----------
    samples : int, default 100
        The number of bootstrap samples.
    length : int, default 20
        The number of rows in a block, or of groups with `groups=`. It should exceed the range of
        the serial correlation.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> model = bs.Model("fat ~ water", bs.datasets.load("tecator"))
    >>> blocks = bs.BlockBootstrap(4, length=10)
    >>> result = bs.cross_validate(model, blocks, method="laml", seed=1)
    >>> result.rows["fold"].nunique()
    4
    """

    samples: int = 100
    length: int = 20

    def __post_init__(self) -> None:
        check_count("The number of samples", self.samples)
        check_count("The block length", self.length)


class Splitter(Protocol):
    """An object that splits rows in scikit-learn's way, such as `GroupKFold`."""

    def split(self, features: Array, y: Array, groups: Array | None, /) -> Iterable[Split]:
        """Yield the positions of the training rows and of the test rows, for each split."""


_BuiltIn: TypeAlias = KFold | Bootstrap | BlockBootstrap
# The last is a list of pairs: the positions of the training rows, and those of the test rows.
Resampling: TypeAlias = _BuiltIn | Splitter | Sequence[Sequence[npt.ArrayLike]]


def make_splits(
    resampling: Resampling,
    y: Array,
    seed: int,
    groups: Array | None = None,
    ranks: Array | None = None,
) -> list[Split]:
    """Return the training and test positions, among the rows of `y`, of each split.

    Rows that share a label in `groups` stay together. Splitters for time series take the rows in
    the order of their `ranks` in time.
    """
    if ranks is not None and is_for_time_series(resampling):
        order = np.argsort(ranks, kind="stable")
        splits = make_splits(resampling, y[order], seed, None if groups is None else groups[order])
        return [(order[training], order[test]) for training, test in splits]
    if isinstance(resampling, _BuiltIn):
        rng = np.random.default_rng(seed)
        if groups is None:
            return list(_split_units(resampling, len(y), rng))
        return _split_groups(resampling, groups, rng)
    if _is_splitter(resampling):
        try:
            resampling = list(resampling.split(np.zeros((len(y), 1)), y, groups))
        except (TypeError, ValueError) as error:
            raise InputError(f"The splitter failed: {error}") from error
    if not isinstance(resampling, list | tuple) or not resampling:
        raise InputError(
            "resampling must be bs.KFold(10), bs.Bootstrap(25), bs.BlockBootstrap(100, length=20) "
            f"or a scikit-learn splitter, not {resampling!r}."
        )
    return [_check_split(split, number, len(y)) for number, split in enumerate(resampling, 1)]


def is_for_time_series(resampling: Resampling) -> bool:
    """Return whether the resampling takes the rows as a series in time."""
    return type(resampling).__name__ in _TIME_SERIES_SPLITTERS


def _is_splitter(resampling: object) -> TypeGuard[Splitter]:
    """Return whether this is a scikit-learn splitter, or another object with a `split` method."""
    if hasattr(resampling, "get_n_splits"):
        return True
    return hasattr(resampling, "split") and not isinstance(resampling, str | type)


def _split_groups(resampling: _BuiltIn, groups: Array, rng: np.random.Generator) -> list[Split]:
    """Split the groups, and return the positions of their rows on each side."""
    codes, distinct = pd.factorize(np.asarray(groups), use_na_sentinel=False)

    def rows_of(chosen_groups: Array) -> Array:
        copies = np.bincount(chosen_groups, minlength=len(distinct))
        return np.repeat(np.arange(len(codes)), copies[codes])

    splits = _split_units(resampling, len(distinct), rng)
    return [(rows_of(training), rows_of(test)) for training, test in splits]


def _split_units(resampling: _BuiltIn, count: int, rng: np.random.Generator) -> Iterator[Split]:
    """Yield the splits of `count` units, which are rows or groups."""
    if isinstance(resampling, KFold):
        return _fold_splits(resampling.folds, count, rng)
    length = resampling.length if isinstance(resampling, BlockBootstrap) else 1
    return _bootstrap_splits(resampling.samples, length, count, rng)


def _fold_splits(folds: int, count: int, rng: np.random.Generator) -> Iterator[Split]:
    """Deal `count` units at random into folds of even size, and hold out each fold in turn."""
    if folds > count:
        raise InputError(
            f"{folds} folds are more than the {count} rows or groups. Use fewer folds."
        )
    fold = rng.permutation(count) % folds
    for number in range(folds):
        yield np.flatnonzero(fold != number), np.flatnonzero(fold == number)


def _bootstrap_splits(
    samples: int, length: int, count: int, rng: np.random.Generator
) -> Iterator[Split]:
    """Yield bootstrap samples of `count` units in blocks of `length`, with the units left out."""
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


def _check_split(split: object, number: int, count: int) -> Split:
    """Return a user's split as two arrays, if they are disjoint positions below `count`.

    `number` names the split in errors.
    """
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
