"""One table from one core, threads, processes and a Dask cluster, whatever happens to a worker."""

import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import robust_tracker as rt
from robust_tracker.cells import dispatch, executors
from robust_tracker.cells.grid import Cell
from robust_tracker.cells.market import MarketCells

pytestmark = pytest.mark.slow

# A rule from a user's file. In a worker it signs in, and at one cell it can end that worker.
RULE = """
import os, pathlib, time
from dataclasses import dataclass
import robust_tracker as rt

@dataclass
class Signing(rt.RobustTracker):
    folder: str = ""
    parent: int = 0
    waits: bool = False
    deaths: int = 0

    def choose_weights(self, window):
        folder = pathlib.Path(self.folder)
        if not window.memory and os.getpid() != self.parent:
            (folder / f"worker-{os.getpid()}").touch()
            died = len(list(folder.glob("died-*")))
            if self.eta == 0.06 and died < self.deaths:
                (folder / f"died-{died}").touch()
                os._exit(1)
        deadline = time.monotonic() + 120
        while self.waits and os.getpid() == self.parent and time.monotonic() < deadline:
            if len(list(folder.glob("died-*"))) == self.deaths and any(folder.glob("worker-*")):
                break
            time.sleep(0.02)
        return super().choose_weights(window)
"""
ETAS = {"eta": [k / 100 for k in range(10)]}
MIXED = {"eta": [0, 0.01, 0.1], "window": [30, 60, 999], "max_assets": [None, 3]}


@pytest.fixture(scope="module")
def market():
    sample = rt.load_sample("simulated")
    return sample.select(sample.prices.columns[:6], end="2017")


@pytest.fixture
def signing(tmp_path):
    (tmp_path / "rule.py").write_text(RULE)
    strategy = rt.load_strategy(tmp_path / "rule.py")
    return strategy.replace(folder=str(tmp_path), parent=os.getpid(), rebalance=4)


@pytest.fixture
def eager(monkeypatch):
    """Start processes however little work there is."""
    monkeypatch.setattr(dispatch, "_WORTH_A_PROCESS", 0)


def assert_same(left, right):
    pd.testing.assert_frame_equal(left, right, check_exact=True)


def test_threads_give_the_serial_table(market, monkeypatch):
    grid = ETAS | {"lam": [0, 0.5], "window": [30, 60]}
    serial = rt.sweep(market, grid, workers=1)
    threads, run, both = set(), MarketCells.run, threading.Barrier(2, timeout=60)

    def meet(self, cell):
        if threading.get_ident() not in threads:
            threads.add(threading.get_ident())
            both.wait()
        return run(self, cell)

    monkeypatch.setattr(MarketCells, "run", meet)
    monkeypatch.setattr(dispatch, "_BETTER_THAN_A_THREAD", float("inf"))
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    assert_same(rt.sweep(market, grid), serial)
    assert len(threads) == 2


def test_a_process_that_dies_once_loses_nothing(market, signing, eager, tmp_path):
    serial = rt.sweep(market, ETAS, signing, workers=1)
    assert not any(tmp_path.glob("worker-*"))
    table = rt.sweep(market, ETAS, signing.replace(waits=True, deaths=1), workers=2)
    assert_same(table, serial)
    assert (tmp_path / "died-0").exists()
    workers = [int(file.name.partition("-")[2]) for file in tmp_path.glob("worker-*")]
    assert len(workers) >= 2
    assert not any(map(psutil.pid_exists, workers))


def test_a_cell_that_kills_its_process_twice_fails_alone(market, signing, eager):
    table = rt.sweep(market, {"eta": [0, 0.06]}, signing.replace(waits=True, deaths=2), workers=2)
    assert list(table["error"]) == [None, dispatch.DIED]


@pytest.mark.parametrize(("deaths", "failed"), [(1, []), (99, [2])])
def test_cells_beside_a_deadly_one_are_not_blamed(market, signing, tmp_path, deaths, failed):
    etas = [0, 0.01, 0.06, 0.1]
    cells = {place: signing.replace(eta=eta, deaths=deaths) for place, eta in enumerate(etas)}
    own, results = MarketCells(market, {k: Cell(x, rt.Execution()) for k, x in cells.items()}), {}
    dispatcher = dispatch.Dispatcher([own], [(0, x) for x in cells], 1, results.__setitem__)
    dispatcher.run_on(executors.processes([own], 1)._replace(most_tasks=4))
    assert (tmp_path / "died-0").exists()
    for place in cells:
        if place in failed:
            assert results[0, place].error == dispatch.DIED
        else:
            assert results[0, place].stats == own.run(place).stats


def test_a_clock_that_stands_still_divides_nothing(market, monkeypatch):
    serial = rt.sweep(market, ETAS, workers=1)
    monkeypatch.setattr(dispatch, "time", SimpleNamespace(monotonic=lambda: 1.0, sleep=time.sleep))
    assert_same(rt.sweep(market, ETAS, workers=2), serial)


