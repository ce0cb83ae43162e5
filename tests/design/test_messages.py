"""Messages name rows by their sample ids, and give advice in the command's spelling too."""

import numpy as np
import pandas as pd
import pytest

import bayes_sofr as bs
from bayes_sofr.base.messages import for_command
from bayes_sofr.errors import message_of


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(40, 2)), columns=["y", "z"])
    return table.assign(w=1.0, count=rng.poisson(3, 40), sample=[f"S{9 + j}" for j in range(40)])


def spoilt(data, column, value):
    """The data with one value changed, in row 3, whose sample is S12."""
    return data.assign(**{column: [value if j == 3 else x for j, x in enumerate(data[column])]})


def with_gap_in_a_curve(data):
    values = np.random.default_rng(1).normal(size=(len(data), 20))
    values[3, 5] = np.nan
    return data.join(pd.DataFrame(values, columns=[f"x_{j}" for j in range(20)]))


def test_a_warning_about_training_data_names_the_sample(data):
    with pytest.warns(bs.InputWarning, match=r"row 3 \(S12\)\. They were dropped"):
        bs.Model("y ~ z", spoilt(data, "z", np.nan))


def test_a_warning_about_new_data_names_the_sample(data):
    fit = bs.Model("y ~ z", data.drop(columns="sample")).fit("laml")
    new = spoilt(data, "z", np.nan)
    for rows in (new, new.iloc[[3]], new.to_dict("series")):
        with pytest.warns(bs.InputWarning, match=r"missing values in row 3 \(S12\), which"):
            fit.predict(rows)


def test_an_error_about_new_data_names_the_sample(data):
    fit = bs.Model("count ~ z", data, "poisson").fit("laml")
    with pytest.raises(bs.InputError, match=r"in row 3 \(S12\)\."):
        fit.predict(spoilt(data, "z", "n.d."))
    with pytest.raises(bs.InputError, match=r"in row 3 \(S12\)\."):
        fit.scores(spoilt(data, "count", -2))


def test_a_label_in_the_index_names_a_row_of_new_data(data):
    fit = bs.Model("y ~ z", data).fit("laml")
    with pytest.warns(bs.InputWarning, match="missing values in row S12, which"):
        fit.predict(spoilt(data, "z", np.nan).set_index("sample"))


def test_stale_lags_are_placed_by_their_samples_if_the_index_has_no_dates(data):
    data = data.assign(date=pd.date_range("2020-01-01", periods=len(data)))
    fit = bs.Model("y ~ lags(y, 1)", data[:30]).fit("laml")
    with pytest.warns(bs.InputWarning, match=r"at row 35 \(S44\), .* at row 29 \(S38\),"):
        fit.predict(data[35:], continues=True)


@pytest.mark.parametrize("ids", [[[1]] * 40, np.linspace(0.1, 0.9, 40), [None] * 40])
def test_a_column_that_is_only_named_like_an_id_is_ignored(data, ids):
    fit = bs.Model("y ~ z", data).fit("laml")
    with pytest.warns(bs.InputWarning, match="missing values in row 3, which"):
        fit.predict(spoilt(data, "z", np.nan).assign(sample=ids))


@pytest.mark.parametrize(("column", "value"), [("z", "n.d."), ("w", -1), ("count", -2)])
def test_an_error_about_training_data_names_the_sample(data, column, value):
    with pytest.raises(bs.InputError, match=r"in row 3 \(S12\)\."):
        bs.Model("count ~ z", spoilt(data, column, value), "poisson", weights="w")


def test_a_missing_group_is_named_by_its_sample(data):
    groups = np.where(data.index == 3, np.nan, data.index // 4)
    with pytest.raises(bs.InputError, match=r"groups is missing in row 3 \(S12\)"):
        bs.cross_validate(bs.Model("y ~ z", data), groups=groups)


def test_advice_on_missing_values_has_both_spellings(data):
    with pytest.raises(bs.InputError, match=r'missing="impute".*missing="drop"') as caught:
        bs.Model("y ~ signal(x)", with_gap_in_a_curve(data), missing="error")
    text = for_command(message_of(caught.value))
    assert "--missing impute" in text
    assert "--missing drop" in text


def test_advice_to_boost_has_both_spellings(data):
    with pytest.raises(bs.InputError, match=r"bs\.boost\(\)") as caught:
        bs.Model("y ~ z + twice", data.assign(twice=2 * data["z"])).fit("laml")
    assert "use --method boost" in for_command(message_of(caught.value))


def test_the_command_asks_for_the_training_file_if_a_saved_fit_lacks_the_groups(data, tmp_path):
    bs.Model("y ~ z", data).fit("laml").save(tmp_path / "fit.nc")
    with pytest.raises(bs.InputError, match="Pass the column itself") as caught:
        bs.cross_validate(bs.load(tmp_path / "fit.nc").model, groups="site")
    assert for_command(message_of(caught.value)).endswith("Give the training file after the fit.")
