import base64
import re
import tracemalloc
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from markupsafe import Markup
from matplotlib import pyplot

import bayes_sofr as bs
from bayes_sofr.api.comparison import results_of
from bayes_sofr.api.fit import result_of
from bayes_sofr.api.model import design_of
from bayes_sofr.base.messages import for_command
from bayes_sofr.plots import effect_plots, predictive_checks, style
from bayes_sofr.report.equations import equations
from bayes_sofr.report.pages import write_comparison_report, write_fit_report


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.images = [attributes["alt"] for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text


@pytest.fixture
def report(tmp_path):
    def write(fit):
        fit.report(tmp_path / "report.html")
        return Page(tmp_path / "report.html")

    return write


@pytest.fixture
def unrendered(monkeypatch):
    """Figures are built but not rasterised, which is most of a report's time."""
    monkeypatch.setattr(style, "png", lambda figure, dpi: b"")


def test_a_report_is_one_file_with_every_part(report, nuts_fit, tmp_path):
    open_figures = pyplot.get_fignums()
    page = report(nuts_fit)
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
    assert pyplot.get_fignums() == open_figures
    assert set(page.images) >= {
        "Curves: x",
        "mu: signal(x)",
        "sigma: signal(x)",
        "Observed against predicted",
        "Normal QQ plot",
        "Worm plot",
        "Posterior predictive check",
        "LOO-PIT",
        "The slowest variable, by chain",
        "Pareto k of each row",
    }
    assert "Autocorrelation of residuals" not in page.images
    for text in ("300 of 300 rows used", "0 divergences", "LOO elpd", "condition_number"):
        assert text in page.text
    assert f"{nuts_fit.effect('z')['mean'].iloc[0]:.4g}" in page.text
    for tag, attributes in page.tags:
        assert tag not in ("script", "link", "iframe")
        assert attributes.get("href", "#").startswith("#")
        if tag == "img":
            encoded = attributes["src"].removeprefix("data:image/png;base64,")
            assert base64.b64decode(encoded).startswith(b"\x89PNG")
    assert "url(" not in page.text


def test_a_loaded_fit_gives_the_same_report(laml_fit, tmp_path):
    laml_fit.save(tmp_path / "fit.nc")
    laml_fit.report(tmp_path / "before.html")
    bs.load(tmp_path / "fit.nc").report(tmp_path / "after.html")
    assert (tmp_path / "before.html").read_bytes() == (tmp_path / "after.html").read_bytes()


def test_names_from_the_data_stay_text_and_warnings_come_first(report):
    rng = np.random.default_rng(1)
    name, level = "<u>price</u> $\\x{$", "<script>alert(1)</script>{{ 7 * 7 }}"
    data = pd.DataFrame({name: rng.normal(size=60), "<s>g</s>": rng.choice(["&amp;", level], 60)})
    data.loc[7, name] = np.nan
    with pytest.warns(bs.InputWarning) as caught:
        model = bs.Model(f"`{name}` ~ `<s>g</s>`", data)
    page = report(model.fit("laml", seed=1, draws=200))
    assert not {"u", "s", "script"} & {tag for tag, _ in page.tags}
    assert name in page.text and level in page.text
    assert page.text.index(str(caught[0].message)) < page.text.index("Each parameter of")


def test_equations_follow_the_terms(example):
    data = example.data.copy()
    data["g"], data["a"] = np.arange(300) % 5, np.cos(np.arange(300))
    formulas = ["y ~ z + signal(x, over=a) + offset(a)", "sigma ~ s(a) + lags(z, 2) + re(g, by=z)"]
    lines = equations(design_of(bs.Model(formulas, data, family="t")).layout)
    found = {
        Markup(line.left).striptags(): {Markup(term).striptags() for term in line.terms}
        for line in lines
    }
    assert found["yi"] == {"t(μi, \u03c3i, \u03bdi)"}
    assert found["μi"] == {"β1", "β2 zi", "∫ xi(s) β3(s, ai) ds", "ai"}
    assert found["log(\u03c3i)"] == {"β4", "f5(ai)", "∑l≤2 β6[l] zi\u2212l", "b7[gi] zi"}


@pytest.mark.usefixtures("unrendered")
def test_a_time_series_gets_autocorrelations_and_the_warning_about_loo(report, example):
    page = report(bs.Model("y ~ lags(y, 2) + fpc(x)", example.data).fit("laplace", draws=200))
    assert {"Autocorrelation of squared residuals", "Eigenfunctions of x"} <= set(page.images)
    assert "rolling_forecast" in page.text


@pytest.mark.usefixtures("unrendered")
def test_many_rows_need_no_matrix_of_draws_by_rows(report):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(50_000, 8))
    data = {"y": x.sum(axis=1) + rng.normal(size=len(x)), "x": bs.Curves(x, range(8))}
    fit = bs.Model("y ~ signal(x, k=5)", data).fit("laml", seed=1)
    tracemalloc.start()
    page = report(fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6  # that matrix would take 1,600 MB
    assert "250 of the 50,000 curves are drawn" in page.text
    assert "fit.loo() computes it" in page.text


@pytest.mark.usefixtures("unrendered")
def test_of_many_terms_the_strongest_are_drawn_and_the_report_says_so(report, monkeypatch):
    monkeypatch.setattr(effect_plots, "MAX_TERMS", 2)
    rng = np.random.default_rng(1)
    x = rng.normal(size=(4, 200, 6))
    data = {f"x{j}": bs.Curves(x[j], range(6)) for j in range(4)}
    data["y"] = (x[1] + x[3]).sum(axis=1) + rng.normal(size=200)
    formula = "y ~ " + " + ".join(f"signal(x{j}, k=4)" for j in range(4))
    page = report(bs.Model(formula, data).fit("laml", seed=1, draws=200))
    assert [name for name in page.images if "signal" in name] == [
        "mu: signal(x1)",
        "mu: signal(x3)",
    ]
    assert "Of 4 terms, the 2 that" in page.text
    assert {name for name in page.images if "Curves" in name} == {"Curves: x1", "Curves: x3"}


def test_a_failed_report_leaves_the_old_file(laml_fit, tmp_path, monkeypatch):
    def interrupt(figure, dpi):
        raise KeyboardInterrupt

    path = tmp_path / "report.html"
    path.write_text("old")
    monkeypatch.setattr(style, "png", interrupt)
    with pytest.raises(KeyboardInterrupt):
        laml_fit.report(path)
    assert path.read_text() == "old"
    with pytest.raises(bs.InputError, match="folder does not exist"):
        laml_fit.report(tmp_path / "absent" / "report.html")


@pytest.mark.filterwarnings("ignore:.*Pareto k:bayes_sofr.errors.FitWarning")
def test_a_comparison_report_ranks_the_fits_and_overlays_shared_effects(
    laml_fit, example, tmp_path
):
    constant = bs.Model("y ~ signal(x)", example.data).fit("laml", seed=1)
    fits = {"<u>constant</u>": constant, "varying": laml_fit}
    table = bs.compare(fits)
    write_comparison_report(results_of(fits), table, tmp_path / "comparison.html")
    page = Page(tmp_path / "comparison.html")
    assert page.images[:3] == ["Leave-one-out comparison", "mu: signal(x)", "Normal QQ plot"]
    assert page.text.index("Model: varying") < page.text.index("Model: <u>constant</u>")
    assert f"{table['elpd_diff'].min():.1f}" in page.text


@pytest.mark.usefixtures("unrendered")
@pytest.mark.parametrize("options", [{"mstop": 30}, {"resampling": bs.Bootstrap(5)}])
def test_a_boosted_fit_has_paths_in_place_of_loo(report, example_model, options):
    page = report(bs.boost(example_model, seed=1, **options))
    assert {"Paths of the selected terms", "PIT of the fitted rows"} <= set(page.images)
    assert ("Held-out risk" in page.images) == ("resampling" in options)
    assert "cross_validate" in page.text


@pytest.mark.usefixtures("unrendered")
@pytest.mark.parametrize(
    ("family", "response"),
    [
        ("poisson", "count"),
        ("bernoulli", "yes"),
        ("binomial", "count | trials(n)"),
        ("zero_one_inflated_beta", "share"),
        ("ordered", "grade"),
        ("multinomial", "grade"),
    ],
)
def test_each_kind_of_response_gets_the_checks_that_apply(report, family, response):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(150, 6))
    latent = x.mean(axis=1) + rng.logistic(size=150)
    data = {
        "x": bs.Curves(x, range(6)),
        "count": rng.binomial(9, 1 / (1 + np.exp(-x.mean(axis=1)))),
        "n": np.full(150, 9),
        "yes": latent > 0,
        "share": np.clip(0.5 + latent / 4, 0, 1),
        "grade": pd.cut(latent, [-np.inf, -1, 1, np.inf], labels=["low", "$mid", "high"]),
    }
    fit = bs.Model(f"{response} ~ signal(x, k=4)", data, family).fit("laml", seed=1, draws=100)
    images = report(fit).images
    assert {"Curves: x", "Observed against predicted", "Posterior predictive check"} <= set(images)
    assert ("Worm plot" in images) == ("LOO-PIT" in images) == (family != "multinomial")


