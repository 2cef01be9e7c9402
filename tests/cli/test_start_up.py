"""What a new process loads, compiles and writes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import robust_tracker as rt


def start(folder, command, *python_options, **variables):
    return subprocess.run(
        [sys.executable, *python_options, "-m", "robust_tracker", *command.split()],
        capture_output=True,
        text=True,
        cwd=folder,
        env=os.environ | variables,
        check=False,
    )


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("--help", "Start with"),
        ("backtest --help", "--report"),
        ("sweep --help", "--grid"),
        ("paper init --help", "--as-of"),
        ("backtest", "exactly one source"),
        ("weights --max-assets many", "--max-assets"),
        ("demo --report no/such.html", "Cannot write"),
    ],
)
def test_help_and_argument_errors_load_nothing_heavy(tmp_path, command, words):
    done = start(tmp_path, command, "-X", "importtime")
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert words in done.stdout + done.stderr
    assert "typer" in loaded
    assert not loaded & {"vectorbt", "numba", "pandas", "arch", "plotly", "jinja2"}


@pytest.fixture
def _read_only_copy(tmp_path):
    package = tmp_path / "robust_tracker"
    shutil.copytree(Path(rt.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in the cache folder's place does.
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()


@pytest.mark.usefixtures("_read_only_copy")
def test_without_any_cache_folder_it_warns_and_goes_on(tmp_path):
    blocked = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "robust_tracker/py.typed"))
    done = start(tmp_path, "weights --sample simulated --eta -1", NUMBA_CACHE_DIR="", **blocked)
    assert done.stderr.count("Set NUMBA_CACHE_DIR") == 1
    assert "Error: eta must be" in done.stderr


@pytest.mark.usefixtures("_read_only_copy")
def test_a_read_only_copy_compiles_once_and_then_gives_the_same_bits(tmp_path):
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path), "NUMBA_CACHE_DIR": ""}
    first, second = (start(tmp_path, "weights --sample simulated --json", **home) for _ in "12")
    assert first.returncode == 0, first.stderr
    assert "Compiling" in first.stderr
    assert "Compiling" not in second.stderr
    assert second.stdout == first.stdout
