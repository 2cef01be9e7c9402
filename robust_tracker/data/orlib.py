"""The index-tracking format of J. E. Beasley's OR-Library."""

import re

import numpy as np
import pandas as pd

from robust_tracker.errors import DataError

INDEX_COLUMN = "index"
_OPENING = re.compile(r"\s*(\d+)[ \t]+(\d+)[ \t]*[\r\n]+\s*\d+\.\d*(\s+\d+\.?\d*){2}\s")


def is_orlib(text: str) -> bool:
    """Whether the text opens with two counts and goes on with bare numbers."""
    return _OPENING.match(text) is not None


def parse_orlib(text: str, source: str) -> pd.DataFrame:
    """Read `N T`, T + 1 index levels and T + 1 prices per stock into columns index, S1, S2, …"""
    words = text.split()
    try:
        stocks, rows = int(words[0]), int(words[1]) + 1
        values = np.array(words[2:], dtype=np.float64)
    except (ValueError, IndexError) as error:
        raise DataError(
            f"{source} is not an OR-Library file of numbers ({error}). Get a fresh copy."
        ) from None
    # The published Russell files hold one stock more than they declare.
    if rows < 1 or len(values) not in (rows * (stocks + 1), rows * (stocks + 2)):
        raise DataError(
            f"{source} declares an index and {stocks} stocks with {rows} prices each, but holds "
            f"{len(values)} numbers. It may be cut short: get a fresh copy."
        )
    return orlib_table(values.reshape(-1, rows).T)


def orlib_table(values: np.ndarray) -> pd.DataFrame:
    """Name the columns of an array that has the index first."""
    names = [INDEX_COLUMN, *(f"S{number}" for number in range(1, values.shape[1]))]
    return pd.DataFrame(values, columns=names)
