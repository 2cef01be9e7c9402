import pickle

import numpy as np
import pandas as pd
import pytest
import vectorbt as vbt

import robust_tracker as rt
from robust_tracker.portfolio import saving, simulation
from tests.markets import fixed, random_market, untidy_market

MARKET = random_market()


@pytest.fixture(scope="module")
def portfolio():
    return rt.RobustTracker(40).backtest(MARKET, rt.Execution(fees=0.001))


@pytest.mark.slow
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
    market = rt.Market(MARKET.prices, MARKET.prices["A0"].rename("Index"))
    portfolio = rt.RobustTracker(40).backtest(market)
    assert portfolio.stats()["Annual Tracking Error [%]"] < 1e-8
    assert portfolio.beta() == pytest.approx(1)


def test_a_given_benchmark_is_matched_by_date(portfolio):
    assert portfolio.beta(benchmark_rets=MARKET.index.pct_change()) == pytest.approx(
        portfolio.beta()
    )


def test_copies_and_saved_files_keep_the_index(portfolio, tmp_path):
    portfolio.save(tmp_path / "pf")
    loaded = [kind.load(tmp_path / "pf") for kind in (rt.TrackerPortfolio, vbt.Portfolio)]
    for twin in (portfolio.copy(), *loaded, loaded[1].copy()):
        assert type(twin) is rt.TrackerPortfolio
        assert twin.stats().equals(portfolio.stats())
        assert twin.diagnostics.equals(portfolio.diagnostics)


def test_a_file_of_another_kind_is_named(portfolio, monkeypatch):
    with pytest.raises(rt.DataError, match=r"vbt\.Portfolio\.load"):
        rt.TrackerPortfolio.loads(plain(portfolio).dumps())
    with monkeypatch.context() as later:
        later.setattr(saving, "VERSION", saving.VERSION + 1)
        data = portfolio.dumps()
    for kind in (rt.TrackerPortfolio, vbt.Portfolio):
        with pytest.raises(rt.DataError, match="Upgrade"):
            kind.loads(data)


def test_global_choices_of_statistics_still_hold(monkeypatch):
    monkeypatch.setitem(vbt.settings.returns["defaults"], "risk_free", 0.001)
    monkeypatch.setitem(vbt.settings.stats_builder, "metrics", ["sharpe_ratio"])
    portfolio = rt.RobustTracker(40).backtest(MARKET)
    excess = portfolio.returns().iloc[1:] - 0.001
    expected = pytest.approx(excess.mean() / excess.std() * 52**0.5)
    assert (portfolio.sharpe_ratio(), portfolio.stats().item()) == (expected, expected)


def test_global_settings_neither_leak_in_nor_change(portfolio, monkeypatch):
    expected = portfolio.stats(), portfolio.returns_stats()
    settings = vbt.settings
    for section, changes in [
        (settings.portfolio, {"slippage": 0.1, "size_granularity": 1, "min_size": 1e9}),
        (settings.portfolio, {"seed": 1, "attach_call_seq": True}),
        (settings.portfolio["plots"], {"subplot_settings": {"orders": {"title": "Mine"}}}),
        (settings.returns, {"year_freq": "100 days"}),
        (settings.array_wrapper, {"freq": "1h", "group_select": False}),
    ]:
        for name, value in changes.items():
            monkeypatch.setitem(section, name, value)
    before = settings.to_doc(), list(vbt.Portfolio.metrics), list(vbt.Portfolio.subplots)
    generator = pickle.dumps(np.random.get_state())  # noqa: NPY002
    with pytest.warns(rt.TrackerWarning, match="pays no slippage"):
        again = rt.RobustTracker(40).backtest(MARKET, rt.Execution(fees=0.001))
    assert again.stats().equals(expected[0])
    assert again.returns_stats().equals(expected[1])
    assert "Against the index" in [trace.name for trace in again.plot().data]
    assert pickle.dumps(np.random.get_state()) == generator  # noqa: NPY002
    assert (settings.to_doc(), list(vbt.Portfolio.metrics), list(vbt.Portfolio.subplots)) == before


def plain(portfolio, records=None):
    """vectorbt's own class, on the same fills."""
    records = portfolio.order_records if records is None else records
    arguments = portfolio.wrapper, portfolio.close, records, portfolio.log_records
    return vbt.Portfolio(*arguments, 1e6, True)


@pytest.mark.parametrize("block", [1, 50, 1 << 16])
def test_blocks_of_bars_give_what_vectorbt_gives_in_one_run(block, monkeypatch):
    monkeypatch.setattr(simulation, "_BLOCK", block)
    costs = {"fees": 0.001, "slippage": 0.002, "fixed_fees": 3.0}
    ours = fixed(3, A0=0.8, A1=0.5, A2=-0.3).backtest(MARKET, rt.Execution(**costs))
    sizes = pd.DataFrame(ours._ledger.records.orders, ours.close.index, ours.close.columns)
    theirs = vbt.Portfolio.from_orders(
        ours.close, sizes.where(sizes != 0), init_cash="auto", cash_sharing=True, freq="7D", **costs
    )
    assert np.array_equal(ours.order_records, theirs.order_records)
    for name in ("value", "gross_exposure", "final_value", "total_return"):
        expected = getattr(plain(ours, theirs.order_records), name)()
        np.testing.assert_allclose(getattr(ours, name)(), expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"settings": {"incl_open": True}}, {"group_by": False, "agg_func": None}]
)
def test_the_rows_of_records_are_those_of_vectorbt(options):
    ours = rt.RobustTracker(40, rebalance=5).backtest(untidy_market(), rt.Execution(slippage=1e-9))
    names = [name for name in vbt.Portfolio.metrics if not name.endswith("ratio")]
    names = [name for name in names if name not in ("period", "benchmark_return")]
    found, expected = (pf.stats(names, **options) for pf in (ours, plain(ours)))
    found, expected = (
        table.to_frame().T.infer_objects() if table.ndim == 1 else table
        for table in (found, expected)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, check_dtype=False)


def test_the_accessor_gives_the_same_results(portfolio):
    tracker, costs = MARKET.prices.vbt.tracker, rt.Execution(fees=0.001)
    assert (
        tracker.backtest(MARKET.index, execution=costs, window=40).value().equals(portfolio.value())
    )
    expected = rt.compare(MARKET, rt.RobustTracker(eta=0.01)).stats()
    assert tracker.compare(MARKET.index, eta=0.01).stats().equals(expected)
    assert tracker.target_weights(MARKET.index).equals(rt.RobustTracker().target_weights(MARKET))
