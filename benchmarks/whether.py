"""Whether a term matters: the power and size of p_zero, and the calibration of inclusion().

    python benchmarks/whether.py FOLDER [PART ...] [--cache DIRECTORY] [--share 0.2]

FOLDER has dti.csv. The parts are power, size, inclusion, real and times; by default all. `power`
and `real` need Rscript with mgcv, whose p-values --cache keeps.
--share scales the number of data sets.
"""

import argparse
import subprocess
import tempfile
import warnings
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from cases import seconds
from peers import markdown
from scipy import special

import bayes_sofr as bs
from bayes_sofr.api.model import design_of
from bayes_sofr.effects.whether.inclusion import inclusion_table
from bayes_sofr.effects.whether.term_tests import TermTests, shared_terms
from bayes_sofr.engines.registry import ENGINES, run, settings_for
from bayes_sofr.terms.grids import trapezoid_weights


def bump(s, centre, width):
    return np.exp(-(((s - centre) / width) ** 2) / 2)


TRUTHS = {
    "peaks": lambda s: bump(s, 0.3, 0.03) - bump(s, 0.7, 0.03),
    "hump": lambda s: bump(s, 0.5, 0.1),
    "step": lambda s: 1.0 * (s > 0.5),
    "cosine": lambda s: np.cos(2 * np.pi * s),
    "constant": np.ones_like,
    "zero": np.zeros_like,
}
# The squared z-score of a test that knew the true shape. Its power would be 0.75.
NONCENTRALITY = 7


def generator(*words):
    return np.random.default_rng(zlib.crc32(" ".join(map(str, words)).encode()))


def rich_curves(rng, rows):
    orders = np.arange(30)
    sds = np.r_[1, 0.7 / orders[1:] ** 0.7]
    waves = np.cos(np.pi * orders[:, None] * np.linspace(0, 1, 100))
    return rng.normal(0, sds, (rows, 30)) @ waves


def grid_of(x):
    return np.linspace(0, 1, x.shape[1])


def as_curves(x):
    return bs.Curves(x, grid_of(x))


def weighted(x):
    return (x - x.mean(axis=0)) * trapezoid_weights(grid_of(x))


def unit_effect(x, truth):
    """The effect of a true shape in each row, scaled to an sd of 1."""
    effect = weighted(x) @ TRUTHS[truth](grid_of(x))
    return effect / (effect.std() or 1)


def estimate_of(design, method="laml"):
    """A fit without the checks of the model, which would take most of the study's time."""
    engine = ENGINES[method]
    return run(engine, design, settings_for(engine, 0, {"draws": 2, "chains": 1}, progress=False))


def last_p_zero(design, method="laml"):
    """The p_zero of the model's last term."""
    return TermTests(design, estimate_of(design, method)).p_zero(shared_terms(design.layout)[-1])


def with_response(design, y):
    return replace(design, response=replace(design.response, y=y))


def mgcv_p_values(x, responses, parameter, cached=None):
    if cached and cached.exists() and len(kept := np.loadtxt(cached)) >= len(responses):
        return kept[: len(responses)]
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/curves.csv", f"{folder}/responses.csv"]
        np.savetxt(files[0], np.vstack([grid_of(x), weighted(x)]), delimiter=",")
        np.savetxt(files[1], responses, delimiter=",")
        command = ["Rscript", Path(__file__).with_name("whether_worker.R"), *files, parameter]
        p_values = np.array(subprocess.check_output(command, text=True).split(), dtype=float)
    if cached:
        np.savetxt(cached, p_values)
    return p_values


def power(dti, options):
    """The share of data sets with p < 0.05, by our test and by mgcv's, on the same data sets."""
    cca = dti.filter(regex="^cca_").dropna().to_numpy()
    curves = {"dti": cca, "rich": rich_curves(np.random.default_rng(0), 300)}
    for parameter, count in (("mu", 300), ("sigma", 150)):
        formulas = ["y ~ signal(x)"] if parameter == "mu" else ["y ~ 1", "sigma ~ signal(x)"]
        for name, x in curves.items():
            row = {"parameter": parameter, "curves": name}
            for truth in TRUTHS:
                sets = int(count * options.share) * (2 if truth == "zero" else 1)
                noise = generator(name, truth, parameter).normal(size=(sets, len(x)))
                effect = unit_effect(x, truth) * np.sqrt(NONCENTRALITY / len(x))
                ys = effect + noise if parameter == "mu" else np.exp(effect / 2**0.5) * noise
                design = design_of(bs.Model(formulas, {"y": ys[0], "x": as_curves(x)}))
                ours = np.array([last_p_zero(with_response(design, y)) for y in ys])
                cached = options.cache and options.cache / f"{name}_{truth}_{parameter}.txt"
                theirs = mgcv_p_values(x, ys, parameter, cached)
                row[truth] = f"{np.mean(ours < 0.05):.3f} / {np.mean(theirs < 0.05):.3f}"
            yield row


