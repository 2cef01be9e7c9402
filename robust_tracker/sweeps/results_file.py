"""The results file: a line of JSON that describes the sweep, then one for each backtest.

Lines are only ever added, and each carries a checksum, so a kill can spoil the last one at most.

A torn or damaged line is skipped, and its cell runs again. A line holds statistics, and active
returns as base64 of little-endian float64; nothing is pickled. A file of format 1 is read, but is
always out of date, and its market is recognised by name and period only.

The first line may lack three keys: `labels`, each market's periods; `twins`, the loss on which each
cell meets its twin, whose results follow those of the grid; and a study's `fills`, its starts.
"""

import base64
import codecs
import contextlib
import json
import logging
import math
import os
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from robust_tracker.cells.market import CellResult, Job
from robust_tracker.errors import DataError, DataWarning, ParameterError
from robust_tracker.export import FilePath

FORMAT = 2
_MOST_KEPT = 1_000_000  # old files beside one results file
_KIND = "robust-tracker sweep"
# What has to agree for a sweep to resume, and its name in the message when it does not.
_MUST_AGREE = {
    "grid": "another grid",
    "loss": "another loss to score on",
    "strategy": "other settings or code of the strategy",
    "execution": "other execution settings",
    "markets": "other market data, names or periods",
    "data": "other market data",
    "twins": "another choice of twins",
    "fills": "other starts",
}
_BACKUP = "Restore it from a backup, or run the sweep again with a new results file."

Header = dict[str, Any]


def _checksum(record: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(record).encode())


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps({**record, "check": _checksum(record)}, allow_nan=False).encode() + b"\n"


def _parse(line: str) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def _is_intact(record: dict[str, Any]) -> bool:
    return record.get("check") == _checksum({k: x for k, x in record.items() if k != "check"})


def _encode(market: int, cells: Sequence[int], result: CellResult) -> bytes:
    record = {"market": market, "cells": cells, "error": result.error, "warnings": result.notices}
    if result.active is not None and result.stats is not None:
        record["stats"] = {k: x if math.isfinite(x) else str(x) for k, x in result.stats.items()}
        record["active"] = base64.b64encode(result.active.astype("<f8").tobytes()).decode()
    return _line(record)


def _decode(record: dict[str, Any]) -> CellResult:
    notices = tuple((kind, text) for kind, text in record["warnings"])
    if record["error"] is not None:
        return CellResult(record["error"], notices=notices)
    active = np.frombuffer(base64.b64decode(record["active"]), "<f8")
    return CellResult(None, active, {k: float(x) for k, x in record["stats"].items()}, notices)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ParameterError(f'results must name a file, such as "sweep.jsonl"; got {path!r}.')
    file = Path(path)
    if file.exists() and not file.is_file():
        raise ParameterError(f"{file} is not a regular file. Name one, such as sweep.jsonl.")
    return file


