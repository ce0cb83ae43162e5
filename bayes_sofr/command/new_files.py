"""Reading new data as the training data were read."""

from collections.abc import Iterator
from typing import Any

from bayes_sofr.base.notes import recorded_warnings, warn
from bayes_sofr.command import console
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Table
from bayes_sofr.errors import InputError
from bayes_sofr.io.cell_tables import Located
from bayes_sofr.io.files import File
from bayes_sofr.io.folders import is_many
from bayes_sofr.io.reading import read_located

# A new file may be laid out in another way, but its cells mean what they did in training.
_LAYOUT = ("sheet", "skiprows", "sep", "transpose")
_OF_THE_JOIN = ("on", "reference_options")


def read_like(training: list[Table], path: str, flags: dict[str, Any]) -> Located:
    """With the flags, and as many of the fit's own options as give a table with its curves."""
    source = path if is_many(path) else File.of(path)
    remembered = {
        name: value
        for name, value in training[0].options.items()
        if name not in flags and ("reference" in flags or name not in _OF_THE_JOIN)
    }
    if (
        isinstance(source, File)
        and source.raw.decode(errors="ignore").encode() == source.raw
        and b"\0" not in source.raw
    ):
        remembered.pop("encoding", None)  # no code page passes for UTF-8 by chance
    outcomes: list[Any] = []
    # A lone scan needs reading as a folder's files were.
    for own in [source, [source]] if isinstance(source, File) else [source]:
        for options in _choices(remembered):
            with recorded_warnings() as doubts:
                try:
                    located = read_located(own, **options, **flags)
                except InputError as error:
                    outcomes.append(error)
                    continue
            outcomes.append((located, options, doubts))
            if _has_curves(located, training):
                return _accepted(*outcomes[-1])
    # What is lacking is best said by the fit, or else by the reading with all the options.
    plain = outcomes[: len(list(_choices(remembered)))]
    found = next((x for x in reversed(plain) if not isinstance(x, InputError)), None)
    if found is None:
        raise plain[-1]
    return _accepted(*found)


def _choices(options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The decimal mark serves only where the file leaves it in doubt."""
    seen = []
    for dropped in (
        (),
        *([name] for name in (*_LAYOUT, "on")),
        _LAYOUT,
        ["curves"],
        ["text_columns"],
        set(options) - {"na_values"},
    ):
        for without in ({*dropped, "decimal"}, dropped):
            if (own := {key: x for key, x in options.items() if key not in without}) not in seen:
                seen.append(own)
                yield own


def _has_curves(located: Located, training: list[Table]) -> bool:
    source = Source(located.table)
    try:
        for name in {name for table in training for name in table.curves}:
            source.curve(name)
    except InputError:
        return False
    columns = [name for table in training for name in table.columns]
    return any(table.curves for table in training) or any(map(source.has_column, columns))


def _accepted(located: Located, options: dict[str, Any], doubts: list[Any]) -> Located:
    if options:
        console.say(f"Read as in training: {', '.join(f'{key} {x}' for key, x in options.items())}")
    warn(*doubts)
    return located
