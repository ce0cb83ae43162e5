"""Where a curve acts: `local=True` and `fit.regions`, beside smooth priors and mgcv's adaptive one.

    python benchmarks/where.py FOLDER [--out DIR] [--jobs N] [--methods local auto ...]
    python benchmarks/where.py FOLDER --time

FOLDER has dti.csv and gasoline.csv. mgcv needs Rscript. Each method's fits of a setting are
recorded as they end, so an interrupted run goes on where it stopped.
"""

import argparse
import json
import subprocess
import tempfile
import time
import warnings
import zlib
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from peers import markdown
from scipy import special

import bayes_sofr as bs
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.terms.grids import trapezoid_weights, window_weights

TERMS = {
    "local": "signal(x, local=True)",
    "smooth": "signal(x)",
    "auto": 'signal(x, k="auto")',
    "nuts": "signal(x, local=True)",
}
METHODS = ("local", "smooth", "auto", "mgcv", "nuts")
# A truth below this share of its largest value counts as zero.
ZERO = 0.01


def bump(s, centre, width):
    return np.exp(-(((s - centre) / width) ** 2) / 2)


TRUTHS = {
    "peaks": lambda s: bump(s, 0.3, 0.025) - bump(s, 0.7, 0.025),
    "like peaks": lambda s: bump(s, 0.22, 0.02) + 0.7 * bump(s, 0.61, 0.03),
    "hump": lambda s: bump(s, 0.5, 0.1),
    "step": lambda s: 1.0 * (s > 0.5),
    "cosine": lambda s: np.cos(2 * np.pi * s),
    "zero": lambda s: 0 * s,
    "needles": lambda s: bump(s, 0.3, 0.008) - 0.75 * bump(s, 0.7, 0.012),
}


class Setting(NamedTuple):
    """`noise` is the noise's sd over the signal's, in a normal model's mean."""

    curves: str
    truth: str
    model: str = "normal"
    noise: float = 1.5
    replications: int = 100

    def __str__(self):
        kind = f"noise {self.noise}" if self.model == "normal" else self.model
        return f"{self.curves}, {self.truth}, {kind}"


SETTINGS = [
    *(
        Setting(curves, truth)
        for curves in ("dti", "rich")
        for truth in ("peaks", "hump", "step", "cosine", "zero")
    ),
    Setting("dti", "peaks", "sigma"),
    Setting("dti", "peaks", "bernoulli"),
    Setting("dti", "like peaks"),
    Setting("gasoline", "peaks", noise=0.2, replications=40),
    Setting("rich", "step", noise=0.2, replications=40),
    Setting("fine", "needles", noise=0.2, replications=40),
]


@cache
def real_curves(folder, name):
    columns = {"dti": "cca_", "gasoline": "nir_"}[name]
    return pd.read_csv(folder / f"{name}.csv").filter(like=columns).dropna().to_numpy()


def simulate(folder, setting, number):
    """A data set: its curves, their grid, the response and the true coefficient function."""
    rng = np.random.default_rng([zlib.crc32(str(setting).encode()), number])
    if setting.curves in ("rich", "fine"):
        points, waves, decay = (100, 40, 1.0) if setting.curves == "rich" else (200, 80, 0.5)
        frequencies = np.arange(waves)[:, None]
        shapes = np.cos(np.pi * frequencies * np.linspace(0, 1, points))
        x = rng.normal(size=(300, waves)) @ (shapes / (1 + frequencies) ** decay)
    else:
        x = real_curves(folder, setting.curves)
    x = x - x.mean(axis=0)
    grid = np.linspace(0, 1, x.shape[1])
    beta = TRUTHS[setting.truth](grid)
    signal = x @ (trapezoid_weights(grid) * beta)
    size = signal.std() or 1.0
    if setting.model == "sigma":
        return x, grid, rng.normal(0, np.exp(0.5 * signal / size)), 0.5 * beta / size
    if setting.model == "bernoulli":
        y = rng.random(len(x)) < special.expit(1.5 * signal / size)
        return x, grid, y.astype(float), 1.5 * beta / size
    return x, grid, rng.normal(signal, setting.noise * size), beta


def judge(grid, beta, band, signed_weights):
    """A fit's figures. `signed_weights` integrate over each marked place, times its sign."""
    largest = np.abs(beta).max() or 1.0
    is_effect = np.abs(beta) > ZERO * largest
    is_covered = ((band["lower"] <= beta) & (beta <= band["upper"])).to_numpy()
    is_true = np.reshape(signed_weights, (-1, len(grid))) @ (beta * is_effect) > 0
    return {
        "coverage": is_covered.mean(),
        "coverage of the effect": is_covered[is_effect].mean() if is_effect.any() else np.nan,
        "squared error": np.mean((band["mean"] - beta) ** 2) / largest**2,
        "width": np.mean(band["upper"] - band["lower"]) / largest,
        "false": float(not is_true.all()),
        "true": float(is_true.any()),
    }


