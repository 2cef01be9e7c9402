"""Tables and text on their way out: CSV that a spreadsheet cannot run, strict JSON, whole files."""

import datetime as dt
import functools
import html
import json
import math
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robust_tracker.errors import ParameterError

if TYPE_CHECKING:
    import jinja2

FilePath = str | os.PathLike[str]


def write_text(path: FilePath, text: str) -> None:
    """Write UTF-8. An existing file is replaced only by a complete one."""
    file = Path(os.path.realpath(path))
    draft = file.with_name(f".{file.name}.{os.getpid()}")
    try:
        if file.exists() and not file.is_file():  # a pipe or a device, or else an error
            file.write_bytes(text.encode())
            return
        try:
            draft.write_bytes(text.encode())
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise ParameterError(
            f"Cannot write {path}: {error.strerror}. Name a file in a writable folder."
        ) from error


def deliver(text: str, path: FilePath | None) -> str | None:
    """Write `text` to `path`, or without one return it."""
    if path is None:
        return text
    if not isinstance(path, str | os.PathLike):
        raise ParameterError(f"path must name a file; got {path!r}. Leave it out to get the text.")
    write_text(path, text)
    return None


def _as_plain_cell(cell: Any) -> Any:
    """A leading apostrophe makes a spreadsheet show a cell instead of running it."""
    is_formula = isinstance(cell, str) and cell.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{cell}" if is_formula else cell


def without_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """Return a plain copy of `table` in which no label or cell is a formula."""
    safe = pd.DataFrame(table).rename(index=_as_plain_cell, columns=_as_plain_cell)
    for axis in ("index", "columns"):
        labels = getattr(safe, axis)
        setattr(safe, axis, labels.set_names([_as_plain_cell(name) for name in labels.names]))
    for place, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufcmM":
            cells = [_as_plain_cell(cell) for cell in safe.iloc[:, place]]
            safe.isetitem(place, pd.Series(cells, dtype=object).array)
    return safe


def csv_text(table: pd.DataFrame, *, index: bool = True) -> str:
    """Return `table` as CSV that is safe to open in a spreadsheet."""
    return without_formulas(table).to_csv(index=index, lineterminator="\n")


def json_ready(value: Any) -> Any:
    """Return plain values: dates as text, None for what is not finite, a table by column."""
    if isinstance(value, pd.DataFrame | pd.Series | Mapping):
        return {str(json_ready(key)): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return [json_ready(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if value is pd.NaT or value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return None
    if isinstance(value, dt.date):
        return value.isoformat().removesuffix("T00:00:00")
    return value if isinstance(value, str | int | float | None) else str(value)


def json_text(value: Any) -> str:
    """Return `value` as JSON that every parser accepts."""
    return json.dumps(json_ready(value), indent=2, allow_nan=False)


def cell_text(value: Any) -> str:
    """Write a value for people: whole numbers whole, small ones with an exponent."""
    value = json_ready(value)
    if value is None:
        return "–"
    if not isinstance(value, float):
        return str(value)
    if value.is_integer():
        return f"{value + 0.0:,.0f}"
    if abs(value) >= 1e3:
        return f"{value:,.2f}"  # An order's price and shares must not look whole.
    return f"{value:.3e}" if abs(value) < 0.005 else f"{value:,.3f}"


def table_text(table: pd.DataFrame, *, index: bool = True) -> str:
    """Every row and column, aligned."""
    rows = [["", *map(cell_text, table.columns)]]
    rows += [[cell_text(cell) for cell in row] for row in table.itertuples(name=None)]
    widths, lines = [max(map(len, column)) for column in zip(*rows, strict=True)], []
    for label, *cells in rows:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True)]
        lines.append("  ".join([label.ljust(widths[0]), *padded] if index else padded))
    return "\n".join(lines)


@functools.cache
def templates() -> "jinja2.Environment":
    """The HTML templates, which escape every value."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("robust_tracker", "report/templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["cell"] = cell_text
    return environment


def as_text(label: Hashable, longest: int | None = None) -> str:
    """Keep plotly from reading a user's name as HTML or TeX."""
    text = str(label)
    if longest is not None and len(text) > longest:
        text = f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"
    return html.escape(text, quote=False).replace("$", "&#36;")
