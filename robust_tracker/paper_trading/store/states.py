"""A strategy's state as JSON, from which an equal state comes back, or else not at all."""

import json
import math
import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

_LABEL_TYPES = ("object", "str")


class NotPlain(Exception):
    """A value cannot be stored so that an equal one of the same type comes back."""


def encode(state: Any) -> str:
    """Return JSON in which each object has one key, which names a type."""
    try:
        return json.dumps(_encode(state, {}), ensure_ascii=True, allow_nan=False)
    except RecursionError:
        raise NotPlain("a value that is nested too deeply") from None


def decode(text: str) -> Any:
    """The inverse of `encode`."""
    return _decode(json.loads(text), [])


def _encode(value: Any, seen: dict[int, int]) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return value
    if kind is float:
        return value if math.isfinite(value) else {"float": repr(value)}
    if kind is tuple:
        return {"tuple": [_encode(item, seen) for item in value]}
    if kind is pd.Timestamp and value.tz is None:
        return {"timestamp": _array(np.asarray(value.to_datetime64()))}
    if isinstance(value, np.generic):
        return {"scalar": _array(np.asarray(value))}
    # What can change in place must come back as one object, however often it is named.
    if id(value) in seen:
        return {"same": seen[id(value)]}
    seen[id(value)] = len(seen)
    if kind is list:
        return [_encode(item, seen) for item in value]
    if kind is dict:
        return {"dict": [[_encode(x, seen) for x in pair] for pair in value.items()]}
    if kind is np.ndarray:
        return {"array": _array(value)}
    if kind is pd.Series and isinstance(value.dtype, np.dtype) and not value.attrs:
        parts = [_array(value.to_numpy()), _labels(value.index), _encode(value.name, seen)]
        return {"series": parts}
    raise NotPlain(f"a {kind.__name__}")


def _array(array: np.ndarray) -> list[Any]:
    if array.dtype.kind not in "biufM" or array.dtype.itemsize > 8:
        raise NotPlain(f"an array of {array.dtype}")
    numbers = (array.astype(np.int64) if array.dtype.kind == "M" else array).ravel().tolist()
    return [
        array.dtype.str,
        list(array.shape),
        [x if math.isfinite(x) else repr(x) for x in numbers],
    ]


def _labels(index: pd.Index) -> list[Any]:
    is_text = str(index.dtype) in _LABEL_TYPES and all(type(label) is str for label in index)
    if not (index.name is None or type(index.name) is str):
        raise NotPlain("a Series whose labels' name is no text")
    if type(index) is pd.Index and is_text:
        return [str(index.dtype), index.tolist(), index.name]
    is_plain = type(index) is pd.Index or (type(index) is pd.DatetimeIndex and index.freq is None)
    if is_plain and isinstance(index.dtype, np.dtype):
        return ["array", _array(index.to_numpy()), index.name]
    raise NotPlain(f"a Series with a {type(index).__name__} of {index.dtype}")


def _decode(data: Any, made: list[Any]) -> Any:
    if isinstance(data, list):
        items: list[Any] = []
        made.append(items)
        items.extend(_decode(item, made) for item in data)
        return items
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    match kind:
        case "float":
            return float(content)
        case "tuple":
            return tuple(_decode(item, made) for item in content)
        case "timestamp":
            return pd.Timestamp(_from_array(*content)[()])
        case "scalar":
            return _from_array(*content)[()]
        case "same":
            return made[content]
        case "dict":
            table: dict[Any, Any] = {}
            made.append(table)
            table.update((_decode(key, made), _decode(item, made)) for key, item in content)
            return table
        case "array":
            made.append(_from_array(*content))
            return made[-1]
    values, (dtype, labels, label_name), name = content
    index = pd.Index(_from_array(*labels)) if dtype == "array" else pd.Index(labels, dtype=dtype)
    made.append(series := pd.Series(_from_array(*values), index.rename(label_name)))
    series.name = _decode(name, made)
    return series


def _from_array(dtype: str, shape: list[int], numbers: list[Any]) -> np.ndarray:
    return np.array([float(x) if isinstance(x, str) else x for x in numbers], dtype).reshape(shape)


def snapshot(strategy: object) -> bytes | None:
    """Bytes that change when a strategy, a part of it or their classes learn something.

    They are only compared, never stored or loaded. None if it cannot be told.
    """
    try:
        return pickle.dumps([strategy, list(_class_attributes(strategy, set()))])
    except Exception:  # A user's objects may raise anything.
        return None


def _class_attributes(value: object, seen: set[int]) -> Iterator[Any]:
    if id(value) in seen or not hasattr(value, "__dict__") or isinstance(value, type):
        return
    seen.add(id(value))
    for kind in type(value).__mro__:
        for name, item in vars(kind).items():
            is_data = not (hasattr(item, "__get__") or callable(item))
            if is_data and not name.startswith(("__", "_abc_")):
                yield name, item
    for part in vars(value).values():
        if (
            hasattr(part, "choose_weights")
            or hasattr(part, "scenarios")
            or hasattr(part, "fit_window")
        ):
            yield from _class_attributes(part, seen)
