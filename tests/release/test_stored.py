"""What each release wrote opens whole, and goes on as it would have there."""

import warnings

import pandas as pd
import pytest

import robust_tracker as rt
from tests.release import results, stored, trading
from tests.release.records import HERE, RELEASES, SECOND, assert_kept, each_recorded

RELEASED = each_recorded("stored")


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


def test_an_account_that_has_lived_opens_whole_and_trades_on(tmp_path):
    trading.split_prices(tmp_path)
    account = rt.PaperAccount(stored.copy_to(tmp_path, f"{trading.LIVED}.db", SECOND))
    assert_kept(trading.lived_record(account), RELEASED[SECOND, trading.LIVED])
    assert_kept(stored.continue_account(account), RELEASED[SECOND, f"{trading.LIVED} continued"])


def test_the_same_life_gives_the_same_account(tmp_path):
    assert_kept(trading.lived_record(trading.live(tmp_path)), RELEASED[SECOND, trading.LIVED])


def test_an_accounts_saved_portfolio_opens_whole():
    pf = rt.TrackerPortfolio.load(HERE / SECOND / "portfolio_lived.pickle")
    then = RELEASED[SECOND, trading.LIVED]
    assert_kept(results.portfolio_record(pf), then["main"])
    assert_kept(pf.forecast, then["forecast"])
    assert_kept(pf.attribution(frequency="total"), then["attribution"])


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
