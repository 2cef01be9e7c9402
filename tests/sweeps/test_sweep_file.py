"""The results file: resuming, damage, other people's files and the first format."""

import dataclasses
import json
import logging
import subprocess
import sys
import types
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.cells.market import MarketCells
from robust_tracker.sweeps.digest import code_digest, settings_digest

FIRST_FORMAT = Path(__file__).with_name("test_sweep_format1.jsonl")
GRID = {"eta": [0, 0.1, -1], "lam": [0, 0.5]}
STRATEGY = rt.RobustTracker(10)


def small_market(bump=0.0, **options):
    """Whole numbers, so that the prices are the same on every machine."""
    bars = np.arange(40)[:, None]
    dates = pd.date_range("2020-01-03", periods=40, freq="W-FRI")
    prices = pd.DataFrame(100.0 + bars + (bars**2 * [3, 5, 7]) % [11, 13, 17], dates, list("ABC"))
    index = prices.sum(axis=1) + bars[:, 0] % 3
    prices.iloc[20, 1] += bump
    return rt.Market(prices, index, name="Zürich", **options)


def run(path, **changes):
    arguments = {"markets": small_market(), "grid": GRID, "strategy": STRATEGY, "workers": 1}
    return rt.sweep(**arguments | changes, results=path)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sweep.jsonl"


@pytest.fixture
def backtests(monkeypatch):
    cells, original = [], MarketCells.run
    monkeypatch.setattr(
        MarketCells, "run", lambda self, cell: cells.append(cell) or original(self, cell)
    )
    return cells


def assert_same(left, right):
    pd.testing.assert_frame_equal(left, right, check_exact=True)
    assert left.attrs == right.attrs


def test_an_interrupted_sweep_does_only_the_rest(path, backtests):
    def interrupt(done, total):
        if done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(path, progress=interrupt)
    assert rt.read_sweep(path)["error"][3].startswith("Not run yet")
    resumed = run(path)
    finished = path.read_bytes()
    assert_same(run(path), resumed)
    assert backtests == [0, 2, 3]
    assert path.read_bytes() == finished
    assert_same(rt.read_sweep(path), resumed)
    assert_same(run(None), resumed)


def test_a_file_cut_anywhere_resumes(path):
    expected, whole = run(path), path.read_bytes()
    ends = np.cumsum([len(line) for line in whole.splitlines(keepends=True)])
    for size in [0, 5, *(ends - 40), *(ends - 1)]:
        path.write_bytes(whole[:size])
        assert_same(run(path), expected)
        assert path.read_bytes() == whole


def test_a_changed_digit_is_noticed_and_its_cell_redone(path, backtests):
    expected = run(path)
    path.write_text(path.read_text().replace('"cells": [2]', '"cells": [3]'))
    with pytest.warns(rt.DataWarning, match="Damaged lines"):
        assert_same(run(path), expected)
    assert backtests == [0, 2, 3, 2]
    assert_same(rt.read_sweep(path), expected)


def test_a_failed_cell_is_tried_again(path):
    faults = [MemoryError("full")]

    class Flaky(rt.EqualWeight):
        def choose_weights(self, window):
            if faults:
                raise faults.pop()
            return super().choose_weights(window)

    arguments = {"grid": {"window": [10]}, "strategy": Flaky()}
    assert run(path, **arguments)["error"][0] == "MemoryError: full"
    assert run(path, **arguments)["error"][0] is None
    assert rt.read_sweep(path)["error"][0] is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"markets": small_market(1e-9)}, "other market data"),
        ({"markets": small_market(periods_per_year=50)}, "other market data"),
        ({"grid": GRID | {"lam": [0, 0.6]}}, "another grid"),
        ({"grid": dict(reversed(GRID.items()))}, "another grid"),
        ({"strategy": STRATEGY.replace(rebalance=2)}, "of the strategy"),
        ({"strategy": STRATEGY.replace(constraints={"max_weight": {"A": 0.1}})}, "of the strategy"),
        ({"execution": rt.Execution(fees=0.001)}, "other execution"),
        ({"loss": "downside"}, "another loss"),
    ],
)
def test_another_sweep_does_not_resume(path, changes, message):
    run(path)
    before = path.read_bytes()
    with pytest.raises(rt.ParameterError, match=message):
        run(path, **changes)
    assert path.read_bytes() == before


def test_the_checksum_follows_users_code_and_values():
    def make(body="x + 1", constant=1, **settings):
        space = {"rt": rt, "__name__": "notebook", "STEP": constant}
        exec(
            f"def helper(x): return {body} + STEP\n"
            "class Own(rt.Tracker):\n"
            "    def choose_weights(self, window): return helper(1)\n",
            space,
        )
        strategy = dataclasses.dataclass(space["Own"])()
        vars(strategy).update(settings)
        return settings_digest(strategy)

    def times(factor):
        return lambda x: x * factor

    def variants():
        return [
            make(),
            make(library=np, log=logging.getLogger("own")),
            make("x + 2"),
            make(constant=2),
            *(make(rule=times(k)) for k in (1, 2)),
            *(make(scores=pd.Series([1.0, k])) for k in (1, 2)),
            *(make(_table=np.arange(2000) == k) for k in (900, 901)),
        ]

    assert variants() == variants()
    assert len(set(variants())) == 10


