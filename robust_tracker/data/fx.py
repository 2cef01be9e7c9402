"""Exchange rates: a user's table on a market's rows, and whether a rate is upside down."""

import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from robust_tracker.data import align
from robust_tracker.errors import DataError

# A table of rates, or what fetches one for the account's currency, some others and some dates.
Rates: TypeAlias = pd.DataFrame | Callable[[str, list[str], pd.Index], pd.DataFrame]

# No market for currencies closes for as long.
STALE_DAYS = 10
# Units for a dollar, roughly. They only tell a rate from its inverse.
_USUAL = dict.fromkeys(["USD", "EUR", "GBP", "CHF", "CAD", "AUD", "NZD", "SGD"], 1.0) | {
    **dict.fromkeys(["BRL", "ILS", "MYR", "PLN", "RON", "SAR", "AED"], 3.5),
    **dict.fromkeys(["CNY", "DKK", "HKD", "NOK", "SEK"], 8.0),
    **dict.fromkeys(["CZK", "MXN", "THB", "TWD", "ZAR"], 20.0),
    **{"INR": 65.0, "PHP": 50.0, "JPY": 120.0, "HUF": 280.0, "KRW": 1200.0, "IDR": 13_000.0},
}
_CODES = "|".join(_USUAL) + "|ARS|BGN|CLP|CNH|COP|EGP|ISK|KWD|NGN|PEN|PKR|QAR|RUB|TRY|UAH|VND"
# FRED names a series after two countries: DEXJPUS is the yen for one dollar.
_FRED = "USUSD EUEUR UKGBP JPJPY CACAD SZCHF CHCNY ALAUD NZNZD HKHKD SISGD KOKRW ININR MXMXN BZBRL"
_FRED += " SDSEK NONOK DNDKK SFZAR TATWD THTHB MAMYR"
_BY_COUNTRY = {entry[:2]: entry[2:] for entry in _FRED.split()}
# The first two forms, the central banks' keys and "USD per EUR", name the base last.
_PAIRS = (
    rf"\b[ABDM]\.(?P<quote>{_CODES})\.(?P<base>{_CODES})\b",
    rf"\b(?P<quote>{_CODES}) PER (?:1 )?(?P<base>{_CODES})\b",
    rf"(?<![A-Z])(?:FX)?(?P<base>{_CODES})(?:\W?| TO )(?P<quote>{_CODES})(?![A-Z])",
)


def pair_named(name: str) -> tuple[str, str] | None:
    """The base and the quote in a header or a file's name. A rate is the quote for one base."""
    text = name.upper().replace("_", " ")
    fred = re.search(r"\bDEX(\w\w)(\w\w)\b", text)
    if fred and {fred[1], fred[2]} <= _BY_COUNTRY.keys():
        return _BY_COUNTRY[fred[2]], _BY_COUNTRY[fred[1]]
    # Vendors leave out the dollar. Only Yahoo makes it the base of every currency.
    short = re.fullmatch(r"([A-Z]{3})(=X|=| CURNCY)", text)
    if short and short[1] != "USD":
        is_base = short[2] != "=X" and short[1] in ("EUR", "GBP", "AUD", "NZD")
        return (short[1], "USD") if is_base else ("USD", short[1])
    found = next(filter(None, (re.search(form, text) for form in _PAIRS)), None)
    return found and (found["base"], found["quote"].replace("CNH", "CNY"))


def series_named(name: object, home: str) -> tuple[str, str] | None:
    """The same for a column of a table, in which a currency alone is given for one of `home`."""
    letters = re.sub(r"=X$| CURNCY$|\W", "", str(name).upper())
    base, code = letters[:-3] or home, letters[-3:]
    is_pair = len(letters) in (3, 6) and home in (base, code) and code not in ("BID", "ASK", "MID")
    return pair_named(str(name)) or ((base, code) if is_pair else None)


def rates_on(fx: Rates | None, home: str, needed: list[str], rows: pd.DataFrame) -> pd.DataFrame:
    """Each currency's units for one of `home` on each row, or NaN where the last rate is stale."""
    labels, rates = rows.index, {home: 1.0, **dict.fromkeys(needed, np.nan)}
    if callable(fx):
        fx = fx(home, needed, labels) if needed else None
    limit = pd.Timedelta(days=STALE_DAYS) if isinstance(labels, pd.DatetimeIndex) else 1
    for code, given in () if fx is None else _per_unit_of(home, fx, rows, needed).items():
        if not (known := given.dropna()).empty:
            rates[code] = known.reindex(labels, method="ffill", tolerance=limit)
            _check_level(code, home, known.median())
    return pd.DataFrame(rates, labels)


