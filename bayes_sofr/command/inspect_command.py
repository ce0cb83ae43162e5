"""`bayes-sofr inspect`: show how a file is read, and suggest the next command."""

import re
import shlex
from typing import Unpack

import numpy as np
import pandas as pd

from bayes_sofr.base.display import Summary
from bayes_sofr.base.messages import for_command
from bayes_sofr.command import console
from bayes_sofr.command.arguments import flag_of
from bayes_sofr.command.settings import ReadingSettings
from bayes_sofr.data.labels import id_column
from bayes_sofr.data.sources import Source
from bayes_sofr.errors import InputError, listing, message_of
from bayes_sofr.io.instruments.spectrum import is_strictly_monotone
from bayes_sofr.io.reading import read_located
from bayes_sofr.io.tidying import is_counter, names_a_grid
from bayes_sofr.summaries.summary import curve_fact
from bayes_sofr.terms.names import quote_name

_MAX_LISTED_COLUMNS = 40
_MAX_CLASSES = 10
# Columns with these names describe the experiment, and are not suggested as the response.
_BOOKKEEPING_NAME = re.compile(
    r"scan|split|set|fold|rep\w*|visit|batch|date|time|no|nr|row|index", re.IGNORECASE
)


def inspect(data: str, **flags: Unpack[ReadingSettings]) -> None:
    """Print the rows, curves and columns of the file or folder `data`, and a command to try."""
    table = read_located(data, **flags).table
    suggestion = _suggest_command(table, data, flags)
    console.print_result(f"{_describe_table(table)!r}\n\n{suggestion}")


def _describe_table(table: pd.DataFrame) -> Summary:
    """Return a summary of a table's rows, its curves and its other columns."""
    source = Source(table)
    grid_names = table.attrs.get("grids", {})
    curves = [_describe_curve(source, name, grid_names.get(name)) for name in source.curve_names()]
    facts = {"Rows": [str(len(table))], "Curves": curves or ["none"]}
    if not isinstance(table.index, pd.RangeIndex):
        facts["Row names"] = [listing(table.index, 3)]
    scalars = source.scalars()
    count = scalars.shape[1]
    title = "Columns"
    if count > _MAX_LISTED_COLUMNS:
        title += f", the first {_MAX_LISTED_COLUMNS} of {count}"
    tables = {title: _describe_columns(scalars.iloc[:, :_MAX_LISTED_COLUMNS])} if count else {}
    return Summary(facts, tables, (), ())


def _describe_curve(source: Source, name: str, grid_name: str | None) -> str:
    """Return a line on a curve's grid, range and gaps, or on why it cannot be read."""
    try:
        curve = source.curve(name)
    except InputError as error:
        return f"{name}: {for_command(message_of(error))}"
    is_missing = np.isnan(curve.values)
    observed = curve.values[~is_missing]
    parts = [curve_fact(name, curve)]
    if grid_name:
        parts.append(grid_name)
    if len(observed):
        parts.append(f"values from {observed.min():.4g} to {observed.max():.4g}")
    parts.append(f"gaps in {is_missing.any(axis=1).sum()} rows")
    return "; ".join(parts)


