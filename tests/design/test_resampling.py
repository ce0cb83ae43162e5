import numpy as np
import pandas as pd
import pytest

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.design.resampling.row_groups import duplicate_row_groups
from bayes_sofr.design.resampling.splitters import make_splits

Y = np.arange(103.0)


def test_kfold_holds_out_each_row_once_in_folds_of_even_size():
    splits = make_splits(bs.KFold(10), Y, seed=1)
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(103))
    assert {len(test) for _, test in splits} == {10, 11}
    assert all(sorted([*training, *test]) == list(range(103)) for training, test in splits)


def test_a_bootstrap_leaves_out_a_share_of_one_over_e():
    splits = make_splits(bs.Bootstrap(400), Y, seed=1)
    for training, test in splits:
        assert len(training) == 103
        assert set(test) == set(range(103)) - set(training)
    share = np.mean([len(test) for _, test in splits]) / 103
    assert share == pytest.approx((1 - 1 / 103) ** 103, abs=0.006)  # four standard errors


def test_a_block_bootstrap_draws_whole_blocks():
    for training, test in make_splits(bs.BlockBootstrap(20, length=10), Y[:100], seed=1):
        copies = np.bincount(training, minlength=100).reshape(10, 10)
        assert (copies == copies[:, :1]).all()
        assert list(test) == list(np.flatnonzero(copies == 0))


@pytest.mark.parametrize("resampling", [bs.KFold(4), bs.Bootstrap(10), bs.BlockBootstrap(10, 2)])
def test_a_group_is_never_on_both_sides(resampling):
    groups = np.random.default_rng(1).choice(list("abcdefghijkl"), 103)
    for training, test in make_splits(resampling, Y, 1, groups):
        assert not set(groups[training]) & set(groups[test])


@pytest.mark.parametrize("resampling", [bs.KFold(4), bs.Bootstrap(4), bs.BlockBootstrap(4, 5)])
def test_the_seed_decides_the_splits(resampling):
    def tests(seed):
        return [test.tolist() for _, test in make_splits(resampling, Y, seed)]

    assert tests(1) == tests(1) != tests(2)


@pytest.mark.parametrize(
    ("resampling", "message"),
    [
        (10, r"bs.KFold\(10\)"),
        (bs.KFold, r"bs.KFold\(10\)"),
        (bs.KFold(200), "more than the 103"),
        (bs.BlockBootstrap(5, length=103), "shorter blocks"),
        ([([0, 1], [103])], "Fold 1 .* from 0 to 102"),
        ([([0, 1], [2]), ([0, 1], [])], "Fold 2 needs"),
        ([([0, 1], [1])], "tests on rows that it trains on"),
        ([[0, 1, 2]], "must be a pair"),
    ],
)
def test_impossible_splits_are_refused(resampling, message):
    with pytest.raises(bs.InputError, match=message):
        make_splits(resampling, Y, seed=1)


def test_twins_are_the_rows_that_pandas_calls_duplicates():
    meat = bs.datasets.load("tecator")
    groups = duplicate_row_groups(design_of(bs.Model("fat ~ signal(absorbance)", meat)))
    expected = meat.drop(columns=["water", "protein"]).duplicated()
    assert expected.sum() == 22
    assert list(pd.Series(groups).duplicated()) == list(expected)


def test_equal_rows_without_curves_are_not_twins():
    data = pd.DataFrame({"y": [1.0, 2, 3] * 5, "g": list("abaab") * 3})
    assert duplicate_row_groups(design_of(bs.Model("y ~ g", data))) is None
