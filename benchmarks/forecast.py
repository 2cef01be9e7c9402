"""Check the forecast of the tracking error, and `target_te`, against what then happened.

python -m benchmarks.forecast
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import gmean

import robust_tracker as rt
from benchmarks import markets
from benchmarks.timing import table
from robust_tracker.risk.forecast import with_outcomes

# The split was fixed before any forecast was made. The constants were chosen on the first list.
TUNING = ["hang-seng", "ftse", "nikkei", "dowjones-daily", "ftse100-daily"]
HELD_OUT = ["dax", "sp100", "sp500-orlib", "eurostoxx50-daily", "ftsemib-daily"]
STOCKS, NOMINALS, CRISES = (10, 25), ("factor", "empirical"), (2008, 2020)


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _qlike(realised: pd.Series, expected: pd.Series) -> float:
    """The loss of a variance forecast that is least at the true variance, whatever the noise."""
    ratio = (realised / expected) ** 2
    return float((ratio - np.log(ratio) - 1).mean())


def _score(portfolio: rt.TrackerPortfolio) -> dict[str, float]:
    """Each decision with a whole quarter after it counts as one quarter."""
    per_year, active = portfolio.market.periods_per_year, portfolio.active_returns
    forecast = with_outcomes(portfolio)
    done = forecast.dropna()
    trailing = (active**2).rolling(round(per_year), min_periods=round(per_year / 2)).mean()
    both = done.assign(trailing=np.sqrt(per_year * trailing)).dropna()
    holds, realised = done["realised"] <= done["upper"], np.sqrt(per_year) * _rms(active)
    row = {
        "realised": realised,
        "ratio": realised / _rms(forecast["expected"]),
        "of means": done["realised"].mean() / done["expected"].mean(),
        "holds": holds.sum(),
        "quarters": len(holds),
        "qlike": _qlike(both["realised"], both["expected"]),
        "trailing": _qlike(both["realised"], both["trailing"]),
    }
    for year in CRISES if portfolio.market.dated else ():
        within = holds[holds.index.year == year]
        row |= {f"holds {year}": within.sum(), f"quarters {year}": len(within)}
    return row


def measure(name: str) -> list[dict[str, Any]]:
    """All cases of one market. A target lies midway between the errors of 10 and 25 stocks."""
    warnings.simplefilter("ignore", rt.TrackerWarning)
    rows, source = [], markets.load(name)
    market = source.resample("weekly") if source.dated else source

    def run(kind: str, strategy: rt.Tracker, on: rt.Market, **case: Any) -> rt.TrackerPortfolio:
        portfolio = strategy.backtest(on)
        rows.append({"market": name, "kind": kind, **case, **_score(portfolio)})
        return portfolio

    for nominal in NOMINALS:
        for stocks in STOCKS:
            run(
                "main",
                markets.protocol(stocks, nominal=nominal),
                market,
                case=f"{nominal} {stocks}",
            )
        target = gmean([row["realised"] for row in rows[-len(STOCKS) :]])
        strategy = markets.protocol(50, nominal=nominal, target_te=target)
        counts = run("target", strategy, market, target=target).diagnostics["assets"]
        rows[-1]["moves"] = np.abs(np.diff(np.log(counts.iloc[:: strategy.reselect]))).mean()
        if source.dated:
            daily = markets.protocol(10, nominal=nominal, window="1y", rebalance=5, reselect="6m")
            run("daily", daily, source)
    run("rule", rt.EqualWeight(), market)
    return rows


def _spread(values: pd.Series) -> str:
    return f"{gmean(values):.2f} ({values.min():.2f} to {values.max():.2f})"


def _coverage(rows: pd.DataFrame, year: object = "") -> str:
    holds, quarters = (rows[f"{name} {year}".strip()].sum() for name in ("holds", "quarters"))
    return f"{100 * holds / quarters:.0f} %" if quarters else "–"


def _summary(label: str, rows: pd.DataFrame) -> list[object]:
    score = rows["qlike"] / rows["trailing"]
    figures = [_spread(rows["ratio"]), _spread(rows["of means"]), _coverage(rows)]
    crises = [_coverage(rows, year) for year in CRISES]
    return [label, len(rows), *figures, *crises, f"{gmean(score):.2f}", (score < 1).sum()]


def describe(rows: pd.DataFrame) -> str:
    """The results as Markdown; docs/accuracy.md explains the columns."""
    kinds, is_held_out = dict(list(rows.groupby("kind"))), rows["market"].isin(HELD_OUT)
    main, targets = kinds["main"], kinds["target"]
    groups = {
        "**all**": main,
        "tuning markets": main[~is_held_out[main.index]],
        "held-out markets": main[is_held_out[main.index]],
        "daily bars, K = 10": kinds["daily"],
        "equal weights": kinds["rule"],
    }
    header = ["runs", "cases", "realised / expected", "by quarterly means", "bound holds"]
    header += [*(f"in {year}" for year in CRISES), "QLIKE / trailing's", "cases won"]
    summary = table(header, [_summary(*group) for group in groups.items() if len(group[1])])
    lines = [
        [
            f"{name} (held out)" if name in HELD_OUT else name,
            *part["ratio"].map("{:.2f}".format),
            _coverage(part),
            ", ".join(f"{x.realised / x.target:.2f}" for x in own.itertuples()),
        ]
        for name, part in main.groupby("market", sort=False)
        for own in [targets[targets["market"] == name]]
    ]
    cases = table(["market", *main["case"].unique(), "bound holds", "realised / target"], lines)
    met, moves = targets["realised"] / targets["target"], np.expm1(targets["moves"].mean())
    return (
        f"{summary}\n\nRealised over expected, by nominal and number of stocks:\n\n{cases}\n\n"
        f"With `target_te`, realised over target is {_spread(met)}, and the number of stocks "
        f"moves by {100 * moves:.0f} % at a reselection.\n"
    )


def section() -> str:
    """Measure every market, and return the results as Markdown."""
    measured = Parallel(n_jobs=-1)(delayed(measure)(name) for name in TUNING + HELD_OUT)
    return describe(pd.DataFrame([row for part in measured for row in part]))


if __name__ == "__main__":
    print(section())
