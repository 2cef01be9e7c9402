"""Repeats, rivals, kills, full disks and files that are no account."""

import itertools
import multiprocessing
import os
import shutil
import signal
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath

import numpy as np
import pytest

import robust_tracker as rt
from robust_tracker.paper_trading.commands import stepping
from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.store import file as store
from robust_tracker.paper_trading.store import schema
from tests.paper_trading.helpers import (
    COSTS,
    WINDOW,
    assert_trades_as,
    dump,
    market_of,
    open_on,
    query,
    simulated,
)
from tests.release import stored

resource = pytest.importorskip("resource", reason="forks and resource limits need POSIX")
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")

FORK = multiprocessing.get_context("fork")
STRATEGY = rt.RobustTracker(WINDOW, rebalance=2, max_assets=4, reselect=8)
TABLE = simulated()
TABLE.iloc[22:, 1] = np.nan
REFUSED = 9


def finish(path):
    return rt.PaperAccount(path).step(TABLE.index[-2], accept="missing")


def in_child(function, *arguments):
    child = FORK.Process(target=function, args=arguments)
    child.start()
    child.join()
    return child.exitcode


def watch_statements(callback):
    connect = store._connect

    def watched(*arguments):
        db = connect(*arguments)
        db.set_trace_callback(callback)
        return db

    return watched


def die_at_statement(number):
    counter = itertools.count()
    store._connect = watch_statements(
        lambda _: next(counter) == number and os.kill(os.getpid(), signal.SIGKILL)
    )


def limit_files(size, handling):
    signal.signal(signal.SIGXFSZ, handling)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


@pytest.fixture
def account(tmp_path):
    opened = open_on(tmp_path, TABLE, STRATEGY)
    opened.step(TABLE.index[15])
    return opened


@pytest.fixture
def finished(account, tmp_path):
    """A copy that takes the step undisturbed."""
    path = Path(shutil.copy(account.path, tmp_path / "finished.db"))
    finish(path)
    assert_trades_as(rt.PaperAccount(path), STRATEGY.backtest(market_of(TABLE), COSTS))
    return path


def test_repeating_a_step_changes_nothing(finished):
    before, account = finished.read_bytes(), rt.PaperAccount(finished)
    for result in (finish(finished), account.step(TABLE.index[20]), account.step("1999-01-01")):
        assert (result.bars, len(result.orders)) == ([], 0)
        assert result.value == account.status().value
    assert finished.read_bytes() == before


WRITES = {
    "step": finish,
    "deposit": lambda path: rt.PaperAccount(path).deposit(-500),
    "split": lambda path: rt.PaperAccount(path).declare_split("A", 2, "2030-01-02"),
    "dividend": lambda path: rt.PaperAccount(path).declare_dividend("A", 2, "2030-01-02"),
    "change": lambda path: rt.PaperAccount(path).change(rename={"C": "Z"}, exclude="B"),
    "undo": lambda path: rt.PaperAccount(path).undo(),
}


def assert_survives_kills(original, write, kills, monkeypatch):
    """Kill `write` at statements spread over its transaction, the commit included."""
    statements, folder = [], original.parent
    with monkeypatch.context() as patch:
        patch.setattr(store, "_connect", watch_statements(statements.append))
        write(done := shutil.copy(original, folder / "done.db"))
    assert statements[-1] == "COMMIT"
    before, after = dump(original), dump(done, "notes")
    assert after != dump(original, "notes")

    def write_and_die(path, number):
        die_at_statement(number)
        write(path)

    first = statements.index("BEGIN IMMEDIATE")
    for number in np.unique(np.linspace(first, len(statements) - 1, kills, dtype=int)):
        path = shutil.copy(original, folder / f"{number}.db")
        assert in_child(write_and_die, path, number) == -signal.SIGKILL
        rt.PaperAccount(path)
        assert dump(path) == before
    write(path)
    assert dump(path, "notes") == after
    return path


@pytest.mark.parametrize("name", WRITES)
def test_a_kill_at_any_statement(account, monkeypatch, name):
    assert_survives_kills(account.path, WRITES[name], 20 if name == "step" else 5, monkeypatch)


