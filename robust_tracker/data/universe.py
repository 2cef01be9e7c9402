"""Which assets can be held and traded at each bar, judged from the data up to that bar."""

import warnings
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.durations import bars_of, check_length
from robust_tracker.data.listings import backfilled_prices
from robust_tracker.data.market import Market, source_rows, total_returns
from robust_tracker.errors import DataWarning

# More assets than this share without a close on one day is taken for an exchange's holiday.
_HOLIDAY_SHARE = 0.1
# The attributes of a panel in backtests that 0.1.0 and 0.2.0 saved.
_FORMER_NAMES = {"priced": "has_price", "quoted": "tradable", "closing": "delisted"}


@dataclass(frozen=True)
class Universe:
    """The rules for assets that are newly listed, halted or delisted.

    Parameters
    ----------
    delist_after
        A holding is closed as delisted once it has had no price for this many bars in a row. By
        default 10 daily, 4 weekly or 2 longer bars. A price on any day of a resampled bar counts.
    haircut
        The share of its last price that a delisted holding loses.
    max_missing
        An asset is eligible, which means that a strategy may choose it, only if at most this share
        of its prices in the window is missing.
    min_history
        Let a new listing be held once it has this many returns, or this duration such as "1w".
        By default an asset needs a whole window. For the time before its listing, a decision sees
        stand-in returns: those of the asset's sector, or of all assets, plus noise.

    Examples
    --------
    >>> strategy = rt.RobustTracker(universe=rt.Universe(delist_after=3, haircut=0.3))
    >>> strategy.universe.wait(periods_per_year=52), rt.Universe().wait(52)
    (3, 4)
    """

    delist_after: int | None = None
    haircut: float = 0.0
    max_missing: float = 0.1
    _: KW_ONLY
    min_history: int | str | None = None

    def __post_init__(self) -> None:
        if self.min_history is not None:
            object.__setattr__(self, "min_history", check_length("min_history", self.min_history))
        if self.delist_after is not None:
            checks.integer("delist_after", self.delist_after, minimum=1)
        checks.number("haircut", self.haircut, minimum=0, maximum=1)
        checks.number("max_missing", self.max_missing, minimum=0, below=1)

    def wait(self, periods_per_year: float) -> int:
        """Return `delist_after`, or its default for bars of this length."""
        return self.delist_after or min(max(round(periods_per_year / 13), 2), 10)


