"""Numbers with any usual decimal mark, thousands mark and currency sign."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from robust_tracker.data.files.grid import Grid, Rows, chunks, spread
from robust_tracker.data.files.options import Options, spell
from robust_tracker.data.files.vocabulary import CURRENCIES
from robust_tracker.errors import DataError

_COMMON_BLANKS = ["", "NA", "N/A", "#N/A", "null", "."]
# The patterns run in both Arrow's and Python's regular expressions.
_MISSING = r"(?i)^(|n[./]?[ad]\.?|nan|nat|null|none|<na>|\\n|[-–—.]+|#n/?[av]\b.*|#nv)$"
_SIGN = rf"(?:[A-Z]{{0,2}}[$€£¥₹₩₽₺₪฿₫¢]|{CURRENCIES}|GBp|zł|Kč|kr\.?|Fr\.|Rs\.?|円|元|원)"
_CURRENCY = rf"^([-+(]?)\s*{_SIGN}\s*|\s*(?:{_SIGN}|p)$"
_STORED = r"\d+(\.\d*)?[eE][-+]?\d+"
_GRAMMAR = {
    ".": r"(\d+|[1-9]\d{0,2}(([, ']\d{3})+|(,\d\d)+,\d{3}))(\.\d*)?|\.\d+",
    ",": r"(\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?|,\d+|\d+,\d+[eE][-+]?\d+",
}
_VALID = {mark: rf"^[-+]?({grammar}|{_STORED})%?$" for mark, grammar in _GRAMMAR.items()}
_NUMBER_SHAPE = re.compile(r"[-+−(]?[.,]?\d[\d.,'’ ]*([eE][-+]?\d+)?[KMB]?\)? ?%?")
_MISSING_SHAPE, _CURRENCY_SHAPE = re.compile(_MISSING), re.compile(_CURRENCY)


def looks_like_number(text: str) -> bool:
    """Whether a cell has a number's shape, under either decimal mark."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    match = _NUMBER_SHAPE.fullmatch
    return bool(match(text) or match(_CURRENCY_SHAPE.sub(r"\1", text)))


def is_missing(text: str) -> bool:
    """Whether a cell says that there is no value."""
    return _MISSING_SHAPE.match(text) is not None


def parse_numbers(
    grid: Grid, rows: Rows, columns: dict[int, str], others: Sequence[int], options: Options
) -> NDArray[np.float64]:
    """Read the named `columns`, shape (rows, columns). The `others` may show the decimal mark."""
    positions = list(columns)
    mark = _decimal_mark(grid, rows, positions, others, options)
    scale = 0.01 if options.percent else 1.0
    pieces = []
    for chunk in chunks(rows, len(positions)):
        cells = grid.block(chunk, positions)
        values = _plain(cells) if mark == "." else None
        if values is not None:
            pieces.append(values * scale)
            continue
        tidy = _tidy(cells)
        in_percent = pc.ends_with(tidy, "%").fill_null(False)
        valid = pc.match_substring_regex(tidy, _VALID[mark]).fill_null(True)
        if not options.returns:
            valid = pc.and_not(valid, in_percent)
        if (wrong := pc.index(valid, False).as_py()) >= 0:
            row, column = divmod(wrong, len(positions))
            where = f"{grid.place(chunk[row])}, column {columns[positions[column]]!r}"
            raise DataError(f"{where}: {_complaint(cells[wrong].as_py(), mark)}")
        scales = np.where(in_percent.to_numpy(zero_copy_only=False), 0.01, scale)
        pieces.append(_convert(tidy, mark) * scales)
    return np.concatenate(pieces).reshape(len(rows), len(positions))


def _plain(cells: pa.Array) -> NDArray[np.float64] | None:
    """The fast way, for cells that need no cleaning."""
    blank = pc.is_in(cells, pa.array(_COMMON_BLANKS, cells.type))
    try:
        values = pc.if_else(blank, pa.scalar(None, cells.type), cells).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return values.to_numpy(zero_copy_only=False)


