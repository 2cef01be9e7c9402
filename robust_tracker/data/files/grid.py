"""The cells of a file as text, whatever its format."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from robust_tracker.errors import DataError

Rows = NDArray[np.int64]

_CHUNK_CELLS = 500_000
# A table is searched as a rectangle, which may have this many more cells than ten times its own.
_MAX_EMPTY_CELLS = 20_000_000


@dataclass
class Grid:
    """Rows of cells, held in one Arrow array so that large files need no Python strings."""

    cells: pa.Array
    starts: Rows
    lengths: Rows
    # The distance in `cells` between neighbours in a row.
    stride: int = 1
    source: str = ""
    # What to call the asset if the cells do not say.
    stem: str = ""
    separator: str | None = None
    # The rows are the columns of the file.
    turned: bool = False
    # The cells come from a table in memory, whose numbers have a decimal point.
    stored: bool = False
    # Each stage of reading asks again for the first rows, and for a list's whole columns.
    _top: dict[int, list[str]] = field(default_factory=dict, init=False)
    _encoded: dict[int, tuple[Rows, Rows, list[str]]] = field(default_factory=dict, init=False)

    @classmethod
    def from_lists(cls, rows: pa.Array) -> "Grid":
        """Build from an Arrow array with a list of strings per row."""
        lengths = pc.list_value_length(rows).to_numpy().astype(np.int64)
        return cls(rows.flatten(), np.cumsum(lengths) - lengths, lengths)

    @classmethod
    def from_rows(cls, rows: Iterable[Sequence[str]]) -> "Grid":
        """Build from Python rows, a batch at a time."""
        kind = pa.large_list(pa.large_string())
        remaining = iter(rows)
        batches = [pa.array([], kind)]
        while batch := list(islice(remaining, 500)):
            batches.append(pa.array(batch, kind))
        return cls.from_lists(pa.concat_arrays(batches))

    def __len__(self) -> int:
        return len(self.starts)

    def compact(self) -> "Grid":
        """The grid without the empty rows at its end. A vast and nearly empty one is refused."""
        end = int(np.flatnonzero(self.lengths).max(initial=0)) + 1
        grid = replace(self, starts=self.starts[:end], lengths=self.lengths[:end])
        width = int(grid.lengths.max(initial=0))
        if end * width > 10 * grid.lengths.sum() + _MAX_EMPTY_CELLS:
            raise DataError(
                f"{self.source} spans {end:,} rows × {width:,} columns, nearly all empty. Delete "
                "the stray cells far below or beside the table."
            )
        return grid

    def with_rows(self, rows: Rows, other: "Grid") -> "Grid":
        """A copy in which the rows of `other` replace some rows."""
        starts, lengths = self.starts.copy(), self.lengths.copy()
        starts[rows], lengths[rows] = other.starts + len(self.cells), other.lengths
        cells = pa.concat_arrays([self.cells, other.cells])
        return replace(self, cells=cells, starts=starts, lengths=lengths)

    def block(self, rows: Rows, columns: Sequence[int]) -> pa.Array:
        """Trimmed cells, row after row. A short row is padded with empty cells."""
        offsets = np.asarray(columns, dtype=np.int64)
        positions = self.starts[rows, None] + offsets * self.stride
        absent = offsets >= self.lengths[rows, None]
        cells = self.cells.take(pa.array(positions.ravel(), mask=absent.ravel()))
        return pc.utf8_trim_whitespace(cells.fill_null(""))

    def row(self, row: int, width: int | None = None) -> list[str]:
        """The cells of one row, padded or cut to `width`."""
        if row < 100 and row not in self._top and width is None:
            self._top[row] = self.row(row, self.lengths[row])
        count = self.lengths[row] if width is None else width
        if row in self._top:
            return self._top[row][:count] + [""] * (count - self.lengths[row])
        return self.block(np.array([row]), range(count)).to_pylist()

    def numbers(self, rows: Rows, columns: Sequence[int]) -> NDArray[np.float64] | None:
        """The cells as numbers, shape (rows, columns), if the file stores them so."""
        return None

    def possible_headers(self) -> Rows:
        return np.flatnonzero(self.lengths > 0)

    def filled(self, rows: Rows, columns: Sequence[int]) -> Rows:
        """Those of the rows that have anything in the columns. The first settles most of them."""
        is_filled = np.zeros(len(rows), dtype=bool)
        for some in (columns[:1], columns):
            for chunk in chunks(np.flatnonzero(~is_filled), len(some)):
                sizes = pc.binary_length(self.block(rows[chunk], some)).to_numpy()
                is_filled[chunk] = sizes.reshape(len(chunk), -1).any(axis=1)
        return rows[is_filled]

    def distinct(self, rows: Rows, column: int) -> tuple[Rows, list[str]]:
        """A column as codes, and the texts that they stand for in order of appearance."""
        known = self._encoded.get(column)
        if known is None or not np.array_equal(known[0], rows):
            encoded = self.block(rows, [column]).dictionary_encode()
            known = (
                rows,
                encoded.indices.to_numpy().astype(np.int64),
                encoded.dictionary.to_pylist(),
            )
            if 1000 < len(rows) < 1_000_000 and len(known[2]) < len(rows) / 10:
                self._encoded[column] = known
        return known[1].copy(), known[2].copy()

    def _with(self, cells: pa.Array, starts: Rows, lengths: Rows, **more: Any) -> "Grid":
        names = {"source": self.source, "stem": self.stem, "separator": self.separator}
        return Grid(cells, starts, lengths, **{**names, "turned": self.turned, **more})

    def transposed(self, rows: Rows) -> "Grid":
        """The given rows as the columns of a new grid."""
        width = int(self.lengths[rows].max())
        if (
            self.separator is not None
            and (odd := self.lengths[rows] != self.lengths[rows[0]]).any()
        ):
            raise DataError(
                f"{self.place(rows[odd][0])} has {self.lengths[rows[odd][0]]} cells where "
                f"{self.lengths[rows[0]]} are expected. Keep an empty cell for a missing value, "
                "and put quotes around any number that contains the separator."
            )
        cells, lengths = self.block(rows, range(width)), np.full(width, len(rows))
        return self._with(cells, np.arange(width), lengths, stride=width, turned=True)

    def with_cells(self, rows: Rows, column: int, texts: Sequence[str]) -> "Grid":
        """A copy with other texts in one column of some rows, which must all reach it."""
        width = int(self.lengths.max())
        cells, positions = (
            self.block(np.arange(len(self)), range(width)),
            np.arange(len(self) * width),
        )
        positions[rows * width + column] = len(cells) + np.arange(len(rows))
        cells = pa.concat_arrays([cells, pa.array(texts, cells.type)]).take(positions)
        return self._with(cells, np.arange(len(self)) * width, self.lengths)

    def place(self, row: int) -> str:
        """Name a row in a message."""
        unit = "column" if self.turned else "row" if self.separator is None else "line"
        return f"{self.source}, {unit} {row + 1}"


def chunks(rows: Rows, width: int) -> Iterator[Rows]:
    """The rows in pieces small enough to copy."""
    step = max(1, _CHUNK_CELLS // max(width, 1))
    return (rows[start : start + step] for start in range(0, len(rows), step))


def spread(rows: Rows, count: int) -> Rows:
    """At most `count` of the rows, evenly spaced."""
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(np.int64)]
