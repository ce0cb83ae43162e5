"""A verdict agrees with the page that it opens."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import bayes_sofr as bs
from bayes_sofr.cli import main
from bayes_sofr.plots import style

NO_FAULT = "No check found a fault."


def verdict_in(path):
    paragraph = re.search(r'class="verdict">(.*)</p>', path.read_text("utf-8"))[1]
    return html.unescape(re.sub("</?b>", "", paragraph))


@pytest.fixture
def verdict(tmp_path, monkeypatch):
    monkeypatch.setattr(style, "figure_of", lambda panels, **options: style.new_figure()[0])
    monkeypatch.setattr(style, "png", lambda figure, dpi: b"")

    def of(predictor):
        predictor.report(tmp_path / "report.html")
        return verdict_in(tmp_path / "report.html")

    return of


def fit(formulas, data):
    return bs.Model(formulas, data).fit("laplace", seed=1, draws=400)


@pytest.fixture
def data():
    """The noise is bounded, so that no sample stands out by chance."""
    rng = np.random.default_rng(1)
    z, noise = rng.normal(size=200), rng.uniform(-1, 1, 200)
    return pd.DataFrame({"y": 5 * z + noise, "z": z, "noise": noise}).rename("S{}".format)


def test_a_sound_fit_has_no_fault_and_no_credit_for_a_constant_spread(verdict, data):
    text = verdict(fit("y ~ z", data))
    assert text.startswith("The model predicts y well. ")
    assert text.endswith(f"Clear effects on mu: z. {NO_FAULT}")


@pytest.mark.filterwarnings("ignore:.*loo-unreliable")
@pytest.mark.parametrize("is_ensemble", [False, True])
def test_a_wrong_reference_value_is_named_as_a_fault(verdict, data, is_ensemble):
    data.loc["S5", "y"] += 4
    predictor = fit("y ~ z", data)
    if is_ensemble:
        predictor = bs.stack({"line": predictor, "curve": fit("y ~ s(z)", data)})
    text = verdict(predictor)
    assert "One sample stands out (S5)" in text and NO_FAULT not in text


@pytest.mark.parametrize(
    ("slope", "headline"),
    [(0, "the spread of y, but not its values"), (10, "y well, and its spread too")],
)
def test_a_predicted_spread_is_credited_with_the_ratio_of_the_errors(
    verdict, data, slope, headline
):
    data["y"] = slope * data["z"] + data["noise"] * np.exp(0.7 * data["z"])
    text = verdict(fit(["y ~ z", "sigma ~ z"], data))
    assert text.startswith(f"The model predicts {headline}.")
    # The outer thirds of a standard normal have the means -1.09 and 1.09.
    ratio = float(re.search(r"have (\S+) times", text)[1])
    assert ratio == pytest.approx(np.exp(0.7 * 2.18), rel=0.3)


def test_a_formula_for_sigma_earns_nothing_by_itself(verdict, data):
    assert "spread" not in verdict(fit(["noise ~ 1", "sigma ~ s(z)"], data))


def test_an_effect_that_a_warning_doubts_is_not_called_clear(verdict, data):
    data["y"] += np.random.default_rng(1).standard_t(2, 200) * np.exp(data["z"])
    with pytest.warns(bs.FitWarning, match="heavy-tails"):
        fitted = fit(["y ~ z", "sigma ~ z"], data)
    text = verdict(fitted)
    assert "Clear effects on mu: z. Apparent effects on sigma, which a warning" in text


def test_training_rows_give_a_validation_page_no_grade(verdict, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit("y ~ z", data[:150]).save("fit.nc")
    for rows, opening in [(data[150:], "The model predicts y well."), (data, "The test rows incl")]:
        rows.to_csv("test.csv", index=False)
        assert main(["validate", "fit.nc", "test.csv"]) == 0
        assert verdict_in(tmp_path / "validation.html").startswith(opening)
