"""Bringing the records of earlier format versions to the present one.

Everything here is in stored names, so renaming a class or a field changes nothing.
"""

from typing import Any, TypeAlias

from bayes_sofr.base.notes import NO_CODE, Note
from bayes_sofr.errors import FitWarning, InputWarning
from bayes_sofr.storage.stored_names import build_record
from bayes_sofr.terms.recipes import TERM_FUNCTIONS

# A record's decoded values, by their stored names.
Fields: TypeAlias = dict[str, Any]


def migrate(stored_name: str, fields: Fields, version: int) -> Fields:
    """Return a record's fields as the present format version has them."""
    if version <= 1:
        fields = _from_version_1(stored_name, fields)
    if version <= 3:
        fields = _from_version_3(stored_name, fields)
    return fields


def _from_version_1(stored_name: str, fields: Fields) -> Fields:
    """Convert a record's fields from format version 1 to version 2.

    Version 1 had derivatives in place of steps, no kinds of term, and details as dicts.
    """
    if stored_name in ("Input", "CurveState"):
        derivative = {"order": fields.pop("derivative"), "window": fields.pop("window")}
        fields["steps"] = (build_record("Derivative", derivative),) if derivative["order"] else ()
    if stored_name == "CurveState":
        fields["domain"] = fields["grid"]
    if stored_name == "Term":
        function, bracket, _ = fields["label"].partition("(")
        fields["kind"] = function if bracket and function in TERM_FUNCTIONS else "linear"
    if stored_name == "Estimate":
        fields["details"] = _details_of_version_1(fields)
    return fields


def _details_of_version_1(estimate: Fields) -> object:
    """Turn the dict of an estimate's details into the record of its engine."""
    details = estimate["details"]
    if "mstop" in details:
        search = details["search"] and build_record("RiskGrid", details["search"])
        return build_record("History", details | {"converged": True, "search": search})
    if "r_hat" in details:
        chains = estimate["chains"]
        shape = chains, len(estimate["draws"]) // chains
        return build_record("ChainDetails", details | {"shape": shape})
    return build_record("ModeDetails" if "iterations" in details else "LaplaceDetails", details)


def _from_version_3(stored_name: str, fields: Fields) -> Fields:
    """Convert a record's fields from format version 3, whose notes were plain sentences, to 4."""
    if stored_name == "Note":
        category = FitWarning if fields["is_warning"] else None
        facts = {"text": fields["text"]}
        return {"code": NO_CODE, "finding": "{text}", "facts": facts, "category": category}
    if stored_name == "Reading":
        fields["warning"] = fields["warning"] and _input_warning(fields["warning"])
        fields["doubts"] = tuple(map(_input_warning, fields.get("doubts", ())))
    if stored_name == "Table":
        fields["warnings"] = tuple(map(_input_warning, fields.get("warnings", ())))
    return fields


def _input_warning(text: str) -> Note:
    """Return a sentence from an old file as an `InputWarning` note without a code."""
    return Note(NO_CODE, "{text}", {"text": text}, category=InputWarning)
