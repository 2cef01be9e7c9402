"""Timing and printing for the benchmarks."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any


def best_times(*works: Callable[[], Any], rounds: int = 3) -> list[tuple[float, Any]]:
    """Each work's shortest time and its result, after a warm-up. The works take turns."""
    results, best = [work() for work in works], [float("inf")] * len(works)
    for _ in range(rounds):
        for place, work in enumerate(works):
            round_ends = time.perf_counter() + 0.3
            while True:
                started = time.perf_counter()
                work()
                best[place] = min(best[place], time.perf_counter() - started)
                if time.perf_counter() > round_ends:
                    break
    return list(zip(best, results, strict=True))


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine(*packages: str) -> str:
    """The processor and the versions that the figures depend on."""
    info, processor = Path("/proc/cpuinfo"), platform.processor()
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}."
