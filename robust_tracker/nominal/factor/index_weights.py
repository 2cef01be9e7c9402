"""The index's composition at a decision: as published, or else as estimated."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import Window, panel_of
from robust_tracker.nominal.factor.composition import estimate_composition
from robust_tracker.nominal.factor.history import gaps_and_drift
from robust_tracker.threads import one_blas_thread


class Snapshot(NamedTuple):
    """Published weights of all the market's assets, moved by prices, and their age in bars."""

    weights: Floats
    age: int


@one_blas_thread()
def index_composition(window: Window, state: Any) -> tuple[Floats, bool, Any]:
    """Return the index's weights at the window's bar, whether they are published, and a state.

    The weights are for all the market's assets. Estimated ones sum to one; published ones sum to
    less where the index has members without prices. `state` is None at first, and then what the
    last call returned. The factor nominal's state at the same bar serves too, and saves a fit.
    """
    snapshot = latest_snapshot(panel_of(window), window.bar)
    if snapshot is not None:
        return snapshot.weights, True, state
    if not state or state["bar"] != window.bar:
        state = estimate(panel_of(window), window.bar, state)
    return _weights_in(state, panel_of(window)), False, state


def snapshot_bars(panel: Panel) -> Ints:
    """The bars that have published weights."""
    if "snapshot bars" not in panel.memo:
        table = panel.market.index_weights
        totals = 0.0 if table is None else table.sum(axis=1).to_numpy()
        panel.memo["snapshot bars"] = np.flatnonzero(totals > 0)
    return panel.memo["snapshot bars"]


def latest_snapshot(panel: Panel, bar: int) -> Snapshot | None:
    """The last snapshot up to `bar`. Members without prices are taken to keep their share."""
    table = panel.market.index_weights
    if table is None:
        return None
    bars = snapshot_bars(panel)
    if not (earlier := bars[bars <= bar]).size:
        return None
    since = int(earlier[-1])
    weights = np.nan_to_num(table.iloc[since].to_numpy(dtype=float))
    growth = panel.prices[bar] / panel.prices[since]
    priced = np.isfinite(growth) & (weights > 0)
    if priced.any():
        weights[priced] *= growth[priced] / np.average(growth[priced], weights=weights[priced])
    # What was listed at the snapshot and has ended since, or has left the index, is in it no more.
    has_left = panel.delisted[since + 1 : bar + 1].any(axis=0) & ~panel.has_price[bar]
    if panel.market.membership is not None:
        was_member, is_member = panel.market.membership.to_numpy(dtype=bool)[[since, bar]]
        has_left |= was_member & ~is_member
    weights[has_left] = 0.0
    return Snapshot(weights, bar - since) if weights.any() else None


def estimate(panel: Panel, bar: int, state: Any, carry: bool = True) -> dict[str, Any]:
    """Return the next state: the estimated weights of all the market's assets, and `bar`."""
    last, since = _weights_in(state if carry else None, panel), state["bar"] if state else 0
    # Runs that come to a bar with the same composition share the next one.
    key = (bar, since, carry, hashlib.sha1(last.tobytes()).digest())
    if key not in panel.memo:
        panel.memo[key] = _composition(panel, bar, last, since, panel.window * (1 + carry))
    return {"bar": bar, "weights": panel.memo[key]}


def _weights_in(state: Any, panel: Panel) -> Floats:
    """Assets may have been appended to the market since the state was made."""
    weights = np.zeros(len(panel.assets))
    if state:
        weights[: len(state["weights"])] = state["weights"]
    return weights


def _composition(panel: Panel, bar: int, last: Floats, since: int, periods: int) -> Floats:
    """Fit on the eligible assets, and on those that only lack a price just now."""
    lately = panel.eligible[max(bar - panel.wait + 1, 0) : bar + 1].any(axis=0)
    assets = np.flatnonzero(panel.eligible[bar] | (lately & ~panel.tradable[bar]))
    rows = slice(max(bar - periods, 0) + 1, bar + 1)
    gaps, drift = gaps_and_drift(panel, rows, assets)
    moved = np.fmax(last * panel.prices[bar] / panel.prices[since], 0.0)[assets]  # NaN gives 0.
    previous = moved / total if (total := moved.sum()) else None
    weights = np.zeros(last.size)
    weights[assets] = estimate_composition(gaps, drift, panel.window, previous, bar - since)
    return weights
