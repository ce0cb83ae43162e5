"""How often the checks of the residuals and of `fpc` speak: on sound fits, and on faulty ones.

    python benchmarks/checks.py [--count N] [--only sound faulty cost]

Every fit is by "laplace", unless its setting names another method.
"""

import argparse
import re
import time
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from peers import markdown
from scipy import signal, special

import bayes_sofr as bs
from bayes_sofr.api.fit import result_of
from bayes_sofr.diagnostics.model_checks import residual_warnings

CODES = {
    "heavy-tails",
    "overdispersion",
    "correlated-in-groups",
    "autocorrelation",
    "volatility-clusters",
    "truncated-components",
}
BOTH = ["y ~ signal(x)", "sigma ~ signal(x)"]


def curves(rng, n, points=30, rank=10):
    """Curves whose j-th cosine has the sd 1/j, and their scores scaled to the sd 1."""
    grid, orders = np.linspace(0, 1, points), np.arange(rank)[:, None]
    scores = rng.normal(size=(n, rank))
    return bs.Curves(scores @ (np.cos(np.pi * orders * grid) / (1 + orders)), grid), scores


def case(formulas, data, family="normal", method="laplace", **options):
    return bs.Model(formulas, data, family, **options), method


def of_family(rng, formulas, draw, family="normal", n=300, **options):
    """The response is `draw(rng, eta)`, where eta is linear in the curve."""
    x, scores = curves(rng, n)
    data = {"y": draw(rng, 0.5 * scores[:, 1]), "x": x, "w": rng.integers(1, 6, n), "m": [10] * n}
    return case(formulas, data, family, **options)


def normal(rng, eta):
    return rng.normal(eta)


def t_noise(nu):
    return lambda rng, eta: eta + rng.standard_t(nu, len(eta))


def two_odd_samples(rng, eta):
    return rng.normal(eta) + 10 * (np.arange(len(eta)) < 2)


def counts(mean, dispersion=1e-9):
    def draw(rng, eta):
        return rng.poisson(mean * np.exp(eta) * rng.gamma(1 / dispersion, dispersion, len(eta)))

    return draw


def successes(sd):
    return lambda rng, eta: rng.binomial(10, special.expit(rng.normal(eta, sd)))


def classes(rng, eta):
    return np.argmax(np.outer(eta, [-2, 0, 2]) + rng.gumbel(size=(len(eta), 3)), axis=1)


def survival(rng, family, draw):
    x, scores = curves(rng, 300)
    time, end = np.exp(0.5 * scores[:, 1]) * draw(rng), rng.exponential(2, 300)
    data = {"y": np.minimum(time, end), "died": time < end, "x": x}
    return case("y | event(died) ~ signal(x)", data, family)


def wide(rng):
    x, scores = curves(rng, 50, 400, 200)
    y = scores[:, :30] @ (1 / np.arange(1, 31)) + rng.normal(0, 0.1, 50)
    return case('y ~ signal(x, k="auto")', {"y": y, "x": x})


def autoregression(rng, shape, rho):
    noise = rng.normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise)


def grouped(rng, formula, sizes, sd=1.0, rho=0.0, slopes=0.0, draw=None, family="normal"):
    ids = np.repeat(np.arange(len(sizes)), sizes)
    t = np.concatenate([np.arange(size) / max(sizes) for size in sizes])
    eta = rng.normal(0, sd, len(sizes))[ids] + t * rng.normal(1, slopes, len(sizes))[ids]
    noise = np.concatenate([autoregression(rng, size, rho) for size in sizes])
    y = draw(rng, eta) if draw else eta + noise
    return case(formula, pd.DataFrame({"y": y, "t": t, "id": ids}), family)


def series(rng, formulas, rho=0.0, n=300, dated=True, volatility=0.0):
    z = autoregression(rng, n, 0.9)
    noise = autoregression(rng, n, rho) * np.exp(volatility * autoregression(rng, n, 0.95))
    index = pd.date_range("2020-01-01", periods=n) if dated else None
    return case(formulas, pd.DataFrame({"y": 0.5 * z + noise, "z": z}, index))


def sorted_rows(rng, blur):
    """Rows sorted by the response, or by another measurement that goes with it."""
    z = rng.normal(size=300)
    y = rng.normal(0.3 * z)
    order = np.argsort(rng.normal(y, blur))
    return case("y ~ z", {"y": y[order], "z": z[order]})


def components(rng, outside):
    """The effect lies in three components, and with the sd `outside` in the next twenty."""
    x, scores = curves(rng, 300, 60, 40)
    rest = scores[:, 3:23] @ (1 / np.arange(4, 24))
    y = rng.normal(scores[:, :3].sum(axis=1) + outside * rest / rest.std())
    return case("y ~ fpc(x, k=3)", {"y": y, "x": x})


def paper(rng):
    variances, start = rng.choice(["const", "lin", "exp"]), rng.choice(["zero", "random"])
    simulation = bs.simulate.paper_design(variances, start, f"coef{rng.integers(4)}", seed=rng)
    return case(simulation.formulas, simulation.data, method="laml")


