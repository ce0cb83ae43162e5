"""`loo()`, `scores()`, `compare` and the report give one held-out log density for one scheme."""

import re

import pytest

import bayes_sofr as bs


@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")  # so few rows make LOO unreliable
@pytest.mark.parametrize("method", ["laplace", "laml", "nuts"])
def test_one_log_density_on_40_tecator_rows(method, tmp_path):
    meat = bs.datasets.load("tecator").drop_duplicates()[:40]
    fit = bs.Model("fat ~ signal(absorbance)", meat).fit(method, seed=1)
    elpd = fit.loo().elpd
    assert 40 * fit.scores()["log_density"] == pytest.approx(elpd, rel=1e-12)
    assert bs.compare({"fit": fit})["elpd"]["fit"] == pytest.approx(elpd, rel=1e-12)

    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    scores_table = page.partition("Held-out scores")[2].partition("</table>")[0]
    assert re.findall(r">([-\d.]+)</td>", scores_table)[-1] == f"{elpd / 40:.3g}"
    assert f"{elpd:.1f}, with a standard error" in page


@pytest.mark.filterwarnings("ignore::bayes_sofr.FitWarning")
def test_scores_say_when_their_log_density_is_unreliable():
    meat = bs.datasets.load("tecator").drop_duplicates()[:40]
    fit = bs.Model(["fat ~ signal(absorbance)", "sigma ~ protein"], meat).fit("laplace", seed=1)
    assert fit.loo().warnings
    assert all(text in fit.scores().attrs["note"] for text in fit.loo().warnings)