def test_a_kill_during_the_migration(tmp_path, monkeypatch):
    old = stored.copy_to(tmp_path, "account_plain.db")
    path = assert_survives_kills(old, WRITES["deposit"], 10, monkeypatch)
    (backup,) = tmp_path.glob(f"{path.name}*.bak")
    assert dump(backup) == dump(old)


def at_once(*writes):
    """Run each in a process of its own. Return how many were refused."""
    barrier = FORK.Barrier(len(writes))

    def run(write):
        barrier.wait()
        try:
            write()
        except rt.TrackerError:
            os._exit(REFUSED)

    children = [FORK.Process(target=run, args=[write]) for write in writes]
    for child in children:
        child.start()
    for child in children:
        child.join()
    codes = [child.exitcode for child in children]
    assert set(codes) <= {0, REFUSED}
    return codes.count(REFUSED)


def test_entries_and_undos_at_once_take_turns(account):
    before, value = dump(account.path, "notes"), account.status().value
    kinds = [partial(WRITES[name], account.path) for name in ("split", "dividend", "change")]
    withdrawal = partial(account.deposit, -0.6 * value)
    # Each can be made only once.
    assert at_once(*kinds, withdrawal, *kinds, withdrawal) == 4
    assert account.status().value == pytest.approx(0.4 * value)
    assert at_once(*[account.undo] * 4) == 0
    assert dump(account.path, "notes") == before


def test_a_deposit_during_a_steps_download_is_booked_by_it(account, monkeypatch):
    read = stepping.read

    def slow_read(*arguments):
        monkeypatch.setattr(stepping, "read", read)
        account.deposit(1_000)
        return read(*arguments)

    monkeypatch.setattr(stepping, "read", slow_read)
    account.step(TABLE.index[16])
    paid = query(account, "SELECT date FROM cash WHERE kind = 'deposit' AND amount = 1000")
    assert paid["date"].tolist() == ["2024-01-23"] * 2


def test_writers_at_once_migrate_once(tmp_path):
    old = rt.PaperAccount(stored.copy_to(tmp_path, "account_plain.db"))
    assert at_once(*[partial(old.deposit, 100)] * 3) == 0
    assert (old.status().paid_in, len(list(tmp_path.glob("*.bak")))) == (1_000_300, 1)


def test_a_network_path_names_no_host(account):
    assert store._address(PureWindowsPath(r"\\nas\my share\a.db")) == "file:////nas/my%20share/a.db"
    assert store._address(PureWindowsPath(r"C:\a.db")) == "file:///C:/a.db"
    assert store._address(PurePosixPath("/a#.db")) == "file:///a%23.db"
    # POSIX reads //tmp/x as /tmp/x, so SQLite's own parser can be tried here.
    with closing(store._connect(PureWindowsPath(f"/{account.path}"), "mode=ro")) as db:
        assert db.execute("SELECT max(date) FROM bars").fetchone() == ("2024-01-22",)


def test_a_kill_in_the_middle_of_a_write(account, finished, tmp_path):
    """The system kills a process at the write that passes its limit on file size."""
    before, after, torn = account.path.read_bytes(), dump(finished), 0

    def step_and_die(path, size):
        limit_files(size, signal.SIG_DFL)
        finish(path)

    for size in np.linspace(100, finished.stat().st_size - 100, 8, dtype=int).tolist():
        path = Path(shutil.copy(account.path, tmp_path / f"{size}.db"))
        assert in_child(step_and_die, path, size) == -signal.SIGXFSZ
        torn += path.read_bytes() != before
        rt.PaperAccount(path)
        assert path.read_bytes() == before
    finish(path)
    assert dump(path) == after
    assert torn >= 2


def test_a_full_disk(account, finished):
    before = dump(account.path)

    def step_without_space(size):
        limit_files(size, signal.SIG_IGN)
        with pytest.raises(AccountError, match=r"Nothing was changed.*space"):
            finish(account.path)
        os._exit(REFUSED)

    for size in (0, 10_000, account.path.stat().st_size, finished.stat().st_size - 1):
        assert in_child(step_without_space, size) == REFUSED
        assert account.status().date == "2024-01-22"
        assert dump(account.path) == before
    finish(account.path)
    assert dump(account.path) == dump(finished)