one = partial(of_family, formulas="y ~ signal(x)")
both = partial(of_family, formulas=BOTH)
binomial = partial(of_family, formulas="y | trials(m) ~ signal(x)", family="binomial")
by_id = partial(grouped, formula="y ~ t + re(id)")
SOUND = {
    "the paper's study, by laml": paper,
    "effects on mu and sigma": partial(both, draw=normal),
    "the same, 40 rows": partial(both, draw=normal, n=40),
    "the same, weighted": partial(both, draw=normal, weights="w"),
    "two odd samples, constant sigma": partial(one, draw=two_odd_samples, n=80),
    "50 spectra of 400 points": wide,
    "t": partial(one, draw=t_noise(3), family="t"),
    "gamma": partial(one, draw=lambda rng, eta: rng.gamma(2, np.exp(eta)), family="gamma"),
    "poisson, mean 0.3": partial(one, draw=counts(0.3), family="poisson"),
    "poisson, 30 weighted rows": partial(one, draw=counts(5), family="poisson", n=30, weights="w"),
    "binomial": partial(binomial, draw=successes(0)),
    "three classes": partial(one, draw=classes, family="multinomial"),
    "censored weibull": partial(survival, family="weibull", draw=lambda rng: rng.weibull(2, 300)),
    "re, 30 groups of 12": partial(by_id, sizes=[12] * 30),
    "re, groups of 1 to 30": partial(by_id, sizes=[1, 1, 2, 30] * 15, sd=5),
    "re, poisson": partial(by_id, sizes=[4] * 60, draw=counts(1), family="poisson"),
    "re, bernoulli": partial(
        by_id, sizes=[10] * 40, draw=lambda rng, eta: rng.logistic(eta) > 0, family="bernoulli"
    ),
    "an id without effect": partial(grouped, formula="y ~ t", sizes=[3, 40] * 6, sd=0),
    "dated rows": partial(series, formulas=["y ~ z", "sigma ~ z"]),
    "sorted by the response": partial(sorted_rows, blur=0),
    "sorted by a related value": partial(sorted_rows, blur=0.5),
    "fpc on mu and sigma": partial(
        of_family, formulas=["y ~ fpc(x, k=3)", "sigma ~ fpc(x, k=3)"], draw=normal
    ),
    "fpc that holds the effect": partial(components, outside=0),
}
FAULTY = {
    "t(2.5) noise, effects on sigma": partial(both, draw=t_noise(2.5)),
    "t(5) noise, effects on sigma": partial(both, draw=t_noise(5)),
    "t(2) noise, constant sigma": partial(one, draw=t_noise(2)),
    "t(3) noise, constant sigma": partial(one, draw=t_noise(3)),
    "censored lognormal, t(2) noise": partial(
        survival, family="lognormal", draw=lambda rng: np.exp(0.3 * rng.standard_t(2, 300))
    ),
    "poisson, twice the variance": partial(one, draw=counts(5, 0.2), family="poisson"),
    "binomial, logits with the sd 1": partial(binomial, draw=successes(1)),
    "no re, 60 groups of 4, correlation 0.5": partial(grouped, formula="y ~ t", sizes=[4] * 60),
    "re, 30 groups of 12, AR(0.6)": partial(by_id, sizes=[12] * 30, rho=0.6),
    "re, 30 groups of 12, slopes": partial(by_id, sizes=[12] * 30, slopes=3),
    "dated rows, AR(0.4)": partial(series, formulas="y ~ z", rho=0.4),
    "undated rows, AR(0.8)": partial(series, formulas="y ~ z", rho=0.8, dated=False),
    "1,000 rows of clustered volatility": partial(
        series, formulas=["y ~ z", "sigma ~ z"], n=1000, volatility=0.5
    ),
    "fpc that misses an sd of 0.5": partial(components, outside=0.5),
}


def fit_of(setting, seed):
    model, method = setting(np.random.default_rng(seed))
    return model.fit(method, seed=seed, draws=200)


def rates(settings, count, codes):
    """For each setting, the fits that give one of the codes, and how often each is given."""
    for name, setting in settings.items():
        found = [
            codes & set(re.findall(r"\[([a-z-]+)\]", " ".join(fit.diagnostics["warnings"])))
            for fit in map(partial(fit_of, setting), range(count))
        ]
        tally = Counter(code for of_fit in found for code in of_fit)
        given = ", ".join(f"{code} {times}" for code, times in tally.items())
        yield {"setting": name, "warned": f"{sum(map(bool, found))} of {count}", "codes": given}


def costs():
    """The least time of 20 that the checks of the residuals take after a sound fit."""
    for name, setting in SOUND.items():
        result = result_of(fit_of(setting, 0))
        seconds = []
        for _ in range(20):
            started = time.perf_counter()
            residual_warnings(result.design, result.table, result.estimate, True, [])
            seconds.append(time.perf_counter() - started)
        yield {"setting": name, "ms": f"{1000 * min(seconds):.1f}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--only", nargs="*", default=["sound", "faulty", "cost"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", bs.FitWarning)
    tables = {
        "sound": rates(SOUND, options.count, CODES),
        # Too few components may also be found as too coarse a basis.
        "faulty": rates(FAULTY, options.count, CODES | {"coarse-basis"}),
        "cost": costs(),
    }
    for name in options.only:
        print(markdown(list(tables[name])), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
