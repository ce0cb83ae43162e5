"""What `inspect` shows: how a file was read, and a command to go on with."""

import re
import shlex
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.display import Summary
from bayes_sofr.data.labels import id_column
from bayes_sofr.data.sources import Source
from bayes_sofr.errors import InputError, listing
from bayes_sofr.io.instruments.spectrum import is_strictly_monotone
from bayes_sofr.io.tidying import is_counter, names_a_grid
from bayes_sofr.summaries.summary import curve_fact
from bayes_sofr.terms.names import quoted

_MOST_COLUMNS, _MOST_CLASSES = 40, 10
_NO_RESPONSE = re.compile(r"scan|split|set|fold|rep\w*|visit|batch|date|time|no|nr|row|index", re.I)


def description(table: pd.DataFrame) -> Summary:
    source = Source(table)
    scalars, curves = source.scalars(), []
    for name in source.curve_names():
        try:
            curve = source.curve(name)
        except InputError as error:
            curves.append(f"{name}: {error}")
            continue
        gaps, seen = np.isnan(curve.values), curve.values[~np.isnan(curve.values)]
        text = curve_fact(name, curve)
        if label := table.attrs.get("grids", {}).get(name):
            text += f"; {label}"
        if len(seen):
            text += f"; values from {seen.min():.4g} to {seen.max():.4g}"
        curves.append(f"{text}; gaps in {gaps.any(axis=1).sum()} rows")
    facts = {"Rows": [str(len(table))], "Curves": curves or ["none"]}
    if not isinstance(table.index, pd.RangeIndex):
        facts["Row names"] = [listing(table.index, 3)]
    rows = [
        (
            name,
            "number" if x.dtype.kind in "fiu" else "text",
            x.isna().sum(),
            x.nunique(),
            _values(x),
        )
        for name, x in scalars.iloc[:, :_MOST_COLUMNS].items()
    ]
    columns = pd.DataFrame(rows, columns=["column", "kind", "gaps", "distinct", "values"])
    title = "Columns" + f", the first {_MOST_COLUMNS} of {scalars.shape[1]}" * (
        len(rows) < scalars.shape[1]
    )
    return Summary(facts, {title: columns.set_index("column")} if rows else {}, (), ())


def _values(column: pd.Series) -> str:
    if column.dtype.kind in "fiu" and column.notna().any():
        return f"{column.min():.6g} to {column.max():.6g}"
    return listing((str(x)[:20] for x in column.dropna().unique()), 3)


def suggestion(table: pd.DataFrame, path: str, flags: dict[str, Any]) -> list[str]:
    """A sentence, and then a command that works as it stands if there is one."""
    source = Source(table)
    scalars, words = source.scalars(), [path, *_words(flags)]
    numeric = {name: x.to_numpy(float) for name, x in scalars.items() if x.dtype.kind in "fiu"}
    first = [
        name
        for name in list(numeric)[:2]
        if is_strictly_monotone(numeric[name]) and not is_counter(numeric[name])
    ]
    is_upright = any(names_a_grid(name) or not source.curve_names() for name in first)
    if is_upright and not flags.get("transpose") and len(table) > 3:
        command = shlex.join(["bayes-sofr", "inspect", *words, "--transpose"])
        return [f"{first[0]!r} looks like a grid. If each column is a spectrum:", command]
    ids = id_column(scalars)
    responses = [
        name
        for name, x in scalars.items()
        if name != ids
        and not _NO_RESPONSE.fullmatch(name)
        and x.nunique() > 1
        and (
            not is_counter(numeric[name])
            if name in numeric
            else x.nunique() <= min(_MOST_CLASSES, len(x) // 3)
        )
    ]
    if not responses:
        return ["There is no response here. Join a table of them with --reference FILE."]
    response = max(responses, key=lambda x: (scalars[x].dtype.kind == "f", x in numeric))
    count, family = scalars[response].nunique(), []
    if count == 2 and (response not in numeric or set(scalars[response].dropna()) == {0, 1}):
        family = ["--family", "bernoulli"]
    elif response not in numeric:
        family = ["--family", "multinomial"]
    sentence = f"To predict {response}, for example:"
    if not source.curve_names():
        others = [quoted(name) for name in responses if name != response][:3] or ["1"]
        formula = f"{quoted(response)} ~ {' + '.join(others)}"
        hint = "No curve was found; --curve can name its columns."
        return [
            f"{hint} {sentence}",
            shlex.join(["bayes-sofr", "fit", *words, "-f", formula, *family]),
        ]
    has_repeats = ids is not None and 3 <= scalars[ids].nunique() < len(table)
    groups = ["--groups", ids] if has_repeats and scalars[ids].notna().all() else []
    options = ["--response", response, *family, *groups]
    return [sentence, shlex.join(["bayes-sofr", "search", *words, *options])]


def _words(flags: dict[str, Any]) -> list[str]:
    """The reading flags, as they would be typed again."""
    words = []
    for name, given in flags.items():
        flag = "--" + (
            name if name == "skiprows" or name == "na_values" else name.removesuffix("s")
        ).replace("_", "-")
        if name == "curves":
            given = [f"{key}={'@'.join(x.values())}" for key, x in given.items()]
        elif name == "reference_options":
            given = [f"{key}={x}" for key, x in given.items()]
        for value in given if isinstance(given, list) else [given]:
            if isinstance(value, bool):
                words += [flag] * value
            else:
                words += [f"{flag}={value}"] if str(value).startswith("-") else [flag, str(value)]
    return words
