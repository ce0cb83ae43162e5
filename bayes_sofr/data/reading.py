"""Reading tables from files."""

from os import PathLike

import pandas as pd


def read_csv(path: str | PathLike[str]) -> pd.DataFrame:
    """Read a wide table."""
    return pd.read_csv(path)
