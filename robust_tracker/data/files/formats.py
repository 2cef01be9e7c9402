"""Opening a file of any supported format, which is told by its content."""

import datetime as dt
import gzip
import html
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from robust_tracker.data.files import text
from robust_tracker.data.files.grid import Grid
from robust_tracker.data.files.locate import holds_data
from robust_tracker.data.files.options import Options, check_bytes, listing, spell
from robust_tracker.data.files.parquet import read_parquet
from robust_tracker.data.orlib import is_orlib, parse_orlib
from robust_tracker.errors import DataError, TrackerError

EVERY_SHEET = "*"
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".parquet", ".pq")
# How the names of hidden files, lock files and notes begin.
SIDE_FILES = (".", "~$", "_", "readme", "licen")
# zipfile raises RuntimeError for a password or an unknown compression.
_UNREADABLE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile)


def open_grids(path: Path, options: Options, is_wanted: Callable[[Grid], bool]) -> list[Grid]:
    """Return the grids of a file that holds something other than prices."""
    content = open_file(path, options, is_wanted)
    if isinstance(content, pd.DataFrame):
        raise DataError(f"{path} holds prices, not a list of securities. Check the path.")
    return content


def open_file(
    path: Path, options: Options, is_wanted: Callable[[Grid], bool] = holds_data
) -> list[Grid] | pd.DataFrame:
    """Return the grids in a file, or the finished table of an OR-Library file.

    Of a workbook's sheets, those count that the user chose, or else that are wanted.
    """
    source = str(path)
    data, name = _read_bytes(path)
    stem = normalize("NFC", Path(name).stem)
    sheets = None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")):
        try:
            if not data.startswith(b"PAR1"):
                sheets = _sheets(data, source)
            else:
                grid = read_parquet(data, source, _cell_text)
        except (TrackerError, MemoryError):
            raise
        except Exception as error:  # The three libraries share no narrower base class.
            raise DataError(
                f"{source} is damaged, locked or in an unsupported format ({error}). "
                "Save it again as CSV, .xlsx or Parquet."
            ) from error
    else:
        content = text.decode(data, source, options)
        del data
        if not content or content.isspace():
            raise DataError(f"{source} is empty. Export or download it again.")
        if is_orlib(content):
            return parse_orlib(content, source)
        if re.search(r"<(ss:)?Workbook\b", content[:2000]):
            sheets = _xml_sheets(content)
        if not sheets:
            grid = text.split(content, source)
    if sheets is not None:
        return _chosen_sheets(sheets, source, stem, options, is_wanted)
    grid.source, grid.stem = source, stem
    return [grid.compact()]


def _read_bytes(path: Path) -> tuple[bytes, str]:
    """The content and the name of a file, or of the one file that is packed in it."""
    source, name = str(path), path.name
    try:
        check_bytes(path.stat().st_size, source)
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
                data, name = _unpacked(stream, source), re.sub(r"(?i)\.gz$", "", name)
        if data.startswith(b"PK\x03\x04") and zipfile.is_zipfile(io.BytesIO(data)):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                check_bytes(sum(member.file_size for member in archive.infolist()), source)
                names = [name for name in archive.namelist() if is_data_file(Path(name))]
                if len(names) == 1 and not any(n.startswith("xl/") for n in archive.namelist()):
                    return archive.read(names[0]), names[0]
    except DataError:
        raise
    except _UNREADABLE as error:
        raise DataError(f"Could not read {path} ({error}). Check the file.") from error
    return data, name


def _unpacked(stream: gzip.GzipFile, source: str) -> bytes:
    content = io.BytesIO()
    while content.write(stream.read(2**24)):
        check_bytes(content.tell(), source)
    return content.getvalue()


def is_data_file(path: Path) -> bool:
    """Whether a file in a folder or an archive is one to read, going by its name."""
    name = path.name.lower().removesuffix(".gz")
    return name.endswith(SUFFIXES) and not name.startswith(SIDE_FILES)


def _cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # An exponent marks a stored number, to which the decimal mark of text does not apply.
        if value.is_integer():
            return str(int(value))
        return repr(value) + ("e0" if "e" not in repr(value) and np.isfinite(value) else "")
    return value.isoformat() if isinstance(value, dt.date) else normalize("NFC", str(value))


def _sheets(data: bytes, source: str) -> dict[str, Grid]:
    if not data.startswith(b"PK"):
        frames = pd.read_excel(
            io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False
        )
        return {name: _sheet_grid(frame.to_numpy()) for name, frame in frames.items()}
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), source)
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise DataError(
                f"{source} is an archive, not an Excel workbook or a single table. Unpack it, or "
                "save it as .xlsx."
            )
    with warnings.catch_warnings():
        # It warns about styles and extensions, which do not affect values.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        grids = {}
        for sheet in book.worksheets:
            # Some exporters declare a smaller range than they fill.
            sheet.reset_dimensions()
            grids[sheet.title] = _sheet_grid(sheet.iter_rows(values_only=True))
        book.close()
    return grids


def _xml_sheets(content: str) -> dict[str, Grid]:
    """Read the XML workbooks that some funds call .xls. They are often not well formed."""

    def elements(tag: str, within: str) -> list[tuple[str, str]]:
        pieces = re.split(rf"<(?:ss:)?{tag}\b([^<>]*)>", within)
        return list(zip(pieces[1::2], pieces[2::2], strict=True))

    def cells(row: str) -> list[str]:
        found: list[str] = []
        for attributes, inside in elements("Cell", row):
            if position := re.search(r'Index="(\d{1,4})"', attributes):
                found += [""] * (int(position[1]) - 1 - len(found))
            cell = html.unescape(re.sub(r"<[^<>]*>", "", inside)).strip()
            stored = 'Type="Number"' in inside and re.fullmatch(r"-?\d+\.\d+", cell)
            found.append(_cell_text(float(cell) if stored else cell))
        return found

    return {
        html.unescape("".join(re.findall(r'Name="([^"]*)"', attributes))): Grid.from_rows(
            cells(re.split(r"</(?:ss:)?Row>", row)[0]) for _, row in elements("Row", sheet)
        )
        for attributes, sheet in elements("Worksheet", content)
    }


def _sheet_grid(rows: Any) -> Grid:
    def texts(row: Any) -> list[str]:
        # A cell that is only formatted counts as a cell, however far away it is.
        cells = [_cell_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    return Grid.from_rows(map(texts, rows))


def _chosen_sheets(
    sheets: dict[str, Grid],
    source: str,
    stem: str,
    options: Options,
    is_wanted: Callable[[Grid], bool],
) -> list[Grid]:
    names = list(sheets)
    for name, grid in sheets.items():
        grid.source, grid.stem = f"{source} (sheet {name!r})", stem
    wanted = options.sheet
    if wanted not in (None, EVERY_SHEET):
        for position, name in enumerate(names):
            if str(wanted).strip().casefold() == name.strip().casefold() or wanted == position:
                return [sheets[name].compact()]
        if not options.companion:
            raise DataError(f"{source} has no sheet {wanted!r}. Choose from {listing(names)}.")
    filled = [name for name in names if is_wanted(sheets[name].compact())] or names[:1]
    if len(filled) > 1:
        if wanted != EVERY_SHEET:
            raise DataError(
                f"{source} has data in several sheets: {listing(filled)}. Choose one with "
                f"{spell('sheet', filled[0])}, or read them all with {spell('sheet', EVERY_SHEET)}."
            )
        for name in filled:
            sheets[name].stem = name
    return [sheets[name].compact() for name in filled]