def _per_unit_of(home: str, fx: Any, rows: pd.DataFrame, needed: list[str]) -> pd.DataFrame:
    """Check a table of rates. Its columns are currencies, or pairs such as EURUSD."""
    if not isinstance(fx, pd.DataFrame):
        raise DataError(
            f"fx must be a DataFrame with a row per date and a column per currency; got "
            f"{type(fx).__name__}. For a file of rates, use read_market or read_prices."
        )
    align.dated_like(fx, rows, "the exchange rates")
    try:
        fx = align.clean_prices(fx)
    except DataError as error:
        raise DataError(f"In the exchange rates: {error}") from None
    pairs = {name: series_named(name, home) for name in fx.columns}
    series: dict[tuple[str, str], pd.Series] = {}
    for name, pair in pairs.items():
        if (
            pair
            and fx[name].notna().any()
            and not series.setdefault(pair, fx[name]).equals(fx[name])
        ):
            raise DataError(
                f"In the exchange rates, {series[pair].name!r} and {name!r} both give "
                f"{''.join(pair)}. Keep one of them."
            )
    columns = {base: 1 / x for (base, code), x in series.items() if code == home != base}
    columns |= {code: x for (base, code), x in series.items() if base == home}
    table = pd.DataFrame(columns, fx.index)
    if home in table:
        # The ECB's rates are for one euro, which has no column.
        if {"USD", "GBP", "CHF"} <= {*table} and "EUR" not in table and (table[home] != 1).all():
            table["EUR"] = 1.0
        table = table.div(table.pop(home), axis=0)
    # A pair without the account's currency gives a cross rate, once one of its two is known.
    for _ in range(2):
        for (base, code), rates in series.items():
            if home not in (base, code) and (base in table) != (code in table):
                new = {code: table[base] * rates} if base in table else {base: table[code] / rates}
                table = table.assign(**new)
    lacking = [code for code in needed if code not in table]
    unknown = [name for name, pair in pairs.items() if pair is None]
    if lacking and unknown:
        wanted = lacking[0] + home
        raise DataError(
            f"There is no exchange rate of {lacking[0]}, and these columns name no currency or "
            f"pair: {', '.join(map(repr, unknown[:12]))}. If one gives the {home} that one "
            f"{lacking[0]} costs, head it {wanted}, or name it as in "
            f'`columns={{"{wanted}": "{unknown[0]}"}}` / `--column "{wanted}={unknown[0]}"`. If it '
            f"gives the {lacking[0]} for one {home}, the pair is {home}{lacking[0]}."
        )
    return table


def _check_level(code: str, home: str, rate: float) -> None:
    usual = _USUAL.get(code, np.nan) / _USUAL.get(home, np.nan)
    if abs(np.log(usual)) > np.log(3) and abs(np.log(rate * usual)) < np.log(2):
        raise DataError(
            f"The exchange rate of {code} is about {rate:.4g}, which is upside down. Give the "
            f"units of {code} for one {home}: about {1 / rate:.4g}."
        )
    if np.log(40) < abs(np.log(rate / usual)) < np.log(250):
        raise DataError(
            f"The exchange rate of {code} comes to {rate:.4g} for one {home}, where {usual:.2g} is "
            "usual. If the rates are for 100 units of a currency, divide them by 100."
        )


def seems_upside_down(
    prices: pd.DataFrame, levels: pd.Series, rates: pd.Series, pair: tuple[str, str]
) -> bool:
    """Whether a rate near 1 seems upside down. `prices` are local, and `levels` converted.

    Beyond the index's move, local prices rise when their currency falls. Steps of five rows keep
    the hour at which rates are fixed from mattering.
    """
    if any(_USUAL.get(code) != 1 for code in pair) or pair[0] == pair[1] or rates.isna().all():
        return False
    # A pound has always been worth more than any of the others.
    if np.log(rates.median()) * ((pair[0] == "GBP") - (pair[1] == "GBP")) > 0.02:
        return True
    if len(prices) < 250:
        return False
    own = np.log(prices.iloc[::5]).diff().mean(axis=1)
    drivers = np.log(pd.concat([rates, levels], axis=1).loc[own.index]).diff()
    if len(moves := pd.concat([own, drivers], axis=1).dropna()) < 40:
        return False
    # The inverse covariance holds the regression of the prices on the rate and the index.
    inverse = np.linalg.pinv(np.cov(moves.T)) + 1e-12 * np.eye(3)
    slope = -inverse[0, 1] / inverse[0, 0]
    t_value = -inverse[0, 1] * (len(moves) / abs(inverse[0, 0] * inverse[1, 1])) ** 0.5
    return bool(slope < -0.3 and t_value < -4)
