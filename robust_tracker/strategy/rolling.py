"""The fast path: decisions without the engine, for as long as the assets stay the same."""

import contextlib
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.region import Region
from robust_tracker.core.solver.direct import OPTIMAL, roll, solve_directly
from robust_tracker.core.solver.newton import RESIDUAL
from robust_tracker.core.solver.objective import Settings
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import Window
from robust_tracker.engine.decision import DecisionBatch
from robust_tracker.errors import TrackerError
from robust_tracker.threads import one_blas_thread

# The loops return this often, so that progress shows and Ctrl-C works.
_LONGEST_RUN, _LONGEST_REFIT = 256, 32
# With fewer assets, the threads mostly wait for the interpreter.
_WORTH_A_THREAD = 64


def steady_bars(panel: Panel, bars: Ints, chosen: Ints | None, is_exact: bool) -> Ints:
    """The leading `bars` that see the first one's assets, with no delisting between."""
    bars, watched = bars[:_LONGEST_RUN], slice(None) if chosen is None else chosen
    if bars.size < 2:
        return bars
    eligible, span = panel.eligible[bars][:, watched], slice(bars[0] + 1, bars[-1] + 1)
    events = panel.delisted[span, watched].any(axis=1)
    if not is_exact:  # Any asset may then be held, and so be halted.
        events |= (panel.tradable[span] != panel.tradable[bars[0]]).any(axis=1)
    same = (eligible == eligible[0]).all(axis=1)
    same[1:] &= events.cumsum()[bars[1:] - span.start] == 0
    return bars if same.all() else bars[: same.argmin()]


def roll_on(
    panel: Panel,
    bars: Ints,
    assets: Ints,
    first_weights: Floats,
    probabilities: Floats,
    region: Region,
    settings: Settings,
) -> DecisionBatch | None:
    """Solve at the `bars` after the first, as far as plain Newton steps get."""
    span = slice(bars[0] - panel.window + 1, bars[-1] + 1)
    weights, duals = np.empty((bars.size, assets.size)), np.empty((bars.size, RESIDUAL + 1))
    weights[0], density = first_weights, np.zeros(span.stop - span.start)
    gaps = np.subtract(panel.index_returns[span], panel.returns[span, assets].T, order="C")
    prices, ends = np.ascontiguousarray(panel.prices[span, assets]), bars - span.start
    done = roll(gaps, prices, ends, probabilities, region, settings, weights, duals, density)
    if done < 2:
        return None
    return DecisionBatch(assets, weights[1:done], duals[1:done], density[: ends[done - 1] + 1])


@one_blas_thread()
def refit_on(
    panel: Panel,
    bars: Ints,
    assets: Ints,
    weights: Floats,
    nominal: Any,
    state: Any,
    region: Region,
    settings: Settings,
) -> tuple[DecisionBatch | None, Any]:
    """The same for a nominal that is fitted at each bar. Also return its last state."""
    first, solved = int(bars[0]) - panel.window + 1, []
    density = np.zeros(bars[-1] + 1 - first)
    windows = [Window(panel, bar) for bar in bars[1:_LONGEST_REFIT].tolist()]
    fits = contextlib.closing(_fits(nominal, windows, state, assets))
    # After an error the step meets it again, and names the date.
    with fits as each, contextlib.suppress(TrackerError):
        for window, (next_state, model, gaps, probabilities) in zip(windows, each, strict=True):
            result = solve_directly(gaps, probabilities, region, settings, weights, True)
            if result.status != OPTIMAL:
                break
            weights, state, stop = result.weights, next_state, window.bar + 1 - first
            density[stop - panel.window : stop] += model.density_by_period(result.density)
            solved.append((weights, result.duals))
    if not solved:
        return None, state
    all_weights, duals = map(np.array, zip(*solved, strict=True))
    return DecisionBatch(assets, all_weights, duals, density[:stop]), state


def _fits(
    nominal: Any, windows: list[Window], state: Any, assets: Ints
) -> Generator[tuple[Any, ...], None, None]:
    """Each window's state, model and scenarios.

    Only the states need each other, so on a large market a second thread makes the rest meanwhile.
    """

    def fit(window: Window, state: Any) -> tuple[Any, ...]:
        model, state = nominal.fit_window(window, state)
        return state, model, *model.gaps(window.columns.searchsorted(assets))

    if windows[0].columns.size < _WORTH_A_THREAD:
        for window in windows:
            yield (fitted := fit(window, state))
            state = fitted[0]
        return
    with ThreadPoolExecutor(1) as pool:
        jobs = []
        for window in windows:
            last, state = state, nominal._next_state(window, state)
            jobs.append(pool.submit(fit, window, last))
        while jobs:
            yield jobs.pop(0).result()
