"""The names under which classes and their fields are stored, which no release may change.

Renaming a class changes only its entry's value. Renaming a field adds it to `RENAMED_FIELDS`.
"""

import dataclasses
from collections.abc import Mapping

from bayes_sofr.base.bordered import BorderedCovariance
from bayes_sofr.base.notes import Note
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.design.learning.builder import TrainingDataNotes
from bayes_sofr.engines.boosting.entry import History, RiskGrid
from bayes_sofr.engines.classes.class_posterior import PropagationDetails
from bayes_sofr.engines.estimate import Cavities, Estimate, Replica
from bayes_sofr.engines.gaussian.exact import ExactDetails
from bayes_sofr.engines.gaussian.laml import ModeDetails
from bayes_sofr.engines.gaussian.laplace import LaplaceDetails
from bayes_sofr.engines.indicators.indicator_engine import IndicatorDetails
from bayes_sofr.engines.nuts.convergence import ChainDetails
from bayes_sofr.families.baseline_hazard import Baseline
from bayes_sofr.formula.priors import Prior
from bayes_sofr.terms import bases, margins
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.fpca import Decomposition
from bayes_sofr.terms.penalties import Penalties
from bayes_sofr.terms.recipes import af, gp, patterns, variable_domain
from bayes_sofr.terms.recipes.recipe import Input
from bayes_sofr.terms.reduced_rank import ReducedRank
from bayes_sofr.terms.steps import derivative, pointwise, ranges, scatter
from bayes_sofr.terms.term import Term

# By stored name. A file can rebuild these classes and no others.
RECORDS: dict[str, type] = {
    # The data and the model
    "Baseline": Baseline,
    "Factor": Factor,
    "Input": Input,
    "Note": Note,
    "Prior": Prior,
    "Reading": TrainingDataNotes,
    "Table": Table,
    # Terms and their margins
    "Additive": af.AdditiveMargin,
    "CurveState": CurveState,
    "Decomposition": Decomposition,
    "Distances": gp.AnchorDistances,
    "Ending": variable_domain.VariableDomainMargin,
    "Kernel": gp.GaussianProcessMargin,
    "Lags": margins.Lags,
    "Levels": margins.Levels,
    "Numbers": margins.Numbers,
    "PatternDistances": patterns.PatternDistances,
    "Penalties": Penalties,
    "ReducedRank": ReducedRank,
    "Scores": margins.Scores,
    "Signal": margins.Signal,
    "Spline": margins.Spline,
    "Term": Term,
    # Spline bases
    "CyclicSpline": bases.CyclicSpline,
    "NaturalSpline": bases.NaturalSpline,
    "PSpline": bases.PSpline,
    "PerPointSpline": bases.PerPointSpline,
    "QuantileSpline": bases.QuantileSpline,
    "ThinPlateSpline": bases.ThinPlateSpline,
    # Steps
    "Crop": ranges.Crop,
    "Derivative": derivative.Derivative,
    "Detrend": scatter.Detrend,
    "Omit": ranges.Omit,
    "Pointwise": pointwise.Pointwise,
    "ScatterCorrection": scatter.ScatterCorrection,
    "StandardNormalVariate": scatter.StandardNormalVariate,
    # Estimates
    "BorderedCovariance": BorderedCovariance,
    "Cavities": Cavities,
    "ChainDetails": ChainDetails,
    "Estimate": Estimate,
    "ExactDetails": ExactDetails,
    "History": History,
    "IndicatorDetails": IndicatorDetails,
    "LaplaceDetails": LaplaceDetails,
    "ModeDetails": ModeDetails,
    "PropagationDetails": PropagationDetails,
    "Replica": Replica,
    "RiskGrid": RiskGrid,
}

# By a record's stored name: a field's stored name, and its name in the code.
RENAMED_FIELDS: dict[str, dict[str, str]] = {
    "CurveState": {"early": "steps_before_filling"},
    "Reading": {"doubts": "other_warnings"},
}

_STORED_NAMES = {record: name for name, record in RECORDS.items()}


def stored_name_of(record: object) -> str:
    """Return the name under which this object's class is stored."""
    if type(record) not in _STORED_NAMES:
        raise TypeError(f"{type(record).__name__} cannot be saved: it has no entry in RECORDS.")
    return _STORED_NAMES[type(record)]


def stored_fields(stored_name: str) -> dict[str, str]:
    """Return a record's fields, as a mapping from their stored names to those in the code."""
    stored = {name: old for old, name in RENAMED_FIELDS.get(stored_name, {}).items()}
    names = (field.name for field in dataclasses.fields(RECORDS[stored_name]))
    return {stored.get(name, name): name for name in names}


def build_record(stored_name: str, fields: Mapping[str, object]) -> object:
    """Rebuild a record from its stored name, and its values by their stored names."""
    renamed = RENAMED_FIELDS.get(stored_name, {})
    return RECORDS[stored_name](**{renamed.get(name, name): x for name, x in fields.items()})
