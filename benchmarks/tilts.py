"""The tables of docs/custom-indexes.md: budgets, a cap on a score, the scale of η, and speed.

Run `python -m benchmarks.tilts`, or name some of the tables: budgets, other, carbon, scale, speed.
"""

import functools
import sys
import time
import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from sklearn.covariance import ledoit_wolf
from threadpoolctl import threadpool_limits

import robust_tracker as rt
from benchmarks import markets, textbook
from benchmarks.timing import best_runs, duration, machine, table, timed
from robust_tracker.arrays import Floats
from robust_tracker.risk.stress import stress

TILTS = {"momentum": {"momentum": 1}, "calm": {"volatility": -1}}
RUNS = [(name, budget) for name in TILTS for budget in (0.01, 0.03)]
# The exposure for each point of realised error that a first prototype of the method reached.
PROTOTYPE = dict(zip(RUNS, (0.335, 0.275, 0.380, 0.293), strict=True))
CARBON = {"Utilities": 20, "Energy": 8, "Materials": 8, "Industrials": 2}


@functools.cache
def weeks() -> rt.Market:
    return markets.real_index().resample("weekly")


def ranked(market: rt.Market, name: str) -> pd.DataFrame:
    """The members' standardised ranks on each bar, worked out apart from the package."""
    prices, year = market.prices.ffill(), round(market.periods_per_year)
    if name == "momentum":
        values = prices.shift(round(year / 13)) / prices.shift(year)
    else:
        values = -prices.pct_change().rolling(year).std()
    is_member = market.prices.notna() & (True if market.membership is None else market.membership)
    ranks = values.where(is_member).rank(axis=1)
    return ranks.sub(ranks.mean(axis=1), axis=0).div(ranks.std(axis=1), axis=0).fillna(0.0)


def published(date: pd.Timestamp) -> pd.Series:
    return textbook.choose(markets.real_index(), date, None, 0.0)


def tilted(name: str, budget: float, **settings: Any) -> rt.RobustTracker:
    """All stocks, long only, every 13 weeks."""
    plain = rt.RobustTracker(
        "2y", rebalance="13w", nominal=rt.Factor(peers=True), tilt=TILTS[name], te_budget=budget
    )
    return plain.replace(long_only=True, **settings)


def error_of(active: pd.Series, per_year: float) -> float:
    return float(np.sqrt(per_year * (active**2).mean()))


def cell(
    market: rt.Market, name: str, budget: float, weights: pd.DataFrame, active: pd.Series
) -> tuple[float, float]:
    """The realised error over the budget, and the mean exposure for each point of that error."""
    error, scores = error_of(active, market.periods_per_year), ranked(market, name)
    gaps = [
        row.sub(published(date), fill_value=0) @ scores.loc[date]
        for date, row in weights.iterrows()
    ]
    return error / budget, float(np.mean(gaps)) / (100 * error)


def ours(market: rt.Market, name: str, budget: float, **settings: Any) -> tuple[float, float]:
    portfolio = tilted(name, budget, **settings).backtest(market)
    return cell(
        market, name, budget, portfolio._decisions.target_weights(), portfolio.active_returns
    )


def ledoit_wolf_tilt(date: pd.Timestamp, scores: pd.Series, budget: float) -> pd.Series:
    """The textbook's answer: the most exposure within the budget, on 504 days' covariance."""
    days, index = markets.real_index(), published(date)
    returns = days.prices.loc[:date, index.index].tail(textbook.DAYS + 1).pct_change().iloc[1:]
    returns = returns.mask(returns.isna(), days.index.pct_change()[returns.index], axis=0)
    covariance = 252 * ledoit_wolf(returns.to_numpy())[0]
    pull, scores = covariance @ index.to_numpy(), scores[index.index].to_numpy()
    moments = covariance - pull - pull[:, None] + pull @ index.to_numpy()

    rules, spread = rt.Constraints(long_only=True), scores @ np.linalg.solve(covariance, scores)

    @functools.cache
    def weights(reward: float) -> Floats:
        """The least variance less `reward` times the exposure, as a least-squares problem."""
        definite = 1 + reward * np.abs(scores).max() + reward**2 * spread  # a constant, as Σu = 1
        root = np.linalg.cholesky(moments - reward / 2 * (scores + scores[:, None]) + definite)
        return rt.solve(root.T, np.zeros(len(root)), eta=0, constraints=rules).weights

    def excess(log_reward: float) -> float:
        held = weights(np.exp(log_reward))
        return float(np.sqrt(held @ moments @ held)) - budget

    return pd.Series(weights(np.exp(brentq(excess, -12, -3, xtol=0.005))), index.index)


