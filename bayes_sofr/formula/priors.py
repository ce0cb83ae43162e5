"""Priors as users write them: "HalfNormal(0.5)", with PyMC's names and arguments."""

import ast
import math
import numbers
from dataclasses import dataclass, field
from typing import Any

from bayes_sofr.errors import InputError, check_choice, unknown
from bayes_sofr.formula.syntax import literal, parse

# Each distribution's arguments in PyMC's order, with their defaults.
_COEFFICIENT_PRIORS: dict[str, dict[str, float | None]] = {
    "Normal": {"mu": 0.0, "sigma": 1.0},
    "StudentT": {"nu": None, "mu": 0.0, "sigma": 1.0},
    "Flat": {},
}
_SD_PRIORS: dict[str, dict[str, float | None]] = {
    "HalfCauchy": {"beta": None},
    "HalfNormal": {"sigma": 1.0},
    "HalfStudentT": {"nu": None, "sigma": 1.0},
    "Exponential": {"lam": 1.0},
    "LogNormal": {"mu": 0.0, "sigma": 1.0},
}


@dataclass(frozen=True)
class Prior:
    """A PyMC distribution by name, or "Fixed" with the argument `value`."""

    name: str
    arguments: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        if self.name == "Fixed":
            return f"fixed at {self.arguments['value']:.3g}"
        return f"{self.name}({', '.join(f'{value:.3g}' for value in self.arguments.values())})"


def coefficient_prior(text: Any, where: str) -> Prior:
    """The prior of a linear term."""
    return _parse(text, _COEFFICIENT_PRIORS, f"{where} is a linear term, and its prior")


def sd_prior(text: Any, where: str) -> Prior:
    """The prior of a penalised term's standard deviation, or the number that fixes it."""
    value = text
    if isinstance(text, str) and isinstance(tree := parse(text), ast.Constant):
        value = tree.value
    if isinstance(value, numbers.Real):
        return Prior("Fixed", {"value": _number(value, "value", f"{where}: a fixed sd")})
    return _parse(text, _SD_PRIORS, f"{where} is a penalised term, and the prior of its sd")


def _parse(text: Any, choices: dict[str, dict[str, float | None]], where: str) -> Prior:
    positional: list[ast.expr] = []
    keywords: list[ast.keyword] = []
    match parse(text) if isinstance(text, str) else None:
        case ast.Name(id=name):
            pass
        case ast.Call(ast.Name(id=name), positional, keywords):
            pass
        case _:
            raise InputError(
                f'{where} must be text such as "{next(iter(choices))}(1)", not {text!r}.'
            )
    name = check_choice("distribution", name.removeprefix("pm."), choices, where)
    defaults = choices[name]
    if len(positional) > len(defaults):
        raise InputError(f"{where}: {name} takes the arguments ({', '.join(defaults)}).")
    given = dict(zip(defaults, positional, strict=False))
    for keyword in keywords:
        if keyword.arg in given:
            raise InputError(f"{where}: {name} got {keyword.arg} twice.")
        given[str(keyword.arg)] = keyword.value
    values = {key: _number(literal(node, where), key, where) for key, node in given.items()}
    precision = {"Normal": "tau", "HalfNormal": "tau", "LogNormal": "tau"}.get(name, "lam")
    if "sigma" in defaults and "sigma" not in values and precision in values:
        values["sigma"] = values.pop(precision) ** -0.5
    if name == "Exponential" and "lam" not in values and "scale" in values:
        values["lam"] = 1 / values.pop("scale")
    for key in values.keys() - defaults.keys():
        raise unknown("argument", key, defaults, f"{where}, {name}")
    arguments = {}
    for key, default in defaults.items():
        if (value := values.get(key, default)) is None:
            raise InputError(f"{where}: {name} needs the argument {key}.")
        arguments[key] = value
    return Prior(name, arguments)


def _number(value: Any, argument: str, where: str) -> float:
    if not isinstance(value, int | float) or isinstance(value, bool) or not -1e300 < value < 1e300:
        raise InputError(f"{where}: {argument} must be a finite number, not {value!r}.")
    if argument != "mu" and not 0 < float(value) < math.inf:
        raise InputError(f"{where}: {argument} must be positive, not {value!r}.")
    return float(value)