def _tidy(cells: pa.Array) -> pa.Array:
    """Remove currency signs and typography, and make missing cells null."""
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.utf8_normalize(cells, "NFKC")
        cells = pc.replace_substring(pc.replace_substring(cells, "−", "-"), "’", "'")
    missing = pc.match_substring_regex(cells, _MISSING)
    if pc.any(pc.match_substring_regex(cells, r"[^-\d.,]")).as_py():
        for pattern, replacement in ((_CURRENCY, r"\1"), (r"^\((.*)\)$", r"-\1"), (" %$", "%")):
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    return pc.if_else(missing, pa.scalar(None, cells.type), cells)


def _convert(cells: pa.Array, mark: str) -> NDArray[np.float64]:
    if mark == ",":
        stored = pc.match_substring_regex(cells, "[eE]")
        cells = pc.if_else(stored, cells, pc.replace_substring(cells, ".", ""))
        cells = pc.replace_substring(cells, ",", ".")
    cells = pc.replace_substring_regex(cells, r"^\+|[, '%]", "")
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _complaint(cell: str, mark: str) -> str:
    elsewhere = f"If another column has the price, name it with {spell('price_column', 'NAME')}."
    if cell.endswith("%") and looks_like_number(cell):
        returns = spell("returns", True)
        return f"{cell!r} is not a price. If the file holds returns, pass {returns}. {elsewhere}"
    if cell.endswith(("K", "M", "B")) and looks_like_number(cell):
        return f"{cell!r} is not a number written in full, as a price must be. {elsewhere}"
    other = "," if mark == "." else "."
    if re.match(_VALID[other], cell):
        return (
            f"{cell!r} is not a number with {mark!r} as the decimal mark. Write all numbers "
            f"the same way, or pass {spell('decimal', other)}."
        )
    return f"{cell!r} is not a number. Correct it, or leave the cell empty if it is missing."


def _proven_mark(cells: pa.Array) -> str | None:
    """The decimal mark under which more cells are numbers, if there is one."""
    point, comma = (pc.sum(pc.match_substring_regex(cells, _VALID[m])).as_py() for m in ".,")
    return None if point == comma else "." if point > comma else ","


def _decimal_mark(
    grid: Grid, rows: Rows, columns: list[int], others: Sequence[int], options: Options
) -> str:
    if options.decimal is not None and not options.companion:
        return options.decimal
    sample = spread(rows, max(5, 2000 // len(columns)))
    doubt = None
    for chunk in (sample, *chunks(rows, len(columns))):
        cells = _tidy(grid.block(chunk, columns))
        if mark := _proven_mark(cells):
            return mark
        doubt = doubt or _doubtful_cell(cells, len(columns), grid.separator)
    if doubt is None or options.decimal is not None:
        return options.decimal or "."
    beside = pc.utf8_rtrim(_tidy(grid.block(sample, others)), "KMB")
    if mark := _proven_mark(beside):
        return mark
    raise DataError(
        f"{grid.source}: in {doubt!r} the mark may stand for decimals or for thousands, and no "
        f"other number settles it. Pass {spell('decimal', '.')} or {spell('decimal', ',')}."
    )


def _doubtful_cell(cells: pa.Array, width: int, separator: str | None) -> str | None:
    """A cell like 1,234 or 1.234 that people might mean either way."""

    def matches(pattern: str) -> NDArray[np.bool_]:
        found = pc.match_substring_regex(cells, pattern).fill_null(False)
        return found.to_numpy(zero_copy_only=False).reshape(-1, width)

    points = matches(r"^[-+]?\d{1,3}\.\d{3}%?$")
    # Three decimals are ordinary, except beside semicolons or in a column like 987, 1.012.
    if separator != ";":
        points = points & matches(r"^\d{3}$").any(axis=0)
    found = np.flatnonzero(points | matches(r"^[-+]?\d{1,3},\d{3}%?$"))
    return cells[int(found[0])].as_py() if len(found) else None
