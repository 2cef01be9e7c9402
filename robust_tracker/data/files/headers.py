"""What the header rows say: the asset and the field of each column."""

import re
from collections import Counter
from collections.abc import Iterable

from robust_tracker.data.files.dates import looks_like_date
from robust_tracker.data.files.options import Options, listing, spell
from robust_tracker.data.files.table import Header, Table, is_date_header
from robust_tracker.data.files.vocabulary import (
    CLOSES,
    CURRENCIES,
    FIELDS,
    LAST_PRICES,
    OTHER_FIELDS,
    PRICES,
    RETURNS,
    TICKERS,
    is_adjusted_price,
    key,
)
from robust_tracker.errors import DataError

Names = dict[int, str]

_TICKER = re.compile(r"\^?[A-Z\d][A-Z\d.:&=/-]{0,11}( [A-Z]{2} Equity| Index)?")


def column_names(table: Table) -> Names:
    """The header row that names the columns one by one, among titles, groups and units."""
    source = table.grid.source
    headers = _candidates(table)
    if not headers:
        if len(table.columns) == 1:
            return {table.columns[0]: _title(table) or table.grid.stem}
        raise DataError(f"{source} has no header row. Add one that names each column.")
    beside_date = [header for header in headers if is_date_header(header.label)]
    # A header may be repeated in another language.
    beside_date.sort(
        key=lambda h: sum(key(c) in FIELDS or key(c) in TICKERS for c in h.cells.values())
    )
    distinct = [h for h in headers if all(h.cells.values()) and _is_unique(h.cells.values())]
    # A row like "Dates, PX_MID, PX_MID" says what the columns hold, not whose they are.
    if beside_date and not (distinct and _is_uniform(beside_date[-1].cells)):
        return beside_date[-1].cells
    labelled = [header for header in distinct if key(header.label) in TICKERS]
    if labelled:
        return min(labelled, key=lambda header: TICKERS.index(key(header.label))).cells
    distinct = [header for header in distinct if not _is_currencies(header.cells)] or distinct
    # Of a row of companies' names and a row of their tickers, the tickers are taken.
    distinct = [h for h in distinct if all(map(_TICKER.fullmatch, h.cells.values()))] or distinct
    if len(distinct) > 1 and len(table.columns) > 1:
        one, other = (listing(header.cells.values(), 3) for header in distinct[-2:])
        raise DataError(
            f"{source} has several rows that may name the columns ({one}; {other}). Keep one "
            "header row, or write Date in the right row, above the dates."
        )
    return (distinct or headers)[-1].cells


def fields_by_asset(table: Table, options: Options) -> dict[str, Names] | None:
    """Each asset's columns with their field names, or None if every column is an asset."""
    headers = _candidates(table)
    field_rows = [header for header in headers if _names_fields(header.cells.values(), options)]
    if not field_rows:
        return _split_compound_names(column_names(table), options)
    field_row = max(reversed(field_rows), key=lambda header: is_date_header(header.label))
    others = [header for header in reversed(headers) if header not in field_rows]
    others.sort(key=lambda header: key(header.label) not in TICKERS)
    fields = _fill_right(field_row.cells)
    prices = [key(name) for name in fields.values() if key(name) in PRICES or name == ""]
    one_asset = _is_unique(prices) if prices else _is_unique(fields.values())
    for header in others:
        assets = _fill_right(header.cells)
        labelled = key(header.label) in TICKERS
        if not all(assets.values()) or (_is_currencies(assets) and not labelled):
            continue
        pairs = list(zip(assets.values(), fields.values(), strict=True))
        names_assets = labelled or is_date_header(header.label) or not one_asset
        repeats_name = all(header.cells.values()) and _is_uniform(header.cells)
        if _is_unique(pairs) and (names_assets or repeats_name):
            return _grouped(dict(zip(fields, pairs, strict=True)))
    return {_title(table) or table.grid.stem: field_row.cells}


