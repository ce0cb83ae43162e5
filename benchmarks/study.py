"""The paper's general simulation study, beside mgcv on the same data sets.

    python benchmarks/study.py [--out DIR] [--jobs N] [--methods laml mgcv ...]

Each fit is recorded as it ends, so an interrupted run goes on where it stopped. The tables and
figures are written to DIR at the end.
"""

import argparse
import itertools
import json
import warnings
from pathlib import Path

import numpy as np
from peers import mgcv_fit
from scipy import stats

import bayes_sofr as bs
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.terms.grids import trapezoid_weights

SETTINGS = list(
    itertools.product(("const", "lin", "exp"), ("zero", "random"), [f"coef{j}" for j in range(4)])
)
REPLICATIONS = {
    "mgcv": 100,
    "laml": 100,
    "laplace": 100,
    "auto": 100,
    "backfit": 100,
    "boost": 20,
    "nuts": 25,
}
GRID = np.linspace(0, 1, 100)
WEIGHTS = trapezoid_weights(GRID)


def replicate(method, setting, number):
    """One fit's integrated squared errors, bands and likelihood quotient."""
    seed = 1000 * SETTINGS.index(setting) + number
    training = bs.simulate.paper_design(*setting, seed=seed)
    test = bs.simulate.paper_design(*setting, seed=10**6 + seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bs.FitWarning)
        try:
            effects, deviance = (_by_mgcv if method == "mgcv" else _by_us)(
                method, training, test, seed
            )
        except bs.FitError as error:
            return {"number": number, "error": str(error)}
    truth = stats.norm.logpdf(test.data.y, test.parameters.mu, test.parameters.sigma).sum()
    record = {"number": number, "quotient": -deviance / 2 / truth, "terms": []}
    record["warnings"] = [str(w.message) for w in caught if w.category is bs.FitWarning]
    for (parameter, label), (estimate, bands) in effects.items():
        beta = training.effects[parameter][label].to_numpy()
        term = {"parameter": parameter, "label": label, "mse": WEIGHTS @ (estimate - beta) ** 2}
        for band, (lower, upper) in bands.items():
            inside = (lower <= beta) & (beta <= upper)
            term[f"{band}_coverage"] = float(
                inside.mean() if band != "simultaneous" else inside.all()
            )
            term[f"{band}_width"] = WEIGHTS @ (upper - lower)
        record["terms"].append(term | {"estimate": estimate[::3].round(3).tolist()})
    return record


def _by_us(method, training, test, seed):
    formulas = training.formulas
    if method == "auto":
        formulas, method = [formula.replace(")", ', k="auto")') for formula in formulas], "laplace"
    model = bs.Model(formulas, training.data)
    if method == "boost":  # with the five bootstrap samples of the paper's worked example
        fit = bs.boost(model, resampling=bs.Bootstrap(5), seed=seed, progress=False)
    else:
        fit = model.fit(method, seed=seed, progress=False)
    effects = {}
    for parameter, labels in training.effects.items():
        for label in labels:
            kinds = ["pointwise"] if method == "boost" else ["pointwise", "simultaneous"]
            tables = {band: fit.effect(label, parameter, band=band) for band in kinds}
            bands = {band: (t.lower.to_numpy(), t.upper.to_numpy()) for band, t in tables.items()}
            estimate = tables["pointwise"]["mean"].to_numpy()
            effects[parameter, label] = estimate, {} if method == "boost" else bands
    return effects, fit.global_deviance(test.data)


def _by_mgcv(method, training, test, seed):
    fit = mgcv_fit(training.data, training.formulas)
    predictors = dict(zip(("mu", "sigma"), fit["intercepts"], strict=True))
    effects = {}
    for (parameter, label), effect in fit["effects"].items():
        estimate, bands = effect["estimate"], {}
        for band, se in [("pointwise", effect["se"]), ("corrected", effect["corrected_se"])]:
            bands[band] = stats.norm.interval(0.95, estimate, se)
        effects[parameter, label] = estimate, bands
        # Training and test curves both come centred.
        curves = test.data.filter(like=label[len("signal(") : -1] + "_").to_numpy()
        predictors[parameter] = predictors[parameter] + curves @ (WEIGHTS * estimate)
    log_density = stats.norm.logpdf(test.data.y, predictors["mu"], np.exp(predictors["sigma"]))
    return effects, -2 * log_density.sum()


def record_path(folder, method, setting, number):
    return folder / "fits" / method / "_".join(setting) / f"{number}.json"


def run_one(folder, method, setting, number):
    path = record_path(folder, method, setting, number)
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".tmp")
    unfinished.write_text(json.dumps(replicate(method, setting, number)))
    unfinished.replace(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("study"))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--methods", nargs="*", choices=REPLICATIONS, default=list(REPLICATIONS))
    options = parser.parse_args()
    jobs = [
        (options.out, method, setting, number)
        for method in options.methods
        for number in range(REPLICATIONS[method])
        for setting in SETTINGS
        if method != "nuts" or (setting[0] != "lin" and setting[1] == "zero")
        if not record_path(options.out, method, setting, number).exists()
    ]
    run_jobs(run_one, jobs, "Study", options.jobs)
    from study_report import write_report

    write_report(options.out)


if __name__ == "__main__":
    main()
