"""Each public member of vbt.Portfolio agrees with a plain one on the same orders, or refuses."""

import inspect
import re

import numpy as np
import pandas as pd
import pytest
import vectorbt as vbt
from vectorbt.portfolio.base import returns_acc_config

import robust_tracker as rt
from robust_tracker.portfolio import saving
from tests.markets import paying_market, random_market

pytestmark = pytest.mark.slow

DAILY = random_market(bars=300, assets=3, freq="B")
STRATEGY = rt.RobustTracker(20, rebalance=25)
# These take the place of vectorbt's on purpose, and are tested by hand in test_statistics.py.
OF_THE_INDEX = {"benchmark_rets", "benchmark_returns", "benchmark_value", "total_benchmark_return"}
NEED_ARGUMENTS = {
    *("save", "load", "loads", "xs", "regroup", "indexing_func", "select_one_from_obj"),
    *("deep_getattr", "resolve_attr", "pre_resolve_attr", "post_resolve_attr"),
    *("override_metrics_doc", "override_subplots_doc", "get_qs", "qs"),
}
MEMBERS = [x for x in dir(vbt.Portfolio) if not x.startswith(("_", "from_"))]


@pytest.fixture(scope="module", params=["one", "grid"])
def pair(request):
    pf = STRATEGY.backtest(DAILY, eta=0.1 if request.param == "one" else [0, 0.1])
    return pf, vbt.Portfolio(**{k: x for k, x in pf.config.items() if k not in pf._FIELDS})


def answer(owner, name, **arguments):
    found = getattr(owner, name)
    found = found(**arguments) if inspect.isroutine(found) else found
    return getattr(found, "records", found)


def plain_answer(pf, plain, name, **arguments):
    """Statistics of returns leave out the row of entry, and have the index as their benchmark."""
    if name not in returns_acc_config:
        return answer(plain, name, **arguments)
    returns, index = plain.returns(**arguments)[1:], pf.benchmark_returns(**arguments)[1:]
    accessor = returns.vbt.returns(freq="1D", year_freq="252 days", benchmark_rets=index)
    if name == "annual_returns":
        return accessor.resample_total_return("365D")
    return answer(accessor, returns_acc_config[name].get("source_name", name))


@pytest.mark.filterwarnings("ignore:Subplot|Object has multiple|Degrees of freedom")  # vectorbt's
@pytest.mark.parametrize("name", sorted(set(MEMBERS) - NEED_ARGUMENTS - OF_THE_INDEX))
@np.errstate(all="ignore")
def test_a_member_agrees_or_refuses(pair, name):
    by_asset = inspect.isroutine(getattr(pair[0], name)) and not re.search("plot|stats", name)
    by_asset = by_asset and "group_by" in inspect.signature(getattr(pair[0], name)).parameters
    for arguments in [{}, *[{"group_by": False}] * by_asset]:
        try:
            expected = plain_answer(*pair, name, **arguments)
        except (TypeError, ValueError):
            with pytest.raises((TypeError, ValueError)):
                answer(pair[0], name, **arguments)
            continue
        found = answer(pair[0], name, **arguments)
        if name == "stats" or name == "returns_stats":
            assert set(expected.index) <= set(found.index)
        elif name.startswith("plot") and name != "plots_defaults":
            assert found.data
        elif name in ("logs", "get_logs"):
            assert found.empty
        elif isinstance(expected, pd.Series | pd.DataFrame | float):
            assert np.shape(found) == np.shape(expected)
            np.testing.assert_allclose(np.asarray(found, float), expected, rtol=1e-6, atol=1e-6)
        else:
            assert isinstance(found, type(expected)) or "returns_acc" in name


def test_a_constructor_of_vectorbts_gives_a_plain_portfolio(pair):
    made = pair[0].from_holding(DAILY.prices)
    assert type(made) is vbt.Portfolio
    assert made.total_return().equals(vbt.Portfolio.from_holding(DAILY.prices).total_return())


