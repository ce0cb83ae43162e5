"""Reading priors as users write them: "HalfNormal(0.5)", with PyMC's names and arguments."""

import ast
import numbers
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from bayes_sofr.errors import InputError, check_choice, unknown_name_error
from bayes_sofr.formula.syntax import literal, parse

PriorName: TypeAlias = Literal[
    "Normal",
    "StudentT",
    "Flat",
    "HalfCauchy",
    "HalfNormal",
    "HalfStudentT",
    "Exponential",
    "LogNormal",
    "Fixed",
]
# A distribution's arguments in PyMC's order, with their defaults. None marks a required one.
_Defaults: TypeAlias = dict[str, float | None]

_COEFFICIENT_PRIORS: dict[PriorName, _Defaults] = {
    "Normal": {"mu": 0.0, "sigma": 1.0},
    "StudentT": {"nu": None, "mu": 0.0, "sigma": 1.0},
    "Flat": {},
}
_SD_PRIORS: dict[PriorName, _Defaults] = {
    "HalfCauchy": {"beta": None},
    "HalfNormal": {"sigma": 1.0},
    "HalfStudentT": {"nu": None, "sigma": 1.0},
    "Exponential": {"lam": 1.0},
    "LogNormal": {"mu": 0.0, "sigma": 1.0},
}
_MAX_ARGUMENT = 1e300


@dataclass(frozen=True)
class Prior:
    """The prior of a linear term's coefficients, or of a penalised term's standard deviation.

    Attributes
    ----------
    name : str
        The name of a PyMC distribution, or "Fixed" for a known value.
    arguments : dict
        All of the distribution's arguments, in PyMC's order. "Fixed" has the argument `value`.
    """

    name: PriorName
    arguments: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        if self.name == "Fixed":
            return f"fixed at {self.arguments['value']:.3g}"
        return f"{self.name}({', '.join(f'{value:.3g}' for value in self.arguments.values())})"


class _WrittenPrior(NamedTuple):
    """A distribution's name and arguments as the user wrote them, before any check."""

    name: str
    positional: list[ast.expr]
    keywords: list[ast.keyword]


def coefficient_prior(text: object, where: str) -> Prior:
    """Parse the prior of a linear term's coefficients. `where` names the term in errors."""
    return _parse_prior(text, _COEFFICIENT_PRIORS, f"{where} is a linear term, and its prior")


def sd_prior(text: object, where: str) -> Prior:
    """Parse the prior of a penalised term's standard deviation, or a number that fixes it.

    `where` names the term in errors.
    """
    value = text
    if isinstance(text, str) and isinstance(tree := parse(text), ast.Constant):
        value = tree.value
    if isinstance(value, numbers.Real):
        return Prior("Fixed", {"value": _check_argument(value, "value", f"{where}: a fixed sd")})
    return _parse_prior(text, _SD_PRIORS, f"{where} is a penalised term, and the prior of its sd")


def _parse_prior(text: object, choices: dict[PriorName, _Defaults], where: str) -> Prior:
    """Parse text such as "Normal(0, 2)" as one of the `choices`, filling in its defaults."""
    written = _split_call(text)
    if written is None:
        raise InputError(f'{where} must be text such as "{next(iter(choices))}(1)", not {text!r}.')
    name = check_choice("distribution", written.name.removeprefix("pm."), choices, where)
    defaults = choices[name]
    values = _argument_values(name, written, defaults, where)
    values = _in_standard_parameters(name, values, defaults)
    for key in values:
        if key not in defaults:
            raise unknown_name_error("argument", key, defaults, f"{where}, {name}")
    arguments = {}
    for key, default in defaults.items():
        value = values.get(key, default)
        if value is None:
            raise InputError(f"{where}: {name} needs the argument {key}.")
        arguments[key] = value
    return Prior(name, arguments)


def _split_call(text: object) -> _WrittenPrior | None:
    """Split text such as "Normal(0, 2)" or "Flat" into a name and arguments, or return None."""
    if isinstance(text, str):
        match parse(text):
            case ast.Name(id=name):
                return _WrittenPrior(name, [], [])
            case ast.Call(ast.Name(id=name), positional, keywords):
                return _WrittenPrior(name, positional, keywords)
    return None


def _argument_values(
    name: PriorName, written: _WrittenPrior, defaults: _Defaults, where: str
) -> dict[str, float]:
    """Return the numbers that were given to a distribution, by the name of their argument."""
    if len(written.positional) > len(defaults):
        raise InputError(f"{where}: {name} takes the arguments ({', '.join(defaults)}).")
    given = dict(zip(defaults, written.positional, strict=False))
    for keyword in written.keywords:
        if keyword.arg in given:
            raise InputError(f"{where}: {name} got {keyword.arg} twice.")
        given[str(keyword.arg)] = keyword.value
    return {key: _check_argument(literal(node, where), key, where) for key, node in given.items()}


def _in_standard_parameters(
    name: PriorName, values: dict[str, float], defaults: _Defaults
) -> dict[str, float]:
    """Convert PyMC's alternative arguments: a precision to sigma, and a scale to a rate."""
    values = dict(values)
    precision = "tau" if name in ("Normal", "HalfNormal", "LogNormal") else "lam"
    if "sigma" in defaults and "sigma" not in values and precision in values:
        values["sigma"] = values.pop(precision) ** -0.5
    if name == "Exponential" and "lam" not in values and "scale" in values:
        values["lam"] = 1 / values.pop("scale")
    return values


def _check_argument(value: object, argument: str, where: str) -> float:
    """Return a prior's argument as a float. It must be finite, and positive unless it is mu."""
    if (
        not isinstance(value, int | float)
        or isinstance(value, bool)
        or not -_MAX_ARGUMENT < value < _MAX_ARGUMENT
    ):
        raise InputError(f"{where}: {argument} must be a finite number, not {value!r}.")
    if argument != "mu" and value <= 0:
        raise InputError(f"{where}: {argument} must be positive, not {value!r}.")
    return float(value)
