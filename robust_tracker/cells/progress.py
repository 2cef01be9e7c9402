"""What the user sees while cells run: a progress bar, and each warning once."""

import builtins
import contextlib
import re
import sys
import time
import warnings
from collections.abc import Iterator

from robust_tracker import checks, errors
from robust_tracker.cells.market import CellResult, Job, Notice
from robust_tracker.engine.strategy import Progress
from robust_tracker.errors import TrackerWarning

_REDRAW = 0.5  # seconds before the progress bar first shows, and between its updates
_BAR = 30  # characters
# Warnings that differ only in these say the same thing about another run.
_DATE_OR_SHARE = re.compile(r"\d{4}-\d\d-\d\d|[\d.]+%")


@contextlib.contextmanager
def progress_bar(progress: Progress | bool | None) -> Iterator[Progress]:
    """The user's function, or a line rewritten in place, as terminals and notebooks understand."""
    name = "progress, unless it is a function,"
    is_wanted = not callable(progress) and checks.flag(name, progress or False)
    is_seen = is_wanted and sys.stderr and ("ipykernel" in sys.modules or sys.stderr.isatty())
    drawn, line, shown = time.monotonic(), "", -1

    def show(done: int, total: int) -> None:
        nonlocal drawn, line, shown
        if callable(progress) and done > shown:
            progress(shown := done, total)
        elif is_seen and time.monotonic() - drawn >= _REDRAW:
            bar = ("#" * (_BAR * done // total)).ljust(_BAR, ".")
            drawn, line = time.monotonic(), f"[{bar}] {done} of {total} cells"
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)


def repeat_warnings(finished: dict[Job, CellResult], stacklevel: int = 3) -> None:
    """Give each of the cells' warnings once, wherever and whenever the cell ran."""
    kinds = [*vars(builtins).values(), *vars(errors).values(), *TrackerWarning.__subclasses__()]
    known = {x.__name__: x for x in kinds if isinstance(x, type) and issubclass(x, Warning)}
    firsts: dict[Notice, Notice] = {}
    for kind, text in (x for job in sorted(finished) for x in finished[job].notices):
        firsts.setdefault((kind, _DATE_OR_SHARE.sub("", text)), (kind, text))
    for kind, text in firsts.values():
        warnings.warn(text, known.get(kind, UserWarning), stacklevel=stacklevel)