@pytest.mark.parametrize(
    "content", [b"date,A\n2020-01-01,1", b'{"format": 1}\n', b"\x89PNG\0", b"[]"]
)
def test_other_files_are_left_alone(path, content):
    path.write_bytes(content)
    for action in (run, rt.read_sweep):
        with pytest.raises(rt.DataError, match="not the results file"):
            action(path)
    assert path.read_bytes() == content


def test_unusable_files_are_explained(path, tmp_path, backtests):
    with pytest.raises(rt.DataError, match="Cannot read"):
        rt.read_sweep(path)
    with pytest.raises(rt.ParameterError, match="not a regular file"):
        run(tmp_path)
    with pytest.raises(rt.ParameterError, match="Cannot write"):
        run(tmp_path / "missing" / "sweep.jsonl")
    assert backtests == []
    run(path, loss="downside")
    text = FIRST_FORMAT.read_text()
    for content, message in [
        (text + path.read_text(), "more than one sweep"),
        (text.replace('"format": 1', '"format": 3'), "Upgrade"),
        (text.replace("quadratic", "downside"), "first line"),
    ]:
        path.write_text(content)
        with pytest.raises(rt.DataError, match=message):
            rt.read_sweep(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_still_opens(path, encoding):
    path.write_text(FIRST_FORMAT.read_text(), encoding, newline="\r\n")
    assert_same(rt.read_sweep(path), rt.read_sweep(FIRST_FORMAT))


def test_warnings_are_given_again_on_resuming(path):
    class Noisy(rt.EqualWeight):
        def choose_weights(self, window):
            warnings.warn("thin data", RuntimeWarning, stacklevel=1)
            return super().choose_weights(window)

    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="thin data"):
            run(path, grid={"window": [10]}, strategy=Noisy())


def test_format_1_opens_and_is_kept_whole_when_its_cells_run_again(path, backtests, caplog):
    """The fixture stands for users' files: never write it again."""
    stored = FIRST_FORMAT.read_bytes()
    assert json.loads(stored.splitlines()[0])["format"] == 1
    path.write_bytes(stored)
    with pytest.raises(rt.ParameterError, match="of the strategy"):
        run(path, strategy=STRATEGY.replace(rebalance=2))
    resumed, kept = run(path), path.with_name("sweep.old1.jsonl")
    assert kept.read_bytes() == stored
    assert kept.name in caplog.text
    assert_same(run(path), resumed)
    assert backtests == [0, 2, 3]
    pd.testing.assert_frame_equal(rt.read_sweep(kept), resumed, rtol=1e-6, atol=0)


def test_each_upgrade_runs_the_cells_again_and_overwrites_nothing(path, backtests, monkeypatch):
    files = []
    for release in "abc":
        monkeypatch.setattr("robust_tracker.sweeps.digest._RELEASE", release)
        run(path)
        files.append(path.read_bytes())
    assert backtests == [0, 2, 3] * 3
    assert [file.read_bytes() for file in sorted(path.parent.glob("*.old*"))] == files[:2]


READER = """
import numpy as np, pandas as pd, robust_tracker as rt
TABLE, ARRAY = {"A": 0.5}, np.array([0.5])

def closed():
    shares = [0.5]
    return shares, lambda: shares[0]

SHARES, share = closed()

class Own(rt.Tracker):
    tilts = {"A": [0.5]}

    def choose_weights(self, window):
        return pd.Series({"A": READ, "B": 1 - READ})
"""


@pytest.mark.parametrize(
    "place", ["TABLE['A']", "ARRAY[0]", "SHARES[0]", "Own.tilts['A'][0]", "config.inner.SHARE"]
)
def test_a_changed_value_that_a_rule_reads_leaves_no_stale_cell(path, backtests, place):
    space = {"__name__": "notebook", "config": types.ModuleType("config")}
    space["config"].inner = types.ModuleType("config.inner")
    space["config"].inner.SHARE = 0.5
    read = place.replace("Own", "self").replace("SHARES[0]", "share()")
    exec(READER.replace("READ", read), space)
    arguments = {"grid": {"window": [10]}, "strategy": space["Own"]()}
    first = run(path, **arguments)
    assert_same(run(path, **arguments), first)
    assert backtests == [0]
    exec(f"{place} = 0.9", space)
    second = run(path, **arguments)
    assert second["ete"].item() != first["ete"].item()
    assert_same(second, run(None, **arguments))
    assert_same(rt.read_sweep(path.with_name("sweep.old1.jsonl")), first)


@pytest.mark.slow
def test_the_code_has_the_same_checksum_in_another_process():
    script = READER.replace("READ", "TABLE['A'] * ARRAY[0] * share() * len({'x', 'y'})")
    script += "from robust_tracker.sweeps.digest import code_digest; print(code_digest([Own()]))"
    first, second = (subprocess.check_output([sys.executable, "-c", script]) for _ in "12")
    assert first == second


def test_what_cannot_be_described_counts_as_changed():
    table = pd.Series([[1], [2]])

    class Own(rt.EqualWeight):
        tilts = table

    assert code_digest([Own()]) != code_digest([Own()])
