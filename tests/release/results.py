"""Calls whose results stay as released. Their set-ups are part of the record: only add to them.

Frictions appear only with strategies that never look at their holdings.
"""

import functools

import numpy as np
import pandas as pd

import robust_tracker as rt
from tests.release import own_code
from tests.release.records import PRICES

WINDOW = 30
LONG = {"long_only": True}


def prices():
    return pd.read_csv(PRICES, index_col=0, parse_dates=True)


def clean():
    table = prices()
    return rt.Market(table.drop(columns="Index"), table["Index"])


def ragged():
    """B starts late, C has gaps, D is halted, E is delisted, F leaves the index and G joins it."""
    table = prices()
    for asset, rows in {"B": range(12), "C": [9, 41], "D": [50, 51], "E": range(58, 80)}.items():
        table.loc[table.index[rows], asset] = np.nan
    assets = table.drop(columns="Index")
    members = pd.DataFrame(True, table.index[[0, 45, 66]], assets.columns)
    members["F"], members["G"] = [True, True, False], [False, True, True]
    return rt.Market(assets, table["Index"], membership=members)


def undated():
    table = prices().reset_index(drop=True)
    return rt.Market(table.drop(columns="Index"), table["Index"])


def robust(rebalance=2, **settings):
    return rt.RobustTracker(WINDOW, rebalance=rebalance, **settings)


def few(**settings):
    return robust(max_assets=4, reselect=6, **settings)


def portfolio_record(pf):
    held, diagnostics = pf.held_weights, pf.diagnostics
    return {
        "span": pf.wrapper.index[[0, -1]],
        "active_returns": pf.active_returns.to_numpy(),
        "mean_weights": held.mean().to_numpy(),
        "last_weights": held.iloc[-1].to_numpy(),
        "value": pf.value().iloc[-1],
        "turnover": pf.turnover.sum(),
        "costs": pf.costs.sum().to_numpy(),
        "events": pf.events["event"].value_counts(),
        "decisions": len(diagnostics),
    }


def diagnostics_record(table):
    return {
        "statuses": table["status"].value_counts(),
        "eta": table["eta"].to_numpy(),
        "last": table[["alpha", "beta", "worst_case_loss"]].iloc[-1],
    }


def backtest(strategy, market=clean, *, solved=True, **execution):
    def run():
        pf = strategy.backtest(market(), rt.Execution(**execution))
        targets = strategy.target_weights(market())
        record = portfolio_record(pf) | {"mean_targets": targets.mean().to_numpy()}
        return record | (diagnostics_record(pf.diagnostics) if solved else {})

    return run


# A user's rule has no diagnostics to keep, and a subclass may gain them.
rule = functools.partial(backtest, solved=False)


def sample():
    market = rt.load_sample("simulated")
    pf = rt.RobustTracker().backtest(market)
    return {"prices": market.prices.iloc[-1], "stats": pf.stats(), "emphasis": pf.emphasis.tail(3)}


def comparison():
    result = rt.compare(clean(), robust(eta=0.1), rt.Execution(fees=0.001), baselines=True)
    evidence = result.evidence()
    return {
        "stats": result.stats().to_dict(),
        "beating_time": result.beating_time(),
        "evidence": {key: getattr(evidence, key) for key in ("difference", "interval", "p_value")},
        "direction": result.breakdown("direction"),
    }


def returns():
    table = prices().pct_change().iloc[1:]
    return table.drop(columns="Index"), table["Index"]


def solution(*arguments):
    def run():
        found = rt.solve(*returns(), *arguments)
        names = ("weights", "alpha", "beta", "theta", "density", "worst_case_loss")
        return {"status": found.status} | {key: np.asarray(getattr(found, key)) for key in names}

    return run


def theory():
    normal = rt.Normal().fit(*returns())
    return {
        "eta": rt.eta_from_confidence(0.95, 52, 0.5),
        "divergence": rt.theory.divergence(normal, normal.scale_mean(1.5), 0.2),
        "multipliers": rt.theory.mean_multipliers(normal, 0.1, 0.2),
        "normal": rt.theory.solve_normal(normal, 0.2, 0.1).to_numpy(),
        "curve": rt.theory.worst_case_curve(*returns(), np.full(10, 0.1), [0.01, 0.5]),
    }


def accessor():
    table = prices()
    weights = table.drop(columns="Index").vbt.tracker.target_weights(table["Index"], window=WINDOW)
    return weights.iloc[-1]


