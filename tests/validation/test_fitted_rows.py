"""Training rows among test rows are found, and new rows are not taken for them."""

import re

import numpy as np
import pandas as pd
import pytest

import bayes_sofr as bs
from bayes_sofr.api.facade import predictor_of
from bayes_sofr.prediction.predictor import Request
from bayes_sofr.validation.fitted_rows import find_fitted_rows

pytestmark = pytest.mark.filterwarnings("ignore:.*(novel curves|is about .* too small)")

SHAPES = np.cos(np.outer(range(5), np.linspace(0, 3, 30)))


def spectra(rows, seed):
    rng = np.random.default_rng(seed)
    amounts = rng.normal(size=(rows, 5))
    x = 1 + 0.2 * amounts @ SHAPES + rng.normal(0, 0.01, (rows, 30))
    y = 20 + 3 * amounts[:, 1] + rng.normal(size=rows)
    return pd.DataFrame(x).add_prefix("x_").assign(y=y)


TRAINING, NEW = spectra(60, 0), spectra(40, 1)
EXPORTS = {
    "exact": lambda table: table,
    "single precision": lambda table: table.astype("float32"),
    "2 decimals": lambda table: table.round(2),
    "3 digits": lambda table: table.map(lambda value: float(f"{value:.3g}")),
    "response alone": lambda table: table.round({"y": 0}),
}


def fitted(formula, data, family="normal"):
    return bs.Model(formula, data, family).fit("laplace", draws=200, seed=1)


def found(fit, new):
    predictor = predictor_of(fit)
    prediction = predictor.predict(Request(new, needs_response=True))
    return np.flatnonzero(find_fitted_rows(predictor, prediction)).tolist()


@pytest.fixture(scope="module")
def fit():
    return fitted("y ~ signal(x, k=8)", TRAINING)


@pytest.mark.parametrize("export", EXPORTS.values(), ids=EXPORTS)
def test_exactly_the_training_rows_are_found_however_they_are_rounded(fit, export):
    assert found(fit, export(NEW)) == []
    assert found(fit, export(TRAINING[::-1])) == list(range(60))
    assert found(fit, export(pd.concat([NEW, TRAINING[7:8]], ignore_index=True))) == [40]
    assert found(fit, pd.concat([export(TRAINING[:5]), NEW], ignore_index=True)) == list(range(5))


def test_the_training_rows_may_be_the_rounded_ones():
    fit = fitted("log(y) ~ signal(x, k=8)", TRAINING.round(2))
    assert found(fit, pd.concat([NEW, TRAINING[:2]])) == [40, 41]


def test_the_warning_gives_the_score_of_the_new_rows_and_its_remedies_work(fit):
    ensemble = bs.stack({"curve": fit, "point": fitted("y ~ x_0", TRAINING)})
    for facade, model in ((fit, fit.model), (ensemble, ensemble)):
        with pytest.warns(bs.FitWarning, match="2 of 42 test rows.*rows 58 and 59") as caught:
            facade.scores(pd.concat([NEW, TRAINING[58:]]))
        rmse = np.sqrt(np.mean((facade.predict(NEW)["mean"] - NEW["y"]) ** 2))
        stated = re.search(r"the rmse is (\S+)\. ", str(caught[0].message))[1]
        assert [float(stated), facade.scores(NEW)["rmse"]] == pytest.approx([rmse] * 2, rel=1e-3)
        by_folds = bs.cross_validate(model, bs.KFold(3), seed=1, draws=200).scores["rmse"]
        assert by_folds == pytest.approx(1, abs=0.25)


def test_a_row_that_the_fit_dropped_is_new():
    with pytest.warns(bs.InputWarning, match="missing"):
        fit = fitted("y ~ signal(x, k=8)", TRAINING.assign(y=TRAINING["y"].drop(0)))
    assert found(fit, TRAINING[:3]) == [1, 2]


def test_coincidences_among_coarse_values_are_not_training_rows():
    def table(rows, seed):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=rows).round(1)
        return pd.DataFrame({"z": z, "y": rng.poisson(np.exp(1 + z / 2))})

    for rows in (30, 300):
        fit = fitted("y ~ z", table(rows, 0), "poisson")
        assert not any(found(fit, table(size, seed)) for size in (5, rows) for seed in range(1, 9))
        assert len(found(fit, table(rows, 0)[::-1])) == rows


def test_new_responses_to_the_same_curves_are_not_training_rows():
    noise = np.random.default_rng(2).normal(0, 3, (2, 60))
    first, second = (TRAINING.assign(y=(TRAINING["y"] + x > 20).astype(int)) for x in noise)
    fit = fitted("y ~ signal(x, k=6)", first, "bernoulli")
    assert found(fit, second) == []
    assert found(fit, first[:3]) == [0, 1, 2]


def test_new_rows_that_share_a_few_curves_are_not_training_rows():
    def plots(seed):
        rng = np.random.default_rng(seed)
        weather = TRAINING.iloc[rng.integers(12, size=60)]
        return weather.assign(y=(weather["y"] + rng.normal(size=60)).round(1))

    fit = fitted("y ~ signal(x, k=5)", plots(0))
    assert not any(found(fit, plots(seed)) for seed in range(1, 15))


@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")
def test_a_source_that_repeats_samples_is_told_from_a_reused_row():
    meat = bs.datasets.load("tecator")
    fit = fitted("fat ~ signal(absorbance, k=8)", meat[:172])
    assert found(fit, meat[172:]) == []
    assert found(fit, meat[170:]) == [0, 1]
    assert found(fit, meat[100:130].reset_index(drop=True)) == list(range(30))