def textbook_run(name: str, budget: float) -> tuple[float, float]:
    market, rows, returns = weeks(), {}, []
    prices, scores = market.prices.ffill(), ranked(market, name)
    for bar, end in pairwise([*range(104, len(market) - 1, 13), len(market) - 1]):
        date = prices.index[bar]
        rows[date] = held = ledoit_wolf_tilt(date, scores.loc[date], budget)
        closes = prices.iloc[bar : end + 1][held.index]
        returns.append((closes / closes.iloc[0] @ held).pct_change().iloc[1:])
    active = (pd.concat(returns) - market.index.pct_change()).dropna()
    weights = pd.DataFrame(rows).T.reindex(columns=prices.columns).fillna(0.0)
    return cell(market, name, budget, weights, active)


def budgets() -> Iterator[str]:
    """Realised error over the budget and, in brackets, the exposure for each point of error."""
    shown = "{0[0]:.2f} ({0[1]:.3f})".format
    few = {"max_assets": 100, "reselect": 1, "trading_cost": 0.001}
    own = {run: ours(weeks(), *run) for run in RUNS}
    rows = [
        ["`te_budget`", *map(shown, own.values())],
        ["its exposure over the prototype's", *(f"{own[x][1] / PROTOTYPE[x]:.2f}" for x in RUNS)],
        ["on daily bars", *(shown(ours(markets.real_index(), *run)) for run in RUNS)],
        [
            "100 stocks and `trading_cost`; 2 % for 1 %",
            *(shown(ours(weeks(), name, max(budget, 0.02), **few)) for name, budget in RUNS),
        ],
        ["Ledoit-Wolf, 504 days", *(shown(textbook_run(*run)) for run in RUNS)],
    ]
    yield table(["", *(f"{name}, {100 * budget:.0f} %" for name, budget in RUNS)], rows)


def other() -> Iterator[str]:
    """Realised error over the budget on markets without published weights."""
    rows = []
    for name in ("ftse100-daily", "eurostoxx50-daily", "dowjones-daily", "nikkei", "sp500-orlib"):
        market, rng = markets.weekly(name), np.random.default_rng(0)
        assets = market.prices.columns
        # Undated, skewed, in an odd unit, and missing for a tenth of the stocks.
        invented = pd.Series(rng.lognormal(14, 1, len(assets)), assets).sample(
            frac=0.9, random_state=rng
        )
        market, cells = market.with_scores({"invented": invented}), []
        plain = tilted("calm", 0.5).replace(tilt=None, te_budget=None).backtest(market)
        least = error_of(plain.active_returns, market.periods_per_year)
        budget = round(2 * least, 3)
        for tilt in (*TILTS.values(), {"invented": -1}):
            active = tilted("calm", budget, tilt=tilt).backtest(market).active_returns
            cells.append(f"{error_of(active, market.periods_per_year) / budget:.2f}")
        rows.append([name, f"{100 * least:.1f} %", f"{100 * budget:.1f} %", *cells])
    yield table(["market", "error without a tilt", "budget", *TILTS, "an invented score"], rows)


def invented_carbon(market: rt.Market, seed: int) -> pd.Series:
    assert market.sectors is not None
    noise = np.random.default_rng(seed).lognormal(0, 0.8, len(market.sectors))
    return market.sectors.map(CARBON).fillna(1.0).astype(float) * noise