def test_steps_at_once_trade_once(account, finished):
    barrier, counts = FORK.Barrier(4), FORK.SimpleQueue()

    def step():
        barrier.wait()
        counts.put(len(finish(account.path).bars))

    children = [FORK.Process(target=step) for _ in range(4)]
    for child in children:
        child.start()
    for child in children:
        child.join()
    assert [child.exitcode for child in children] == [0] * 4
    assert sorted(counts.get() for _ in children) == [0, 0, 0, 23]
    assert dump(account.path) == dump(finished)


def test_a_lock_that_is_never_released(account, monkeypatch):
    monkeypatch.setattr(store, "WAIT_SECONDS", 0.01)
    with closing(sqlite3.connect(account.path, isolation_level=None)) as rival:
        rival.execute("BEGIN IMMEDIATE")
        assert account.status().date == "2024-01-22"
        with pytest.raises(AccountError, match="Another program"):
            finish(account.path)


def test_a_killed_opening_leaves_no_account(account, tmp_path):
    def open_and_die():
        die_at_statement(40)
        open_on(tmp_path, TABLE, STRATEGY, name="new.db")

    assert in_child(open_and_die) == -signal.SIGKILL
    assert not (tmp_path / "new.db").exists()
    assert open_on(tmp_path, TABLE, STRATEGY, name="new.db").status().value == 1e6


@pytest.mark.parametrize("has_links", [True, False])
def test_opening_never_overwrites(account, tmp_path, monkeypatch, has_links):
    def refuse(*_):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    before, late = account.path.read_bytes(), tmp_path / "late.db"
    with pytest.raises(AccountError, match="never overwritten"):
        open_on(tmp_path, TABLE)
    with pytest.raises(AccountError, match="never overwritten"), store.creation(late):
        late.write_text("a rival's")
    assert (account.path.read_bytes(), late.read_text()) == (before, "a rival's")
    (tmp_path / "old.db-journal").touch()
    with pytest.raises(AccountError, match=r"old\.db-journal exists"):
        open_on(tmp_path, TABLE, name="old.db")
    assert open_on(tmp_path, TABLE, name="new.db").status().value == 1e6
    assert not list(tmp_path.glob(".account-*"))


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)


def strangers_unfinished_log(path):
    path.unlink()

    def write_and_die():
        db = sqlite3.connect(path)
        db.executescript("PRAGMA journal_mode = WAL; CREATE TABLE mine (x);")
        os._exit(0)

    in_child(write_and_die)


SPOILERS = {
    "newer": (lambda p: run_sql(p, f"PRAGMA user_version = {schema.VERSION + 1}"), "Upgrade"),
    "database": (strangers_unfinished_log, "not a paper account"),
    "text": (lambda p: p.write_text("Date,A\n" * 50), "not a paper account"),
    "empty": (lambda p: p.write_bytes(b""), "not a paper account"),
    "absent": (lambda p: p.unlink(), "There is no account"),
    "cut short": (lambda p: p.write_bytes(p.read_bytes()[:9000]), "backup"),
    "settings": (lambda p: run_sql(p, "DELETE FROM settings WHERE key = 'source'"), "backup"),
}


@pytest.mark.parametrize(("spoil", "message"), SPOILERS.values(), ids=SPOILERS)
def test_other_files_are_refused_untouched(account, tmp_path, spoil, message):
    spoil(account.path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for use in (lambda: rt.PaperAccount(account.path), account.step):
        with pytest.raises(AccountError, match=message):
            use()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_everything_is_stored_as_text_or_numbers(finished):
    account = rt.PaperAccount(finished)
    for name in query(account, "SELECT name FROM sqlite_master WHERE type = 'table'")["name"]:
        cells = query(account, f"SELECT * FROM {name}").to_numpy().ravel()
        assert not any(isinstance(cell, bytes) for cell in cells)
