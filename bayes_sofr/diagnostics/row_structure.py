"""The groups and the orders of a fit's rows, along which residuals could be correlated."""

import re
from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.dates import is_time_name
from bayes_sofr.data.labels import is_id_name
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.design.applying.evaluation import read_inputs
from bayes_sofr.design.structure import Design
from bayes_sofr.design.values import inputs, timing
from bayes_sofr.terms.names import quote_name

# Other columns of whole numbers may be measurements, which go with the residuals harmlessly.
_GROUP_NAME = re.compile(
    r"(group|cluster|subject|patient|participant|person|individual|animal|batch|lot|site|plot)"
    r"([ _.-]?(id|name|no|nr|number|code))?",
    re.IGNORECASE,
)
_MAX_GROUPINGS = 4
_MAX_COVARIATES = 4
# With a smaller share of distinct times, the table holds several series.
_MIN_DISTINCT_TIMES = 0.8


@dataclass(frozen=True, eq=False)
class SeriesOrder:
    """Rows that follow one another within each of some series.

    Attributes
    ----------
    positions : array
        The rows' positions in the design, sorted by series and then by key.
    series, keys : arrays
        The code of the series, and the time or covariate, of each row in that order.
    by : str
        The expression that tells the series apart, or "" if there is one series.
    covariate : str
        The expression of the keys, or "" if they are the rows' time.
    """

    positions: Array
    series: Array
    keys: Array
    by: str
    covariate: str

    @classmethod
    def of(
        cls, keys: Array, series: Array | None = None, by: str = "", covariate: str = ""
    ) -> Self:
        """Sort the rows, without those that lack their key or whose series has the code -1."""
        if series is None:
            series = np.zeros(len(keys), dtype=np.intp)
        known = np.flatnonzero((series >= 0) & ~np.isnan(keys))
        positions = known[np.lexsort((keys[known], series[known]))]
        return cls(positions, series[positions], keys[positions], by, covariate)

    def pairs(self, lag: int) -> tuple[Array, Array]:
        """Return the positions of the earlier and later rows of the pairs that are `lag` apart."""
        is_pair = (self.series[lag:] == self.series[:-lag]) & (self.keys[lag:] > self.keys[:-lag])
        return self.positions[:-lag][is_pair], self.positions[lag:][is_pair]


def groupings(design: Design, table: Table) -> dict[str, Array]:
    """Return each row's group code, or -1, by the expression of each factor that groups the rows.

    Those are the factors of the model's group terms, and the columns that are named like groups.
    """
    found = {}
    for block in design.layout.blocks:
        if block.term.is_group:
            factor = read_inputs(block, table)[0]
            assert isinstance(factor, Factor)
            found[block.inputs[0].expression] = factor.codes[design.rows]
    for name, factor in table.labels.items():
        is_repeated = len(factor.levels) < len(factor)
        if is_repeated and (is_id_name(name) or _GROUP_NAME.fullmatch(name)):
            found.setdefault(quote_name(name), factor.codes[design.rows])
    return dict(islice(found.items(), _MAX_GROUPINGS))


def time_orders(design: Design, table: Table, groups: dict[str, Array]) -> list[SeriesOrder]:
    """Return the orders in time that the lags or the rows' times give, overall and by group."""
    specification = design.layout.specification
    if panel := specification.panel:
        series = timing.series_of(panel, table).codes[design.rows]
        return [SeriesOrder.of(design.ranks, series, panel)]
    if specification.lags:
        return [SeriesOrder.of(design.ranks)]
    if table.times is None:
        return []
    times = table.times[design.rows]
    orders = [SeriesOrder.of(times, codes, by) for by, codes in groups.items()]
    if _is_one_series(times):
        orders.insert(0, SeriesOrder.of(times))
    return orders


def _is_one_series(times: Array) -> bool:
    """Return whether so few rows share a time that they can be taken for one series."""
    return len(np.unique(times)) >= _MIN_DISTINCT_TIMES * len(times)


def covariate_orders(design: Design, table: Table, groups: dict[str, Array]) -> list[SeriesOrder]:
    """Return the orders by numeric covariates: within each group, and overall by a time."""
    covariates = _numeric_covariates(design, table, only_times=not groups)
    orders = [
        SeriesOrder.of(values, covariate=name)
        for name, values in covariates.items()
        if is_time_name(name) and _is_one_series(values)
    ]
    for by, codes in groups.items():
        orders += [SeriesOrder.of(values, codes, by, name) for name, values in covariates.items()]
    return orders


def _numeric_covariates(design: Design, table: Table, only_times: bool) -> dict[str, Array]:
    """Return the values of a few numeric covariates by their expression, smooth terms' first."""
    covariates: dict[str, Array] = {}
    for block in sorted(design.layout.blocks, key=lambda block: not block.is_penalised):
        for term_input, margin in zip(block.inputs, block.term.margins, strict=True):
            if term_input.kind == "curve" or term_input.lags or len(covariates) == _MAX_COVARIATES:
                continue
            if only_times and not is_time_name(term_input.expression):
                continue
            values = inputs.read(term_input, table, kind=margin.reads)
            if isinstance(values, np.ndarray) and len(np.unique(values)) > 2:
                covariates[term_input.expression] = values[design.rows]
    return covariates
