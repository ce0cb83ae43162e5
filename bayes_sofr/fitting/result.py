"""All that a fit holds. Plots, reports, storage and refits take this, and never a `Fit`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import one_blas_thread, resolve_seed, stream
from bayes_sofr.data.table import Table
from bayes_sofr.design.learning.builder import Reading
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.diagnostics.novelty import Gauge, largest_shares, learn_gauges
from bayes_sofr.diagnostics.replicates import replicate_groups, replicates_warning
from bayes_sofr.effects.term_effects import effect_table
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.interface import Engine
from bayes_sofr.engines.registry import ENGINES
from bayes_sofr.families.base import Family
from bayes_sofr.fitting.resampled_curves import blurred
from bayes_sofr.held_out.loo import Loo, Smoothed, loo_record, smooth
from bayes_sofr.prediction.predictive import quantile_residuals


@dataclass(frozen=True, eq=False)
class Result:
    table: Table
    design: Design
    reading: Reading
    estimate: Estimate

    @property
    def layout(self) -> Layout:
        return self.design.layout

    @property
    def family(self) -> Family:
        return self.design.family

    @property
    def engine(self) -> Engine:
        return ENGINES[self.estimate.method]

    @property
    def index(self) -> pd.Index:
        """The labels of the fitted rows."""
        return self.table.index[self.design.rows]

    @property
    def edf(self) -> Array:
        """By coefficient."""
        self.engine.require("edf")
        return np.asarray(self.estimate.edf)

    def effect(
        self, block: Block, at: Any = None, level: float = 0.95, band: str = "pointwise"
    ) -> pd.DataFrame:
        return effect_table(block, self.estimate, at, level, band)

    def blurred(self, design: Design, table: Table | None) -> Design:
        """That design of a new table, or of its own, with the doubt about its curves."""
        own = self.table if table is None else table
        return blurred(design, own, self.estimate, self.design, self.table)

    def residuals(self, design: Design, seed: int | None = None) -> Array:
        rng = stream(self.estimate.seed if seed is None else resolve_seed(seed), "residuals")
        return quantile_residuals(design, self.estimate, rng)

    @cached_property
    def smoothed(self) -> Smoothed:
        self.engine.require("LOO")
        with one_blas_thread():
            return smooth(self.design, self.estimate)

    @cached_property
    def loo(self) -> Loo:
        """Without refits, and without its warnings being issued."""
        doubts = replicates_warning(self.replicates)
        return loo_record(self.design, self.estimate, self.index, self.smoothed, None, doubts)

    @cached_property
    def replicates(self) -> Array | None:
        with one_blas_thread():
            return replicate_groups(self.design, self.table)

    @cached_property
    def gauges(self) -> dict[str, Gauge]:
        with one_blas_thread():
            return learn_gauges(self.design, self.table)

    def novelty(self, table: Table | None, rows: Array) -> Array:
        """T² and Q for those rows of a new table, or of its own."""
        own = self.table if table is None else table
        parts = (gauge.shares(own, rows, table is None) for gauge in self.gauges.values())
        return largest_shares(parts, len(rows))
