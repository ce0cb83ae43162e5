"""Perfect separation is found and named, and overlap is left alone."""

import numpy as np
import pandas as pd
import pytest

import bayes_sofr as bs
from bayes_sofr.design.checks.separation import separated_rows, separates
from bayes_sofr.families.response import Response
from tests.family_cases import simulate

Z = np.linspace(-1, 1, 60)
NOISE = np.random.default_rng(0).standard_normal(60)
GROUP = np.where(np.arange(60) < 15, "a", "b")
MIXED = np.arange(60) % 3
# The family, the response, the formulas, and the term and the number of rows that are separated.
CASES = {
    "complete": ("bernoulli", Z > 0, "y ~ w + z", "z in mu", 60),
    "one group": ("bernoulli", (GROUP == "b") & (MIXED == 0), "y ~ w + g", "g in mu", 15),
    "binomial": ("binomial", np.where(GROUP == "a", 3, MIXED), "y | trials(n) ~ g", "g in mu", 15),
    "count": ("poisson", (GROUP == "b") * MIXED, "y ~ w + g", "g in mu", 15),
    "hurdle": ("ZAP", np.where(GROUP == "a", 2, MIXED), ["y ~ w", "sigma ~ g"], "g in sigma", 15),
    "ordered": ("ordered", np.arange(60) // 20, "y ~ w + z", "z in mu", 60),
    # No single class can be split from the rest here.
    "pairs": (
        "multinomial",
        2 * (Z > 0) + np.arange(60) % 2,
        "y ~ z",
        "z in mu_2 and z in mu_3",
        60,
    ),
}


def model_for(case, **options):
    family, y, formulas, term, rows = CASES[case]
    data = pd.DataFrame({"y": 1 * y, "z": Z, "w": NOISE, "g": GROUP, "n": 3})
    return bs.Model(
        formulas, data, family, **options
    ), f"Perfect separation: {term} .* {rows} of 60"


@pytest.mark.parametrize("method", ["laml", "backfit"])
@pytest.mark.parametrize("case", CASES)
def test_flat_priors_refuse_separation_by_name(case, method):
    model, message = model_for(case)
    with pytest.raises(bs.FitError, match=message):
        model.fit(method)


@pytest.mark.parametrize(
    ("case", "method"), [*((case, "laplace") for case in CASES), ("one group", "nuts")]
)
def test_proper_priors_fit_separated_data_with_a_warning(case, method):
    model, message = model_for(case)
    with pytest.warns(bs.FitWarning, match=message):
        fit = model.fit(method, seed=1)
    assert np.isfinite(fit.log_density()).all()


def test_a_users_flat_prior_on_a_separating_term_is_refused():
    model, _ = model_for("complete", priors={"mu": {"z": "Flat()"}})
    with pytest.raises(bs.FitError, match=r"Perfect separation: z in mu.*improper"):
        model.fit("laplace")


def test_one_overlapping_row_among_many_is_enough():
    family, z = bs.families.get("bernoulli"), np.linspace(-1, 1, 20_000)
    y, columns = 1.0 * (z > 0), np.column_stack([np.ones(len(z)), 1e-6 * z])
    assert separates(family, Response(y, np.ones(len(z)), {}), 0, columns)
    y[10_007] = 0
    assert not separates(family, Response(y, np.ones(len(z)), {}), 0, columns)


def test_random_labels_are_separable_as_often_as_covers_theorem_says():
    # Half of all labellings of 2 p points in general position in p dimensions are separable.
    rng, family, found = np.random.default_rng(0), bs.families.get("bernoulli"), []
    for _ in range(200):
        response = Response(rng.integers(2, size=8) * 1.0, np.ones(8), {})
        found.append(len(separated_rows(family.pulls(response), [rng.standard_normal((8, 4))])))
    assert set(found) == {0, 8}
    assert np.mean(found) / 8 == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(200))


@pytest.mark.parametrize("method", ["laml", "backfit", "laplace"])
@pytest.mark.parametrize("power", [0, 1], ids=["by the free part", "by the penalised part"])
def test_separation_by_a_curve_is_never_silent(power, method, recwarn):
    data, formulas, _ = simulate("bernoulli", n=80)
    grid = np.linspace(-1, 1, 30)
    data["y"] = 1 * (np.trapezoid(data.filter(like="x_") * grid**power, grid) > 0)
    try:
        fit = bs.Model(formulas, data, "bernoulli").fit(method)
    except bs.FitError as error:
        messages = [str(error)]
    else:
        messages = [str(warning.message) for warning in recwarn]
        assert messages == fit.diagnostics["warnings"]
    if method == "laplace":  # which allows for it, and so only remarks on it
        assert messages == []
        assert "tells the classes apart in every training row" in " ".join(fit.summary().notes)
    else:
        assert any("perfect separation" in message.lower() for message in messages)


def test_a_curve_is_not_blamed_for_what_a_factor_separates():
    data, _, _ = simulate("poisson", n=60)
    data = data.assign(g=GROUP, y=data.y * (GROUP == "b"))
    with pytest.warns(bs.FitWarning, match="Perfect separation: g in mu can") as caught:
        bs.Model("y ~ g + signal(x, k=6)", data, "poisson").fit("laplace")
    assert len(caught) == 1