def null_settings(rng, cca):
    """Models whose last term does nothing: formulas, family, data and a function that draws y."""
    n = 200
    x = cca[:n]
    effect = unit_effect(x, "cosine")
    data = {
        "x": as_curves(x),
        "x2": as_curves(x + 0.3 * cca[-n:]),
        "z": rng.normal(size=n),
        "a": rng.exponential(size=n),
        "g": rng.choice(list("abc"), n),
        "id": np.arange(n) // 4,
        "d": rng.random(n) < 0.6,
    }
    mean = 0.7 * data["z"]
    few = {"x": as_curves(x[:20]), "z": data["z"][:20]}
    many = {"id": np.arange(900) // 3, "site": np.arange(900) // 12}

    def normal():
        return mean + rng.normal(size=n)

    def classes():
        return np.argmax(np.outer(mean, [0, 1, -1]) + rng.gumbel(size=(n, 3)), axis=1)

    terms = ["signal(x, by=g)", "signal(x, over=a)", "s(a)", "te(a, z)", "fpc(x)", "af(x)"]
    terms += ["gp(x, length=2, k=30)", "re(id)"]
    for term in terms:
        yield [f"y ~ z + {term}"], "normal", data, normal
    yield ["y ~ z + signal(x)"], "normal", few, lambda: normal()[:20]
    yield ["y ~ z", "sigma ~ signal(x)"], "normal", few, lambda: normal()[:20]
    for term in ("signal(x2)", "gp(x, length=2, k=30)"):
        yield [f"y ~ signal(x) + {term}"], "normal", data, lambda: effect + rng.normal(size=n)
    yield (
        ["y ~ re(site) + re(id)"],
        "normal",
        many,
        lambda: rng.normal(size=75)[many["site"]] + rng.normal(size=900),
    )
    yield (
        ["y ~ re(id)", "sigma ~ signal(x)"],
        "normal",
        data,
        lambda: rng.normal(size=50)[data["id"]] + rng.normal(size=n),
    )
    yield ["y ~ z", "sigma ~ re(id)"], "normal", data, normal
    for df in (10, 2.5):
        note = f"noise from t({df})"
        yield ["y ~ 1", "sigma ~ signal(x)"], "normal", data, partial(rng.standard_t, df, n), note
    for formulas in (["y ~ z + signal(x)"], ["y ~ z", "sigma ~ signal(x)"]):
        yield formulas, "t", data, lambda: mean + rng.standard_t(4, n)
    for term in ("signal(x)", "re(id)"):
        formulas = [f"y ~ z + {term}"]
        yield formulas, "bernoulli", data, lambda: 1.0 * (rng.logistic(size=n) < mean - 1)
        yield formulas, "poisson", data, lambda: 1.0 * rng.poisson(np.exp(mean - 1))
        yield formulas, "gamma", data, lambda: rng.gamma(2, np.exp(mean))
    formulas = ["y ~ z + signal(x)"]
    yield formulas, "negative_binomial", data, lambda: 1.0 * rng.poisson(rng.gamma(2, np.exp(mean)))
    yield formulas, "ordered", data, lambda: np.digitize(mean + rng.logistic(size=n), [-1, 1])
    yield formulas, "multinomial", data, classes
    for family, term in (("cox", "signal(x)"), ("weibull", "signal(x)"), ("weibull", "re(id)")):
        yield [f"y | event(d) ~ z + {term}"], family, data, lambda: rng.exponential(np.exp(mean))
    yield ["y ~ z + re(id)"], "t", data, lambda: mean + rng.standard_t(4, n)
    for term in ("gp(x)", 'signal(x, k="auto")', 'fpc(x, k="auto")'):
        yield [f"y ~ z + {term}"], "normal", data, normal


def size(dti, options):
    """The share of data sets in which a term that does nothing has a small p_zero."""
    cca = dti.filter(regex="^cca_").dropna().to_numpy()
    rng = generator("size")
    for formulas, family, data, draw, *notes in null_settings(rng, cca):
        # Each setting has a stream of its own.
        rng.bit_generator.state = generator(*formulas, family, *notes).bit_generator.state
        design = design_of(bs.Model(formulas, data | {"y": draw()}, family))
        first = design.family.parameters[0]
        p_values = []
        for _ in range(int(200 * options.share)):
            if design.response.is_censored or design.layout.blocks_of(first)[-1].term.chosen:
                design = design_of(bs.Model(formulas, data | {"y": draw()}, family))
            else:
                design = with_response(design, draw().astype(float))
            try:
                p_values.append(last_p_zero(design))
            except bs.FitError:
                continue
        row = {
            "model": "; ".join(formulas).replace("|", r"\|"),
            "family": ", ".join([family, *notes]),
        }
        row |= {"rows": len(design), "data sets": len(p_values)}
        yield row | {level: f"{np.mean(np.less(p_values, level)):.3f}" for level in (0.05, 0.01)}


def correlated_curves(rng, count, rows):
    """Curves whose neighbours in the list have the correlation 0.7."""
    curves = [rich_curves(rng, rows)]
    while len(curves) < count:
        curves.append(0.7 * curves[-1] + 0.51**0.5 * rich_curves(rng, rows))
    return curves


def inclusion_setting(rng, family, parameter, count, rows, k):
    """A design with `count` curves, and a function that draws a response and which curves act."""
    curves = correlated_curves(rng, count, rows)
    data = {f"x{j}": as_curves(x) for j, x in enumerate(curves)}
    terms = " + ".join(f"signal({name}, k={k})" for name in data)
    formulas = [f"y ~ {terms}"] if parameter == "mu" else ["y ~ 1", f"sigma ~ {terms}"]
    scale = {"bernoulli": 2.0, "normal": 1.0 if parameter == "mu" else 0.7}[family]

    def draw():
        is_present = rng.permutation(count) < count // 2
        sizes = scale * is_present * rng.uniform(0.1, 0.5, count) * rng.choice([-1, 1], count)
        shapes = rng.choice(list(TRUTHS)[:-1], count)
        eta = sizes @ [unit_effect(x, shape) for x, shape in zip(curves, shapes, strict=True)]
        if family == "bernoulli":
            return 1.0 * (rng.random(rows) < special.expit(eta)), is_present
        noise = rng.normal(size=rows)
        return (eta + noise if parameter == "mu" else np.exp(eta) * noise), is_present

    return formulas, data, draw


def inclusion(_, options):
    """With half the curves acting: how many of the terms in each range of probability do."""
    edges = [0, 0.2, 0.5, 0.8, 1.01]
    for family, parameter, count, sets in (
        ("normal", "mu", 6, 100),
        ("normal", "sigma", 6, 100),
        ("bernoulli", "mu", 6, 100),
        ("normal", "mu", 20, 25),
    ):
        rng = generator("inclusion", family, parameter)
        formulas, data, draw = inclusion_setting(rng, family, parameter, count, 400, 10)
        template = design_of(bs.Model(formulas, data | {"y": draw()[0]}, family))
        results = []
        for _ in range(int(sets * options.share)):
            y, is_present = draw()
            design = with_response(template, y)
            table = inclusion_table(design, estimate_of(design), progress=False)
            results.append(table.assign(is_present=is_present))
        table = pd.concat(results)
        row = {"family": family, "parameter": parameter, "curves": count}
        row["data sets"] = len(results)
        for span, terms in table.groupby(
            pd.cut(table["probability"], edges, right=False), observed=False
        ):
            means = terms[["is_present", "probability"]].mean()
            row[f"{span.left} to {min(span.right, 1)}"] = "{:.2f} ({:.2f})".format(*means)
        recall = np.mean(table["probability"][table["is_present"]] > 0.8)
        yield row | {"recall": f"{recall:.2f}"}


def real(dti, _):
    """The baseline PASAT scores on the curves of the corpus callosum."""
    baseline = dti[dti["visit"] == 1].filter(regex="^(cca_|pasat)").dropna()
    x = baseline.filter(regex="^cca_").to_numpy()
    theirs = mgcv_p_values(x, baseline[["pasat"]].to_numpy().T, "mu").item()
    for method in ("nuts", "laplace", "laml"):
        fit = bs.Model("pasat ~ signal(cca)", baseline).fit(method, seed=1)
        p_zero = fit.summary().tables["Smooth terms"]["p_zero"].item()
        row = {"method": method, "rows": len(x), "p_zero": f"{p_zero:.4f}", "mgcv": f"{theirs:.4f}"}
        yield row | {"probability": f"{fit.inclusion()['probability'].item():.2f}"}


def times(*_):
    """The seconds of the fit by "laml", of its summary and of inclusion(), on 400 rows."""
    for family, count in (("normal", 2), ("normal", 20), ("bernoulli", 20)):
        formulas, data, draw = inclusion_setting(generator("times"), family, "mu", count, 400, 20)
        model = bs.Model(formulas, data | {"y": draw()[0]}, family)
        fit = model.fit("laml")
        work = {"fit": lambda: model.fit("laml")}  # noqa: B023  it is called at once
        work |= {"summary": fit.summary, "inclusion": fit.inclusion}
        yield {"family": family, "curves": count} | {
            k: f"{seconds(f):.2f}" for k, f in work.items()
        }


PARTS = {part.__name__: part for part in (power, size, inclusion, real, times)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--cache", type=Path)
    parser.add_argument("--share", type=float, default=1.0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bs.FitWarning)
    warnings.simplefilter("ignore", bs.InputWarning)
    dti = pd.read_csv(options.folder / "dti.csv")
    for name in options.parts:
        print(markdown(list(PARTS[name](dti, options))), end="\n\n", flush=True)
