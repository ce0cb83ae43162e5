"""The settings that flags and model files give, and how the two are combined.

A setting has the name of the Python argument that it becomes. One that is not given is absent, so
that the default in Python applies.
"""

from collections.abc import Iterable, Mapping
from typing import Any, TypedDict

from bayes_sofr.base.types import FilePath


class ReadingSettings(TypedDict, total=False):
    """How to read a data file, as `read_table` describes."""

    encoding: str
    sep: str
    decimal: str
    skiprows: int
    na_values: str | float | list[str | float]
    text_columns: str | list[str]
    curves: dict[str, dict[str, str]]
    transpose: bool
    sheet: str
    value_column: str
    reference: FilePath
    on: str | list[str]
    reference_options: dict[str, object]


class FitSettings(ReadingSettings, total=False):
    """The data, the model and the method of `bayes-sofr fit`."""

    data: FilePath
    dataset: str
    # For `Model`
    formulas: str | list[str]
    family: str
    links: dict[str, str]
    priors: dict[str, dict[str, object]]
    weights: str
    missing: str
    # For `Model.fit`
    method: str
    seed: int
    progress: bool
    draws: int
    tune: int
    chains: int
    algorithm: str
    # For `boost`
    mstop: int | dict[str, int]
    step: float
    df: float
    cyclic: bool
    max_iterations: int


def select(settings: Mapping[str, object], keys: Iterable[str]) -> dict[str, Any]:
    """Return those settings that `keys` names, to be passed on as keyword arguments."""
    return {key: settings[key] for key in keys if key in settings}


def override(from_file: FitSettings, flags: FitSettings) -> FitSettings:
    """Return a model file's settings, with the flags in place of those that they repeat.

    Links, curves, reference options and priors are replaced entry by entry, and not as a whole.
    """
    settings = from_file | flags
    if "links" in flags:
        settings["links"] = from_file.get("links", {}) | flags["links"]
    if "curves" in flags:
        settings["curves"] = from_file.get("curves", {}) | flags["curves"]
    if "reference_options" in flags:
        file_options = from_file.get("reference_options", {})
        settings["reference_options"] = file_options | flags["reference_options"]
    if "priors" in flags:
        priors = dict(from_file.get("priors", {}))
        for parameter, by_term in flags["priors"].items():
            file_priors = priors.get(parameter)
            priors[parameter] = file_priors | by_term if isinstance(file_priors, dict) else by_term
        settings["priors"] = priors
    return settings
