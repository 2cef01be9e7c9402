"""The section of the accuracy page on harvesting losses.

The preset's settings were chosen on the runs that start in `TUNING`, before the others were seen.
"""

import functools
import time
import warnings
from itertools import product
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

import robust_tracker as rt
from benchmarks import markets
from benchmarks.timing import table

STARTS, TUNING, EUROPE_STARTS = range(2014, 2020), (2014, 2016), range(2017, 2021)
YEARS, FEES, EUROPE_STOCKS = 5, 0.001, 40
SHARE_CLASSES = [["GOOG", "GOOGL"], ["FOX", "FOXA"], ["NWS", "NWSA"], ["UA", "UAA"]]
SHARE_CLASSES += [["CMCSA", "CMCSK"], ["FOX~201902", "FOXA~201902"]]
BROAD, HARVEST, ONE_STOCK = "`broad`", "`harvest`", "`harvest`, share classes as one stock"
VARIANTS = {"`risk_aversion=200`": 200, HARVEST: None, "`risk_aversion=15`": 15, ONE_STOCK: None}
OUTCOMES = ("kept_with_other_gains", "sold_with_other_gains", "kept", "sold")


@functools.cache
def with_cash_dividends() -> rt.Market:
    """The S&P 500, with the dividends taken out of its adjusted closes."""
    market = markets.real_index()
    paid = pd.read_parquet(markets.data_folder("sp500") / "dividends.parquet")
    yields = paid.assign(date=pd.to_datetime(paid["date"])).pivot_table("yield", "date", "asset")
    yields = yields.reindex_like(market.prices).fillna(0.0)
    closes = market.prices * (1.0 - yields).cumprod()
    return rt.Market(
        closes,
        market.index,
        membership=market.membership,
        index_weights=market.index_weights.dropna(how="all"),
        sectors=market.sectors,
        dividends=yields * closes.ffill().shift(),
    )


@functools.cache
def europe() -> rt.Market:
    """Adjusted closes in euros, without the index's weights."""
    folder = markets.data_folder("europe")
    index, rates = (
        pd.read_csv(folder / name, index_col=0, parse_dates=True)
        for name in ("index.csv", "fx.csv")
    )
    codes = pd.read_csv(folder / "assets.csv", index_col=0)["currency"]
    prices = rt.read_prices(folder / "prices.parquet")
    return rt.Market(prices, index["level"], currency="EUR", currencies=codes, fx=rates)


def measure(variant: str, start: int, is_europe: bool = False) -> dict[str, Any]:
    strategy = rt.load_strategy("broad" if variant == BROAD else "harvest")
    if aversion := VARIANTS.get(variant):
        strategy = strategy.replace(risk_aversion=aversion)
    tax = rt.Tax(same_stock=SHARE_CLASSES if variant == ONE_STOCK else ())
    with warnings.catch_warnings(action="ignore", category=rt.DataWarning):
        market = europe() if is_europe else with_cash_dividends()
        market = market.select(start=str(start - 2), end=str(start + YEARS - 1)).resample("weekly")
        strategy = strategy.replace(max_assets=EUROPE_STOCKS) if is_europe else strategy
        began = time.process_time()
        portfolio = strategy.backtest(market, rt.Execution(fees=FEES, tax=tax))
        seconds = time.process_time() - began
    after = portfolio.after_tax(blind=False)
    taken = after[[*OUTCOMES]].rsub(after["before_tax"], axis=0)
    return {
        "variant": variant,
        "start": start,
        "error": 100 * after["tracking_error"]["strategy"],
        "losses": 100 * after["net_losses"]["strategy"],
        "disallowed": portfolio.realised["disallowed"].sum(),
        "turnover": 100 * portfolio.turnover.iloc[1:].sum() / YEARS,
        "seconds": seconds,
        **100 * (taken.loc["index fund"] - taken.loc["strategy"]),
    }


def _trade_off(groups: dict[str, tuple[pd.DataFrame, pd.DataFrame]]) -> str:
    """Each row's runs, with the runs of `broad` on the same markets."""
    header = ["", "tracking error, %", "times `broad`'s", "net losses, % of the deposit"]
    rows = [
        [
            name,
            f"{own['error'].mean():.2f}",
            f"{own['error'].mean() / broad['error'].mean():.2f}",
            f"{own['losses'].mean():.1f} ({own['losses'].min():.1f} to {own['losses'].max():.1f})",
            f"{own['disallowed'].mean():,.0f}",
            f"{own['turnover'].mean():.0f}",
        ]
        for name, (own, broad) in groups.items()
    ]
    return table([*header, "disallowed, $", "turnover, % a year"], rows)


def section() -> dict[str, Any]:
    def runs(*cases: Any) -> dict[str, pd.DataFrame]:
        found = Parallel(n_jobs=-1)(delayed(measure)(*case) for case in product(*cases))
        return dict(iter(pd.DataFrame(found).groupby("variant", sort=False)))

    us, abroad = runs([BROAD, *VARIANTS], STARTS), runs([BROAD, HARVEST], EUROPE_STARTS, [True])
    later = {name: own[~own["start"].isin(TUNING)] for name, own in us.items()}
    held_out = {f"{x}, the other four starts": (later[x], later[BROAD]) for x in (BROAD, HARVEST)}
    held_out |= {f"{name}, Europe": (own, abroad[BROAD]) for name, own in abroad.items()}
    header = ["", "other gains, kept", "other gains, sold", "no other gains, kept"]
    saved = [[x, *(f"{us[x][y].mean():+.2f}" for y in OUTCOMES)] for x in (BROAD, HARVEST)]
    return {
        "trade_off": _trade_off({name: (own, us[BROAD]) for name, own in us.items()}),
        "held_out": _trade_off(held_out),
        "saved": table([*header, "no other gains, sold"], saved),
        "seconds": us[HARVEST]["seconds"].median(),
    }
