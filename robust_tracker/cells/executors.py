"""Where cells can run: threads, loky's processes or a Dask cluster, each a standard executor."""

import contextlib
import signal
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent import futures
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import loky

from robust_tracker.cells.grid import reason
from robust_tracker.cells.market import MarketCells
from robust_tracker.engine.strategy import LOADED_MODULES
from robust_tracker.errors import ParameterError

_ORPHANED = 20  # idle seconds after which a process ends, as its parent may have been killed
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class WorkerError(ParameterError):
    """The workers cannot run any cell."""


class Workers(NamedTuple):
    """All that differs between executors."""

    start: Callable[[], futures.Executor]
    abort: dict[str, bool]  # the arguments with which `shutdown` drops unfinished work
    markets: list[Any]  # in the form in which a task takes them
    most_tasks: int  # submitted at a time
    death: type[Exception] = futures.BrokenExecutor


def threads(markets: list[MarketCells], count: int) -> Workers:
    """Threads share the markets, but only compiled code runs side by side in them."""
    start = partial(futures.ThreadPoolExecutor, count)
    return Workers(start, {"cancel_futures": True}, markets, 2 * count)


def processes(markets: list[MarketCells], count: int) -> Workers:
    """Unlike multiprocessing, loky does not run the user's script again in the child."""
    # The parent answers Ctrl-C. Markets go with tasks: large initargs block if a child dies early.
    deaf = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
    start = partial(loky.ProcessPoolExecutor, count, timeout=_ORPHANED, env=_ONE_THREAD, **deaf)
    return Workers(start, {"kill_workers": True}, list(map(_pack, markets)), 2 * count)


def dask(markets: list[MarketCells], client: Any) -> Workers:
    """Each market is sent once, as a task. Scattered data would be lost with its worker."""
    from distributed import KilledWorker

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        sent = [client.submit(bytes, _pack(x), key=f"market-{uuid.uuid4().hex}") for x in markets]
    # An adaptive cluster grows with its queue, so it gets a long one.
    start = partial(client.get_executor, pure=False)
    return Workers(start, {"wait": False}, sent, 2000, KilledWorker)


def _pack(market: MarketCells) -> bytes:
    # No other process can import what `load_strategy` ran, so its code travels too.
    for name, module in list(sys.modules.items()):
        if name.startswith(LOADED_MODULES):
            cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(market)
    except Exception as error:
        raise WorkerError(
            f"The strategy cannot be sent to other processes: {reason(error)}. Keep open files, "
            "locks and connections out of its attributes."
        ) from error


@contextlib.contextmanager
def connect(cluster: Any) -> Iterator[Any]:
    """Give a client. One that the caller brought stays open."""
    try:
        from distributed import Client
    except ImportError as error:
        raise ParameterError(
            "A cluster needs the extra 'dask'. Install it with: pip install distributed"
        ) from error
    if isinstance(cluster, Client):
        if cluster.status != "running" or cluster.asynchronous:
            raise ParameterError("The Dask client is closed or asynchronous. Give a new Client().")
        yield cluster
        return
    address = getattr(cluster, "scheduler_address", cluster)
    if not isinstance(address, str) or not address.strip():
        raise ParameterError(
            f"cluster must be a Dask Client or a scheduler's address; got {cluster!r}."
        )
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ParameterError(
            f"Cannot reach a Dask scheduler at {address!r}: {error}. "
            "Start it, or correct the address."
        ) from error
    with client:
        yield client
