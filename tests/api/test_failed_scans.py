"""A scan that cannot be used costs its own row, and a scan without a reference costs nothing."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sofr as bs
from bayes_sofr.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")

GRID = np.arange(900, 1020, 10)
X = [f"x_{point}" for point in GRID]


def scans(n, seed):
    rng = np.random.default_rng(seed)
    amounts = rng.uniform(size=(n, 3))
    peaks = np.exp(-(((GRID - np.array([[920], [960], [1000]])) / 20) ** 2))
    values = 1 + GRID / 1000 + (1 + 0.3 * amounts) @ peaks + rng.normal(0, 0.002, (n, len(GRID)))
    y = 5 * (amounts[:, 0] - amounts[:, 2]) + rng.normal(0, 0.1, n)
    return pd.DataFrame(values, columns=X).assign(y=y, sample=[f"S{i}" for i in range(n)])


def spoilt(data, rows, value):
    data = data.copy()
    data.loc[rows, X] = value
    return data


def fit(term, data, **options):
    return bs.Model(f"y ~ {term}", data, **options).fit("laml", seed=1, draws=25)


TRAINING = scans(60, 0)
NEW = scans(8, 1)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("signal(snv(x), k=6)", 0.0),
        ("signal(msc(x), k=6)", 0.7),
        ("signal(msc(x), k=6)", -NEW.loc[0, X].to_numpy(float)),
        ("signal(log(x), k=6)", -1.0),
        ("signal(snv(deriv(x, 1)), k=6)", 0.7),
        ("signal(snv(detrend(x, 1)), k=6)", 0.7),
        ("fpc(sqrt(x), k=3)", -1.0),
        ("gp(snv(x))", 0.7),
        ("signal(x, k=6)", np.inf),
    ],
)
def test_the_other_rows_are_predicted_as_if_a_failed_scan_were_absent(term, value):
    fitted = fit(term, TRAINING)
    with pytest.warns(bs.InputWarning, match=r"1 of 8 rows: row 5 \(S5\)") as caught:
        predicted = fitted.predict(spoilt(NEW, 5, value))
    assert len(caught) == 1
    assert predicted.loc[5].isna().all()
    assert_allclose(predicted.drop(5), fitted.predict(NEW.drop(5)))


def test_every_call_of_a_fit_and_an_ensemble_names_each_failed_scan():
    single = fit("signal(snv(log(x)), k=6)", TRAINING)
    mixed = bs.stack({"a": single, "b": fit("signal(msc(x), k=6)", TRAINING)})
    new = spoilt(spoilt(spoilt(NEW, 1, 0.0), 2, 0.5), 3, np.inf)
    for predictor in (single, mixed):
        with pytest.warns(bs.InputWarning, match="unusable-new-curves") as caught:
            scores = predictor.scores(new)
            novelty = predictor.novelty(new)
            draws = predictor.predict_draws(new, seed=1)["y"]
            alone = predictor.predict(new.loc[[2]])
        said = " ".join(str(warning.message) for warning in caught)
        assert all(f"(S{row})" in said for row in (1, 2, 3))
        assert_allclose(scores, predictor.scores(NEW.drop([1, 2, 3])))
        assert np.flatnonzero(novelty["q"].isna()).tolist() == [1, 2, 3]
        assert np.flatnonzero(draws.isnull().any("draw")).tolist() == [1, 2, 3]
        assert alone.isna().all(axis=None)


def test_an_infinite_value_that_is_cropped_away_costs_nothing():
    fitted = fit("signal(crop(x, 910, 1010), k=6)", TRAINING)
    assert_allclose(fitted.predict(NEW.assign(x_900=np.inf)), fitted.predict(NEW))


def test_the_estimator_keeps_a_place_for_a_failed_scan():
    module = pytest.importorskip("bayes_sofr.sklearn")
    regressor = module.SignalRegressor(mu="signal(snv(x), k=6)").fit(TRAINING[X], TRAINING["y"])
    with pytest.warns(bs.InputWarning, match="row 5"):
        mean, sd = regressor.predict(spoilt(NEW, 5, 0.0)[X], return_std=True)
    assert np.isnan([mean[5], sd[5]]).all()
    assert_allclose(np.delete(mean, 5), regressor.predict(NEW.drop(5)[X]))


@pytest.mark.parametrize("term", ["signal(msc(x), k=6)", "signal(deriv(log(x), 1), k=6)"])
def test_a_fit_drops_a_failed_scan_unless_told_not_to(term):
    data = spoilt(TRAINING, 7, 0.0)
    with pytest.warns(bs.InputWarning, match=r"row 7 \(S7\).*dropped"):
        fitted = fit(term, data)
    assert_allclose(fitted.predict(NEW)["mu"], fit(term, data.drop(7)).predict(NEW)["mu"])
    with pytest.raises(bs.InputError, match=r"row 7 \(S7\)"):
        fit(term, data, missing="error")


@pytest.mark.parametrize("remedied", ["log(crop(x, 910, 1010))", "log(x + 0.01)"])
def test_a_step_that_refuses_many_rows_is_an_error_whose_remedies_work(remedied):
    data = TRAINING.assign(x_900=TRAINING["x_900"].where(TRAINING.index >= 20, 0.0))
    with pytest.raises(bs.InputError, match=r"20 of 60 rows.*point 900.*crop\(\).*x \+ 0.01"):
        fit("signal(log(x))", data)
    predicted = fit(f"signal({remedied}, k=12)", data).predict()
    assert np.std(predicted["mu"] - data["y"]) < 0.3 * data["y"].std()


def test_a_search_drops_a_few_failed_scans_and_keeps_its_members():
    with pytest.warns(bs.InputWarning, match="unusable-curves") as caught:
        found = bs.search(spoilt(spoilt(TRAINING, 7, 0.4), 9, np.inf), "y")
    said = " ".join(str(warning.message) for warning in caught)
    assert "row 7 (S7)" in said and "row 9 (S9)" in said
    assert "2 with an unusable curve" in repr(found)
    expected = bs.search(TRAINING.drop([7, 9]), "y")
    assert list(found.fits) == list(expected.fits)
    assert_allclose(found.predict(NEW), expected.predict(NEW), rtol=1e-4)


def test_a_search_keeps_many_flat_curves_and_says_what_it_could_not_try():
    with pytest.warns(bs.InputWarning, match=r"12 of 60 rows: rows 0 \(S0\).*no member with snv"):
        found = bs.search(spoilt(TRAINING, range(12), 0.0), "y")
    assert len(found.predict()) == 60
    assert not any("snv" in name for name in found.fits)


def test_any_number_of_rows_may_lack_the_response_but_not_a_covariate():
    data = scans(300, 2)
    few = data.assign(y=data["y"].where(data.index % 10 == 0))
    with pytest.warns(bs.InputWarning, match="270 of 300.*can predict the rows"):
        fitted = fit("signal(x, k=8)", few)
    predicted = fitted.predict(few)["mu"]
    assert_allclose(predicted, fit("signal(x, k=8)", data[::10]).predict(data)["mu"])
    assert np.std(predicted - data["y"]) < 0.2
    with pytest.raises(bs.InputError, match="more than half"):
        fit("z", few.assign(z=data["x_900"].where(data.index > 200)))
    with pytest.raises(bs.InputError, match="No row has a response"):
        fit("signal(x)", data.assign(y=np.nan))


def test_the_command_calibrates_on_few_references_and_predicts_around_failed_scans(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    data = scans(300, 2)
    data.drop(columns="y").to_csv("scans.csv", index=False)
    data[["sample", "y"]][::10].to_csv("lab.csv", index=False)
    spoilt(NEW, 5, np.inf).to_csv("new.csv", index=False)
    assert main(["inspect", "scans.csv", "--reference", "lab.csv"]) == 0
    advice = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert main([*advice[1:], "--no-report"]) == 0
    assert "30 of 300 rows used" in capsys.readouterr().out

    assert main(["predict", "fit.nc", "new.csv"]) == 0
    out, err = capsys.readouterr()
    errors = pd.read_csv(io.StringIO(out), skip_blank_lines=False)["mean"] - NEW["y"]
    assert "S5" in err and np.isnan(errors[5])
    assert errors.abs().max() < 0.5
    assert main(["validate", "fit.nc", "new.csv", "--no-report"]) == 0
    assert capsys.readouterr().out.startswith("7 rows")
