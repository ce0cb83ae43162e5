"""Plain data as JSON plus two flat arrays. Only the listed record types can be rebuilt."""

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.data.curves import Curves, labelled
from bayes_sofr.errors import FitWarning, InputWarning
from bayes_sofr.storage.migrations import migrate
from bayes_sofr.storage.stored_names import build_record, stored_fields, stored_name_of


class Encoder:
    """Collects arrays in `pools` while it turns a value into JSON."""

    def __init__(self) -> None:
        self.pools: dict[str, list[Array]] = {"floats": [], "integers": []}
        self._sizes = dict.fromkeys(self.pools, 0)
        self._seen: dict[int, tuple[Array, dict[str, Any]]] = {}

    def encode(self, value: Any) -> Any:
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
            return self._array(value)
        if isinstance(value, pd.Index):
            return self._index(value)
        if isinstance(value, tuple):
            return self._node("tuple", items=list(value))
        if isinstance(value, dict):
            return self._node("dict", keys=list(value), values=list(value.values()))
        if isinstance(value, Curves):
            return self._node("Curves", values=value.values, grid=value.grid, ids=value.ids)
        tag = stored_name_of(value)
        fields = {stored: getattr(value, name) for stored, name in stored_fields(tag).items()}
        return self._node(tag, **fields)

    def _node(self, tag: str, /, **fields: Any) -> dict[str, Any]:
        return {"type": tag} | {name: self.encode(value) for name, value in fields.items()}

    def _array(self, array: Array) -> dict[str, Any]:
        if id(array) not in self._seen:
            pool = {"f": "floats", "i": "integers", "u": "integers", "b": "integers"}[
                array.dtype.kind
            ]
            node = {"type": "array", "pool": pool, "start": self._sizes[pool]}
            node |= {"shape": list(array.shape), "boolean": array.dtype.kind == "b"}
            self.pools[pool].append(array.ravel())
            self._sizes[pool] += array.size
            self._seen[id(array)] = array, node
        return self._seen[id(array)][1]

    def _index(self, index: pd.Index) -> dict[str, Any]:
        if isinstance(index, pd.MultiIndex):
            levels = [index.get_level_values(j) for j in range(index.nlevels)]
            return self._node("MultiIndex", levels=levels)
        name = _label(index.name)
        if isinstance(index, pd.RangeIndex):
            return self._node("RangeIndex", name=name, range=[index.start, index.stop, index.step])
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
            return self._node("TimeIndex", name=name, dtype=str(index.dtype), ticks=index.asi8)
        if len(index) and all(type(label) is datetime.date for label in index):
            return self._node("DateIndex", name=name, days=[day.toordinal() for day in index])
        if isinstance(index.dtype, np.dtype) and index.dtype.kind in "if":
            return self._node("Index", name=name, labels=index.to_numpy())
        return self._node("Index", name=name, labels=[_label(label) for label in index])


def _label(value: Any) -> Any:
    return (
        value if value is None or isinstance(value, str | int | float | np.number) else str(value)
    )


def decode(node: Any, pools: dict[str, Array], version: int) -> Any:
    if isinstance(node, list):
        return [decode(item, pools, version) for item in node]
    if not isinstance(node, dict):
        return node
    fields = {name: decode(value, pools, version) for name, value in node.items() if name != "type"}
    match node["type"]:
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
            flat = pools[fields["pool"]][fields["start"] :][: math.prod(fields["shape"])]
            return (flat.astype(bool) if fields["boolean"] else flat).reshape(fields["shape"])
        case "Curves":
            return labelled(fields["values"], fields["grid"], fields["ids"])
        case "MultiIndex":
            return pd.MultiIndex.from_arrays(fields["levels"])
        case "RangeIndex":
            return pd.RangeIndex(*fields["range"], name=fields["name"])
        case "TimeIndex":
            return _time_index(fields["ticks"], fields["dtype"]).rename(fields["name"])
        case "DateIndex":
            return pd.Index(map(datetime.date.fromordinal, fields["days"]), name=fields["name"])
        case "Index":
            return pd.Index(fields["labels"], name=fields["name"])
    return build_record(node["type"], migrate(node["type"], fields, version))


def _time_index(ticks: Array, dtype_name: str) -> pd.Index:
    dtype = pd.api.types.pandas_dtype(dtype_name)
    if isinstance(dtype, pd.PeriodDtype):
        return pd.PeriodIndex(pd.arrays.PeriodArray(ticks, dtype=dtype))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(ticks.view(f"M8[{dtype.unit}]"), tz="UTC").tz_convert(dtype.tz)
    return pd.Index(ticks.view(dtype))
