"""From the paths that a user gives to one table of prices."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path
from unicodedata import normalize

import numpy as np
import pandas as pd

from robust_tracker.data.align import clean_prices
from robust_tracker.data.files import roles
from robust_tracker.data.files.formats import (
    SIDE_FILES,
    SUFFIXES,
    is_data_file,
    open_file,
    open_grids,
)
from robust_tracker.data.files.layout import to_frame
from robust_tracker.data.files.list_cells import Records
from robust_tracker.data.files.locate import find_tables, holds_data
from robust_tracker.data.files.membership import to_membership
from robust_tracker.data.files.options import (
    DOUBT,
    Options,
    check_bytes,
    check_prices,
    listing,
    within_memory,
)
from robust_tracker.data.files.records import find_records
from robust_tracker.data.files.returns import check_kind, compound, like_the_assets
from robust_tracker.data.files.shape import upright, usual_shape
from robust_tracker.data.fx import pair_named, series_named
from robust_tracker.data.periods import RESAMPLED, infer_spacing, label_text
from robust_tracker.errors import DataError, ParameterError


def list_files(source: object, options: Options) -> list[Path]:
    """The files that a path, a folder or a list of them stands for, each once."""
    entries = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(entries, Iterable) or isinstance(entries, pd.DataFrame | pd.Series):
        entries = [source]
    files: dict[Path, Path] = {}
    for entry in entries:
        if not isinstance(entry, str | os.PathLike) or not str(entry):
            raise ParameterError(
                "Give a path, a list of paths or a folder; got "
                f"{entry if isinstance(entry, str) else type(entry).__name__!r}. "
                "For a DataFrame, use Market(prices, index)."
            )
        path = Path(entry).expanduser()
        if not os.path.exists(path):
            raise DataError(f"There is no file or folder {str(entry)!r}. Check the path.")
        for file in _folder_files(path, options) if path.is_dir() else [path]:
            files.setdefault(file.resolve(), file)
    if not files:
        raise ParameterError("The list of files is empty. Give at least one.")
    check_bytes(sum(file.stat().st_size for file in files.values()), listing(map(str, files), 1))
    return list(files.values())


def _folder_files(folder: Path, options: Options) -> list[Path]:
    files: list[Path] = []
    skipped: list[Path] = []
    for path in sorted(folder.iterdir()):
        if not path.name.lower().startswith(SIDE_FILES):
            (files if path.is_file() and is_data_file(path) else skipped).append(path)
    if not files:
        raise DataError(
            f"The folder {folder} has no file that ends in {', '.join(SUFFIXES)}. "
            "Give the folder that holds the files themselves."
        )
    if skipped:
        names = listing((path.name for path in skipped), 3)
        options.note("ignored file", f"These files in {folder} were not read: {names}.")
    return files


@within_memory()
def read_files(files: list[Path], options: Options) -> pd.DataFrame:
    """Read the files and join them by date."""
    pieces = [piece for file in files for piece in _read_file(file, options)]
    source = pieces[0][0] if len(pieces) == 1 else "The data"
    frame = pieces[0][1] if len(pieces) == 1 else join(pieces)
    note_lookalikes(frame.columns, options)
    return compound(frame, source, options) if options.returns else frame


def check_calendars(prices: pd.DataFrame, index: pd.Series) -> None:
    """Refuse an asset whose weeks or months are dated on other days than the index's."""
    days = index.dropna().index
    if not isinstance(days, pd.DatetimeIndex) or not isinstance(prices.index, pd.DatetimeIndex):
        return
    on_bar = prices.index.isin(days)
    if on_bar.all():
        return
    quoted = prices.notna().to_numpy()
    for column in np.flatnonzero(quoted[on_bar].sum(axis=0) < quoted.sum(axis=0) / 2):
        own = prices.index[quoted[:, column]]
        bars = days[(days >= own[0]) & (days <= own[-1])]
        shared = bars.isin(own).sum()
        if len(bars) < 2 or shared >= len(bars) / 2 or infer_spacing(own) not in RESAMPLED:
            continue
        stray, bar = own[~own.isin(days)][-1], bars[~bars.isin(own)][0]
        raise DataError(
            f"{prices.columns[column]} is dated on days such as {stray.day_name()} "
            f"{label_text(stray)}, and the index on days such as {bar.day_name()} "
            f"{label_text(bar)}, so most of its prices would be lost. Give all files the same "
            "weekday or day of the month, or give daily prices and resample them."
        )


@within_memory()
def read_membership(source: object, options: Options) -> pd.DataFrame:
    """Read a file of index members."""
    files = list_files(source, options)
    grids = open_file(files[0], options)
    if len(files) == 1 and isinstance(grids, list) and len(grids) == 1:
        tables = find_tables(upright(grids[0]), options)
        if len(tables) == 1:
            return to_membership(tables[0])
    raise DataError(
        f"{source} is not one table with one column of dates. A membership file has a column of "
        "1 and 0 per asset, or just the columns Date and Ticker."
    )