def _describe_columns(scalars: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each column: its kind, its missing and distinct counts, and its values."""
    rows = [
        {
            "column": name,
            "kind": "number" if _is_numeric(column) else "text",
            "gaps": column.isna().sum(),
            "distinct": column.nunique(),
            "values": _describe_values(column),
        }
        for name, column in scalars.items()
    ]
    return pd.DataFrame(rows).set_index("column")


def _describe_values(column: pd.Series) -> str:
    """Return the range of a numeric column, or the first few distinct values of any other."""
    if _is_numeric(column) and column.notna().any():
        return f"{column.min():.6g} to {column.max():.6g}"
    return listing((str(value)[:20] for value in column.dropna().unique()), 3)


def _is_numeric(column: pd.Series) -> bool:
    """Return whether a column holds floats or integers."""
    return column.dtype.kind in "fiu"


def _suggest_command(table: pd.DataFrame, path: str, flags: ReadingSettings) -> str:
    """Return a sentence on what to do next, and below it any command that does so as it stands."""
    source = Source(table)
    scalars = source.scalars()
    data_words = [path, *_flags_as_typed(flags)]
    grid_column = _find_grid_column(source)
    if grid_column is not None and not flags.get("transpose") and len(table) > 3:
        command = shlex.join(["bayes-sofr", "inspect", *data_words, "--transpose"])
        return f"{grid_column!r} looks like a grid. If each column is a spectrum:\n{command}"

    ids = id_column(scalars)
    candidates = [
        name for name in scalars.columns if name != ids and _may_be_response(scalars[name])
    ]
    if not candidates:
        return "There is no response here. Join a table of them with --reference FILE."
    dtypes = scalars.dtypes.to_dict()
    # Floats are preferred to integers, and integers to classes.
    response = max(
        candidates, key=lambda name: (dtypes[name].kind == "f", dtypes[name].kind in "iu")
    )
    family = _family_flag(scalars[response])
    sentence = f"To predict {response}, for example:"
    if not source.curve_names():
        covariates = [quote_name(name) for name in candidates if name != response]
        formula = f"{quote_name(response)} ~ {' + '.join(covariates[:3]) or '1'}"
        command = shlex.join(["bayes-sofr", "fit", *data_words, "-f", formula, *family])
        return f"No curve was found; --curve can name its columns. {sentence}\n{command}"

    words = ["bayes-sofr", "search", *data_words, "--response", response, *family]
    if ids is not None and _marks_replicates(scalars[ids]):
        words += ["--groups", str(ids)]
    return f"{sentence}\n{shlex.join(words)}"


def _find_grid_column(source: Source) -> str | None:
    """Return the name of a column that looks like the grid of a transposed table, or None.

    It is among the first two numeric columns, rises or falls strictly, and is no row counter. If
    the table has curves, one such column must also be named like a grid.
    """
    scalars = source.scalars()
    numeric = [name for name in scalars.columns if _is_numeric(scalars[name])]
    monotone = []
    for name in numeric[:2]:
        values = scalars[name].to_numpy(float)
        if is_strictly_monotone(values) and not is_counter(values):
            monotone.append(name)
    if any(names_a_grid(name) or not source.curve_names() for name in monotone):
        return monotone[0]
    return None


def _may_be_response(column: pd.Series) -> bool:
    """Return whether a column varies, is no bookkeeping, and has measurements or a few classes."""
    if _BOOKKEEPING_NAME.fullmatch(str(column.name)) or column.nunique() <= 1:
        return False
    if _is_numeric(column):
        return not is_counter(column.to_numpy(float))
    return column.nunique() <= min(_MAX_CLASSES, len(column) // 3)


def _family_flag(response: pd.Series) -> list[str]:
    """Return the words of the --family flag for a response of classes, and none for numbers."""
    if not _is_numeric(response):
        return ["--family", "bernoulli" if response.nunique() == 2 else "multinomial"]
    if set(response.dropna()) == {0, 1}:
        return ["--family", "bernoulli"]
    return []


def _marks_replicates(ids: pd.Series) -> bool:
    """Return whether every row has an id, some ids repeat, and at least three are distinct."""
    return bool(ids.notna().all()) and 3 <= ids.nunique() < len(ids)


def _flags_as_typed(flags: ReadingSettings) -> list[str]:
    """Return the command-line words that would give these reading flags again."""
    given: dict[str, object] = dict(flags)
    if "curves" in flags:
        curves = flags["curves"].items()
        given["curves"] = [f"{name}={'@'.join(parts.values())}" for name, parts in curves]
    if "reference_options" in flags:
        options = flags["reference_options"].items()
        given["reference_options"] = [f"{name}={value}" for name, value in options]
    words = []
    for name, setting in given.items():
        values = setting if isinstance(setting, list) else [setting]
        for value in values:
            words += _flag_with_value(flag_of(name), value)
    return words


def _flag_with_value(flag: str, value: object) -> list[str]:
    """Return the words that give a flag this value. A switch that is off needs none."""
    if isinstance(value, bool):
        return [flag] if value else []
    # After a space, a value such as "-x" would pass for a flag.
    if str(value).startswith("-"):
        return [f"{flag}={value}"]
    return [flag, str(value)]