def price_column(fields: Names, source: str, options: Options) -> int:
    """Choose among one asset's columns: the one asked for, else the adjusted close or the close."""
    found: list[int] = []
    for wanted in options.price_columns():
        found = found or [c for c, name in fields.items() if name.casefold() == wanted.casefold()]
        found = found or [c for c, name in fields.items() if key(name) == key(wanted)]
    if len(found) == 1:
        return found[0]
    if options.price_column is not None and not options.companion:
        raise DataError(
            f"{source} has {len(found) or 'no'} columns named {options.price_column!r}. Its "
            f"columns are {listing(fields.values())}: name exactly one. If the files differ, "
            f"list the names in order of preference, as in {spell('price_column', 'Adj,Close')}."
        )
    adjusted = [column for column, name in fields.items() if is_adjusted_price(name)]
    closes, lasts, returns = (
        [column for column, name in fields.items() if key(name) in tier]
        for tier in (CLOSES, LAST_PRICES, RETURNS)
    )
    tiers = [returns] if options.returns else [adjusted, closes, lasts]
    if options.unadjusted:
        tiers = [[c for c in tier if c not in adjusted] for tier in (closes, lasts)] + [adjusted]
    if options.companion:
        tiers += [adjusted, closes, lasts, returns]
    choices = next(filter(None, tiers), list(fields))
    names = [fields[column] for column in choices]
    if len(choices) == 1 and key(names[0]) not in OTHER_FIELDS:
        return choices[0]
    if not _is_unique(names):
        raise DataError(
            f"{source} has duplicate columns ({listing(names)}). Give each column a different name."
        )
    likeliest = min(names, key=lambda name: key(name) in OTHER_FIELDS)
    raise DataError(
        f"{source}: it is not clear which of {listing(names)} is the "
        f"{'return' if options.returns else 'price'}. Name it, as in "
        f"{spell('price_column', likeliest)}."
    )


def _candidates(table: Table) -> list[Header]:
    headers = [
        header
        for header in table.headers
        if any(header.cells.values()) and not any(map(looks_like_date, header.cells.values()))
    ]
    if len(headers) < 2:
        return headers
    # A name such as Adj Close may be broken over the last two lines.
    upper, lower = headers[-2:]
    cells = {c: f"{upper.cells[c]} {lower.cells[c]}".strip() for c in table.columns}
    broken = [cells[c] for c in cells if upper.cells[c] and lower.cells[c]]
    if any(map(is_adjusted_price, broken)) and all(key(name) in FIELDS for name in broken):
        return [*headers[:-2], Header(upper.label or lower.label, cells)]
    return headers


def _title(table: Table) -> str | None:
    """Where tables stand side by side, the asset's name is above each one's dates."""
    if not table.has_neighbours:
        return None
    texts = [text for h in table.headers for text in (h.label, *h.cells.values()) if text]
    return next(
        (t for t in reversed(texts) if key(t) not in FIELDS and not is_date_header(t)), None
    )


def _names_fields(cells: Iterable[str], options: Options) -> bool:
    """Whether a row names fields. One such word proves little: LOW and OPEN are also tickers."""
    keys = [key(cell) for cell in cells if cell]
    if any(key(name) in keys for name in options.price_columns()):
        return True
    known = sum(name in FIELDS for name in keys)
    if any(name in PRICES or name in RETURNS for name in keys):
        return known == len(keys) or known >= max(2, len(keys) / 5)
    return known >= max(3, len(keys) / 2)


def _split_compound_names(names: Names, options: Options) -> dict[str, Names] | None:
    """Group headers like AAPL.Open and AAPL.Close, if each asset then has a price."""
    known = FIELDS | set(map(key, options.price_columns()))
    pairs = {column: _asset_and_field(name, known) for column, name in names.items()}
    assets = _grouped(pairs)
    if len(assets) == len(names):
        return None
    priced = known - OTHER_FIELDS
    complete = all(any(key(name) in priced for name in own.values()) for own in assets.values())
    return assets if complete and _is_unique(pairs.values()) else None


def _asset_and_field(name: str, known: frozenset[str]) -> tuple[str, str]:
    if pair := re.fullmatch(r"\('(.*)', '(.*)'\)", name):
        name = f"{pair[1]}_{pair[2]}"
    cuts = list(re.finditer(r"[\s._:|-]+", name))
    # The longest field wins, so that "AAPL Adj Close" is not the close of "AAPL Adj".
    splits = [(name[: cut.start()], name[cut.end() :]) for cut in cuts]
    splits += [(field, asset) for asset, field in splits]
    fitting = [(asset, field) for asset, field in splits if asset and key(field) in known]
    return max(
        fitting,
        key=lambda pair: (len(pair[1]), not pair[1].isupper()),
        default=(name, "Close"),
    )


def _grouped(pairs: dict[int, tuple[str, str]]) -> dict[str, Names]:
    assets: dict[str, Names] = {}
    for column, (asset, field) in pairs.items():
        assets.setdefault(asset, {})[column] = field
    return assets


def _fill_right(cells: Names) -> Names:
    """A merged cell has its text in its first column only."""
    last = ""
    return {column: (last := text or last) for column, text in cells.items()}


def _is_unique(items: Iterable[object]) -> bool:
    return max(Counter(items).values(), default=1) == 1


def _is_uniform(cells: Names) -> bool:
    return len(cells) > 1 and len(set(cells.values())) == 1


def _is_currencies(cells: Names) -> bool:
    return all(re.fullmatch(rf"\W*({CURRENCIES})?\W*", cell) for cell in cells.values())
