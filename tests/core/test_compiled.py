"""Kernels with numba's private hooks, without them, and without compilation."""

import gc
import io
import json
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
import vectorbt as vbt

import robust_tracker as rt
from robust_tracker.core.jit import compiled, linking, waiting
from tests.markets import random_market, untidy_market

TOY = """
import numpy as np
from robust_tracker.core.jit.compiled import allocating, entry_point, kernel

@kernel
def ratio(values, i):
    return values[i] / values[0]

@allocating
def ratios(values):
    return np.array([ratio(values, 1), ratio(values, 2)])

@entry_point
def largest_ratio(values):
    found = ratios(values)
    return max(found[0], found[1])
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """Makes a new module of kernels, of which nothing is cached."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(waiting, "_is_announced", False)

    def make(name="toy"):
        name = f"{name}_{tmp_path.name}"
        (tmp_path / f"{name}.py").write_text(TOY)
        return __import__(name)

    return make


@pytest.mark.parametrize("lacking", [None, "a hook", "a class", "a tested version"])
@pytest.mark.slow
def test_kernels_compile_plainly_where_numba_lacks_something(toy, monkeypatch, lacking):
    with monkeypatch.context() as other:
        if lacking == "a hook":
            other.delattr(linking.codegen.CPUCodeLibrary, "_optimize_final_module")
        elif lacking == "a class":
            other.delattr(linking.codegen, "JITCodeLibrary")
        elif lacking:
            other.setattr(numba, "version_info", numba.version_info._replace(short=(9, 9)))
        module = toy()
    assert module.largest_ratio(np.array([2.0, 3.0, 5.0])) == 2.5
    assert module.largest_ratio(np.array([0.0, 3.0, 5.0])) == np.inf
    libraries = {type(result.library) for result in module.ratio.overloads.values()}
    assert libraries == {linking.codegen.JITCodeLibrary if lacking else linking._LinkedOnly}
    assert gc.isenabled()


@pytest.mark.parametrize("place", ["terminal", "notebook", "pipe"])
def test_compilation_is_announced_once_to_somebody_who_waits(toy, monkeypatch, place):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", io)
    numba.njit(lambda: 1)()
    assert not stream.getvalue()
    for name in "ab":
        toy(name).largest_ratio(np.ones(3))
    assert stream.getvalue().count("Compiling") == (place != "pipe")


SETTINGS = [{}, {"lam": 0.0}, {"eta": 5.0}, {"loss": "downside"}, {"nominal": "factor"}]
FINAL_VALUES = """
import json, sys
import robust_tracker as rt
from tests.markets import random_market
market, costs = random_market(bars=45), rt.Execution(fees=0.001)
runs = [rt.RobustTracker(40, **x).backtest(market, costs) for x in json.loads(sys.argv[1])]
print([run.stats()["End Value"].item() for run in runs])
"""


@pytest.mark.slow
def test_without_compilation_the_numbers_are_the_same():
    printed = subprocess.check_output(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", FINAL_VALUES, json.dumps(SETTINGS)],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
    )
    market, costs = random_market(bars=45), rt.Execution(fees=0.001)
    expected = [rt.RobustTracker(40, **x).backtest(market, costs).final_value() for x in SETTINGS]
    assert json.loads(printed) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_the_solver_gives_the_same_numbers_on_a_numba_that_was_not_tried(tmp_path):
    """The whole solver is compiled the plain way, into a cache of its own."""
    code = "from robust_tracker.core.jit import linking; linking.TESTED = ()" + FINAL_VALUES
    printed = subprocess.check_output(
        [sys.executable, "-c", code, json.dumps(SETTINGS[:2])],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
    )
    market, costs = random_market(bars=45), rt.Execution(fees=0.001)
    runs = [rt.RobustTracker(40, **x).backtest(market, costs) for x in SETTINGS[:2]]
    assert json.loads(printed) == pytest.approx([run.final_value() for run in runs], rel=1e-10)


@pytest.mark.slow
def test_both_of_vectorbts_engines_give_the_same_numbers(monkeypatch):
    pytest.importorskip("vectorbt_rust")
    costs, runs = rt.Execution(fees=0.001, slippage=0.002, fixed_fees=1.0), []
    for engine in ("rust", "numba"):
        monkeypatch.setitem(vbt.settings, "engine", engine)
        portfolio = rt.RobustTracker(40).backtest(untidy_market(), costs)
        runs.append((portfolio.orders.records, portfolio.stats()))
    assert runs[0][0].equals(runs[1][0])
    assert runs[0][1].equals(runs[1][1])
    assert compiled.as_one_unit(vbt.portfolio.nb.simulate_from_orders_nb).signatures
