"""A stand-in history for the time before an asset's first price."""

import zlib

import numpy as np
import pandas as pd

from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.market import Market, sectors_on, source_rows

_FEWEST_PEERS = 5  # A sector with fewer returns on a row is replaced by the whole market.
# An asset's own move, in median deviations from the sector. A usual stock's is about 2.
_OWN_MOVE = 2.5


def backfilled_prices(market: Market) -> pd.DataFrame:
    """Return the market's source rows, with each asset's prices extended back to the first row.

    Before its listing an asset has its sector's median return, plus or minus a move of its own.
    Without that move it would seem a perfect substitute for the sector. The signs are drawn from
    the asset's name, so nothing depends on the columns' order or on a row after the listing.
    """
    prices = source_rows(market).prices
    values = prices.to_numpy(copy=True)
    first = np.isfinite(values).argmax(axis=0)
    returns = np.diff(np.log(values), axis=0)
    typical = np.nan_to_num(_typical(returns, fewest=1))
    by_peers: dict[bytes, Floats] = {}
    for asset in np.flatnonzero(first > 0).tolist():
        peers = _sector_peers(market, asset, prices.index[first[asset]])
        if peers.tobytes() not in by_peers:
            own = _typical(returns[:, peers], _FEWEST_PEERS) if peers.any() else typical
            by_peers[peers.tobytes()] = np.where(np.isnan(own), typical, own)
        median, spread = by_peers[peers.tobytes()][:, : first[asset]]
        draws = np.random.default_rng(zlib.crc32(str(prices.columns[asset]).encode()))
        moves = median + _OWN_MOVE * spread * np.sign(draws.random(median.size) - 0.5)
        growth = np.exp(moves[::-1].cumsum()[::-1])
        values[: first[asset], asset] = values[first[asset], asset] / growth
    return pd.DataFrame(values, prices.index, prices.columns)


def _sector_peers(market: Market, asset: int, listed: object) -> Flags:
    """The assets of its sector, as known when it could first be held."""
    joined = listed if market.membership is None else market.membership.iloc[:, asset].idxmax()
    if (sectors := sectors_on(market, pd.Index([listed, joined]).max())) is None:
        return np.zeros(market.prices.shape[1], bool)
    return (sectors == sectors.iloc[asset]).to_numpy()


def _typical(returns: Floats, fewest: int) -> Floats:
    """Each row's median return, and the median deviation from it; NaN with too few returns."""
    median = np.where(np.isfinite(returns).sum(axis=1) >= fewest, row_medians(returns), np.nan)
    return np.array([median, row_medians(np.abs(returns - median[:, None]))])


def row_medians(table: Floats) -> Floats:
    """As `np.nanmedian` along the rows, which loops in Python."""
    ordered, counts = np.sort(table, axis=1), (~np.isnan(table)).sum(axis=1)
    rows = np.arange(len(table))
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
