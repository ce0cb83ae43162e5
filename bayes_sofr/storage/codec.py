"""Converting values to JSON plus two flat arrays, and back.

Every JSON object is a node whose "type" says how to rebuild it. The numbers of all arrays lie end
to end in two pools, one of floats and one of integers, and an array's node gives its place there.
Only the record types in `stored_names.RECORDS` can be rebuilt.
"""

import datetime
import math
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.data.curves import Curves, curves_with_ids
from bayes_sofr.errors import FitWarning, InputWarning
from bayes_sofr.storage.migrations import migrate
from bayes_sofr.storage.stored_names import build_record, stored_fields, stored_name_of

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"

_POOL_BY_DTYPE_KIND = {"f": "floats", "i": "integers", "u": "integers", "b": "integers"}


class Encoder:
    """Converts values to JSON, and collects the numbers of their arrays.

    Attributes
    ----------
    pools : dict
        Under "floats" and "integers", the flattened arrays in the order in which they were met.
    """

    def __init__(self) -> None:
        self.pools: dict[str, list[Array]] = {"floats": [], "integers": []}
        self._pool_sizes = dict.fromkeys(self.pools, 0)
        self._nodes_by_array_id: dict[int, Json] = {}
        # Python could give the id of an array that has been freed to another.
        self._kept_alive: list[Array] = []

    def encode(self, value: object) -> Json:
        """Return the JSON form of a value, and add the arrays within it to `pools`."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "value": str(value)}
        if isinstance(value, Message):
            return self._node("Message", python=str(value), command=value.command)
        if isinstance(value, type) and issubclass(value, Warning):
            return self._node("Warning", concerns_input=issubclass(value, InputWarning))
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray):
            return self._encode_array(value)
        if isinstance(value, pd.Index):
            return self._encode_index(value)
        if isinstance(value, tuple):
            return self._node("tuple", items=list(value))
        if isinstance(value, dict):
            return self._node("dict", keys=list(value), values=list(value.values()))
        if isinstance(value, Curves):
            return self._node("Curves", values=value.values, grid=value.grid, ids=value.ids)
        tag = stored_name_of(value)
        fields = {stored: getattr(value, name) for stored, name in stored_fields(tag).items()}
        return self._node(tag, **fields)

    def _node(self, tag: str, /, **fields: object) -> Json:
        """Return a JSON object whose "type" is `tag`, with each of the fields encoded."""
        encoded = {name: self.encode(value) for name, value in fields.items()}
        return {"type": tag, **encoded}

    def _encode_array(self, array: Array) -> Json:
        """Add an array to its pool, unless it is there, and return the node that locates it."""
        if id(array) not in self._nodes_by_array_id:
            pool = _POOL_BY_DTYPE_KIND[array.dtype.kind]
            self._nodes_by_array_id[id(array)] = self._node(
                "array",
                pool=pool,
                start=self._pool_sizes[pool],
                shape=list(array.shape),
                boolean=array.dtype.kind == "b",
            )
            self._kept_alive.append(array)
            self.pools[pool].append(array.ravel())
            self._pool_sizes[pool] += array.size
        return self._nodes_by_array_id[id(array)]

    def _encode_index(self, index: pd.Index) -> Json:
        """Return the node of a pandas index, which keeps its name and the type of its labels."""
        if isinstance(index, pd.MultiIndex):
            levels = [index.get_level_values(j) for j in range(index.nlevels)]
            return self._node("MultiIndex", levels=levels)
        name = _storable_label(index.name)
        if isinstance(index, pd.RangeIndex):
            return self._node("RangeIndex", name=name, range=[index.start, index.stop, index.step])
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
            return self._node("TimeIndex", name=name, dtype=str(index.dtype), ticks=index.asi8)
        if len(index) and all(type(label) is datetime.date for label in index):
            return self._node("DateIndex", name=name, days=[day.toordinal() for day in index])
        if isinstance(index.dtype, np.dtype) and index.dtype.kind in "if":
            return self._node("Index", name=name, labels=index.to_numpy())
        return self._node("Index", name=name, labels=[_storable_label(label) for label in index])


def _storable_label(label: Hashable) -> Hashable:
    """Return a label unchanged if it is text, a number or None, and otherwise as text."""
    if label is None or isinstance(label, str | int | float | np.number):
        return label
    return str(label)


def decode(node: Json, pools: Mapping[str, Array], version: int) -> Any:
    """Rebuild the value that `Encoder.encode` turned into `node`.

    `pools` has the flat arrays "floats" and "integers". `version` is the file's format version,
    from which its records are migrated. A term that several classes shared is shared again.
    """
    terms: dict[str, object] = {}

    def rebuild(node: Json) -> object:
        """Return the value of one node, after those of its fields."""
        if isinstance(node, list):
            return [rebuild(item) for item in node]
        if not isinstance(node, dict):
            return node
        tag = str(node["type"])
        fields = {name: rebuild(value) for name, value in node.items() if name != "type"}
        value = _from_fields(tag, fields, pools, version)
        # Nodes name their arrays' places in the pools, so equal nodes were one object.
        return terms.setdefault(repr(node), value) if tag == "Term" else value

    return rebuild(node)


def _from_fields(
    tag: str, fields: dict[str, Any], pools: Mapping[str, Array], version: int
) -> object:
    """Return the value of the type `tag` that has these decoded fields."""
    match tag:
        case "float":
            return float(fields["value"])
        case "Message":
            return Message(fields["python"], fields["command"])
        case "Warning":
            return InputWarning if fields["concerns_input"] else FitWarning
        case "tuple":
            return tuple(fields["items"])
        case "dict":
            return dict(zip(fields["keys"], fields["values"], strict=True))
        case "array":
            stop = fields["start"] + math.prod(fields["shape"])
            array = pools[fields["pool"]][fields["start"] : stop].reshape(fields["shape"])
            return array.astype(bool) if fields["boolean"] else array
        case "Curves":
            return curves_with_ids(fields["values"], fields["grid"], fields["ids"])
        case "MultiIndex":
            return pd.MultiIndex.from_arrays(fields["levels"])
        case "RangeIndex":
            start, stop, step = fields["range"]
            return pd.RangeIndex(start, stop, step, name=fields["name"])
        case "TimeIndex":
            return _time_index(fields["ticks"], fields["dtype"]).rename(fields["name"])
        case "DateIndex":
            dates = [datetime.date.fromordinal(day) for day in fields["days"]]
            return pd.Index(dates, name=fields["name"])
        case "Index":
            return pd.Index(fields["labels"], name=fields["name"])
    return build_record(tag, migrate(tag, fields, version))


def _time_index(ticks: Array, dtype_name: str) -> pd.Index:
    """Rebuild an index of times, durations or periods from its integers and its dtype's name."""
    dtype = pd.api.types.pandas_dtype(dtype_name)
    if isinstance(dtype, pd.PeriodDtype):
        return pd.PeriodIndex(pd.arrays.PeriodArray(ticks, dtype=dtype))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(ticks.view(f"M8[{dtype.unit}]"), tz="UTC").tz_convert(dtype.tz)
    return pd.Index(ticks.view(dtype_name))
