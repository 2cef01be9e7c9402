"""Numbers with any usual decimal mark, thousands mark and currency sign."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from robust_tracker.data.files.grid import Grid, Rows, chunks, spread
from robust_tracker.data.files.options import Faults, Options, spell
from robust_tracker.data.files.vocabulary import CURRENCIES
from robust_tracker.errors import DataError

_COMMON_BLANKS = ["", "NA", "N/A", "#N/A", "null", "."]
# The patterns run in both Arrow's and Python's regular expressions.
_MISSING = r"(?i)^(|n[./]?[ad]\.?|nan|nat|null|none|<na>|\\n|[-–—.]+|#n/?[av]\b.*|#nv|\$\$ER.*)$"
_SIGN = rf"(?:[A-Z]{{0,2}}[$€£¥₹₩₽₺₪฿₫¢]|{CURRENCIES}|GBp|zł|Kč|kr\.?|Fr\.|Rs\.?|円|元|원)"
_CURRENCY = rf"^([-+(]?)\s*(?:{_SIGN}|@)\s*|\s*(?:{_SIGN}|p)$"
_STORED = r"\d+(\.\d*)?[eE][-+]?\d+"
_GRAMMAR = {
    ".": r"(\d+|[1-9]\d{0,2}(([, ']\d{3})+|(,\d\d)+,\d{3}))(\.\d*)?|\.\d+",
    ",": r"(\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?|,\d+|\d+,\d+[eE][-+]?\d+",
}
_VALID = {mark: rf"^[-+]?({grammar}|{_STORED})%?$" for mark, grammar in _GRAMMAR.items()}
# What research databases write for a missing value. Only the first few are no return in percent.
_CODES = (-99.0, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_FRACTION_CODES = (-88.0, -77.0, -55.0, -44.0)
_LETTER_CODE = r"^\.?[ABDEPST]$"
# CRSP's code, also written C, for a bar that has a price but none before it.
FIRST_QUOTE = -66.0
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
    grid: Grid,
    rows: Rows,
    columns: dict[int, str],
    others: Sequence[int],
    options: Options,
    *,
    amounts: bool = False,
    codes: bool = False,
    faults: Faults | None = None,
) -> NDArray[np.float64]:
    """Read the named `columns`, shape (rows, columns). The `others` may show the decimal mark.

    `amounts` are taken as written, whatever sign of percent or "less than" they have. With
    `codes`, the numbers that stand for a missing value become NaN. So do cells that are no numbers,
    if there are `faults` to add them to.
    """
    positions = list(columns)
    stored = grid.numbers(rows, positions)
    if stored is not None and not (options.percent or (codes and (stored < -40).any())):
        return stored
    mark = _decimal_mark(grid, rows, positions, others, options)
    may_be_percent = np.array(
        [bool(amounts or options.returns) or options.is_index(name) for name in columns.values()]
    )
    pieces, coded = [], 0
    for chunk in chunks(rows, len(positions)):
        cells = grid.block(chunk, positions)
        values = _plain(cells) if mark == "." else None
        signed = first_quotes = np.zeros(len(cells), dtype=bool)
        if values is None:
            tidy = _tidy(pc.utf8_ltrim(cells, "< ") if amounts else cells)
            if options.returns:
                first_quotes = _matches(tidy, r"^\.?C$")
                letters = first_quotes | _matches(tidy, _LETTER_CODE)
                tidy = pc.if_else(letters, pa.scalar(None, tidy.type), tidy)
                coded += int(letters.sum())
            signed = _matches(tidy, "%$")
            valid = pc.match_substring_regex(tidy, _VALID[mark]).fill_null(True).to_numpy(False)
            valid = valid & (~signed | np.tile(may_be_percent, len(chunk)))
            found = Faults() if faults is None else faults
            for wrong in np.flatnonzero(~valid)[: 5 if len(positions) > 1 else None].tolist():
                row, column = divmod(wrong, len(positions))
                complaint = _complaint(cells[wrong].as_py(), mark, amounts)
                fault = f", column {columns[positions[column]]!r}: {complaint}"
                found.setdefault(grid.place(chunk[row]), fault)
            if faults is None:
                found.refuse()
            tidy = pc.if_else(valid, tidy, pa.scalar(None, tidy.type))
            values = _convert(tidy, mark)
        in_percent = (signed | options.percent) & (not amounts)
        if codes and (values < -40).any():
            missing = np.isin(values, _CODES) | (np.isin(values, _FRACTION_CODES) & ~in_percent)
            values, coded = np.where(missing, np.nan, values), coded + int(missing.sum())
        if in_percent.any():
            values = values * np.where(in_percent, 0.01, 1.0)
        pieces.append(np.where(first_quotes, FIRST_QUOTE, values) if first_quotes.any() else values)
    if coded:
        options.note(
            "missing-value codes",
            f"{grid.source}: {coded} codes such as -99.99 or C were read as missing values.",
        )
    return np.concatenate(pieces).reshape(len(rows), len(positions))


def _matches(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy(False)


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


def _complaint(cell: str, mark: str, is_amount: bool) -> str:
    elsewhere = f"If another column has the price, name it with {spell('price_column', 'NAME')}."
    elsewhere *= not is_amount
    if cell.endswith("%") and looks_like_number(cell):
        returns = spell("returns", True)
        return f"{cell!r} is not a price. If the file holds returns, pass {returns}. {elsewhere}"
    if cell.endswith(("K", "M", "B")) and looks_like_number(cell):
        return f"{cell!r} is not a number written in full, as a price must be. {elsewhere}".strip()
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
    if grid.stored:
        return "."
    if options.decimal is not None and not options.companion:
        return options.decimal
    sample = spread(rows, max(5, 2000 // len(columns)))
    doubt = None
    for chunk in (sample, *chunks(rows, len(columns))):
        cells = grid.block(chunk, columns)
        if pc.all(pc.match_substring_regex(cells, rf"^-?(\d*|{_STORED}|nan)$")).as_py():
            continue  # Whole numbers, and those that a file stored as numbers, show no mark.
        cells = _tidy(cells)
        if mark := _proven_mark(cells):
            return mark
        doubt = doubt or _doubtful_cell(cells, len(columns), grid.separator)
    if options.decimal is not None:
        return options.decimal
    beside = pc.utf8_rtrim(_tidy(grid.block(sample, others)), "KMB")
    if (mark := _proven_mark(beside)) or doubt is None:
        return mark or "."
    raise DataError(
        f"{grid.source}: in {doubt!r} the mark may stand for decimals or for thousands, and no "
        f"other number settles it. Pass {spell('decimal', '.')} or {spell('decimal', ',')}."
    )


def _doubtful_cell(cells: pa.Array, width: int, separator: str | None) -> str | None:
    """A cell like 1,234 or 1.234 that people might mean either way."""

    def matches(pattern: str) -> NDArray[np.bool_]:
        return _matches(cells, pattern).reshape(-1, width)

    points = matches(r"^[-+]?\d{1,3}\.\d{3}%?$")
    # Three decimals are ordinary, except beside semicolons or in a column like 987, 1.012.
    if separator != ";":
        points = points & matches(r"^\d{3}$").any(axis=0)
    found = np.flatnonzero(points | matches(r"^[-+]?\d{1,3},\d{3}%?$"))
    return cells[int(found[0])].as_py() if len(found) else None
