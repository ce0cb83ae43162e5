"""What a release promises, measured on the installed package.

`python tests/release/pins.py` adds what is new to the JSON files beside this one. It never
changes an entry, since that would hide a broken promise.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import warnings
from functools import cached_property
from pathlib import Path

import numpy as np

import bayes_sofr as bs
from bayes_sofr.cli import main
from bayes_sofr.sklearn import SearchClassifier, SignalRegressor
from bayes_sofr.storage.netcdf import FORMAT_VERSION
from bayes_sofr.storage.stored_names import RECORDS, stored_fields

FOLDER = Path(__file__).parent
SAVED = sorted((FOLDER / "saved_fits").glob("*.nc"))
FAMILY_MEMBERS = ("name", "parameters", "links", "log_density", "cdf", "quantile", "mean", "sample")


def pinned(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def signature(function):
    """Each parameter as "name", "name=default" or "*name"; those by keyword alone follow "*"."""
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return re.split(r", (?![^(]*\))", str(bare)[1:-1]) if parameters else []


def members(owner, names=None):
    """The signature of each public method, and None for each attribute."""
    if names is None:
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
        ours = [kind for kind in owner.__mro__ if kind.__module__.startswith("bayes_sofr")]
        names = {*(field.name for field in fields), *(x for kind in ours for x in vars(kind))}
    found = {}
    for name in sorted(x for x in names if not x.startswith(("_", "set_"))):
        member = getattr(owner, name, None)
        is_method = callable(member) and not isinstance(member, cached_property)
        found[name] = signature(member) if is_method else None
    return found


def interface():
    model = bs.Model("y ~ z", bs.simulate.appendix_example(n=60, seed=1).data)
    fit, forecast = model.fit("laml"), bs.rolling_forecast(model, method="laml")
    returned = [fit.summary(), fit.loo(), forecast, forecast.backtest()]
    returned.append(bs.cross_validate(model, bs.KFold(2), method="laml"))
    things = {name: getattr(bs, name) for name in bs.__all__} | {"sklearn": SignalRegressor}
    things["SearchClassifier"] = SearchClassifier
    for name in ("datasets", "families", "simulate"):
        module = things.pop(name)
        things |= {f"{name}.{x}": getattr(module, x) for x in module.__all__}
    found = {"cli.main": signature(main)}
    for name, thing in things.items():
        if not (inspect.isclass(thing) and issubclass(thing, Exception)):
            found[name] = signature(thing)
    things |= {type(x).__name__: type(x) for x in returned}
    for name, thing in things.items():
        if inspect.isclass(thing):
            found |= {name: found.get(name)} | {f"{name}.{k}": v for k, v in members(thing).items()}
    for family in map(bs.families.get, bs.families.names()):
        found[f"family {family.name}"] = None
    own = members(type(bs.families.get("normal")), FAMILY_MEMBERS)
    return found | {f"Family.{name}": x for name, x in own.items()} | dict.fromkeys(flags())


def flags():
    def help_of(*words):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([*words, "--help"])
        return text.getvalue()

    for command in re.findall(r"^    (\w+) ", help_of(), re.MULTILINE):
        for flag in re.findall(r"(?:^  |, )(--?[a-z][-a-z]*)", help_of(command), re.MULTILINE):
            yield f"bayes-sofr {command} {flag}"


def records():
    return {f"version {FORMAT_VERSION}: {tag}": list(stored_fields(tag)) for tag in RECORDS}


def _model(family="normal"):
    example = bs.simulate.appendix_example(n=200, seed=1)
    return bs.Model(example.formulas, example.data, family)


RUNS = {
    "nuts": lambda: _model().fit(seed=1),
    "nuts, t": lambda: _model("t").fit(seed=1),
    "laplace": lambda: _model().fit("laplace", seed=1),
    "laplace, t": lambda: _model("t").fit("laplace", seed=1),
    "laml": lambda: _model().fit("laml", seed=1),
    "backfit, rs": lambda: _model().fit("backfit", seed=1),
    "backfit, cg": lambda: _model("logistic").fit("backfit", seed=1, algorithm="cg"),
    "boost": lambda: bs.boost(_model(), resampling=bs.Bootstrap(4), seed=1),
    "boost, t": lambda: bs.boost(_model("t"), mstop=90, resampling=bs.Bootstrap(4), seed=1),
    "boost, no cycles": lambda: bs.boost(
        _model("logistic"), mstop=90, cyclic=False, resampling=bs.Bootstrap(4), seed=1
    ),
}


def seeded(name):
    fit, at = RUNS[name](), np.linspace(0, 1, 4)
    tables = [fit.effect("signal(x)", parameter, at=at) for parameter in ("mu", "sigma")]
    found = {key: np.ravel([table[key] for table in tables]) for key in ("mean", "sd", "upper")}
    found |= {"predicted": fit.predict()["upper"][:4], "deviance": [fit.global_deviance()]}
    return {key: [float(f"{x:.10g}") for x in values] for key, values in found.items()}


def numbers(table, most=12):
    """The first numbers of any table, rounded so that the file stays small."""
    return [float(f"{x:.10g}") for x in np.asarray(table, dtype=float).ravel()[:most]]


def answers(fit):
    """What a saved fit says beyond what was stored beside it, or "refused"."""
    questions = {
        "quantiles": lambda: fit.predict_quantiles(probabilities=[0.1, 0.9]),
        "novelty": lambda: fit.novelty().drop(columns="is_unknown", errors="ignore"),  # added later
    }
    if not isinstance(fit, bs.Ensemble):
        questions |= {
            "residuals": lambda: fit.residuals(),
            "draws": lambda: fit.predict_draws(seed=1).to_dataarray()[-1, 0],
            "survival": lambda: fit.predict_survival(times=[0.5]),
            "loo": lambda: [fit.loo().elpd, fit.loo().se, fit.loo().p],
            "scores": lambda: fit.scores().drop("log_density"),  # which is that of loo()
        }
    found = {}
    for name, question in questions.items():
        try:
            found[name] = numbers(question())
        except (bs.InputError, bs.FitError):
            found[name] = "refused"
    return found


def _split():
    data = bs.simulate.appendix_example(n=120, seed=1).data
    return data[:90], data[90:]


def _fits():
    formulas = {"curve": "y ~ z + signal(x)", "scalar": "y ~ z"}
    return {name: bs.Model(x, _split()[0]).fit("laplace", seed=1) for name, x in formulas.items()}


def _of_ensemble(ensemble):
    new = _split()[1]
    held_out = [ensemble.table["weight"][:2], ensemble.table["elpd"][:2], ensemble.scores()]
    return np.concatenate([*held_out, ensemble.scores(new), ensemble.predict(new).iloc[0]])


JUDGEMENTS = {
    "scores": lambda: _fits()["curve"].scores(_split()[1]),
    "compare": lambda: bs.compare(_fits()),
    "folds": lambda: bs.cross_validate(_model(), bs.KFold(3), seed=1).scores,
    "forecast": lambda: bs.rolling_forecast(_model(), 0.98, method="laml", seed=1).scores,
    "value at risk": lambda: bs.rolling_forecast(_model("t"), 0.98, False, seed=1).backtest().steps,
    "stack": lambda: _of_ensemble(bs.stack(_fits())),
    "stack of groups": lambda: _of_ensemble(bs.stack(_fits(), groups=np.arange(90) % 9)),
    "search": lambda: _of_ensemble(bs.search(_split()[0], "y", covariates="z", seed=1)),
}


def judged(name):
    return numbers(JUDGEMENTS[name](), most=30)


if __name__ == "__main__":
    warnings.simplefilter("default", bs.FitWarning)
    measures = {
        "interface": interface(),
        "records": records(),
        "results": {name: seeded(name) for name in RUNS},
        "judgements": {name: judged(name) for name in JUDGEMENTS},
        "answers": {path.stem: answers(bs.load(path)) for path in SAVED},
    }
    for name, found in measures.items():
        path = FOLDER / f"{name}.json"
        old = pinned(name) if path.exists() else {}
        lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (old | found | old).items()]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
