"""Delimited text: its encoding, its separator and its cells."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from robust_tracker.data.files.grid import Grid, spread
from robust_tracker.data.files.options import Options, spell
from robust_tracker.data.files.vocabulary import DATES, FIELDS, TICKERS, key
from robust_tracker.errors import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY = {
    b"%PDF": "PDF",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"\x89HDF": "HDF5",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"ARROW1": "Feather",
    b"SQLite format": "SQLite",
    b"MATLAB 5": "MATLAB",
    b"<stata_dta>": "Stata",
    b"RDX3\n": "R data",
    b"7z\xbc\xaf": "an archive",
    b"Rar!": "an archive",
    b"\xfd7zXZ": "an archive",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1254", "gb18030", "cp932", "cp949", "cp950")
# Three accented letters in a row, an undefined byte, or what UTF-8 turns into in cp1252.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|\ufffd|[ÂÃ][^\x00-\x7fÀ-ÿ]")
# The comma comes last: in a tie, it is a decimal mark inside the other separator's cells.
_SEPARATORS = "\t;|,"


def decode(data: bytes, source: str, options: Options) -> str:
    """Return the text of a file, with newlines as line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), options.encoding)
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if encoding is None and abs(even - odd) > len(data[:200]) / 8:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    _refuse_binary(data, source, wide=bool(encoding and re.search("16|32", encoding)))
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if encoding is not None:
                raise
            encoding = _code_page(data, source, error.start)
            text = data.decode(encoding)
            options.note(
                "encoding",
                f"{source} is not UTF-8 and was read as {encoding}. If names look wrong, give "
                f"its encoding, as in {spell('encoding', 'cp1250')}.",
            )
    except UnicodeError as error:
        raise DataError(
            f"{source} is not {encoding} text ({error}). Save it as UTF-8, or give its "
            f"encoding, as in {spell('encoding', 'cp1252')}."
        ) from None
    if control := re.search(r"[\x00-\x08]", text[:4096]):
        line = text.count("\n", 0, control.start()) + 1
        raise DataError(
            f"{source} is not text, Excel or Parquet: line {line} has the control character "
            f"{control[0]!r}. Save it again in one of these formats."
        )
    text = unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _refuse_binary(data: bytes, source: str, *, wide: bool) -> None:
    kind = next((name for mark, name in _BINARY.items() if data.startswith(mark)), None)
    start = data[:4096]
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]", start))
    if kind or (not wide and controls > max(2, len(start) / 50)):
        raise DataError(
            f"{source} is a binary file{f' ({kind})' if kind else ''}, not text, Excel or "
            "Parquet. Export its table as CSV."
        )


def _code_page(data: bytes, source: str, position: int) -> str:
    """The code page that known headers prove, or the Western one if the text reads like it."""
    cells = [cell for cell in re.split(rb'[\r\n\t;,|"]', data[:1_000_000]) if not cell.isascii()]
    sample = b"\n".join(list(dict.fromkeys(cells))[:200])

    def known_headers(page: str) -> int:
        words = map(key, sample.decode(page, "replace").split("\n"))
        return sum(word in FIELDS or word in DATES or word in TICKERS for word in words)

    best = max(_CODE_PAGES, key=known_headers)
    western = sample.decode("cp1252", "replace")
    if known_headers(best) or not _NOT_WESTERN.search(western):
        return best
    from charset_normalizer import from_bytes

    # A few names give a detector too little to go on, so its answer is only a suggestion.
    likely = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    line = data.count(b"\n", 0, position) + 1
    raise DataError(
        f"{source}, line {line}: the text is not UTF-8. Save the file as UTF-8, or give its "
        f"encoding, perhaps {spell('encoding', likely.encoding if likely else 'cp1252')}."
    )


