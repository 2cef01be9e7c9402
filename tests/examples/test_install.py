"""The README's `pip install`, and its commands on that copy, outside the checkout."""

import os
import re
import shlex
import subprocess
import sys
from importlib.metadata import distributions
from pathlib import Path

import robust_tracker as rt

ROOT = Path(__file__).parents[2]


def test_the_installed_package_runs_the_preset(tmp_path):
    (line,) = re.findall(r"`(pip install .*?)`", (ROOT / "README.md").read_text(encoding="utf-8"))
    # The dependencies are this environment's, so nothing is downloaded.
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--target", tmp_path / "site"]
    subprocess.run([sys.executable, "-m", *shlex.split(line), *offline], cwd=ROOT, check=True)
    (installed,) = distributions(path=[str(tmp_path / "site")])
    assert re.search(r"\[(\w+)]", line)[1] in installed.metadata.get_all("Provides-Extra")

    market = rt.load_sample("simulated")
    prices = market.prices.iloc[:110, :4].assign(Index=market.index)
    prices.to_csv(tmp_path / "prices.csv")
    # A new copy has no compiled kernels, and four assets need none.
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "NUMBA_DISABLE_JIT": "1"}

    def python(*arguments):
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    assert str(tmp_path) in python("-c", "import robust_tracker; print(robust_tracker.__file__)")
    program = [tmp_path / "site" / "bin" / "robust-tracker"]
    options = ["prices.csv", "--index", "Index", "--strategy", "fund"]
    assert "Annual Tracking Error" in python(*program, "backtest", *options)
    today = ["--cash", "100000", "--as-of", str(prices.index[-1].date())]
    assert "SIM01" in python(*program, "trades", *options, *today)
