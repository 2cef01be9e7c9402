"""What a release recorded, and how a later one is held to it."""

import dataclasses
import json
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
RELEASES = FIRST, SECOND, THIRD = "0.1.0", "0.2.0", "0.3.0"
# All releases ran on these.
PRICES = HERE / FIRST / "prices.csv"
TOLERANCE = 1e-6
# Rounding alone leaves this much where the answer is zero.
_NOISE = 1e-12


def recorded(name, release):
    return json.loads((HERE / release / f"{name}.json").read_text(encoding="utf-8"))


def each_recorded(name):
    """The records of all releases, by release and key."""
    return {(x, key): value for x in RELEASES for key, value in recorded(name, x).items()}


def plain(value):
    """Turn a result into JSON's types. A table becomes its columns, and NaN becomes None."""
    if isinstance(value, pd.DataFrame):
        return {str(name): plain(column.tolist()) for name, column in value.items()}
    if dataclasses.is_dataclass(value):
        return plain(vars(value))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if pd.isna(value):
        return None
    if isinstance(value, float):
        return float(f"{value:.9g}") if np.isfinite(value) else str(value)
    return value if isinstance(value, int | str) else str(value)


def differences(now, then, where="", scale=0.0):
    """Yield each place where `now` lacks or has changed something of `then`.

    A mapping may have gained keys. A number may be off by a millionth of itself, or of the
    largest in its list.
    """
    if isinstance(then, dict) and isinstance(now, dict):
        for key, item in then.items():
            if key in now:
                yield from differences(now[key], item, f"{where}/{key}")
            else:
                yield f"{where}/{key} is gone"
    elif isinstance(then, list) and isinstance(now, list) and len(now) == len(then):
        scale = max((abs(item) for item in then if isinstance(item, float)), default=0.0)
        for place, pair in enumerate(zip(now, then, strict=True)):
            yield from differences(*pair, f"{where}/{place}", scale)
    elif isinstance(then, float) and isinstance(now, int | float):
        if abs(now - then) > TOLERANCE * max(abs(then), scale) + _NOISE:
            yield f"{where} was {then} and is {now}"
    elif now != then:
        yield f"{where} was {then!r} and is {now!r}"


def assert_kept(now, then, corrected=None):
    """`corrected` matches the places whose result a later release has corrected."""
    found = list(differences(plain(now), then))
    found = [x for x in found if not (corrected and re.search(f"({corrected}) was ", x))]
    assert not found, "\n".join([f"{len(found)} differences from the release:", *found[:20]])
