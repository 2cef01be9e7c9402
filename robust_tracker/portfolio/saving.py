"""The file of a saved backtest, which `vbt.Portfolio.load` opens as well.

That method builds a plain portfolio from the stored arguments, and then sets the stored
attributes in turn. Here the first of them is the class, and the second holds all the rest.

Version 1 had no number, and kept the fields among the arguments. Version 2 kept them apart.
Version 3 compresses them, and leaves out each table of prices that follows from the market.
"""

import dataclasses
import pickle
import zlib
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from vectorbt.utils.config import Config, PickleableDict

from robust_tracker.book.ledger import Ledger
from robust_tracker.errors import DataError

VERSION = 3
_TICKS = 1e8  # in one unit of a price


def dumps(portfolio: Any, **kwargs: Any) -> bytes:
    """vectorbt's own layout: the arguments, and the attributes to set."""
    arguments = dict(portfolio.config)
    fields = {name: arguments.pop(name) for name in portfolio._FIELDS}
    close = arguments["close"]
    if np.array_equal(close, np.hstack([x.prices for x in portfolio._ledgers]), equal_nan=True):
        arguments["close"], fields["close"] = 0.0, None
    labels = portfolio.wrapper.index
    fields = _with_ledgers(fields, partial(_without_closes, labels=labels))
    saved = {"version": VERSION, "packed": _pack(fields)}
    attributes = PickleableDict({"__class__": type(portfolio), "_saved": saved})
    return pickle.dumps((Config(arguments).dumps(**kwargs), attributes.dumps(**kwargs)))


def loads(kind: Any, data: bytes, **kwargs: Any) -> Any:
    """The portfolio in a file of any version. It is a `kind` if it has the fields of one."""
    stored_arguments, stored_attributes = pickle.loads(data)
    arguments = dict(Config.loads(stored_arguments, **kwargs))
    attributes = PickleableDict.loads(stored_attributes, **kwargs)
    if "_saved" in attributes:
        arguments = completed(arguments, attributes["_saved"])
    if "market" not in arguments:
        raise DataError(
            "This file does not hold a backtest of robust-tracker. Open the file with "
            "vbt.Portfolio.load."
        )
    return (kind if kind._FIELDS[1] in arguments else attributes["__class__"])(**arguments)


def completed(arguments: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
    """A plain portfolio's arguments, with those that it lacks."""
    if saved["version"] > VERSION:
        raise DataError("This backtest was saved by a later robust-tracker. Upgrade to open it.")
    if "packed" not in saved:
        return arguments | {name: value for name, value in saved.items() if name != "version"}
    wrapper = arguments["wrapper"]
    fields = _with_ledgers(_unpack(saved["packed"]), partial(_with_closes, labels=wrapper.index))
    if "close" in fields:
        prices = np.hstack([x.prices for x in fields.get("ledgers") or [fields["ledger"]]])
        fields["close"] = pd.DataFrame(prices, wrapper.index, wrapper.columns, copy=False)
    return arguments | fields


def _with_ledgers(fields: dict[str, Any], change: Any) -> dict[str, Any]:
    """Change one backtest's ledger, or each of a grid's, given its decisions."""
    if "ledger" in fields:
        return fields | {"ledger": change(fields["ledger"], fields["decisions"])}
    return fields | {"ledgers": tuple(map(change, fields["ledgers"], fields["decisions"]))}


def _closes(decisions: Any, labels: pd.Index) -> Any:
    first = decisions.panel.market.prices.index.get_loc(labels[0])
    return decisions.panel.closes[first : first + len(labels)]


def _without_closes(ledger: Ledger, decisions: Any, labels: pd.Index) -> Ledger:
    if decisions is None or not np.array_equal(ledger.prices, _closes(decisions, labels), True):
        return ledger
    return dataclasses.replace(ledger, prices=np.empty(0))


def _with_closes(ledger: Ledger, decisions: Any, labels: pd.Index) -> Ledger:
    if ledger.prices.size:
        return ledger
    return dataclasses.replace(ledger, prices=_closes(decisions, labels))


def _pack(fields: dict[str, Any]) -> list[bytes]:
    """The pickle, and then each array in it."""
    arrays: list[pickle.PickleBuffer] = []
    body = cloudpickle.dumps(fields, protocol=5, buffer_callback=arrays.append)
    return [zlib.compress(body), *(_compressed(bytes(array.raw())) for array in arrays)]


def _unpack(packed: list[bytes]) -> dict[str, Any]:
    body, *arrays = packed
    return pickle.loads(zlib.decompress(body), buffers=map(_restored, arrays))


def _compressed(data: bytes) -> bytes:
    """Lossless for any bytes, and short for prices, which have few decimals.

    Each eight bytes become a count of ticks, and the bits by which that count is off. The first
    bytes of all these numbers are stored together, then the second, and so on.
    """
    padding = -len(data) % 8
    bits = np.frombuffer(data + bytes(padding), "<i8")
    with np.errstate(all="ignore"):
        ticks = np.nan_to_num(np.rint(bits.view("<f8") * _TICKS)).astype("<i8")
    numbers = np.append(ticks, bits ^ (ticks / _TICKS).view("<i8"))
    return zlib.compress(bytes([padding]) + numbers.view(np.uint8).reshape(-1, 8).T.tobytes(), 1)


def _restored(packed: bytes) -> bytearray:
    data = zlib.decompress(packed)
    by_number = np.frombuffer(data, np.uint8, offset=1).reshape(8, -1).T.copy()
    ticks, errors = by_number.view("<i8").reshape(2, -1)
    padded = (errors ^ (ticks / _TICKS).view("<i8")).tobytes()
    return bytearray(padded[: len(padded) - data[0]])
