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
from bayes_sofr.sklearn import SignalRegressor
from bayes_sofr.storage.codec import RECORDS
from bayes_sofr.storage.netcdf import FORMAT_VERSION

FOLDER = Path(__file__).parent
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
    return {
        f"version {FORMAT_VERSION}: {tag}": [field.name for field in dataclasses.fields(record)]
        for tag, record in RECORDS.items()
    }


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


if __name__ == "__main__":
    warnings.simplefilter("default", bs.FitWarning)
    results = {name: seeded(name) for name in RUNS}
    for name, found in (("interface", interface()), ("records", records()), ("results", results)):
        path = FOLDER / f"{name}.json"
        old = pinned(name) if path.exists() else {}
        lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (old | found | old).items()]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
