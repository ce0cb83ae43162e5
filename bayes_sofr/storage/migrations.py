"""The records of earlier format versions, brought to the present one."""

from typing import Any

from bayes_sofr.engines.boosting.entry import History, RiskGrid
from bayes_sofr.engines.gaussian.laml import ModeDetails
from bayes_sofr.engines.gaussian.laplace import LaplaceDetails
from bayes_sofr.engines.nuts.convergence import ChainDetails
from bayes_sofr.terms.recipes import TERM_FUNCTIONS
from bayes_sofr.terms.steps.derivative import Derivative


def migrated(tag: str, fields: dict[str, Any], version: int) -> dict[str, Any]:
    return _from_version_1(tag, fields) if version == 1 else fields


def _from_version_1(tag: str, fields: dict[str, Any]) -> dict[str, Any]:
    """It had derivatives in place of steps, no kinds of term, and details as dicts."""
    if tag in ("Input", "CurveState"):
        order, window = fields.pop("derivative"), fields.pop("window")
        fields["steps"] = (Derivative(order, window),) if order else ()
    if tag == "CurveState":
        fields["domain"] = fields["grid"]
    if tag == "Term":
        function, bracket, _ = fields["label"].partition("(")
        fields["kind"] = function if bracket and function in TERM_FUNCTIONS else "linear"
    if tag == "Estimate":
        details = fields["details"]
        if "mstop" in details:
            search = details["search"] and RiskGrid(**details["search"])
            fields["details"] = History(True, **details | {"search": search})
        elif "r_hat" in details:
            shape = fields["chains"], len(fields["draws"]) // fields["chains"]
            fields["details"] = ChainDetails(shape=shape, **details)
        else:
            fields["details"] = (ModeDetails if "iterations" in details else LaplaceDetails)(
                **details
            )
    return fields
