"""Reading tables from files."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Located:
    table: pd.DataFrame

    def labelled_by_place(self) -> pd.DataFrame:
        return self.table


def read_located(path: str | PathLike[str], **options: Any) -> Located:
    return Located(read_csv(path, **options))


def read_csv(path: str | PathLike[str], **options: Any) -> pd.DataFrame:
    """Read a wide table."""
    return pd.read_csv(path, **options)