def carbon() -> Iterator[str]:
    """`broad`'s error with an invented carbon score halved, for three draws of the score."""
    broad, rows = rt.load_strategy("broad"), []
    plain = error_of(broad.backtest(weeks()).active_returns, 52)
    for seed in range(3):
        market = weeks().with_scores({"carbon": invented_carbon(weeks(), seed)})
        halved = broad.replace(exposures={"carbon": rt.Exposure(max_ratio=0.5)}).backtest(market)
        error = error_of(halved.active_returns, 52)
        rows.append([seed, f"{100 * plain:.2f} %", f"{100 * error:.2f} %", f"{error / plain:.2f}"])
    yield table(["seed", "`broad`", "with carbon halved", "ratio"], rows)


def covered(name: str, stocks: int) -> pd.DataFrame:
    """For each decision and η, whether the next 12 weeks stayed below the stress test's figure."""
    market = weeks() if name == "sp500" else markets.weekly(name)
    fund = rt.load_strategy("fund").replace(eta=0, max_assets=stocks, rebalance=4)
    run, rows = fund.backtest(market), []
    panel, squares = run._run.decisions.panel, run.active_returns.reindex(market.prices.index) ** 2
    for bar, weights in zip(run._run.decisions.bars, run._run.decisions.weights, strict=True):
        if bar + 12 < len(market):
            realised = np.sqrt(market.periods_per_year * squares.iloc[bar + 1 : bar + 13].mean())
            rows.append(stress(panel, bar, weights)["tracking_error"] >= realised)
    return pd.DataFrame(rows)


def scale() -> Iterator[str]:
    """The share of next quarters that the worst case covered, in %."""
    names = ["hang-seng", "dax", "ftse", "sp100", "nikkei", "sp500-orlib", *markets.DAILY_PANELS]
    found = {}
    for name in [*names, "sp500"]:
        counts = (
            (10, 25)
            if name != "sp500" and markets.load(name).prices.shape[1] < 60
            else (10, 25, 50)
        )
        found[name] = pd.concat([covered(name, stocks) for stocks in counts])
    pooled, each = pd.concat(found), 100 * pd.DataFrame({x: y.mean() for x, y in found.items()})
    rows = [
        [f"all {len(pooled):,} decisions", *(f"{100 * x:.0f}" for x in pooled.mean())],
        ["single markets", *(f"{x.min():.0f} to {x.max():.0f}" for _, x in each.iterrows())],
    ]
    yield table(["η", *(f"{eta:g}" for eta in pooled)], rows)


def speed() -> Iterator[str]:
    """CPU time for a decision on all stocks, over a whole run, against one fit of skfolio's."""
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    from benchmarks.speed import _index_windows, _skfolio_on

    def within_budget(windows: list[Any]) -> None:
        most = ObjectiveFunction.MAXIMIZE_RETURN
        for window in windows:
            MeanRisk(objective_function=most, max_tracking_error=0.02 / 252**0.5).fit(*window)

    races = {
        "under a budget": (
            tilted("momentum", 0.02),
            "`MeanRisk(max_tracking_error=…)`, 504 days",
            within_budget,
            _index_windows(markets.real_index(), 504, 3),
        ),
        "of `fund`": (
            rt.load_strategy("fund").replace(max_assets=None),
            "`BenchmarkTracker`, 104 weeks",
            _skfolio_on,
            _index_windows(weeks(), 104, 8),
        ),
    }
    rows = []
    for work, (strategy, name, peer, windows) in races.items():
        works = (
            functools.partial(strategy.target_weights, weeks()),
            functools.partial(peer, windows),
        )
        runs = (functools.partial(timed, each, time.process_time) for each in works)
        (seconds, weights), (theirs, _) = best_runs(*runs, rounds=2)
        own, theirs = seconds / len(weights), theirs / len(windows)
        rows.append([work, duration(own), name, duration(theirs), f"{theirs / own:.1f}×"])
    yield table(["a decision", "ours", "skfolio's", "one fit", "ratio"], rows)
    yield machine("numba", "cvxpy", "clarabel", "skfolio")


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for make in (budgets, other, carbon, scale, speed):
            if not names or make.__name__ in names:
                print(*make(), sep="\n\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
