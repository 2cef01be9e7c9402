"""What an account holds."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import pandas as pd

from robust_tracker import checks
from robust_tracker.data.currencies import check_currency
from robust_tracker.data.market import Market
from robust_tracker.errors import ParameterError

Value = TypeVar("Value")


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
    """The shares and the cash in an account. It cannot be changed.

    Parameters
    ----------
    shares : mapping or Series, optional
        Shares by symbol, whole or fractional, and negative if short. Zeros are left out.
    cash : float
        In the currency of the account, and negative if borrowed.
    prices : mapping or Series, optional
        The broker's local price of a share, by symbol. It serves to check the market's prices.
    others : mapping, optional
        Positions that are not shares, such as options and bonds: a description by name. They
        are left alone, and are no part of the tracked value.
    currency : str, optional
        The currency of the cash. A trade list refuses a market in another.
    currencies : mapping or Series, optional
        The currency of each position's price, by symbol.
    listings : mapping or Series, optional
        The market's name for a position that the broker names otherwise: "ALV.DE" for "ALV".

    Raises
    ------
    ParameterError
        If a symbol is empty or repeated, an amount is not finite, or a price is not positive.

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

    def __post_init__(self) -> None:
        shares = {
            symbol: checks.number(f"shares[{symbol!r}]", count)
            for symbol, count in _by_symbol("shares", self.shares).items()
        }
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
    return replace(holdings, shares=shares, prices=prices, currencies=codes)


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
