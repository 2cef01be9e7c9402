"""What goes with the long waits of a first run: a notice, and no garbage collection."""

import contextlib
import gc
import multiprocessing
import sys
from collections.abc import Iterator

_is_announced = _is_command = False


@contextlib.contextmanager
def announce_compilation() -> Iterator[None]:
    """Give the notice even where standard error is a file or a pipe, as a command should."""
    global _is_command
    _is_command = True
    try:
        yield
    finally:
        _is_command = False


def _is_watched() -> bool:
    if multiprocessing.parent_process() is not None:  # Every worker of a sweep would speak.
        return False
    return _is_command or "ipykernel" in sys.modules or sys.stderr.isatty()


def say_compiling() -> None:
    """Say once that numba is compiling, if somebody may be waiting."""
    global _is_announced
    if not _is_announced and sys.stderr is not None and _is_watched():
        _is_announced = True
        notice = "Compiling for this machine. It takes up to a minute, and is cached."
        print(notice, file=sys.stderr, flush=True)


@contextlib.contextmanager
def collection_paused() -> Iterator[None]:
    """A compilation or a large import makes many objects that live on, and little garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