@pytest.mark.parametrize(
    ("freq", "year", "bars"),
    [("B", "252 days", 252), ("B", "260D", 260), ("B", "365 days", 252), ("W-FRI", "52W", 52)],
)
def test_a_year_is_counted_in_bars(freq, year, bars):
    pf = STRATEGY.backtest(random_market(freq=freq))
    returns, given = pf.returns()[1:], {"year_freq": year}
    sharpe, error = returns.mean() / returns.std(), pf.active_returns.std()
    assert pf.sharpe_ratio(**given) == pytest.approx(sharpe * bars**0.5)
    assert pf.tracking_error(**given) == pytest.approx(error * bars**0.5)
    for table in (
        pf.stats(settings=given),
        pf.returns_stats(**given),
        pf.returns_acc.stats(settings=given, silence_warnings=True),
    ):
        assert table["Sharpe Ratio"] == pytest.approx(sharpe * bars**0.5)


def test_a_frequency_of_ones_own_is_taken_as_given():
    pf = STRATEGY.backtest(DAILY)
    assert pf.sharpe_ratio(freq="1D", year_freq="252 days") == pytest.approx(pf.sharpe_ratio())


def test_returns_by_day_and_by_year_need_such_bars():
    with pytest.raises(rt.ParameterError, match="longer than a day"):
        STRATEGY.backtest(random_market()).daily_returns()
    with pytest.raises(rt.ParameterError, match="no dates"):
        STRATEGY.backtest(random_market(freq=None)).annual_returns()
    weekly = STRATEGY.backtest(random_market())
    by_day = weekly.returns_acc.resample_total_return("1D")
    assert by_day.dropna().tolist() == pytest.approx(weekly.returns()[1:].tolist())


@pytest.mark.parametrize("name", ["tracking_error", "tracking_difference", "ete", "mean_shortfall"])
def test_figures_of_tracking_take_another_benchmark(pair, name):
    other = DAILY.prices["A0"].pct_change()
    found = getattr(pair[0], name)(benchmark_rets=other)
    own = pair[0] if np.ndim(found) == 0 else pair[0][0.1]
    active, others_growth = own.returns()[1:] - other[21:], (1 + other[21:]).prod()
    figures = {
        "tracking_error": active.std() * 252**0.5,
        "tracking_difference": own.annualized_return() + 1 - others_growth ** (252 / len(active)),
        "ete": (active**2).mean(),
        "mean_shortfall": (-active).clip(lower=0).mean(),
    }
    assert np.ravel(found)[-1] == pytest.approx(figures[name])


def test_costs_in_vectorbts_settings_are_warned_of(monkeypatch):
    expected = STRATEGY.backtest(DAILY).total_return()
    monkeypatch.setitem(vbt.settings.portfolio, "fees", 0.01)
    for call in (
        lambda: STRATEGY.backtest(DAILY).total_return(),
        lambda: STRATEGY.backtest(DAILY, eta=[0.005, 0]).total_return()[0.005],
        lambda: rt.compare(DAILY, STRATEGY).portfolios["robust"].total_return(),
    ):
        with pytest.warns(rt.TrackerWarning, match=r"Execution\(fees="):
            assert call() == pytest.approx(expected)
    STRATEGY.backtest(DAILY, fees=0.001)


@pytest.mark.parametrize("eta", [0.1, [0, 0.1]])
@pytest.mark.parametrize("kind", [rt.TrackerPortfolio, vbt.Portfolio])
def test_a_saved_backtest_works_out_its_prices_again(eta, kind):
    pf = STRATEGY.backtest(paying_market(), eta=eta, min_history=2, long_only=True)
    opened = kind.loads(pf.dumps())
    pd.testing.assert_frame_equal(opened.close, pf.close)
    pd.testing.assert_frame_equal(
        opened.asset_value(group_by=False), pf.asset_value(group_by=False)
    )
    one, again = (x if np.isscalar(eta) else x[0.1] for x in (pf, opened))
    pd.testing.assert_frame_equal(again.forecast, one.forecast)
    pd.testing.assert_frame_equal(again.attribution(), one.attribution())


def test_a_saved_backtest_is_hardly_larger_than_its_prices():
    market = random_market(bars=400, assets=200)
    pf = rt.RobustTracker(40, rebalance=50, max_assets=5).backtest(market)
    assert len(pf.dumps()) < 1.2 * market.prices.to_numpy().nbytes


@pytest.mark.parametrize("size", [0, 1, 8, 13, 80_000])
def test_compression_loses_no_bit(size):
    noise = np.random.default_rng(size).bytes(size)
    extremes = np.array([np.nan, -np.inf, -0.0, 5e-324, 1e300, 79.745804]).tobytes()
    for data in (noise, extremes + noise):
        assert saving._restored(saving._compressed(data)) == data
