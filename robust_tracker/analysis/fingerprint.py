"""The digest by which reports and results files tell whether a later run has the same data."""

import hashlib

import numpy as np

from robust_tracker.data.market import Market, source_rows


def fingerprint(market: Market, *, with_rows: bool = False) -> str:
    """A digest of the market's tables. Users store it, so what a market lacks adds nothing.

    `with_rows` adds what else results can depend on: the rows behind resampled bars, and the
    earlier sectors.
    """
    weights, sectors = market.index_weights, market.sectors
    rows = source_rows(market) if with_rows else ()
    texts = [*market.prices.axes]
    texts += [] if weights is None else weights.axes
    texts += [] if sectors is None else [sectors.items()]
    if with_rows and market.sector_history is not None:
        texts += [market.sector_history.stack().items()]
    for name, values in market.scores.items():
        texts += [[name], *values.axes]
    # Which assets are foreign decides who pays for conversion.
    texts += [] if market.fx is None or market.currencies is None else [market.currencies]
    digest = hashlib.sha256()
    for labels in texts:
        digest.update("\n".join(map(str, labels)).encode(errors="backslashreplace"))
    tables = market.prices, market.index, market.membership, weights, *rows
    for table in (*tables, market.dividends, market.fx, *market.scores.values()):
        if table is not None:
            # NaN has many bit patterns.
            digest.update(np.nan_to_num(table.to_numpy("<f8"), nan=-1.0).tobytes())
    return digest.hexdigest()[:16]
