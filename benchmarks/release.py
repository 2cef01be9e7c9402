"""Run code under an earlier release, which the benchmarks measure this tree against.

The release comes from git, or from the folder that $ROBUST_TRACKER_RELEASE names.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, cast

COMMIT = "964a726"  # 0.3.0
THIS_TREE = Path(__file__).resolve().parents[1]

_SERVER = """
import pickle, sys
replies, sys.stdout, names = sys.stdout.buffer, sys.stderr, {}
exec(sys.argv[1], names)
for line in sys.stdin:
    pickle.dump(eval(line, names), replies)
    replies.flush()
"""


def folder() -> Path:
    """The release's source. It stays under build/, and so does its compiled code."""
    given = os.environ.get("ROBUST_TRACKER_RELEASE")
    place = Path(given or THIS_TREE / "build" / f"release-{COMMIT}").resolve()
    if not given and not place.exists():
        _unpack(place)
    if not (place / "robust_tracker").is_dir():
        sys.exit(f"{place} holds no robust_tracker. Set ROBUST_TRACKER_RELEASE to a checkout.")
    return place


def _unpack(place: Path) -> None:
    place.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=place.parent) as scratch:
        archive, source = Path(scratch, "release.zip"), Path(scratch, "source")
        try:
            subprocess.run(["git", "archive", "-o", archive, COMMIT], cwd=THIS_TREE, check=True)
        except (OSError, subprocess.CalledProcessError):
            sys.exit(f"git has no {COMMIT}. Fetch it, or set ROBUST_TRACKER_RELEASE to a checkout.")
        with zipfile.ZipFile(archive) as files:
            files.extractall(source)
        source.rename(place)


def _options(tree: Path, environment: dict[str, str]) -> dict[str, Any]:
    return {"cwd": tree, "env": os.environ | {"PYTHONPATH": str(tree)} | environment, "bufsize": -1}


def run(tree: Path, code: str, **environment: str) -> str:
    """What `code` prints in a new process that imports from `tree`: `folder()` or `THIS_TREE`."""
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, text=True, **_options(tree, environment))


@contextlib.contextmanager
def session(tree: Path, setup: str, **environment: str) -> Iterator[Callable[[str], Any]]:
    """A process that has run `setup` under `tree`, as a function that evaluates one line there.

    It stays warm between calls, so two trees can take turns.
    """
    command, pipe = [sys.executable, "-c", _SERVER, setup], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, **_options(tree, environment)) as child:
        questions, answers = cast(IO[bytes], child.stdin), cast(IO[bytes], child.stdout)

        def evaluate(expression: str) -> Any:
            questions.write(expression.encode() + b"\n")
            questions.flush()
            return pickle.load(answers)

        yield evaluate
