"""Predicted classes, the confusion matrix, and curves that are like none of the classes."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_sofr as bs
from bayes_sofr.cli import main

GRID = np.linspace(0, 1, 40)
PEAKS = {"ash": 0.2, "birch": 0.4, "cedar": 0.6, "oak": 0.8}
KNOWN = ["ash", "birch", "cedar"]
FORMULA = "y ~ fpc(x, k=4)"


def woods(kinds, count, seed, scans=1, height=1.0, name="x"):
    """Each kind has its own peak. Samples differ in level, slope and detail, and scans by noise."""
    rng = np.random.default_rng(seed)
    y = np.repeat(kinds, count)
    centres = np.array([PEAKS[kind] for kind in y])[:, None]
    curves = height * np.exp(-(((GRID - centres) / 0.06) ** 2))
    curves += rng.normal(0, 0.3, (len(y), 2)) @ [np.ones(40), GRID] + rng.normal(
        0, 0.05, curves.shape
    )
    curves = np.repeat(curves, scans, axis=0) + rng.normal(0, 0.02, (len(y) * scans, 40))
    table = pd.DataFrame(curves, columns=[f"{name}_{point}" for point in range(40)])
    ids = np.repeat([f"S{seed}-{number}" for number in range(len(y))], scans)
    return table.assign(y=np.repeat(y, scans), sample=ids)


def fitted(data, formula=FORMULA, family="multinomial", **options):
    with warnings.catch_warnings(action="ignore"):
        return bs.Model(formula, data, family, **options).fit("laplace", seed=1, draws=100)


def unknown_share(fit, new):
    return fit.novelty(new)["is_unknown"].mean()


@pytest.fixture(scope="module")
def training():
    return woods(KNOWN, 20, 1)


@pytest.fixture(scope="module")
def fit(training):
    return fitted(training)


@pytest.fixture(scope="module")
def known():
    return woods(KNOWN, 100, 2)


@pytest.fixture(scope="module")
def oaks():
    return woods(["oak"], 20, 3)


def test_an_unknown_is_labelled_and_known_curves_keep_their_class(fit, known, oaks):
    new = pd.concat([known, oaks], ignore_index=True)
    classes = fit.predict_class(new, unknown="other")
    assert (classes[300:] == "other").all()
    assert (classes[:300] == known["y"]).mean() > 0.95
    novelty = fit.novelty(new)
    assert list(novelty) == ["t2", "q", "is_novel", "is_unknown"]
    assert novelty["is_unknown"].equals(classes == "other")
    with pytest.warns(bs.InputWarning, match="20 of 20 rows have novel curves"):
        assert set(fit.predict_class(oaks)) <= set(KNOWN)


def test_the_limits_depend_neither_on_the_labels_nor_on_the_units(training, fit):
    new = woods([*KNOWN, "oak"], 50, 4, height=0.8)
    expected = fit.novelty(new)["is_unknown"]
    assert 0.2 < expected.mean() < 0.95

    def changed(table):
        renamed = table["y"].map({"ash": 9, "birch": 1, "cedar": 5})
        return (1e-5 * table.filter(like="x_")).assign(y=renamed)

    assert fitted(changed(training)).novelty(changed(new))["is_unknown"].equals(expected)


@pytest.mark.parametrize(
    ("family", "labels"),
    [
        ("multinomial", [30, 10, 20]),
        ("multinomial", ["2", "10", "1"]),
        ("ordered", [0.5, 1.5, 2.5]),
        ("ordered", pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True)),
        ("bernoulli", [True, False, False]),
        ("bernoulli", [1, 0, 0]),
    ],
)
def test_labels_keep_their_values_and_types(training, family, labels):
    data = training.assign(y=pd.Series(labels).repeat(20).set_axis(training.index))
    data.index = data.index[::-1] + 100
    fit = fitted(data, family=family)
    classes = fit.predict_class(data)
    assert classes.index.equals(data.index)
    assert classes.tolist() == data["y"].tolist()
    assert [type(x) for x in classes.tolist()] == [type(x) for x in data["y"].tolist()]
    assert np.trace(fit.confusion()) >= 57

    data.iloc[1, :40] = np.nan
    with pytest.warns(bs.InputWarning, match="missing"):
        first, second = fit.predict_class(data.head(2))
    assert type(first) is type(data["y"].tolist()[0])
    assert pd.isna(second)


def test_confusion_counts_held_out_predictions_by_weight():
    data = woods(KNOWN, 20, 5, height=0.08).assign(copies=np.tile([1, 2, 3], 20))
    fit = fitted(data, weights="copies")
    counts = fit.confusion()
    assert (counts.index.name, counts.columns.name) == ("observed", "predicted")
    assert counts.sum(axis=1).to_dict() == data.groupby("y")["copies"].sum().to_dict()
    assert np.trace(counts) / 120 == pytest.approx(fit.scores()["accuracy"])
    with pytest.warns(bs.FitWarning, match="fitted-rows-in-test"):
        in_sample = fit.confusion(data)
    expected = pd.crosstab(data["y"], fit.predict_class(), data["copies"], aggfunc="sum")
    np.testing.assert_array_equal(in_sample, expected.fillna(0))
    assert np.trace(in_sample) > np.trace(counts)


def test_confusion_has_a_row_for_a_class_that_training_never_saw(fit, known, oaks):
    new = pd.concat([oaks, known[:100]], ignore_index=True)
    new.loc[20, "y"] = None
    counts = fit.confusion(new)
    assert counts.sum(axis=1).to_dict() == {"ash": 99, "birch": 0, "cedar": 0, "oak": 20}
    assert list(counts) == KNOWN
    assert fit.confusion(new, unknown="?").loc["oak"].tolist() == [0, 0, 0, 20]


def test_many_tight_classes_are_not_taken_for_replicate_scans():
    rng = np.random.default_rng(1)
    y = np.repeat(np.arange(9), 6)
    curves = rng.normal(size=(9, 40))[y] + rng.normal(0, 0.05, (54, 40))
    data = pd.DataFrame(curves).add_prefix("x_").assign(y=y)
    # Held out as a sample, a class would never be predicted.
    assert np.trace(fitted(data, "y ~ fpc(x, k=4)").confusion()) > 40


@pytest.mark.parametrize("column", ["sample", "tree", None])
def test_replicate_scans_do_not_narrow_the_limits(known, oaks, column, tmp_path):
    scans = woods(KNOWN, 12, 6, scans=3)
    if column is None:  # their order is then the only sign of them
        scans = scans.drop(columns="sample")
    else:
        scans = scans.sample(frac=1, random_state=1).rename(columns={"sample": column})
    fitted(scans).save(tmp_path / "fit.nc")  # which keeps no ids
    fit = bs.load(tmp_path / "fit.nc")
    assert unknown_share(fit, known) < 0.05
    assert unknown_share(fit, oaks) == 1


@pytest.mark.parametrize("counts", [[2, 2, 2], [3, 3, 3], [20, 20, 2], [20, 20, 1]])
def test_classes_of_few_samples_get_wide_limits_that_still_reject(known, counts):
    fit = fitted(woods(KNOWN, counts, 7), "y ~ fpc(x, k=1)")
    assert unknown_share(fit, known) < 0.1
    assert unknown_share(fit, woods(["oak"], 20, 3, height=5)) == 1


@pytest.mark.filterwarnings("ignore::bayes_sofr.InputWarning")
@pytest.mark.parametrize("formula", [FORMULA, "y ~ signal(deriv(x, 1), k=8)"])
def test_a_gap_makes_no_unknown_and_hides_none(training, known, oaks, formula):
    fit = fitted(training, formula, missing="impute")
    gap = dict.fromkeys([f"x_{point}" for point in range(5, 12)], np.nan)
    assert unknown_share(fit, known[::5].assign(**gap)) < 0.05
    assert unknown_share(fit, oaks.assign(**gap)) == 1


def test_what_the_steps_remove_makes_no_unknown(training, fit, known):
    shifted = (known.filter(like="x_") + 100).assign(y=known["y"])
    assert unknown_share(fit, shifted) == 1
    assert unknown_share(fitted(training, "y ~ fpc(snv(x), k=4)"), shifted) < 0.05


def test_any_curve_of_any_member_can_show_an_unknown(tmp_path):
    def with_second_curve(first, second, count, seed):
        other = woods(second, count, seed + 10, height=0.25, name="w").filter(like="w_")
        return woods(first, count, seed, height=0.25).join(other)

    data = with_second_curve(KNOWN, KNOWN, 20, 8)
    members = {
        "first": fitted(data),
        "second": fitted(data[::-1], "y ~ fpc(deriv(w, 1), k=4)"),
    }
    with warnings.catch_warnings(action="ignore"):
        ensemble = bs.stack(members)
    ensemble.save(tmp_path / "fit.nc")
    ensemble = bs.load(tmp_path / "fit.nc")
    assert ensemble.table["weight"].min() > 0.1
    assert unknown_share(ensemble, with_second_curve(KNOWN, KNOWN, 100, 9)) < 0.05
    assert ensemble.novelty()["is_unknown"].mean() < 0.05
    for curve in "xw":
        new = with_second_curve(["ash"], ["ash"], 20, 10)
        new[[f"{curve}_{point}" for point in range(30, 34)]] += 2
        assert (ensemble.predict_class(new, unknown=-1) == -1).all()
    assert np.trace(ensemble.confusion()) / 60 == pytest.approx(ensemble.scores()["accuracy"])


def test_one_sample_of_each_class_sets_no_limits(oaks):
    fit = fitted(woods(KNOWN, 1, 1, scans=3), "y ~ fpc(x, k=1)")
    with pytest.warns(bs.InputWarning, match="too few to set limits"):
        assert "?" not in fit.predict_class(oaks, unknown="?").tolist()


def test_patterns_know_a_new_shape_wherever_the_known_ones_lie():
    rng = np.random.default_rng(1)
    shapes = {"peak": [1, 2, 1], "dip": [-1, -2, -1], "ripple": [2, -2, 2, -2, 2, -2]}

    def series(kinds, count):
        y = np.repeat(kinds, count)
        values = rng.normal(0, 0.1, (len(y), 40))
        for row, kind in zip(values, y, strict=True):
            start = rng.integers(4, 30)
            row[start : start + len(shapes[kind])] += shapes[kind]
        return pd.DataFrame(values).add_prefix("x_").assign(y=y)

    fit = fitted(series(["peak", "dip"], 30), "y ~ patterns(x, k=5)")
    assert unknown_share(fit, series(["peak", "dip"], 100)) < 0.05
    assert fit.novelty()["is_unknown"].mean() <= 0.05
    assert unknown_share(fit, series(["ripple"], 20)) > 0.75


def test_a_model_without_curves_says_that_it_cannot_know_an_unknown(training):
    data = pd.DataFrame({"y": training["y"], "z": training["x_8"] - training["x_16"]})
    fit = fitted(data, "y ~ z")
    assert not fit.novelty(data)["is_unknown"].any()
    with pytest.warns(bs.InputWarning, match="the model has no curve"):
        assert fit.predict_class(data, unknown="?").equals(fit.predict_class(data))


def test_what_has_no_meaning_is_refused(fit, laml_fit, known):
    assert "is_unknown" not in laml_fit.novelty()
    for call in (laml_fit.predict_class, laml_fit.confusion):
        with pytest.raises(bs.InputError, match="is for classes"):
            call()
    with pytest.raises(bs.InputError, match="'ash' is a class"):
        fit.predict_class(unknown="ash")
    with pytest.raises(bs.InputError, match="a word or a number"):
        fit.predict_class(unknown=True)
    with pytest.raises(bs.InputError, match="lack y"):
        fit.confusion(known.drop(columns="y"))


def table_after(title, page):
    """The cells of the table under a heading."""
    body = re.search(f"<h3>{title}</h3>.*?<tbody>(.*?)</tbody>", page, re.S)[1]
    return [re.findall("<td.*?>(.*?)</td>", row) for row in body.strip().splitlines()]


@pytest.mark.slow
def test_the_command_labels_and_validates_classes(fit, known, oaks, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc")
    new = pd.concat([oaks[:3], known[::25]], ignore_index=True)
    new.loc[3, "y"] = "birch"  # truly an ash
    new.to_csv("new.csv", index=False)
    oaks.to_csv("oaks.csv", index=False)

    assert main(["predict", "fit.nc", "new.csv", "--class", "--unknown", "none"]) == 0
    output = capsys.readouterr()
    assert pd.read_csv(io.StringIO(output.out))["class"].tolist()[:4] == [*["none"] * 3, "ash"]
    assert output.err == ""

    assert main(["validate", "fit.nc", "new.csv"]) == 0
    output = capsys.readouterr()
    assert "12 rows, judged by a test file\naccuracy     0.9167" in output.out
    assert "3 of the 3 are recognised as unknown" in output.err
    page = (tmp_path / "validation.html").read_text("utf-8")
    assert table_after("Confusion matrix", page)[1] == ["birch", "1", "4", "0"]
    assert table_after("Each class", page) == [
        ["ash", "3", "1", "0.889", "0.75"],
        ["birch", "5", "0.8", "1", "1"],
        ["cedar", "4", "1", "1", "1"],
    ]
    assert [row[:3] for row in table_after("Misclassified samples", page)] == [
        ["S2-0", "birch", "ash"]
    ]

    assert main(["validate", "fit.nc", "oaks.csv"]) == 0
    assert "it recognises 20 as unknown" in (tmp_path / "validation.html").read_text("utf-8")


@pytest.mark.slow
def test_a_report_names_the_mislabelled_sample(training, tmp_path):
    data = training.copy()
    data.loc[0, "y"] = "cedar"
    fitted(data).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert table_after("Misclassified samples", page)[0][:3] == ["S1-0", "cedar", "ash"]
    assert "Distance from the nearest class" in page


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 10, 60])
def test_few_sound_samples_are_unknown_even_with_heavy_tails(count):
    def heavy_tailed(count, seed):
        data = woods(KNOWN, count, seed)
        rng = np.random.default_rng(seed)
        sizes = 0.1 / np.sqrt(rng.chisquare(4, (len(data), 1)) / 4)
        noisy = data.filter(like="x_") + sizes * rng.normal(size=(len(data), 40))
        return noisy.assign(y=data["y"])

    shares = [
        unknown_share(fitted(heavy_tailed(count, seed), "y ~ fpc(x, k=2)"), heavy_tailed(200, 99))
        for seed in range(10)
    ]
    assert np.mean(shares) < 0.05
