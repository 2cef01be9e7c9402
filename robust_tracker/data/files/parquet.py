"""Parquet files, whose numbers stay numbers unless a cell is asked for as text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.files.grid import Grid, Rows, chunks
from robust_tracker.data.files.options import check_prices

# By the exponent of a float32: the highest power of ten with steps wider than the float's own.
_SCALES = 10.0 ** np.ceil((150 - np.arange(256)) * np.log10(2) - 1)


@dataclass(kw_only=True)
class TypedGrid(Grid):
    """`cells` has the header's rows, and then each column that is not of floats."""

    levels: int
    is_float: Flags
    # Shape (columns of floats, rows below the header).
    floats: Floats
    # For each column, its place in `floats` or else among the columns in `cells`.
    slots: Rows = field(init=False)

    def __post_init__(self) -> None:
        self.slots = np.where(self.is_float, self.is_float.cumsum(), (~self.is_float).cumsum()) - 1

    def block(self, rows: Rows, columns: Sequence[int]) -> pa.Array:
        width, count = len(self.slots), self.floats.shape[1]
        asked, below = np.asarray(columns, dtype=int), rows - self.levels
        wanted, is_absent, in_header = np.minimum(asked, width - 1), asked >= width, below < 0
        is_one_text = len(asked) == 1 and not (is_absent | self.is_float[wanted])[0]
        if is_one_text and np.array_equal(below, np.arange(count)):
            return self.cells.slice(self.levels * width + self.slots[asked[0]] * count, count)
        is_number = np.outer(below >= 0, self.is_float[wanted] & ~is_absent)
        places = self.slots[wanted] * count + below[:, None]
        positions = places + self.levels * width
        positions[in_header] = rows[in_header, None] * width + wanted
        cells = self.cells.take(pa.array(positions.ravel(), mask=(is_absent | is_number).ravel()))
        if is_number.any():
            numbers = pa.array(self.floats.ravel()[places[is_number]], from_pandas=True)
            cells = pc.replace_with_mask(cells, pa.array(is_number.ravel()), _texts(numbers))
        return cells.fill_null("")

    def numbers(self, rows: Rows, columns: Sequence[int]) -> Floats | None:
        if not (len(rows) and rows.min() >= self.levels and self.is_float[columns].all()):
            return None
        slots = self.slots[columns]
        values = (
            self.floats
            if np.array_equal(slots, np.arange(len(self.floats)))
            else self.floats[slots]
        )
        is_whole = np.array_equal(rows, np.arange(self.levels, self.levels + values.shape[1]))
        return (values if is_whole else values.take(rows - self.levels, axis=1)).T

    def possible_headers(self) -> Rows:
        return np.arange(self.levels)


def read_parquet(data: bytes, source: str, cell_text: Callable[[Any], str]) -> Grid:
    """The table that pandas would read, with any index as its first columns."""
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    # A long table spends several cells on one price.
    width = file.metadata.num_columns
    check_prices(file.metadata.num_rows, width if width > 20 else 1, source)
    frame = file.read(use_threads=False).to_pandas(use_threads=False)
    levels, kinds = frame.columns.nlevels, frame.dtypes.tolist()
    headers = [name if levels > 1 else (name,) for name in frame.columns]
    is_float = np.array([kind in (np.float32, np.float64) for kind in kinds], dtype=bool)
    others = [frame.iloc[:, column] for column in np.flatnonzero(~is_float)]
    floats, stored = np.empty((is_float.sum(), len(frame))), frame.iloc[:, is_float].to_numpy().T
    is_short = np.array([kind == np.float32 for kind in kinds], dtype=bool)[is_float]
    floats[~is_short] = stored[~is_short]
    for slots in chunks(np.flatnonzero(is_short), 20 * len(frame)):  # to stay in the cache
        floats[slots] = _as_written(stored[slots])
    for level, name in reversed(list(enumerate(frame.index.names))):
        labels = frame.index.get_level_values(level)
        if name is not None or labels.dtype.kind not in "iu" or labels.min() > 18000101:
            headers.insert(0, (*[""] * (levels - 1), name))
            others.insert(0, pd.Series(labels))
            is_float = np.r_[False, is_float]
    titles = [cell_text(header[level]) for level in range(levels) for header in headers]
    cells = pa.concat_arrays([pa.array(titles, pa.large_string()), *map(_column_text, others)])
    cells = pc.utf8_trim_whitespace(cells.fill_null(""))
    rows = np.arange(levels + len(frame))
    lengths = np.full(len(rows), len(headers))
    return TypedGrid(cells, rows, lengths, levels=levels, is_float=is_float, floats=floats)


def _as_written(values: Any) -> Floats:
    """The shortest decimals that give these float32 values: 23.04, and not 23.040000915."""
    stored, values = values.astype(np.float32, copy=False), values.astype(float)
    scales = _SCALES.take(stored.view(np.uint32) >> 23 & 255)
    is_too_short = (np.rint(values * scales) / scales).astype(np.float32) != stored
    scales *= 1 + 9 * is_too_short.view(np.uint8)
    values *= scales
    return np.divide(np.rint(values, out=values), scales, out=values)


def _column_text(values: pd.Series) -> pa.Array:
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_localize(None)
    elif isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.end_time.dt.normalize()
    stored = pa.table({"values": values})["values"].combine_chunks()
    if not pa.types.is_timestamp(stored.type):
        return _texts(stored)
    days = stored.cast(pa.date32(), safe=False)
    is_day = pc.all(pc.equal(days.cast(stored.type), stored)).as_py()
    moments = (days if is_day else stored).dictionary_encode()
    return _texts(moments.dictionary).take(moments.indices)


def _texts(stored: pa.Array) -> pa.Array:
    cells = stored.cast(pa.large_string())
    if pa.types.is_floating(stored.type) or pa.types.is_decimal(stored.type):
        # An exponent marks a stored number, to which the decimal mark of text does not apply.
        bare = pc.and_not(pc.match_substring(cells, "."), pc.match_substring(cells, "e"))
        suffix, glue = (pa.scalar(piece, pa.large_string()) for piece in ("e0", ""))
        cells = pc.if_else(bare, pc.binary_join_element_wise(cells, suffix, glue), cells)
    return cells
