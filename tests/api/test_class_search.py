"""A search for classes: its family, its symmetry, its honesty and its ensemble."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayes_sofr as bs
from bayes_sofr.cli import main
from bayes_sofr.data.sources import Source
from bayes_sofr.ensembles.search_family import family_for

NAMES = np.array(["beef", "lamb", "pork", "veal"])
pytestmark = pytest.mark.filterwarnings("ignore:.*novel-curves:bayes_sofr.InputWarning")


def table(codes, seed, gap=1.0, points=10):
    """Return noisy curves, each with a peak at the place of its class."""
    rng = np.random.default_rng(seed)
    peaks = np.exp(-((np.linspace(0, 3, points) - codes[:, None]) ** 2) * 4)
    x = gap * peaks + rng.normal(0, 0.4, peaks.shape)
    return pd.DataFrame(x, columns=[f"x_{j}" for j in range(points)]).assign(y=NAMES[codes])


@pytest.fixture(scope="module")
def training():
    return table(np.arange(45) % 3, 0, gap=2)


@pytest.fixture(scope="module")
def ensemble(training):
    return bs.search(training, "y")


@pytest.mark.parametrize(
    ("values", "family"),
    [
        (list("abab"), "bernoulli"),
        (list("abcabc"), "multinomial"),
        (pd.Categorical(list("abcabc"), ordered=True), "ordered"),
        ([0, 1, 2, 0, 1, 2], "normal"),
        (pd.Categorical([0, 1, 2, 0, 1, 2]), "normal"),
        (["1.5", "2.5", "1.5", "lost"], "normal"),
        (list("abcdef"), "normal"),
    ],
)
def test_only_words_that_recur_are_taken_for_classes(values, family):
    source = Source(pd.DataFrame({"y": values}))
    assert family_for(source, "y", "normal") == family
    assert family_for(source, "y", "poisson") == "poisson"


def test_the_ensemble_predicts_and_is_saved_and_its_members_are_fits(ensemble, tmp_path):
    new = table(np.arange(150) % 3, 1, gap=2)
    assert ensemble.scores(new)["accuracy"] > 0.95
    ensemble.save(tmp_path / "fit.nc")
    assert_frame_equal(bs.load(tmp_path / "fit.nc").predict(new), ensemble.predict(new))
    linear = ensemble.fits["linear, raw"]
    assert (linear.method, linear.model.family.name) == ("indicators", "multinomial")
    beta = linear.effect("signal(x)", "mu_lamb")
    assert beta["upper"].loc[0] < 0 < beta["lower"].loc[3]  # the peaks of beef and of lamb
    assert "patterns, raw" in ensemble.fits


def test_cross_validation_refits_the_members_by_their_own_method(ensemble):
    validation = bs.cross_validate(ensemble, bs.KFold(2), seed=0)
    assert validation.method == "indicators"
    assert validation.scores["accuracy"] > 0.9


@pytest.mark.parametrize("seed", range(2))
def test_renaming_classes_and_shuffling_rows_moves_no_probability(seed):
    rng = np.random.default_rng(seed)
    data = table(rng.permutation(np.repeat(range(4), [14, 9, 5, 2])), seed)
    new = table(np.arange(20) % 4, 10 + seed)
    renaming = dict(zip(NAMES, np.roll(list("abcd"), 1 + seed), strict=True))
    renamed = data.assign(y=data["y"].map(renaming)).sample(frac=1, random_state=seed)
    first = bs.search(data, "y").predict(new)
    second = bs.search(renamed, "y", seed=5).predict(new)
    assert_allclose(second[[f"p_{renaming[name]}" for name in NAMES]], first, atol=1e-4)


def test_reversing_ordered_classes_moves_no_probability(training):
    found = []
    for order in (NAMES[:3], NAMES[2::-1]):
        data = training.assign(y=pd.Categorical(training["y"], order, ordered=True))
        found.append(bs.search(data, "y").predict(training).sort_index(axis=1))
    assert_allclose(*found, atol=1e-4)


def test_the_command_infers_the_family(training, ensemble, tmp_path):
    training.to_csv(tmp_path / "meat.csv", index=False)
    arguments = ["--response", "y", "--out", str(tmp_path), "--no-report"]
    assert main(["search", str(tmp_path / "meat.csv"), *arguments]) == 0
    assert_allclose(bs.load(tmp_path / "fit.nc").predict(), ensemble.predict(), atol=1e-5)


@pytest.mark.slow
def test_replicate_scans_of_noise_are_not_recognised_when_groups_are_given():
    accuracies = []
    for seed in range(4):
        samples = table(np.arange(40) % 2, seed, gap=0, points=20)
        data = samples.loc[samples.index.repeat(3)].reset_index(names="sample")
        x = data.filter(like="x_")
        data[x.columns] += np.random.default_rng(seed).normal(0, 0.02, x.shape)
        accuracies.append(bs.search(data, "y", groups="sample").scores()["accuracy"])
    # Chance is 0.5. The best of 14 independent guesses of 40 samples has 0.5 + 1.7 * 0.08.
    assert np.mean(accuracies) < 0.64


@pytest.mark.slow
def test_a_model_that_indicators_cannot_fit_is_searched_by_laplace():
    data = table(np.arange(80) % 2, 0, gap=0.4).assign(g=np.arange(80) // 10)
    ensemble = bs.search(data, "y", covariates="re(g)")
    assert ensemble.fits["patterns, raw"].method == "laplace"
