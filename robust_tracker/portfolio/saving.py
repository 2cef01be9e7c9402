"""The file of a saved backtest, which `vbt.Portfolio.load` opens as well.

That method builds a plain portfolio from the stored arguments, and then sets the stored
attributes in turn. Here the first of them is the class, and the second holds all the rest.
"""

import pickle
from typing import Any

from vectorbt.utils.config import Config, PickleableDict

from robust_tracker.errors import DataError

VERSION = 2  # The first had no number, and kept the fields among the arguments.


def dumps(portfolio: Any, **kwargs: Any) -> bytes:
    """vectorbt's own layout: the arguments, and the attributes to set."""
    arguments = dict(portfolio.config)
    saved = {"version": VERSION, **{name: arguments.pop(name) for name in portfolio._FIELDS}}
    attributes = PickleableDict({"__class__": type(portfolio), "_saved": saved})
    return pickle.dumps((Config(arguments).dumps(**kwargs), attributes.dumps(**kwargs)))


def loads(kind: Any, data: bytes, **kwargs: Any) -> Any:
    """The portfolio in a file of any version. It is a `kind` if it has the fields of one."""
    stored_arguments, stored_attributes = pickle.loads(data)
    arguments = dict(Config.loads(stored_arguments, **kwargs))
    attributes = PickleableDict.loads(stored_attributes, **kwargs)
    if "_saved" in attributes:
        arguments |= fields_in(attributes["_saved"])
    if "market" not in arguments:
        raise DataError(
            "This file does not hold a backtest of robust-tracker. Open the file with "
            "vbt.Portfolio.load."
        )
    return (kind if set(kind._FIELDS) <= set(arguments) else attributes["__class__"])(**arguments)


def fields_in(saved: dict[str, Any]) -> dict[str, Any]:
    """The arguments that a plain portfolio lacks."""
    if saved["version"] > VERSION:
        raise DataError("This backtest was saved by a later robust-tracker. Upgrade to open it.")
    return {name: value for name, value in saved.items() if name != "version"}
