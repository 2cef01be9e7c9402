"""A backtest's return after tax, beside the same strategy blind to tax and an index fund."""

import pickle
import warnings

import numpy as np
import pandas as pd

from robust_tracker.book.ledger import Ledger
from robust_tracker.data.market import Market
from robust_tracker.data.universe import Panel
from robust_tracker.engine.backtest import run
from robust_tracker.errors import ParameterError, TrackerWarning
from robust_tracker.tax.record import TaxRecord


def record_in(ledger: Ledger) -> TaxRecord:
    if ledger.tax is None:
        raise ParameterError(
            "This portfolio kept no tax lots. Run it again with Execution(tax=Tax())."
        )
    return ledger.tax


def after_tax(market: Market, dates: pd.Index, ledger: Ledger, with_twin: bool) -> pd.DataFrame:
    """See `TrackerPortfolio.after_tax`. `dates` are the ledger's."""
    record, ledgers = record_in(ledger), {"strategy": ledger}
    if record.twin and with_twin:
        strategy, execution, earliest, funding = pickle.loads(record.twin)
        with warnings.catch_warnings(action="ignore", category=TrackerWarning):
            panel = Panel(market, strategy.window, strategy.universe)
            blind = run(strategy, panel, execution, earliest, None, funding)
        ledgers["blind to tax"] = blind.ledger
    index = market.index[dates].pct_change().fillna(0.0)
    flows = np.zeros(dates.size) if ledger.flows is None else ledger.flows
    paid_in, rows = ledger.cash + flows.clip(min=0.0).sum(), {}

    def add(name: str, own: TaxRecord, returns: pd.Series, value: pd.Series) -> None:
        rows[name] = {
            "net_losses": 0.0 - own.realised["gain"].sum() / paid_in,
            "tracking_error": (returns - index).iloc[1:].std() * market.periods_per_year**0.5,
            **own.annual_returns(returns, value),
        }

    for name, each in ledgers.items():
        returns = pd.Series(np.append(0.0, each.returns()), dates)
        add(name, record_in(each), returns, pd.Series(each.records.value, dates))
    before_withdrawals = ledger.records.value - flows.clip(max=0.0)
    yields = pd.Series(ledger.records.income.sum(axis=1) / before_withdrawals, dates)
    fund = record.of_index_fund(ledger.cash, index, yields, flows)
    add("index fund", fund[0], index, fund[1])
    return pd.DataFrame(rows).T