PYTHON_CALL = re.compile(r"\b(?:bs|fit|model|ensemble)\.\w+")


@pytest.fixture
def both_spellings(tmp_path, unrendered):
    """Give the text of a fit's report as Python writes it, and as the command does."""

    def write(fit):
        texts = []
        for wording in (str, for_command):
            write_fit_report(result_of(fit), tmp_path / "report.html", None, wording)
            texts.append(Page(tmp_path / "report.html").text)
        return texts

    return write


def test_the_commands_report_names_commands_and_no_python_calls(both_spellings, monkeypatch):
    monkeypatch.setattr(effect_plots, "MAX_TERMS", 1)
    monkeypatch.setattr(predictive_checks, "MAX_LOO_ROWS", 10)
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": rng.uniform(size=270), "b": rng.uniform(size=270)})
    data["g"] = list("abcdefghi") * 30
    data["y"] = 5 * data["a"] + rng.normal(size=270)
    fit = bs.Model("y ~ s(a, by=g, k=4) + s(b, k=4)", data).fit("laml", seed=1, draws=100)
    python, command = both_spellings(fit)
    assert set(PYTHON_CALL.findall(python)) == {
        "bs.cross_validate",
        "fit.plot",
        "fit.effect",
        "fit.loo",
    }
    assert not PYTHON_CALL.findall(command)
    assert "bayes-sofr validate FIT --folds 10 does that." in command
    assert "move their predictor most are drawn." in command


def test_the_commands_report_points_from_loo_to_its_compare(both_spellings, laml_fit):
    python, command = both_spellings(laml_fit)
    assert "(bs.compare)" in python
    assert "(bayes-sofr compare)" in command
    assert not PYTHON_CALL.findall(command)


def test_the_commands_report_on_boosting_points_to_its_validate(both_spellings, example_model):
    python, command = both_spellings(bs.boost(example_model, mstop=10))
    assert "no LOO. Use bs.cross_validate(" in python
    assert "no LOO. Use bayes-sofr validate FIT --folds 10." in command
