"""The gain from every entry and every swap at once, kept current by rank-one updates.

With Σu = 1 as the only constraint, a set S reaches 1 / (1ᵀQₛ⁻¹1). That sum is its *precision*.
"""

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.jit.compiled import entry_point
from robust_tracker.core.jit.linalg import add_scaled, copy
from robust_tracker.core.selection.subsets import Moments

# Keeps Qₛ invertible for duplicated assets and exact replicas.
_RIDGE = 1e-9


class SwapTable:
    """A set of `members`, with each asset's regression on them."""

    def __init__(self, moments: Moments) -> None:
        self.moments = moments
        diagonal = np.maximum(moments.diagonal(), 0.0)
        self.ridge = _RIDGE * float(np.median(diagonal) or diagonal.max() or 1.0)
        self.diagonal = diagonal + self.ridge
        self.members: list[int] = []
        self.unexplained = self.diagonal.copy()  # the Schur complement
        self._rows, self._slopes = np.empty((2, 0, diagonal.size))
        self._inverse = np.empty((0, 0))

    @property
    def rows(self) -> Floats:
        """The members' rows of Q."""
        return self._rows[: len(self.members)]

    @property
    def slopes(self) -> Floats:
        """Qₛ⁻¹ times those rows."""
        return self._slopes[: len(self.members)]

    @property
    def inverse(self) -> Floats:
        """Qₛ⁻¹."""
        return self._inverse[: len(self.members), : len(self.members)]

    def add(self, asset: int, row: Floats | None = None) -> None:
        """Make `asset` a member. `row` is its row of Q, if that is known."""
        if (size := len(self.members)) == len(self._inverse):
            self._make_room(max(2 * size, 32))
        self._rows[size] = self.moments.rows(np.array([asset]))[0] if row is None else row
        pivot = max(self.unexplained[asset], self.ridge)
        self._rows[size, asset] = self.diagonal[asset]
        _enter(self._rows, self._slopes, self._inverse, self.unexplained, size, asset, pivot)
        self.members.append(asset)

    def remove(self, place: int) -> None:
        _leave(self._rows, self._slopes, self._inverse, self.unexplained, len(self.members), place)
        del self.members[place]

    def _make_room(self, members: int) -> None:
        size, inverse = len(self.members), np.empty((members, members))
        rows, slopes = np.empty((2, members, self.diagonal.size))
        rows[:size], slopes[:size], inverse[:size, :size] = self.rows, self.slopes, self.inverse
        self._rows, self._slopes, self._inverse = rows, slopes, inverse

    def entries(self) -> Floats:
        """The precision that each asset would add, with the sign of its weight."""
        lack = 1.0 - self.slopes.sum(axis=0)
        gains = lack * np.abs(lack) / np.maximum(self.unexplained, self.ridge)
        gains[self.members] = 0.0
        return gains

    def swaps(self) -> tuple[Floats, Floats]:
        """The precision after each swap, as (members, assets), and the entrant's sign."""
        scaled, pivots = self.inverse.sum(axis=1), self.inverse.diagonal()
        lack, spread = self.slopes * (scaled / pivots)[:, None], np.square(self.slopes)
        lack += 1.0 - self.slopes.sum(axis=0)
        spread *= (1.0 / pivots)[:, None]
        spread += np.maximum(self.unexplained, self.ridge)
        precision = np.divide(lack, spread, out=spread)
        precision *= lack
        precision += (scaled.sum() - scaled**2 / pivots)[:, None]
        return precision, lack

    def replacements(self, weights: Floats) -> Floats:
        """The change in uᵀQu if an asset takes over a member's weight, as (members, assets)."""
        gradient, held = weights @ self.rows, weights[:, None]
        distance = self.diagonal[self.members, None] + self.diagonal - 2.0 * self.rows
        return held * (2.0 * (gradient - gradient[self.members, None]) + held * distance)


@entry_point
def _enter(
    rows: Floats,
    slopes: Floats,
    inverse: Floats,
    unexplained: Floats,
    size: int,
    asset: int,
    pivot: float,
) -> None:
    """Border the table of `size` members with `asset`, whose row of Q is in place."""
    slope, edge = slopes[size], inverse[size]
    copy(slope, rows[size])
    for j in range(size):
        edge[j] = -slopes[j, asset] / pivot
        add_scaled(slope, -slopes[j, asset], rows[j])
    for j in range(size):
        add_scaled(slopes[j], edge[j], slope)
        add_scaled(inverse[j][:size], edge[j] * pivot, edge)
        inverse[j, size] = edge[j]
    edge[size] = 1.0 / pivot
    for i in range(slope.size):
        unexplained[i] -= slope[i] * slope[i] / pivot
        slope[i] /= pivot


@entry_point
def _leave(
    rows: Floats, slopes: Floats, inverse: Floats, unexplained: Floats, size: int, place: int
) -> None:
    """Take the member at `place` out of the table, and close the gap."""
    slope, edge, pivot = slopes[place], inverse[place], inverse[place, place]
    for i in range(slope.size):
        unexplained[i] += slope[i] * slope[i] / pivot
    for j in range(size):
        if j != place:
            add_scaled(slopes[j], -edge[j] / pivot, slope)
            add_scaled(inverse[j][:size], -edge[j] / pivot, edge)
            copy(inverse[j][place : size - 1], inverse[j][place + 1 :])
    for j in range(place, size - 1):
        copy(rows[j], rows[j + 1])
        copy(slopes[j], slopes[j + 1])
        copy(inverse[j], inverse[j + 1])