def _read(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {file}: {error.strerror}. Check its name.") from error


def _is_utf16(data: bytes) -> bool:
    return data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


def _contents(file: Path, data: bytes) -> tuple[Header, dict[Job, CellResult]]:
    text = data.decode("utf-16" if _is_utf16(data) else "utf-8-sig", errors="replace")
    first, *lines = [line for line in text.splitlines() if line.strip()] or [""]
    header = _parse(first)
    if header.get("kind") != _KIND and not first.startswith(f'{{"kind": "{_KIND}"'):
        raise DataError(
            f"{file} is not the results file of a sweep, and is left as it is. Name another file."
        )
    if isinstance(header.get("format"), int) and header["format"] > FORMAT:
        raise DataError(
            f"{file} has format {header['format']}, which is newer than this release reads "
            f"({FORMAT}). Upgrade robust-tracker."
        )
    if not _is_intact(header):
        raise DataError(f"The first line of {file} is damaged or was edited. {_BACKUP}")
    results: dict[Job, CellResult] = {}
    damaged = 0
    for record in map(_parse, lines):
        if _is_intact(record) and record.get("kind") is None:
            result = _decode(record)
            results |= {(record["market"], cell): result for cell in record["cells"]}
        elif _is_intact(record) and record != header:
            raise DataError(f"{file} holds more than one sweep. {_BACKUP}")
        else:
            damaged += record != header
    # A torn last line is what a kill leaves; any other damage is news to the user.
    damaged -= bool(lines) and not text.endswith("\n") and not _parse(lines[-1])
    cells = len(header["markets"]) * math.prod(map(len, header["grid"].values()))
    if damaged and len(results) < cells * (2 if "twins" in header else 1):
        warnings.warn(
            f"Damaged lines in {file}: {damaged}. The cells on those lines count as not run.",
            DataWarning,
            stacklevel=4,
        )
    return header, results


def read_results(path: FilePath) -> tuple[Header, dict[Job, CellResult]]:
    """Return what a results file says of its sweep, and the results so far."""
    file = _as_path(path)
    return _contents(file, _read(file))


class ResultsFile:
    """A results file, new or of this same sweep, that is open for more results.

    Attributes
    ----------
    found
        The results that it held already.
    """

    def __init__(self, path: FilePath, header: Header) -> None:
        self.file = _as_path(path)
        self.found: dict[Job, CellResult] = {}
        opening = _line({"kind": _KIND, "format": FORMAT, **header})
        data = _read(self.file) if self.file.exists() else b""
        if opening.startswith(data):  # new, or killed before any result
            self._append(opening[len(data) :])
            return
        stored, self.found = _contents(self.file, data)
        if stored["format"] == 1:  # It has another digest of the data, and none of the code.
            markets = [{k: x for k, x in each.items() if k != "data"} for each in stored["markets"]]
            stored |= {"markets": markets, "data": header["data"], "code": None}
        for part, difference in _MUST_AGREE.items():
            if json.dumps(stored.get(part)) != json.dumps(header.get(part)):
                raise ParameterError(
                    f"{self.file} belongs to a sweep with {difference}, and is left as it is. "
                    "Repeat that sweep exactly to resume it, or name a new results file."
                )
        if stored["code"] != header["code"]:
            self._set_aside()
            self._append(opening)
        elif _is_utf16(data):
            raise DataError(f"{self.file} was saved as UTF-16. To resume, save it as UTF-8.")
        elif not data.endswith(b"\n"):
            self._mend_end(data)

    def _set_aside(self) -> None:
        """Keep results that may be stale whole, under a name of their own."""
        file, self.found = self.file.resolve(), {}
        names = (file.with_stem(f"{file.stem}.old{number}") for number in range(1, _MOST_KEPT))
        with self._writing():
            kept = file.rename(next(name for name in names if not os.path.lexists(name)))
        # No warning: nothing is wrong, and a program that makes warnings errors must go on.
        logging.getLogger(__name__).warning(
            f"{self.file} was written by another release of robust-tracker, or values that the "
            f"strategy reads have changed. All cells run again, and the old results are in {kept}."
        )

    def _mend_end(self, data: bytes) -> None:
        whole = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        is_complete = _parse(data[whole:].decode("utf-8-sig", errors="replace"))
        self._append(b"\n" if is_complete else b"", keep=len(data) if is_complete else whole)

    def add(self, market: int, cells: Sequence[int], result: CellResult) -> None:
        """Write the result that some cells of one market share."""
        before = self.found.get((market, cells[0]))
        if before is None or before.error != result.error:
            self._append(_encode(market, cells, result))

    def _append(self, data: bytes, keep: int | None = None) -> None:
        with self._writing(), self.file.open("ab") as stream:
            if keep is not None:
                stream.truncate(keep)
            stream.write(data)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ParameterError(
                f"Cannot write {self.file}: {error.strerror}. Name a file in a writable folder "
                "with free space. The results that it holds are kept."
            ) from error