def marked_points(simultaneous):
    """A row of signed weights for each point at which a simultaneous band excludes zero."""
    signs = 1.0 * (simultaneous["lower"] > 0) - (simultaneous["upper"] < 0)
    return np.diag(signs)[signs != 0]


def fit_one(method, setting, data, seed):
    x, grid, y, _ = data
    formulas = [f"y ~ {TERMS[method]}"]
    if setting.model == "sigma":
        formulas = ["y ~ 1", f"sigma ~ {TERMS[method]}"]
    family = "bernoulli" if setting.model == "bernoulli" else "normal"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.FitWarning)  # the fit keeps them
        model = bs.Model(formulas, {"y": y, "x": bs.Curves(x, grid)}, family)
        return model.fit("nuts" if method == "nuts" else "laplace", seed=seed, progress=False)


def by_us(method, setting, data_sets):
    parameter = "sigma" if setting.model == "sigma" else "mu"
    for seed, data in enumerate(data_sets):
        _, grid, _, beta = data
        fit = fit_one(method, setting, data, seed)
        if "local" in TERMS[method]:
            regions = fit.regions("signal(x)", parameter)[["start", "end", "mean"]].to_numpy()
            marked = [np.sign(mean) * window_weights(grid, (), *ends) for *ends, mean in regions]
        else:
            marked = marked_points(fit.effect("signal(x)", parameter, band="simultaneous"))
        figures = judge(grid, beta, fit.effect("signal(x)", parameter), marked)
        doubts = fit.diagnostics["warnings"]
        asks = any("[narrow-features]" in text for text in doubts)
        others = [text for text in doubts if "[narrow-features]" not in text]
        yield figures | {"asks for local": float(asks), "other warnings": others}


def by_mgcv(setting, data_sets):
    x, grid, _, _ = data_sets[0]
    request = {"grid": list(grid), "rows": len(x), "count": len(data_sets), "model": setting.model}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "request.json").write_text(json.dumps(request))
        arrays = [np.append(y, (x * trapezoid_weights(grid)).T) for x, _, y, _ in data_sets]
        np.concatenate(arrays).tofile(folder / "data")
        subprocess.run(["Rscript", Path(__file__).with_name("mgcv_adaptive.R"), name], check=True)
        fits = np.fromfile(folder / "fits").reshape(len(data_sets), -1, len(grid))
    rng = np.random.default_rng(0)
    for (*_, beta), fit in zip(data_sets, fits, strict=True):
        draws = rng.multivariate_normal(fit[0], fit[1:], 4000, check_valid="ignore", method="eigh")
        marked = marked_points(bs.bands(draws, band="simultaneous"))
        yield judge(grid, beta, bs.bands(draws), marked)


def record_path(out, method, setting):
    return out / method / f"{setting}.json"


def run_setting(folder, out, method, setting):
    count = setting.replications // (20 if method == "nuts" else 1)
    data_sets = [simulate(folder, setting, number) for number in range(count)]
    figures = by_mgcv(setting, data_sets) if method == "mgcv" else by_us(method, setting, data_sets)
    path = record_path(out, method, setting)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(list(figures)))


def table_rows(out):
    for setting in SETTINGS:
        for method in METHODS:
            if not (path := record_path(out, method, setting)).exists():
                continue
            fits = pd.read_json(path)
            if method != "mgcv":
                fits["other warnings"] = fits["other warnings"].map(bool)
            columns = fits.reindex(columns=[*fits.columns[:6], "asks for local", "other warnings"])
            means = {name: f"{x:.3g}".replace("nan", "") for name, x in columns.mean().items()}
            yield {"setting": setting, "method": method} | means


def time_fits(folder):
    """The seconds for 400 rows, from the data to the regions, after one fit to load libraries."""
    for setting in (SETTINGS[0], *(each for each in SETTINGS if each.model != "normal")):
        x, grid, y, beta = simulate(folder, setting, 0)
        more, _, more_y, _ = simulate(folder, setting, 1)
        data = np.vstack([x, more])[:400], grid, np.append(y, more_y)[:400], beta
        for method in ("local", "nuts"):
            for run in ("first", "second"):
                start = time.perf_counter()
                fit = fit_one(method, setting, data, seed=1)
                fit.regions("signal(x)", "sigma" if setting.model == "sigma" else "mu")
                seconds = time.perf_counter() - start
                print(f"{setting}, {fit.method}, {run} run: {seconds:.1f} s", end="; ")
            print(fit.summary().facts["Convergence"][0])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("where"))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    parser.add_argument("--time", action="store_true")
    options = parser.parse_args()
    if options.time:
        return time_fits(options.folder)
    jobs = [
        (options.folder, options.out, method, setting)
        for method in options.methods
        for setting in SETTINGS
        if not record_path(options.out, method, setting).exists()
    ]
    run_jobs(run_setting, jobs, "Study", options.jobs)
    print(markdown(list(table_rows(options.out))))


if __name__ == "__main__":
    main()
