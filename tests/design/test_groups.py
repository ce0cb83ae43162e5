"""Every function that takes groups= reads it in the same way."""

import numpy as np
import pandas as pd
import pytest

import bayes_sofr as bs

USES = {
    "cross_validate": lambda model, groups: bs.cross_validate(
        model, bs.KFold(3), method="laml", draws=10, groups=groups, seed=1
    ).rows["fold"],
    "boost": lambda model, groups: bs.boost(model, resampling=bs.KFold(3), groups=groups).risk,
    "stability_selection": lambda model, groups: bs.stability_selection(
        model, subsamples=20, groups=groups
    )["frequency"],
}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 5)), columns=[*"yabcd"], index=rng.permutation(60))
    return table.assign(site=rng.choice(list("pqrstuvw"), 60))


def model_of(data):
    return bs.Model("y ~ a + b + c + d", data)


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_a_name_a_shuffled_series_and_an_array_are_the_same_groups(use, data):
    model, shuffled = model_of(data), data["site"].sort_index()
    expected = use(model, data["site"].to_numpy())
    assert use(model, "site").equals(expected)
    assert use(model, shuffled).equals(expected)
    assert not use(model, shuffled.to_numpy()).equals(expected)


def test_a_named_column_is_read_as_it_was_when_the_model_was_made(data):
    model, use = model_of(data), USES["cross_validate"]
    expected = use(model, data["site"])
    data.loc[:, "site"] = "p"
    assert use(model, "site").equals(expected)


def test_a_reduced_model_keeps_the_other_columns_and_a_saved_fit_does_not(data, tmp_path):
    fit, use = bs.boost(model_of(data), mstop=50), USES["cross_validate"]
    assert use(fit.reduced_model(), "site").equals(use(fit.model, "site"))
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(bs.InputError, match=r"groups=data\['site'\]"):
        use(bs.load(tmp_path / "fit.nc").model, "site")


def test_a_series_that_matches_in_part_is_named(data):
    with pytest.warns(bs.InputWarning, match="only in part"):
        USES["cross_validate"](model_of(data), data["site"].set_axis(range(1, 61)))


def test_boosting_takes_rows_without_a_label_as_one_group(data):
    model, use = model_of(data), USES["boost"]
    with pytest.warns(bs.InputWarning, match="count as one group"):
        assert use(model, data["site"].where(data["site"] != "w")).equals(use(model, "site"))
