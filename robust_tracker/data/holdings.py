"""What an account holds."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import pandas as pd

from robust_tracker import checks
from robust_tracker.data.currencies import check_currency
from robust_tracker.data.lots import check_lots, check_purchases, check_sales
from robust_tracker.data.market import Market
from robust_tracker.errors import ParameterError

Value = TypeVar("Value")
TAX_TABLES = "lots", "realised", "other_purchases"


class _ReadOnly(Mapping[Hashable, Value]):
    """Unlike a mapping proxy, this can be pickled and hashed."""

    def __init__(self, items: dict[Hashable, Value]) -> None:
        self._items = items

    def __getitem__(self, key: Hashable) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


@dataclass(frozen=True)
class Holdings:
    """The shares and the cash in an account. The object is read-only.

    Parameters
    ----------
    shares : mapping or Series, optional
        Shares by symbol, whole or fractional, and negative if short. Zeros are left out.
    cash : float
        In the currency of the account, and negative if borrowed.
    prices : mapping or Series, optional
        The broker's local price of a share, by symbol. These prices are used to check the market's
        prices.
    others : mapping, optional
        Positions that are not shares, such as options and bonds: a description by name. They
        are left alone, and are no part of the tracked value.
    currency : str, optional
        The currency of the cash. A trade list refuses a market in another currency.
    currencies : mapping or Series, optional
        The currency of each position's price, by symbol.
    listings : mapping or Series, optional
        The market's name for a position that the broker names otherwise: "ALV.DE" for "ALV".
    lots : DataFrame, optional
        For tax, a row for each open lot: symbol, date (of purchase), shares and cost (of a share,
        in the currency of the cash). Without `shares`, the lots give them. A lot that replaced
        shares in a wash sale may have `held_since`, the start of its holding period, and
        `deferred`, the loss in a share's cost.
    realised : DataFrame, optional
        The sales of this year and of the last 30 days: symbol, date, shares and gain (in cash, and
        below zero for a loss), or a result of `realised_gains`. A recent loss bars buying the stock
        back, and the year's gains count towards `max_gains`.
    other_purchases : DataFrame, optional
        Recent and planned purchases in your other accounts and your spouse's: symbol, date and
        shares. Such a purchase can turn a loss into a wash sale, just as a purchase in this account
        can.

    Raises
    ------
    ParameterError
        If a symbol is empty or repeated, an amount is not finite, a price is not positive, or a
        symbol's lots do not add up to its shares.

    Examples
    --------
    >>> holdings = rt.Holdings({"AAPL": 120, "MSFT": 35.5}, cash=5_000)
    >>> dict(holdings.shares), holdings.cash
    ({'AAPL': 120.0, 'MSFT': 35.5}, 5000.0)
    """

    shares: Mapping[Hashable, float] = field(default_factory=dict)
    cash: float = 0.0
    prices: Mapping[Hashable, float] = field(default_factory=dict, kw_only=True)
    others: Mapping[Hashable, str] = field(default_factory=dict, kw_only=True)
    currency: str | None = field(default=None, kw_only=True, compare=False)
    currencies: Mapping[Hashable, str] = field(default=_ReadOnly({}), kw_only=True, compare=False)
    listings: Mapping[Hashable, str] = field(default=_ReadOnly({}), kw_only=True, compare=False)
    lots: Any = field(default=None, kw_only=True, compare=False, repr=False)
    realised: Any = field(default=None, kw_only=True, compare=False, repr=False)
    other_purchases: Any = field(default=None, kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        shares = {
            symbol: checks.number(f"shares[{symbol!r}]", count)
            for symbol, count in _by_symbol("shares", self.shares).items()
        }
        if self.lots is not None:
            vars(self)["lots"] = lots = check_lots(self.lots, shares)
            shares = shares or lots.groupby("symbol", sort=False)["shares"].sum().to_dict()
        for table, check in (("realised", check_sales), ("other_purchases", check_purchases)):
            if getattr(self, table) is not None:
                vars(self)[table] = check(getattr(self, table))
        prices = {
            symbol: checks.number(f"prices[{symbol!r}]", price, above=0)
            for symbol, price in _by_symbol("prices", self.prices).items()
        }
        others = {name: str(text) for name, text in _by_symbol("others", self.others).items()}
        codes = {
            symbol: check_currency(f"currencies[{symbol!r}]", code)
            for symbol, code in _by_symbol("currencies", self.currencies).items()
        }
        vars(self).update(
            currency=None if self.currency is None else check_currency("currency", self.currency),
            currencies=_ReadOnly(codes),
            listings=_ReadOnly(_by_symbol("listings", self.listings)),
            shares=_ReadOnly({symbol: count for symbol, count in shares.items() if count}),
            cash=checks.number("cash", self.cash),
            prices=_ReadOnly(prices),
            others=_ReadOnly(others),
        )


def under_symbols(holdings: Holdings, market: Market) -> Holdings:
    """Give positions that are named by ISIN the symbols that the market's constituents have."""
    known = market._isins or {}
    shares: dict[Hashable, float] = {}
    for name, count in holdings.shares.items():
        symbol = known.get(str(name), name)
        shares[symbol] = shares.get(symbol, 0.0) + count
    prices = {known.get(str(name), name): price for name, price in holdings.prices.items()}
    codes = {known.get(str(name), name): code for name, code in holdings.currencies.items()}
    tables = {
        name: table.assign(symbol=[known.get(str(x), x) for x in table["symbol"]])
        for name in TAX_TABLES
        if (table := getattr(holdings, name)) is not None
    }
    return replace(holdings, shares=shares, prices=prices, currencies=codes, **tables)


def _by_symbol(name: str, given: Any) -> dict[Hashable, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise ParameterError(
            f"{name} must map symbols to values, as in {{'AAPL': 120}}; got "
            f"{type(given).__name__}. For a file, use read_holdings."
        )
    found: dict[Hashable, Any] = {}
    for label, value in given.items():
        symbol = label.strip() if isinstance(label, str) else label
        if symbol is None or symbol is pd.NA or symbol == "" or symbol != symbol:
            raise ParameterError(f"{name} has an entry without a symbol. Name it or remove it.")
        if symbol in found:
            raise ParameterError(f"{name} has {symbol!r} more than once. Give each symbol once.")
        found[symbol] = value
    return found
