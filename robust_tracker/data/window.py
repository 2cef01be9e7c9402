"""What a strategy or a nominal may see at one decision."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.data.universe import Panel


class TradeRestrictions(NamedTuple):
    """What holds only for a decision that starts from a user's own holdings."""

    no_buy: Flags
    no_sell: Flags
    fees: float = 0.0  # a typical order's costs: a share of its amount,
    fixed_fees: float = 0.0  # plus this share of the portfolio's value
    holds_own_choice: bool = False  # The holdings are in the assets that the backtest holds.


class Window:
    """The recent history that a strategy sees when it makes one decision.

    A window is the argument of `Tracker.choose_weights` and of a nominal's `fit_window`, and shows
    nothing from after the decision. `choose_weights` sees the assets that may be chosen; a nominal
    also sees the holdings that are halted.

    In `choose_weights`, the window also has `prices`, `sectors` and `index_weights`; see
    `Tracker.choose_weights`.

    Attributes
    ----------
    date
        The label of the decision bar.
    asset_returns : DataFrame, shape (window, assets)
        Simple returns that end at the decision bar, oldest first, without NaN.
    index_returns : Series, shape (window,)
    holdings : Series, shape (assets,)
        The weights that are really held before this decision's trades.
    memory : dict
        A place for your own rule's notes: empty at the start of a run, and kept from each decision
        to the next.
    bar : int
        The position of the decision bar in the market.
    rows : slice
        The positions of the window's returns.
    columns : array of int
        The positions of the window's assets among the market's.
    held : array of float
        The weights held in all the market's assets.
    book
        A copy of the `shares` of all the market's assets and of the `cash`, before the trades.
    restrictions
        What the user forbids in a trade list (`no_buy` and `no_sell`), or None.

    Examples
    --------
    >>> class Shown(rt.Tracker):
    ...     def choose_weights(self, window):
    ...         print(window.date.date(), window.asset_returns.shape)
    >>> _ = Shown(rebalance="10y").target_weights(rt.load_sample("simulated"))
    2016-12-30 (104, 20)
    """

    def __init__(
        self,
        panel: Panel,
        bar: int,
        columns: Ints | None = None,
        held: Floats | None = None,
        memory: dict[Any, Any] | None = None,
        restrictions: TradeRestrictions | None = None,
        book: Any = None,
    ) -> None:
        self._panel, self.bar, self.rows = panel, bar, panel.rows(bar)
        self.columns = np.flatnonzero(panel.eligible[bar]) if columns is None else columns
        self.held = np.zeros(panel.prices.shape[1]) if held is None else held
        self.memory = {} if memory is None else memory
        self.restrictions = restrictions
        self.book = book

    def over(self, columns: Ints, held: Floats) -> "Window":
        """The same decision, with other assets."""
        return Window(self._panel, self.bar, columns, held, None, self.restrictions, self.book)

    def arrays(self) -> tuple[Floats, Floats]:
        """The assets' and the index's returns, as new arrays."""
        panel = self._panel
        return panel.returns[self.rows, self.columns], panel.index_returns[self.rows].copy()

    @cached_property
    def date(self) -> Any:
        return self._panel.market.prices.index[self.bar]

    @cached_property
    def asset_returns(self) -> pd.DataFrame:
        return pd.DataFrame(self.arrays()[0], self.index_returns.index, self.holdings.index)

    @cached_property
    def index_returns(self) -> pd.Series:
        labels = self._panel.market.prices.index[self.rows]
        return pd.Series(self._panel.index_returns[self.rows].copy(), labels)

    @cached_property
    def holdings(self) -> pd.Series:
        labels = self._panel.market.prices.columns[self.columns]
        return pd.Series(self.held[self.columns], labels)


def panel_of(window: Window) -> Panel:
    """The whole market behind a window. It holds later bars too, so it is no attribute."""
    return window._panel


def halted_of(window: Window, holdings: Floats) -> Flags:
    """The holdings that cannot be traded at this bar."""
    return (holdings != 0) & ~window._panel.tradable[window.bar]