def test_a_strategy_that_cannot_travel_runs_here_with_a_warning(market, eager, monkeypatch):
    tried, pack = threading.Event(), executors._pack
    monkeypatch.setattr(executors, "_pack", lambda own: tried.set() or pack(own))

    class Locked(rt.EqualWeight):
        lock = threading.Lock()

        def choose_weights(self, window):
            tried.wait(60)
            return super().choose_weights(window)

    strategy = Locked(rebalance=13)
    with pytest.warns(rt.TrackerWarning, match="fewer cores"):
        table = rt.sweep(market, {"window": [20, 30]}, strategy, workers=2)
    assert_same(table, rt.sweep(market, {"window": [20, 30]}, rt.EqualWeight(rebalance=13)))


def test_a_process_that_dies_at_its_start_blocks_nothing(eager, monkeypatch):
    noticed, reason = threading.Event(), dispatch.reason
    monkeypatch.setattr(dispatch, "reason", lambda error: noticed.set() or reason(error))
    monkeypatch.setattr(executors, "_ONE_THREAD", {"PYTHONHASHSEED": "Python refuses this"})
    run = MarketCells.run
    monkeypatch.setattr(MarketCells, "run", lambda self, cell: noticed.wait(60) and run(self, cell))
    # Larger than a pipe's buffer.
    market = rt.load_sample("simulated")
    with pytest.warns(rt.TrackerWarning, match="fewer cores"):
        table = rt.sweep(market, {"rebalance": [13, 26]}, rt.EqualWeight(), workers=2)
    assert table["error"].isna().all()


SCRIPT = """
import os, pathlib, sys, time
import robust_tracker as rt
from robust_tracker.cells import dispatch, executors

print("started", flush=True)
dispatch._WORTH_A_PROCESS, executors._ORPHANED, PARENT = 0, 1, os.getpid()

class Stuck(rt.EqualWeight):
    def choose_weights(self, window):
        if os.getpid() == PARENT:
            time.sleep(120)
        return super().choose_weights(window)

market = rt.load_sample("simulated")
rt.sweep(market, {"rebalance": [4, 13, 26]}, Stuck(), workers=2, results="sweep.jsonl")
"""


def test_a_script_needs_no_main_guard_and_a_kill_keeps_its_results(tmp_path):
    (tmp_path / "study.py").write_text(SCRIPT)
    results, deadline = tmp_path / "sweep.jsonl", time.monotonic() + 120
    command = [sys.executable, "study.py"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as script:
        while script.poll() is None and time.monotonic() < deadline:
            if results.exists() and results.read_text().count("\n") == 3:
                break
            time.sleep(0.05)
        script.kill()
        # The pipe closes only when the orphaned worker has ended too.
        assert script.communicate(timeout=60)[0] == "started\n"
    expected = rt.sweep(rt.load_sample("simulated"), {"rebalance": [13, 26]}, rt.EqualWeight())
    table = rt.read_sweep(results)
    assert table["error"][0].startswith("Not run yet")
    assert list(table["ete"][1:]) == list(expected["ete"])


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_the_same_study(market, client):
    strategy = rt.RobustTracker(30, rebalance=4)
    there = rt.study(market, strategy, starts=2, cluster=client)
    pd.testing.assert_frame_equal(there.runs, rt.study(market, strategy, starts=2, workers=1).runs)


def test_a_cluster_gives_the_serial_table_and_gets_each_market_once(market, client, monkeypatch):
    markets = {"early": market.select(end="2016"), "whole": market}
    sent, pack = [], executors._pack
    monkeypatch.setattr(executors, "_pack", lambda own: sent.append(own.market) or pack(own))
    table = rt.sweep(markets, MIXED, cluster=client)
    assert sent == list(markets.values())
    assert table["error"].isna().sum() == 24
    assert_same(table, rt.sweep(markets, MIXED, workers=1))
    assert_same(table, rt.sweep(markets, MIXED))
    assert client.status == "running"


def test_a_cluster_is_reached_by_address_and_resumes(market, client, tmp_path):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    options = {"cluster": client.scheduler.address, "results": tmp_path / "sweep.jsonl"}
    with pytest.raises(KeyboardInterrupt):
        rt.sweep(market, ETAS, progress=interrupt, **options)
    assert 0 < rt.read_sweep(options["results"])["error"].isna().sum() < 10
    assert_same(rt.sweep(market, ETAS, **options), rt.sweep(market, ETAS, workers=1))


def test_strategies_that_a_cluster_cannot_take_are_explained(market, client, tmp_path, monkeypatch):
    strategy = rt.EqualWeight()
    strategy._lock = threading.Lock()
    with pytest.raises(rt.ParameterError, match="cannot be sent"):
        rt.sweep(market, {"window": [20]}, strategy, cluster=client)
    Path(tmp_path, "only_here.py").write_text(RULE)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(rt.TrackerError, match=r"only_here.*can import"):
        rt.sweep(market, {"window": [20]}, __import__("only_here").Signing(), cluster=client)


def test_a_worker_lost_midway_changes_nothing(market, client, signing, tmp_path):
    table = rt.sweep(market, ETAS, signing.replace(deaths=1), cluster=client)
    assert (tmp_path / "died-0").exists()
    assert len(list(tmp_path.glob("worker-*"))) >= 2
    assert_same(table, rt.sweep(market, ETAS, signing, workers=1))


def test_a_bad_address_and_a_missing_extra_are_explained(monkeypatch):
    with pytest.raises(rt.ParameterError, match="Cannot reach"), executors.connect("no://port"):
        pass
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(rt.ParameterError, match="extra 'dask'"), executors.connect("any"):
        pass