GROUPS = {"first": rt.Group(["A", "B", "C"], 0.4, 0.5), "last": rt.Group(["I", "J"], None, 0.1)}
HAIRCUT = rt.Universe(delist_after=3, haircut=0.3, max_missing=0.2)
COSTS = {"fees": {"A": 0.004, "*": 0.001}, "slippage": 0.0005, "fixed_fees": 1, "borrow_fee": 0.02}

RESULTS = {
    "defaults on the sample": sample,
    "comparison": comparison,
    "theory": theory,
    "accessor": accessor,
    "solve": solution(),
    "solve by position": solution(
        0.5, 0.1, "downside", 0.005, np.arange(1, 80) / 3160, rt.Constraints(True, 0.15)
    ),
    "every bar": backtest(robust(1)),
    "undated": backtest(robust(), undated),
    "non-robust": backtest(robust(eta=0)),
    "Kullback-Leibler": backtest(robust(lam=0, eta=0.1)),
    "large ball": backtest(robust(lam=1, eta=1.0)),
    "saturated": backtest(robust(eta=20.0)),
    "downside": backtest(robust(loss="downside", constraints=LONG)),
    "shortfall": backtest(robust(loss="shortfall", eps=0.005, constraints=LONG)),
    "confidence": backtest(robust(eta="95%")),
    "auto": backtest(robust(eta="auto")),
    "auto, downside": backtest(robust(3, eta="auto", loss="downside", constraints=LONG)),
    "half-life": backtest(robust(nominal=rt.Empirical(15))),
    "factor": backtest(robust(nominal="factor")),
    "factor without carry": backtest(robust(6, nominal=rt.Factor(False, 3))),
    "normal": backtest(robust(12, nominal="normal")),
    "student-t": backtest(robust(12, nominal=rt.StudentT(dof=12, draws=512), lam=1)),
    "swaps": backtest(few()),
    "stepwise": backtest(few(selection="stepwise")),
    "swap threshold": backtest(few(swap_threshold=0.2, constraints=LONG)),
    "factor, auto, swaps": backtest(few(nominal="factor", eta="auto", constraints=LONG)),
    "bounds": backtest(robust(constraints=rt.Constraints(False, 0.18, {"A": 0.12}))),
    "groups": backtest(robust(constraints=rt.Constraints(True, groups=GROUPS))),
    "gross": backtest(rt.RobustTracker(14, rebalance=4, constraints={"max_gross": 1.05})),
    "turnover cap": backtest(robust(constraints={"max_turnover": 0.05})),
    "turnover penalty": backtest(robust(constraints={"turnover_penalty": 2e-5})),
    "turnover cap, swaps": backtest(few(constraints=LONG | {"max_turnover": 0.5})),
    "monthly": backtest(robust("monthly")),
    "quarterly": backtest(robust("quarterly")),
    "ragged": backtest(robust(1), ragged),
    "ragged, haircut": backtest(robust(3, universe=HAIRCUT, constraints=LONG), ragged),
    "ragged, factor, swaps": backtest(few(nominal="factor", constraints=LONG), ragged),
    "ragged, auto": backtest(robust(eta="auto"), ragged),
    "ragged, penalty": backtest(robust(constraints={"turnover_penalty": 2e-5}), ragged),
    "ragged, equal weight": rule(rt.EqualWeight(WINDOW), ragged),
    "own rule with memory": rule(own_code.Remembering(WINDOW, 3, rebalance=2)),
    "own rule with holdings": rule(own_code.Gradual(WINDOW, rebalance=2)),
    "own rule with holdings, ragged": rule(own_code.Gradual(WINDOW), ragged),
    "own nominal": backtest(robust(nominal=own_code.FallsCountMore())),
    "own nominal, swaps": backtest(few(nominal=own_code.FallsCountMore())),
    "subclass": rule(own_code.Blended(WINDOW, rebalance=2)),
    "subclass with state": rule(
        own_code.Blended(WINDOW, rebalance=4, nominal="factor", eta="auto", max_assets=4)
    ),
    "equal weight": rule(rt.EqualWeight(WINDOW, rebalance="monthly")),
    "buy and hold": backtest(rt.BuyAndHold(WINDOW, strategy=few())),
    "costs": backtest(robust(), **COSTS),
    "band": backtest(robust(), band=0.02),
    "whole shares": backtest(robust(), whole_shares=True, cash=20_000),
    "delay": backtest(robust(), delay=3),
    "all frictions, factor, swaps": backtest(
        few(nominal="factor"), **COSTS, band=0.01, whole_shares=True, cash=50_000, delay=1
    ),
    "all frictions, own rule": rule(
        own_code.Remembering(WINDOW), **COSTS, band=0.01, whole_shares=True, delay=1
    ),
}
