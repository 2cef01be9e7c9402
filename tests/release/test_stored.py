"""What each release wrote opens whole, and goes on as it would have there."""

import warnings

import pandas as pd
import pytest

import robust_tracker as rt
from tests.paper_trading.fake_alpaca import serving_alpaca
from tests.release import brokers, results, stored, trading
from tests.release.records import HERE, RELEASES, SECOND, THIRD, assert_kept, each_recorded

RELEASED = each_recorded("stored")
# Releases up to 0.3.0 measured a withdrawal's fee and turnover against what was left. That bar's
# return is corrected, and with it the figures that sum over it. Orders and values are as they were.
WITHDRAWAL = r"/active_returns/8|/turnover|/realised_te|/stats/[^/]+/[^/]+|(^|/attribution)/[^/]+/0"


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.mark.parametrize("name", stored.STRATEGIES)
def test_strategy_file_keeps_every_setting(release, name):
    assert rt.load_strategy(HERE / release / f"{name}.toml") == stored.STRATEGIES[name]


@pytest.mark.parametrize("name", [*stored.STRATEGIES, stored.OWN_STRATEGY])
def test_strategy_file_gives_the_same_weights_also_when_saved_again(release, name, tmp_path):
    path = stored.copy_to(tmp_path, f"{name}.toml", release)
    assert_kept(stored.strategy_record(path), RELEASED[release, name])
    rt.load_strategy(path).save(path)
    assert_kept(stored.strategy_record(path), RELEASED[release, name])


@pytest.mark.parametrize("name", stored.BACKTESTS)
def test_backtest_opens_whole_also_when_saved_again(release, name, tmp_path):
    pf = rt.TrackerPortfolio.load(HERE / release / f"{name}.pickle")
    assert_kept(stored.backtest_record(pf), RELEASED[release, name])
    pf.save(tmp_path / "again.pickle")
    again = rt.TrackerPortfolio.load(tmp_path / "again.pickle")
    assert_kept(stored.backtest_record(again), RELEASED[release, name])


@pytest.mark.parametrize("name", stored.ACCOUNTS)
def test_account_opens_whole(release, name, tmp_path):
    account = rt.PaperAccount(stored.copy_to(tmp_path, f"{name}.db", release))
    assert_kept(stored.account_record(account), RELEASED[release, name])


@pytest.mark.parametrize("name", stored.ACCOUNTS)
def test_account_trades_on_as_the_release_did(release, name, tmp_path):
    account = rt.PaperAccount(stored.copy_to(tmp_path, f"{name}.db", release))
    assert_kept(stored.continue_account(account), RELEASED[release, f"{name} continued"])


@pytest.mark.parametrize("release", [SECOND, THIRD])
def test_an_account_that_has_lived_opens_whole_and_trades_on(release, tmp_path):
    trading.split_prices(tmp_path)
    account = rt.PaperAccount(stored.copy_to(tmp_path, f"{trading.LIVED}.db", release))
    assert_kept(trading.lived_record(account), RELEASED[release, trading.LIVED], WITHDRAWAL)
    assert_kept(
        stored.continue_account(account),
        RELEASED[release, f"{trading.LIVED} continued"],
        WITHDRAWAL,
    )


@pytest.mark.parametrize("release", [SECOND, THIRD])
def test_the_same_life_gives_the_same_account(release, tmp_path):
    assert_kept(
        trading.lived_record(trading.live(tmp_path)), RELEASED[release, trading.LIVED], WITHDRAWAL
    )


@pytest.mark.parametrize("release", [SECOND, THIRD])
def test_an_accounts_saved_portfolio_opens_whole(release):
    pf = rt.TrackerPortfolio.load(HERE / release / "portfolio_lived.pickle")
    then = RELEASED[release, trading.LIVED]
    assert_kept(results.portfolio_record(pf), then["main"], WITHDRAWAL)
    assert_kept(pf.forecast, then["forecast"])
    assert_kept(pf.attribution(frequency="total"), then["attribution"], WITHDRAWAL)


def test_the_withdrawals_bar_has_the_return_of_the_money_before_it():
    pf = rt.TrackerPortfolio.load(HERE / THIRD / "portfolio_lived.pickle")
    value = pf.value().to_numpy()
    assert pf.returns().iloc[9] == pytest.approx((value[9] + 12_000) / value[8] - 1, rel=1e-9)


@pytest.mark.parametrize("name", brokers.BACKTESTS)
def test_a_grid_a_harvest_and_currencies_open_whole_also_when_saved_again(name, tmp_path):
    pf, (_, record) = (
        rt.TrackerPortfolio.load(HERE / THIRD / f"{name}.pickle"),
        brokers.BACKTESTS[name],
    )
    pf.save(tmp_path / "again.pickle")
    for opened in (pf, rt.TrackerPortfolio.load(tmp_path / "again.pickle")):
        assert_kept(record(opened), RELEASED[THIRD, name])


def test_a_manual_account_with_tax_and_part_fills_opens_whole_and_trades_on(tmp_path):
    account = rt.PaperAccount(stored.copy_to(tmp_path, f"{brokers.MANUAL}.db", THIRD))
    assert_kept(brokers.real_record(account), RELEASED[THIRD, brokers.MANUAL])
    assert_kept(brokers.continue_manually(account), RELEASED[THIRD, f"{brokers.MANUAL} continued"])


def test_an_account_at_alpaca_opens_whole_and_trades_on(tmp_path, monkeypatch):
    account = rt.PaperAccount(stored.copy_to(tmp_path, f"{brokers.ALPACA}.db", THIRD))
    with serving_alpaca(monkeypatch) as service:
        brokers.restore_broker(service.broker, HERE / THIRD / "broker.json")
        assert_kept(brokers.real_record(account), RELEASED[THIRD, brokers.ALPACA])
        now = brokers.continue_at_alpaca(account, service.broker)
    assert_kept(now, RELEASED[THIRD, f"{brokers.ALPACA} continued"])


def test_sweep_opens_whole(release):
    assert_kept(
        stored.sweep_record(rt.read_sweep(HERE / release / "sweep.jsonl")),
        RELEASED[release, "sweep"],
    )


def test_a_pickled_sweep_table_opens_whole(release):
    table = pd.read_pickle(HERE / release / "sweep.pickle")
    assert type(table) is type(rt.read_sweep(HERE / release / "sweep.jsonl"))
    assert_kept(stored.sweep_record(table), RELEASED[release, "sweep"])


@pytest.mark.parametrize("lost", [0, 3])
def test_sweep_resumes(release, lost, tmp_path):
    path = tmp_path / "sweep.jsonl"
    lines = (HERE / release / path.name).read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[: len(lines) - lost]))
    with warnings.catch_warnings():
        # A later release may say that it computes an older one's cells again.
        warnings.simplefilter("ignore", rt.TrackerWarning)
        resumed = stored.run_sweep(path)
    for table in (resumed, rt.read_sweep(path)):
        assert_kept(stored.sweep_record(table), RELEASED[release, "sweep"])