@within_memory()
def read_rates(source: object, options: Options, columns: object = None) -> pd.DataFrame:
    """Read exchange rates, whose numbers need not be written like the prices.

    A file's only series may be named by the file. Of `columns`, only the keys that are pairs count.
    """
    named = {
        roles.plain_header(str(title)): pair
        for pair, title in roles.headers_in(columns).items()
        if pair_named(str(pair))
    }
    only = next(iter(named)) if len(named) == 1 else None
    own = Options(options.dayfirst, options.decimal, only, companion=True)
    pieces = []
    for file in list_files(source, own):
        table = _rates_in(file, own)
        names = [named.get(roles.plain_header(name), name) for name in table.columns]
        is_vague = len(names) == 1 and (names[0] == file.stem or not series_named(names[0], "USD"))
        if is_vague and only:
            names = [named[only]]
        elif is_vague and pair_named(file.stem):
            names = [file.stem]
        pieces.append((str(file), table.set_axis(names, axis=1)))
    return pieces[0][1] if len(pieces) == 1 else join(pieces)


def _rates_in(file: Path, options: Options) -> pd.DataFrame:
    """Read a table as prices are read, unless its rows name their currencies."""
    grid = open_grids(file, options, holds_data)[0]
    for records in find_records(grid, roles.RATES, _names_currencies):
        bases, quotes = (set(records.given(role)) - {""} for role in ("base", "quote"))
        if bases and quotes and "rate" in records:
            return _listed_rates(records, options)
        if len(bases) > 1 or (len(quotes) > 1 and all(len(code) == 3 for code in quotes)):
            raise DataError(
                f"{file} does not say which way round its rates are. Give it the columns Date, "
                "Base, Quote and Rate, where a rate is the quote for one of the base."
            )
        if bases:
            return read_files([file], options).add_prefix(bases.pop())
    return read_files([file], options)


def _names_currencies(found: Collection[str]) -> bool:
    return "date" in found and ("base" in found or "quote" in found)


def _listed_rates(records: Records, options: Options) -> pd.DataFrame:
    (dates,), pairs = records.dates(options, "date"), records.texts("base") + records.texts("quote")
    rates = records.numbers("rate", options) / 10 ** np.nan_to_num(
        records.numbers("power", options)
    )
    spans = pd.Series(rates).groupby([dates, pairs]).agg(["min", "max"])
    if (spans["min"] < spans["max"]).any():
        raise DataError(f"{records.grid.source} has two rates for one pair on one date. Keep one.")
    return spans["min"].unstack()


def note_lookalikes(names: Iterable[str], options: Options) -> None:
    """A slip in a ticker splits one asset's history in two."""
    seen: dict[str, str] = {}
    for name in names:
        if (twin := seen.setdefault(normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            options.note(
                DOUBT,
                f"{twin!r} and {name!r} were read as two assets. If they are the same asset, "
                "spell them alike.",
            )


def _read_file(path: Path, options: Options) -> list[tuple[str, pd.DataFrame]]:
    content = open_file(path, options)
    if isinstance(content, pd.DataFrame):
        pieces = [(str(path), content)]
    else:
        pieces = [
            (grid.source, to_frame(table, options))
            for grid in content
            for table in find_tables(usual_shape(grid, options), options)
        ]
    return [(source, _checked(frame, source, options)) for source, frame in pieces]


def _checked(frame: pd.DataFrame, source: str, options: Options) -> pd.DataFrame:
    frame = frame if frame.index.is_monotonic_increasing else frame.sort_index()
    for name in filter(options.is_index, frame.columns):
        index = like_the_assets(frame[name], source, options)
        # Compounding may add a bar before the first, which only the index's own file can use.
        frame = (
            index.to_frame()
            if frame.shape[1] == 1
            else frame.assign(**{name: index.iloc[-len(frame) :].to_numpy()})
        )
    check_kind(frame, source, options)
    if options.returns:
        return frame
    try:
        return clean_prices(frame)
    except DataError as error:
        raise DataError(f"{source}: {error}") from None


def join(pieces: list[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    """One asset may come in several files, such as one a year, if they agree where they meet."""
    first_source, first = pieces[0]
    for source, frame in pieces:
        dated = [isinstance(table.index, pd.DatetimeIndex) for table in (first, frame)]
        if not all(dated) and (any(dated) or len(frame) != len(first)):
            raise DataError(
                f"{first_source} ({len(first)} rows) and {source} ({len(frame)} rows) cannot be "
                "matched. Give dates in both, or the same number of rows without dates."
            )
    labels = np.unique(np.concatenate([frame.index.to_numpy() for _, frame in pieces]))
    names = pd.Index(
        dict.fromkeys(name for _, frame in pieces for name in frame.columns.tolist()).keys()
    )
    check_prices(len(labels), len(names), "The data")
    rows = pd.Index(labels, name=first.index.name)
    # With an asset a row, as pandas stores it, a whole file is copied in one piece.
    values, is_filled = np.full((len(names), len(rows)), np.nan), np.zeros(len(names), dtype=bool)
    for source, frame in pieces:
        assets, new = names.get_indexer(frame.columns), frame.to_numpy()
        cells = (
            (assets,) if frame.index.equals(rows) else np.ix_(assets, rows.get_indexer(frame.index))
        )
        if not is_filled[assets].any():
            values[cells], is_filled[assets] = new.T, True
            continue
        old, is_filled[assets] = values[cells].T, True
        if (differs := np.abs(old - new) > 1e-9 * np.abs(new)).any():
            row, column = np.argwhere(differs)[0]
            name = frame.columns[column]
            earlier = next(origin for origin, table in pieces if name in table.columns)
            raise DataError(
                f"{name} on {label_text(frame.index[row])} is {old[row, column]:g} in {earlier} "
                f"but {new[row, column]:g} in {source}. Keep one, or name them differently."
            )
        values[cells] = np.where(np.isnan(new), old, new).T
    return pd.DataFrame(values.T, rows, names, copy=False)
