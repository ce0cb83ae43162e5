"""The types of the arguments that many public functions share."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, Union

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array

if TYPE_CHECKING:
    import xarray as xr


class ConvertsToPandas(Protocol):
    """A table of another library, such as Polars."""

    def to_pandas(self) -> pd.DataFrame:
        """Return the table as a pandas DataFrame."""


# The values of a dict are arrays, Series, DataFrames or `Curves`. Its keys are typed Any because a
# Mapping is invariant in them.
Data: TypeAlias = Union[
    pd.DataFrame, pd.Series, Mapping[Any, object], "xr.Dataset", ConvertsToPandas
]
# The name of a column, or a label for each row.
GroupLabels: TypeAlias = str | pd.Series | pd.Index | Array | Sequence[Hashable]
FilePath: TypeAlias = str | os.PathLike[str]
Seed: TypeAlias = int | np.random.Generator | None
BandKind: TypeAlias = Literal["pointwise", "simultaneous"]
MissingPolicy: TypeAlias = Literal["drop", "impute", "error"]
