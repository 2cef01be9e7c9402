"""A stand-in history for the time before an asset's first price."""

import zlib

import numpy as np
import pandas as pd

from robust_tracker.data.market import Market, source_rows

_FEWEST_PEERS = 5  # A sector with fewer returns on a row is replaced by the whole market.
# An asset's own move, in median deviations from the sector. A usual stock's is about 2.
_OWN_MOVE = 2.5


def backfilled_prices(market: Market) -> pd.DataFrame:
    """Return the market's source rows, with each asset's prices extended back to the first row.

    Before its listing an asset has its sector's median return, plus or minus a move of its own.
    Without that move it would seem a perfect substitute for the sector. The signs are drawn from
    the asset's name, so nothing depends on the columns' order or on a row after the listing.
    """
    prices, levels = source_rows(market)
    values = prices.to_numpy(copy=True)
    first = np.isfinite(values).argmax(axis=0)
    returns = np.log(prices / prices.shift())
    typical = _typical(returns, fewest=1).fillna({"median": np.log(levels).diff(), "spread": 0.0})
    sectors = pd.Series(np.nan, prices.columns) if market.sectors is None else market.sectors
    codes = pd.factorize(sectors)[0]
    for code in np.unique(codes[first > 0]):
        peers = typical
        if code >= 0:
            peers = _typical(returns.loc[:, codes == code], _FEWEST_PEERS).fillna(typical)
        for asset in np.flatnonzero((codes == code) & (first > 0)):
            median, spread = peers.to_numpy()[1 : first[asset] + 1].T
            draws = np.random.default_rng(zlib.crc32(str(prices.columns[asset]).encode()))
            moves = median + _OWN_MOVE * spread * np.sign(draws.random(median.size) - 0.5)
            growth = np.exp(moves[::-1].cumsum()[::-1])
            values[: first[asset], asset] = values[first[asset], asset] / growth
    return pd.DataFrame(values, prices.index, prices.columns)


def _typical(returns: pd.DataFrame, fewest: int) -> pd.DataFrame:
    """Each row's median return and the median deviation from it, if it has enough returns."""
    median = returns.median(axis=1).where(returns.count(axis=1) >= fewest)
    spread = returns.sub(median, axis=0).abs().median(axis=1)
    return pd.DataFrame({"median": median, "spread": spread})
