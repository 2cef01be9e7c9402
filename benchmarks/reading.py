"""The time to read the S&P 500's three files, against pandas.

    python -m benchmarks.reading

pandas only loads the files. `read_market` also checks them, and puts the members, the weights and
the sectors on the prices' dates. Times are the processor's, and each is the best of several runs.
"""

import functools
import time
import warnings

import pandas as pd

import robust_tracker as rt
from benchmarks.markets import data_folder
from benchmarks.timing import best_runs, duration, machine, table, timed


def main() -> None:
    folder = data_folder("sp500")
    prices, index, weights = (
        folder / x for x in ("prices.parquet", "index.csv", "weights.parquet")
    )

    def loaded() -> tuple[pd.DataFrame, ...]:
        levels = pd.read_csv(index, index_col=0, parse_dates=True)
        return pd.read_parquet(prices), levels, pd.read_parquet(weights)

    def read() -> rt.Market:
        return rt.read_market([prices, index], index="SP500TR", constituents=weights)

    works = [functools.partial(timed, work, time.process_time) for work in (loaded, read)]
    with warnings.catch_warnings(action="ignore", category=rt.DataWarning):
        (peer, _), (own, market) = best_runs(*works, rounds=10)
    row = [f"{market.prices.shape[1]} stocks, {len(market.prices):,} days", duration(peer)]
    print(
        table(
            ["Files", "pandas", "read_market", "Ratio"],
            [[*row, duration(own), f"{own / peer:.1f}"]],
        )
    )
    print(f"\n{machine('pandas', 'pyarrow')}")


if __name__ == "__main__":
    main()
