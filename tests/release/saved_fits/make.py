"""Writes the fits of the current format version, and what they gave when they were saved.

It adds the files that are missing, and never writes one again.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_sofr as bs
from bayes_sofr.storage.netcdf import FORMAT_VERSION


def results(fit):
    """All that a fit must still give after it is loaded."""
    found = {"predict": fit.predict()[:5], "log_density": fit.log_density()[:5]}
    if isinstance(fit, bs.Ensemble):
        found |= {"scores": fit.scores(), "table": fit.table.select_dtypes("number")}
        return as_lists(found) | {f"best {name}": x for name, x in results(fit.best).items()}
    for parameter, labels in fit.model.terms.items():
        found |= {f"{parameter} {x}": fit.effect(x, parameter)["mean"][:5] for x in labels}
        found |= {f"{parameter} {x} sd": fit.effect(x, parameter)["sd"][:5] for x in labels}
    found["diagnostics"] = pd.Series(fit.diagnostics).drop("warnings")
    if isinstance(fit, bs.BoostedFit):
        found["own"] = fit.importance()
    elif fit.method != "indicators":
        found["own"] = pd.Series(fit.aic())
    return as_lists(found)


def as_lists(tables):
    return {name: table.to_numpy(dtype=float).ravel().tolist() for name, table in tables.items()}


def fits():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 12)
    values = np.cumsum(rng.normal(size=(90, 12)), axis=1)
    gappy = np.where(rng.uniform(size=values.shape) < 0.3, np.nan, values[::-1])
    data = {name: rng.uniform(size=90) for name in "abcd"} | {
        "y": pd.Series(values[:, 5] + rng.normal(size=90), pd.date_range("2020", periods=90)),
        "g": rng.choice(["p", "q"], 90),
        "id": rng.integers(5, size=90),
        "x": bs.Curves(values, grid),
        "w": bs.Curves(gappy, grid),
    }
    every_term = [
        'y ~ g + lags(y, 2) + s(a, k=4, basis="natural") + s(b, k=4, basis="thinplate") + re(id)'
        ' + s(c, k=4, basis="cyclic", by=g) + signal(deriv(x, 1), k=4, over=d) + fpc(w, k=2)',
        "sigma ~ a + offset(b)",
    ]
    simple = bs.Model(["y ~ a + signal(x, k=5)", "sigma ~ b"], data, "t")
    classes = data | {"y": pd.qcut(data["y"], 3, ["low", "middle", "high"])}
    visits = pd.DataFrame({"id": np.arange(90).repeat(6), "grid": rng.uniform(size=540)})
    visits["grid"] = (np.tile(np.arange(6), 90) + visits["grid"].round(1) * 0.9) / 6
    visits["value"] = np.repeat(values[:, 5], 6) * visits["grid"] + rng.normal(0, 0.3, 540)
    more = data | {"v": bs.Curves.from_long(visits), "n": np.full(90, 9)}
    more |= {"hits": rng.binomial(9, 0.4, 90), "copies": rng.integers(1, 3, 90)}
    scalars = "y ~ g*a + te(b, c, k=4) + s(d, k=4, by=a, shrink=True) + re(id, by=b) + log(c)"
    curves = [
        "y ~ signal(x, by=g, k=4) + signal(deriv(w, 2, window=5), by=a, k=4) + fpc(v, k=1)",
        'sigma ~ fpc(deriv(w, 1), k=(1, 4), over=b, penalty="eigenvalue")',
    ]
    counts = 'hits | trials(n) ~ fpc(x, by=g, k=2, penalty="identity") + signal(v, k=4)'
    steps = [
        'y ~ signal(detrend(msc(omit(log(u), 0.4, 0.5)), 1), k="auto") + gp(snv(x), k=5)'
        " + af(deriv(crop(x, 0.05, 1), 0, window=5, degree=2), k=4)",
        'sigma ~ signal(x, k=4, basis="per_point") + s(a, k=4, basis="quantile")',
    ]
    members = {"few": "y ~ signal(x, k=4)", "flexible": 'y ~ gp(x, k="auto") + fpc(x, k="auto")'}
    ending = np.where(grid > rng.uniform(0.3, 1.2, (90, 1)), np.nan, values)
    clinic = more | {"time": rng.exponential(size=90), "died": rng.random(90) < 0.7}
    clinic |= {"e": bs.Curves(ending, grid), "ward": np.arange(90) % 50}
    survival = 'time | event(died) ~ signal(e, domain="variable", k=4) + re(ward) + re(ward, by=a)'
    plain = {"y": pd.qcut(values[:30, 5], 3, ["a", "b", "c"]).astype(str), "x": data["x"][:30]}
    shapes = bs.Model("y ~ patterns(x, k=8)", plain, "multinomial")
    return ensembles(clinic, classes) | {
        "local": bs.Model("y ~ g + signal(x, by=g, k=5, local=True)", data).fit(seed=1, draws=20),
        "separated": bs.Model("y ~ signal(x, k=12)", plain, "multinomial").fit("laplace", draws=25),
        "patterns": shapes.fit("indicators", draws=10),
        "cox": bs.Model(survival, clinic, "cox").fit("laml", draws=4),
        "steps": bs.Model(steps, data | {"u": bs.Curves(values + 20 + 90 * grid, grid)}).fit(
            "laplace", draws=10
        ),
        "ensemble": bs.stack(
            {name: bs.Model(x, data).fit("laplace", draws=25) for name, x in members.items()}
        ),
        "scalars": bs.Model(scalars, more, weights="copies").fit("backfit", draws=4),
        "curves": bs.Model(curves, more, missing="impute").fit("laml", draws=4),
        "counts": bs.boost(
            bs.Model(counts, more, "binomial", missing="impute"), mstop=20, df=1, cyclic=False
        ),
        "laplace": bs.Model(every_term, data).fit("laplace", draws=10),
        "nuts": simple.fit(seed=1, draws=20),
        "laml": bs.Model("y ~ signal(w, k=5)", classes, "ordered", missing="impute").fit(
            "laml", draws=10
        ),
        "boost": bs.boost(simple, resampling=bs.Bootstrap(3), max_iterations=30, seed=1),
    }


def ensembles(data, classes):
    """One for each kind of response, and for each way of holding rows out."""

    def stacked(models, groups=None):
        fits = {name: model.fit("laplace", draws=25) for name, model in models.items()}
        return bs.stack(fits, groups=groups)

    def two_terms(response, table, family):
        terms = {"curve": "signal(x, k=4)", "scalar": "a"}
        return {name: bs.Model(f"{response} ~ {x}", table, family) for name, x in terms.items()}

    lifetime = data | {"time": data["time"] * np.exp(data["x"].values[:, 5] / 4)}
    times = "time | event(died) ~ signal(x, k=4)"
    binary = data | {"y": (data["y"] > 0).map({True: "yes", False: "no"})}
    few = {"y": data["y"].to_numpy()[:16], "x": data["x"][:16]}
    of_groups = stacked(two_terms("y", data, "t"), groups=data["id"])
    another = bs.Model("y ~ b + signal(x, k=5)", data).fit("laplace", draws=25)
    return {
        "ensemble_of_groups": of_groups,
        "ensemble_of_ensembles": bs.stack({"inner": of_groups, "another": another}),
        "ensemble_of_classes": stacked(two_terms("y", classes, "multinomial")),
        "ensemble_of_grades": stacked(two_terms("y", classes, "ordered")),
        "ensemble_of_binary": stacked(two_terms("y", binary, "bernoulli")),
        "ensemble_of_counts": stacked(two_terms("hits | trials(n)", data, "binomial")),
        "ensemble_of_times": stacked({x: bs.Model(times, lifetime, x) for x in ("cox", "weibull")}),
        "search": bs.search(few, "y", seed=1),
    }


if __name__ == "__main__":
    warnings.simplefilter("default", bs.FitWarning)  # the runs are short, to keep the files small
    for name, fit in fits().items():
        path = Path(__file__).with_name(f"version_{FORMAT_VERSION}_{name}.nc")
        if not path.exists():
            fit.save(path)
            path.with_suffix(".json").write_text(json.dumps(results(fit)))