def split(text: str, source: str) -> Grid:
    """Cut text into rows and cells."""
    if re.match(r"\s*(<[!?]|<html|<table|\{|\[\s*[{\[])", text, re.IGNORECASE):
        raise DataError(
            f"{source} holds a web page, XML or JSON, not a table: {text.strip()[:80]!r}. "
            "Download or save it again as CSV."
        )
    declared = re.match(r'"?sep=(.)"?.?\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
    lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
    try:
        separator = declared[1] if declared else _separator(lines)
        if separator == " ":
            lines = pc.replace_substring_regex(pc.utf8_trim_whitespace(lines), r"\s+", " ")
        if '"' in text:
            grid = _split_quoted(lines, separator, source)
        else:
            grid = Grid.from_lists(pc.split_pattern(lines, separator))
    except csv.Error as error:
        raise DataError(f"{source} is not valid CSV ({error}). Check its quotes.") from None
    if '="' in text:
        # A formula such as ="0012" keeps a spreadsheet from changing the cell.
        grid.cells = pc.replace_substring_regex(grid.cells, r'^="([^"]*)"$', r"\1")
    grid.separator = separator
    return grid


def _separator(lines: pa.Array) -> str:
    filled = np.flatnonzero(pc.binary_length(lines).to_numpy() > 0)
    sample = lines.take(np.union1d(filled[:3], spread(filled, 40))).to_pylist()
    # With an odd number of quotes, a line starts or ends inside a cell.
    whole = [line for line in sample if line.count('"') % 2 == 0]
    sample = whole if len(whole) > 2 else sample
    sample = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in sample]

    def agreeing_lines(separator: str) -> int:
        counts = Counter(line.count(separator) for line in sample if separator in line)
        return max(counts.values(), default=0)

    best = max(_SEPARATORS, key=agreeing_lines)
    if agreeing_lines(best) < 2 < sum(" " in line for line in sample):
        return " "
    return best if agreeing_lines(best) else ";"


def _split_quoted(lines: pa.Array, separator: str, source: str) -> Grid:
    """Only the lines whose quotes hide a separator, a quote or a line break need Python's csv."""
    mark = re.escape(separator)
    cell = rf'(?:"[^"{mark}]*"|[^"{mark}]*)'
    quoted = np.flatnonzero(pc.match_substring(lines, '"').to_numpy(False))
    simple = pc.match_substring_regex(lines.take(quoted), rf"^{cell}(?:{mark}{cell})*$")
    hard = quoted[~simple.to_numpy(False)]
    grid = Grid.from_lists(pc.split_pattern(pc.replace_substring(lines, '"', ""), separator))
    grid.lengths[pc.binary_length(lines).to_numpy() == 0] = 0
    rows: list[int] = []

    def parsed() -> Iterator[list[str]]:
        for first in hard.tolist():
            if not rows or first > rows[-1]:
                cells, count = _quoted_row(lines, first, separator, source)
                rows.extend(range(first, first + count))
                # The empty rows keep row numbers equal to line numbers.
                yield from [cells, *[[]] * (count - 1)]

    others = Grid.from_rows(parsed())
    return grid.with_rows(np.array(rows), others) if rows else grid


def _quoted_row(lines: pa.Array, first: int, separator: str, source: str) -> tuple[list[str], int]:
    """The cells of the row that starts on a line, and the number of lines that it spans."""

    def read(*, strict: bool) -> tuple[list[str], int]:
        rest = (lines[line].as_py() + "\n" for line in range(first, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=strict)
        return next(reader), reader.line_num

    cells, count = read(strict=False)
    if count > 1:
        # A stray quote swallows lines that have as many separators as rows do.
        marks = [line.count(separator) for line in lines[first : first + count].to_pylist()]
        swallowed = sum(cell.count(separator) for cell in cells if "\n" in cell)
        takes_rows = swallowed >= len(cells) - 1 > 0
        try:
            read(strict=True)
            is_stray = takes_rows and len(set(marks)) == 1
        except csv.Error:
            is_stray = takes_rows or marks[0] == marks[1] > 0
        if is_stray:
            raise DataError(
                f"{source}, line {first + 1}: a quote is not closed. Close or remove it."
            )
    return cells, count
