"""Where a run's active return came from."""

from collections.abc import Container

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.data.market import Market
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import Window
from robust_tracker.engine.backtest import Run
from robust_tracker.errors import DataError
from robust_tracker.nominal.factor.index_weights import index_composition, latest_snapshot
from robust_tracker.risk.calibration import bars_per_review
from robust_tracker.risk.parts import CASH, COSTS, UNEXPLAINED, by_sector

_SPANS = {"monthly": ("M", 12), "quarterly": ("Q", 4), "yearly": ("Y", 1)}


def attribute(run: Run, by: str, frequency: str | None) -> pd.DataFrame:
    """See `TrackerPortfolio.attribution`."""
    checks.choice("by", by, ("asset", "sector"))
    if frequency is not None:
        checks.choice("frequency", frequency, (*_SPANS, "total"))
    market = run.decisions.panel.market
    if by == "sector" and market.sectors is None:
        raise DataError(f"{market!r} has no sectors. Give the market sectors= or constituents=.")
    parts, index = _parts(run)
    labels = market.prices.index[run.first + 1 :][: len(parts)]
    table = pd.DataFrame(parts, labels, [*market.prices.columns, CASH, COSTS, UNEXPLAINED])
    if by == "sector":
        table = _by_sector_of_the_time(
            table, market, market.prices.index[run.first :][: len(parts)]
        )
    if frequency is None:
        return table
    return _link(table, index, _spans(labels, frequency, market.periods_per_year))


def _by_sector_of_the_time(table: pd.DataFrame, market: Market, starts: pd.Index) -> pd.DataFrame:
    """A period counts for the sectors at its start."""
    if market.sector_history is None:
        return by_sector(table, market)
    spells = table.set_axis(starts).groupby(
        market.sector_history.index.searchsorted(starts, "right")
    )
    sums = pd.concat([by_sector(rows, market, rows.index[0]) for _, rows in spells]).fillna(0.0)
    others = [CASH, COSTS, UNEXPLAINED]
    return sums[[*sums.columns.difference(others), *others]].set_axis(table.index)


def _parts(run: Run) -> tuple[Floats, Floats]:
    """Each period's parts, and its index return b.

    With u the weights held and w the index's, both at the period's start, asset i has
    (uᵢ − wᵢ)(rᵢ − b), cash has −(1 − Σu)·b, and Σwᵢ(rᵢ − b) is unexplained.
    """
    (decisions, ledger, first), records = run, run.ledger.records
    panel, prices = decisions.panel, np.nan_to_num(ledger.prices)
    rows, shares = slice(first + 1, first + len(prices)), ledger.shares()[:-1]
    index, start = panel.index_returns[rows], np.append(ledger.cash, records.value[1:-1])[:, None]
    borrow = ledger.borrow_fees()
    gains = shares * np.diff(prices, axis=0) - ledger.delisting_losses()[1:]
    gains += records.income[1:] + borrow
    held, paid = shares * prices[:-1] / start, ledger.costs_before_deposits()
    paid[1] += paid[0]
    weekly = range(first, rows.stop, bars_per_review(panel))
    in_index = index_weights_over(panel, first, rows.stop - 1, weekly)
    in_index *= panel.returns[rows] - index[:, None]
    assets = gains / start - held * index[:, None] - in_index
    cash, costs = (held.sum(axis=1) - 1.0) * index, -(paid[1:] + borrow.sum(axis=1)) / start[:, 0]
    return np.column_stack([assets, cash, costs, in_index.sum(axis=1)]) + 0.0, index


def index_weights_over(panel: Panel, first: int, stop: int, renewals: Container[int]) -> Floats:
    """At each bar, as known then. An estimate is renewed at some bars, and drifts in between."""
    weights, state = np.zeros((stop - first, len(panel.assets))), None
    for row, bar in enumerate(range(first, stop)):
        if snapshot := latest_snapshot(panel, bar):
            weights[row] = snapshot.weights
        elif bar in renewals and panel.eligible[bar].any():
            weights[row], _, state = index_composition(Window(panel, bar), state)
        elif weights[row - 1].any():
            grown = weights[row - 1] * (1.0 + panel.returns[bar])
            weights[row] = grown / grown.sum()
    return weights


def _spans(labels: pd.Index, frequency: str, periods_per_year: float) -> pd.Index:
    """The span of each period: of the calendar or, without dates, numbered from 1."""
    if frequency == "total":
        return pd.Index(["total"] * len(labels))
    code, per_year = _SPANS[frequency]
    if isinstance(labels, pd.DatetimeIndex):
        return labels.to_period(code)
    return pd.Index(1 + np.arange(len(labels)) * per_year // periods_per_year).astype(int)


def _link(parts: pd.DataFrame, index: Floats, spans: pd.Index) -> pd.DataFrame:
    """Grow each period's parts with the portfolio before it and with the index after it.

    The sum then telescopes to the portfolio's return over the span minus the index's.
    """
    growth = pd.DataFrame({"index": 1.0 + index, "own": 1.0 + index + parts.to_numpy().sum(axis=1)})
    groups = growth.groupby(spans.to_numpy())
    before = groups["own"].transform(lambda own: own.cumprod().shift(fill_value=1.0))
    after = groups["index"].transform("prod") / groups["index"].cumprod()
    return parts.mul((before * after).to_numpy(), axis=0).groupby(spans).sum()
