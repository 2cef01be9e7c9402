import numpy as np
import pandas as pd
import pytest
import vectorbt as vbt

import robust_tracker as rt
from tests.markets import fixed, random_market

MARKET = random_market()


@pytest.fixture(scope="module")
def portfolio():
    return rt.RobustTracker(40).backtest(MARKET, rt.Execution(fees=0.001))


def test_the_benchmark_is_the_index(portfolio):
    levels = MARKET.index.iloc[40:]
    assert isinstance(portfolio, vbt.Portfolio)
    assert portfolio.benchmark_value().to_numpy() == pytest.approx(1e6 * levels / levels.iloc[0])
    total = levels.iloc[-1] / levels.iloc[0] - 1
    assert portfolio.total_benchmark_return() == pytest.approx(total)
    for table in (portfolio.stats(), portfolio.returns_stats()):
        assert table["Benchmark Return [%]"] == pytest.approx(100 * total)
    drawn = {trace.name: trace.y for trace in portfolio.plot().data}
    assert drawn["Benchmark"][-1] == pytest.approx(1 + total)


def test_tracking_statistics_by_hand(portfolio):
    own, index = portfolio.returns().iloc[1:], MARKET.index.pct_change().iloc[41:]
    active, years = own - index, len(own) / 52
    before = portfolio.value() + portfolio.costs["trading"]
    traded = (portfolio.asset_flow().abs() * MARKET.prices).sum(axis=1) / before
    expected = {
        "ETE (mean squared active return)": (active**2).mean(),
        "EEI (mean active return)": active.mean(),
        "Annual Tracking Error [%]": 100 * active.std() * 52**0.5,
        "Annual Tracking Difference [%]": 100
        * ((1 + own).prod() ** (1 / years) - (1 + index).prod() ** (1 / years)),
        "Information Ratio": active.mean() / active.std() * 52**0.5,
        "Beta": np.polyfit(index, own, 1)[0],
        "Mean Shortfall [%]": -100 * active.clip(upper=0).mean(),
        "Worst Active Return [%]": 100 * active.min(),
        "Annual Turnover [%]": 100 * traded.iloc[41:].sum() / years,
        "Sharpe Ratio": own.mean() / own.std() * 52**0.5,
    }
    assert portfolio.stats()[list(expected)].to_dict() == pytest.approx(expected)


@pytest.mark.parametrize(("freq", "yearly"), [("B", 252), ("W-FRI", 52), ("ME", 12), (None, 52)])
def test_a_year_that_compounds_to_ten_percent_annualises_to_it(freq, yearly):
    growth = np.append(1.0, 1.1 ** (np.arange(yearly + 1) / yearly))
    dates = pd.date_range("2020-01-01", periods=yearly + 2, freq=freq) if freq else None
    market = rt.Market(pd.DataFrame({"A": growth}, dates), pd.Series(growth**0, dates))
    portfolio = fixed(A=1.0).backtest(market)
    assert portfolio.annualized_return() == pytest.approx(0.1)
    assert portfolio.stats()["Annual Tracking Difference [%]"] == pytest.approx(10)


def test_a_perfect_tracker_has_no_tracking_error():
    market = rt.Market(MARKET.prices, MARKET.prices["A0"])
    portfolio = rt.RobustTracker(40).backtest(market)
    assert portfolio.stats()["Annual Tracking Error [%]"] < 1e-8
    assert portfolio.beta() == pytest.approx(1)


def test_a_given_benchmark_is_matched_by_date(portfolio):
    assert portfolio.beta(benchmark_rets=MARKET.index.pct_change()) == pytest.approx(
        portfolio.beta()
    )


def test_copies_and_saved_files_keep_the_index(portfolio, tmp_path):
    portfolio.save(tmp_path / "pf")
    for twin in (portfolio.copy(), rt.TrackerPortfolio.load(tmp_path / "pf")):
        assert twin.active_returns.equals(portfolio.active_returns)
        assert twin.diagnostics.equals(portfolio.diagnostics)


def test_global_settings_do_not_leak_in(portfolio, monkeypatch):
    for name, value in {"slippage": 0.1, "size_granularity": 1, "min_size": 1e9}.items():
        monkeypatch.setitem(vbt.settings.portfolio, name, value)
    again = rt.RobustTracker(40).backtest(MARKET, rt.Execution(fees=0.001))
    assert again.value().equals(portfolio.value())


def test_the_accessor_gives_the_same_results(portfolio):
    tracker, costs = MARKET.prices.vbt.tracker, rt.Execution(fees=0.001)
    assert (
        tracker.backtest(MARKET.index, execution=costs, window=40).value().equals(portfolio.value())
    )
    expected = rt.compare(MARKET, rt.RobustTracker(eta=0.01)).stats()
    assert tracker.compare(MARKET.index, eta=0.01).stats().equals(expected)
    assert tracker.target_weights(MARKET.index).equals(rt.RobustTracker().target_weights(MARKET))
