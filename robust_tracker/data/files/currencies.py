"""What a file says of currencies: in a column, in a header, or by a sign beside its numbers."""

import re
import unicodedata
from collections.abc import Hashable, Mapping
from functools import lru_cache

import numpy as np
import pandas as pd

from robust_tracker.data.currencies import currency_code
from robust_tracker.data.files.grid import Rows, spread
from robust_tracker.data.files.options import DOUBT, Options
from robust_tracker.data.files.table import Table
from robust_tracker.data.files.vocabulary import CURRENCIES, CURRENCY_COLUMNS, key

_SIGN_PAIRS = (
    "€=EUR Euro=EUR £=GBP p=GBp pence=GBp Pence=GBp ₹=INR Rs=INR ₩=KRW 원=KRW 円=JPY 元=CNY "
    "₺=TRY ₪=ILS ฿=THB ₽=RUB ₫=VND zł=PLN Kč=CZK Fr=CHF US$=USD U$=USD C$=CAD CA$=CAD A$=AUD "
    "AU$=AUD NZ$=NZD HK$=HKD S$=SGD SG$=SGD R$=BRL MX$=MXN NT$=TWD JP¥=JPY CN¥=CNY "
    "USDollar=USD CanadianDollar=CAD BritishPound=GBP PoundSterling=GBP SwissFranc=CHF "
    "JapaneseYen=JPY"
)
_SIGNS = dict(pair.split("=") for pair in _SIGN_PAIRS.split())
# Signs of several currencies, the likeliest first.
_SHARED = {"$": "USD CAD AUD NZD HKD SGD MXN TWD", "¥": "JPY CNY", "kr": "SEK NOK DKK"}


@lru_cache(maxsize=4096)
def currency_in(text: str) -> str:
    """The currency of a cell such as 12.50 € or of a header such as Close (GBp), or else ""."""
    text = unicodedata.normalize("NFKC", text)
    unit = re.search(r"[(\[](?:in )?(\S+)[)\]]$| in (\S+)$|(?<=[a-z]) ([$€£])$", text)
    sign = unit[unit.lastindex or 0] if unit else text
    sign = re.sub(r"[-+−\d.,'’()\s]", "", sign)
    if re.fullmatch(f"{CURRENCIES}|GBp|ZAc|ILA", sign):
        return currency_code(sign) or ""
    return sign if sign in _SHARED else _SIGNS.get(sign, "")


def currency_named(text: str) -> str:
    """The currency that a cell in a column of currencies names, or else ""."""
    return (currency_code(text) if text.lower() not in ("nan", "all") else "") or currency_in(text)


def settled(
    found: Mapping[Hashable, str], home: str | None, options: Options
) -> dict[Hashable, str]:
    """Give a code for each sign. One such as $ says nothing where it is the only one."""
    found = {name: sign for name, sign in found.items() if sign}
    signs, codes = set(found.values()), {}
    if home is None and len(signs) == 1 and signs <= _SHARED.keys():
        return {}
    for sign in sorted(signs & _SHARED.keys()):
        choices = _SHARED[sign].split()
        codes[sign] = code = str(home) if home in choices else choices[0]
        kind = DOUBT if home and code != "USD" else "currencies"
        options.note(
            kind,
            f"The sign {sign} was read as {code}. If that is wrong, give the currency in "
            "`currencies` / `--currencies`.",
        )
    return {name: codes.get(sign, sign) for name, sign in found.items()}


def note_wide(
    table: Table, names: dict[int, str], fields: dict[str, dict[int, str]], options: Options
) -> None:
    """Keep the currency of each asset's price column. `fields` has each asset's columns."""
    rows = spread(table.rows, 8)
    is_stored = table.grid.numbers(rows, list(names)) is not None
    sample = [] if is_stored else table.grid.block(rows, list(names)).to_pylist()
    for place, (column, asset) in enumerate(names.items()):
        cells = sample[place :: len(names)]
        signs = [currency_in(cell) for cell in cells if cell.strip("0123456789.e")]
        for other, field in fields.get(asset, {}).items():
            if key(field) in CURRENCY_COLUMNS:
                signs += map(currency_named, table.values(other))
        # A row that names the assets may name one USD.
        titles = [header.cells[column] for header in table.headers]
        titles = [title for title in titles if title != asset or " " in title]
        _keep(asset, [*filter(None, signs)] or [*map(currency_in, titles)], options)


def note_long(
    table: Table,
    titles: dict[int, str],
    price: int,
    assets: Rows,
    names: list[str],
    options: Options,
) -> None:
    """The same for a long table, in which `assets` numbers each row's name."""
    stated = [column for column, title in titles.items() if key(title) in CURRENCY_COLUMNS]
    for column in stated[:1]:
        codes, texts = table.grid.distinct(table.rows, column)
        pairs = pd.Series(pd.unique(assets * len(texts) + codes))
        for asset, own in pairs.groupby(pairs // len(texts)):
            _keep(names[asset], [currency_named(texts[x % len(texts)]) for x in own], options)
    last = np.zeros(len(names), np.int64)
    last[assets] = table.rows
    for name, cell in zip(names, table.grid.block(last, [price]).to_pylist(), strict=True):
        if name not in options.currencies:
            _keep(name, [currency_in(cell) or currency_in(titles[price])], options)


def _keep(asset: str, signs: list[str], options: Options) -> None:
    for sign in filter(None, signs):
        if (first := options.currencies.setdefault(asset, sign)) != sign and not (
            first in _SHARED.get(sign, "") or sign in _SHARED.get(first, "")
        ):
            detail = f"{asset} has prices in {first} and in {sign}, and all were read as {first}."
            options.note(DOUBT, f"{detail} Give each asset's prices in one currency.")
