"""What the first release wrote opens whole, and goes on as it would have there."""

import warnings

import pandas as pd
import pytest

import robust_tracker as rt
from tests.release import stored
from tests.release.records import STORED, assert_kept, recorded

RELEASED = recorded("stored")


@pytest.mark.parametrize("name", stored.STRATEGIES)
def test_strategy_file_keeps_every_setting(name):
    assert rt.load_strategy(STORED / f"{name}.toml") == stored.STRATEGIES[name]


@pytest.mark.parametrize("name", [*stored.STRATEGIES, stored.OWN_STRATEGY])
def test_strategy_file_gives_the_same_weights_also_when_saved_again(name, tmp_path):
    path = stored.copy_to(tmp_path, f"{name}.toml")
    assert_kept(stored.strategy_record(path), RELEASED[name])
    rt.load_strategy(path).save(path)
    assert_kept(stored.strategy_record(path), RELEASED[name])


@pytest.mark.parametrize("name", stored.BACKTESTS)
def test_backtest_opens_whole_also_when_saved_again(name, tmp_path):
    pf = rt.TrackerPortfolio.load(STORED / f"{name}.pickle")
    assert_kept(stored.backtest_record(pf), RELEASED[name])
    pf.save(tmp_path / "again.pickle")
    again = rt.TrackerPortfolio.load(tmp_path / "again.pickle")
    assert_kept(stored.backtest_record(again), RELEASED[name])


@pytest.mark.parametrize("name", stored.ACCOUNTS)
def test_account_opens_whole(name, tmp_path):
    account = rt.PaperAccount(stored.copy_to(tmp_path, f"{name}.db"))
    assert_kept(stored.account_record(account), RELEASED[name])


@pytest.mark.parametrize("name", stored.ACCOUNTS)
def test_account_trades_on_as_the_release_did(name, tmp_path):
    account = rt.PaperAccount(stored.copy_to(tmp_path, f"{name}.db"))
    assert_kept(stored.continue_account(account), RELEASED[f"{name} continued"])


def test_sweep_opens_whole():
    assert_kept(stored.sweep_record(rt.read_sweep(STORED / "sweep.jsonl")), RELEASED["sweep"])


def test_a_pickled_sweep_table_opens_whole():
    table = pd.read_pickle(STORED / "sweep.pickle")
    assert type(table) is type(rt.read_sweep(STORED / "sweep.jsonl"))
    assert_kept(stored.sweep_record(table), RELEASED["sweep"])


@pytest.mark.parametrize("lost", [0, 3])
def test_sweep_resumes(lost, tmp_path):
    path = tmp_path / "sweep.jsonl"
    lines = (STORED / path.name).read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[: len(lines) - lost]))
    with warnings.catch_warnings():
        # A later release may say that it computes an older one's cells again.
        warnings.simplefilter("ignore", rt.TrackerWarning)
        resumed = stored.run_sweep(path)
    for table in (resumed, rt.read_sweep(path)):
        assert_kept(stored.sweep_record(table), RELEASED["sweep"])