class Panel:
    """A market as (bars, assets) arrays. Row t of each depends on no later bar.

    Attributes
    ----------
    market, traded_market : Market
        With any cash dividends reinvested, as strategies see it, and as it was given.
    prices
        The last known price, with dividends reinvested; NaN before the first.
    closes, dividends
        What one share is worth, and the cash that it pays. Without cash dividends, they are
        `prices` and None.
    returns, index_returns
        From the bar before. A gap gives zeros and then the whole move. With `min_history`, an
        asset has stand-in returns before its listing, for the decisions after it.
    has_price
        The asset has a price within this bar's period, so the bar is no gap.
    tradable
        It has a close on the bar's own date, so it can be traded.
    delisted
        A holding is closed at this bar as delisted.
    eligible
        The asset is tradable, is a member, and has a full window, or `min_history`, with few enough
        gaps. A holiday of many assets puts off the first bar on which any is eligible.
    wait : int
        The bars without a price after which a holding is closed.
    memo : dict
        Results that strategies on this panel can share.
    """

    dividends: Floats | None = None
    holds_new_listings = False  # in backtests that were saved without it

    def __init__(self, market: Market, window: int | str, universe: Universe) -> None:
        window = bars_of(window, market.periods_per_year)
        self.traded_market = market
        market, reinvested = total_returns(market)
        self.market, self.window, self.haircut = market, window, float(universe.haircut)
        self.wait = universe.wait(market.periods_per_year)
        self.memo: dict[Hashable, Any] = {}
        self.prices: Floats = np.array(market.prices.to_numpy(), order="C")
        self.tradable: Flags = _closes_on_bar_dates(market, self.has_price)
        self.delisted: Flags = np.zeros_like(self.tradable)
        self.eligible: Flags = self.has_price.copy()
        self.eligible[:window] = False
        for asset in np.flatnonzero(~self.has_price.all(axis=0)):
            self._bridge_gaps(int(asset), universe)
        if market.membership is not None:
            self.eligible &= market.membership.to_numpy(dtype=bool)
        self.eligible[: self._first_purchase()] = False
        self.eligible &= self.tradable
        self.levels: Floats = market.index.to_numpy()
        self.holds_new_listings = universe.min_history is not None
        self.returns, self.index_returns = _returns(self.modelled_prices()), _returns(self.levels)
        self.closes: Floats = self.prices
        if reinvested is not None and (paid := self.traded_market.dividends) is not None:
            # Through a gap in its prices, a share is worth its last close less what it has paid.
            closes = self.traded_market.prices.fillna(self.prices / reinvested)
            self.closes, self.dividends = (np.array(x, order="C") for x in (closes, paid))

    def backfilled(self) -> pd.DataFrame:
        """The market's source rows, with a stand-in history before each listing."""
        if "backfilled" not in self.memo:
            self.memo["backfilled"] = backfilled_prices(self.market)
        return self.memo["backfilled"]

    def modelled_prices(self) -> Floats:
        """`prices`, with that stand-in history if new listings can be held."""
        if not self.holds_new_listings:
            return self.prices
        stand_ins = self.backfilled().loc[self.market.prices.index].to_numpy()
        return np.ascontiguousarray(np.where(np.isnan(self.prices), stand_ins, self.prices))

    def __getstate__(self) -> dict[str, object]:
        """A saved backtest needs none of the shared results, nor what follows from its prices."""
        derived = {"prices", "returns", *["closes"] * (self.closes is self.prices)}
        return {name: x for name, x in vars(self).items() if name not in derived} | {"memo": {}}

    def __setstate__(self, saved: dict[str, object]) -> None:
        vars(self).update({_FORMER_NAMES.get(name, name): x for name, x in saved.items()})
        if "prices" not in saved:
            self.prices = np.array(self.market.prices.ffill().to_numpy(), order="C")
            self.returns = _returns(self.modelled_prices())
        vars(self).setdefault("traded_market", self.market)
        vars(self).setdefault("closes", self.prices)

    @cached_property
    def has_price(self) -> Flags:
        return np.ascontiguousarray(~np.isnan(self.market.prices.to_numpy()))

    def _first_purchase(self) -> int:
        """The first bar to buy at. On a holiday the rest might not even meet the constraints."""
        first = int(self.eligible.any(axis=1).argmax())
        for bar in range(first, min(first + self.wait, len(self.eligible))):
            closed = self.eligible[bar] & ~self.tradable[bar]
            if closed.sum() <= _HOLIDAY_SHARE * self.eligible[bar].sum():
                return bar
        return first + self.wait

    def _bridge_gaps(self, asset: int, universe: Universe) -> None:
        has_price, window = self.has_price[:, asset], self.window
        bars = np.arange(has_price.size)
        last_quote = np.maximum.accumulate(np.where(has_price, bars, -1))
        listed = last_quote >= 0
        self.prices[listed, asset] = self.prices[last_quote[listed], asset]
        self.delisted[:, asset] = listed & (bars - last_quote == self.wait)
        missing, returns = np.cumsum(listed & ~has_price), np.cumsum(listed)[window:] - 1
        allowed = universe.max_missing * np.minimum(returns, window)
        needed = bars_of(universe.min_history or window, self.market.periods_per_year)
        has_history = returns >= min(needed, window)
        self.eligible[window:, asset] &= has_history & (
            missing[window:] - missing[:-window] <= allowed
        )

    def rows(self, bar: int) -> slice:
        """The window of returns that ends at `bar`."""
        return slice(bar - self.window + 1, bar + 1)

    @cached_property
    def assets(self) -> list[Hashable]:
        """The columns' labels."""
        return self.market.prices.columns.tolist()


def _closes_on_bar_dates(market: Market, has_price: Flags) -> Flags:
    """A resampled bar holds the period's last price, which may be some days old."""
    rows, labels = source_rows(market).prices, market.prices.index
    if len(rows) == len(labels):
        return has_price
    tradable = np.ascontiguousarray(rows.loc[labels].notna().to_numpy())
    # A holiday or a halt does not come back on most bars.
    stale = (has_price & ~tradable).sum(axis=0)
    if len(seldom := market.prices.columns[stale > np.maximum(tradable.sum(axis=0), 10)]):
        warnings.warn(
            f"Some assets ({len(seldom)}, such as {seldom[0]}) have no close on the date of most "
            "bars, and are traded only when they have one. Use the rows without resampling, or "
            "give the index on the dates of the prices.",
            DataWarning,
            stacklevel=2,
        )
    return tradable


def _returns(prices: Floats) -> Floats:
    returns = np.zeros_like(prices)
    np.divide(prices[1:], prices[:-1], out=returns[1:])
    returns[1:] -= 1.0
    returns[np.isnan(returns)] = 0.0
    return returns
