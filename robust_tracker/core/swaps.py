"""The gain from every entry and every swap at once, kept current by rank-one updates.

With Σu = 1 as the only constraint, a set S reaches 1 / (1ᵀQₛ⁻¹1). That sum is its *precision*.
"""

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.subsets import Moments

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
        self.rows = np.empty((0, diagonal.size))  # of Q
        self.inverse = np.empty((0, 0))  # Qₛ⁻¹
        self.slopes = np.empty((0, diagonal.size))  # Qₛ⁻¹ rows
        self.unexplained = self.diagonal.copy()  # the Schur complement

    def row(self, asset: int) -> Floats:
        row = self.moments.row(asset)
        row[asset] = self.diagonal[asset]
        return row

    def add(self, asset: int) -> None:
        row, own = self.row(asset), self.slopes[:, asset]
        pivot = max(self.unexplained[asset], self.ridge)
        slope = (row - own @ self.rows) / pivot
        size, edge = own.size, np.append(-own, 1.0)
        inverse = np.outer(edge, edge / pivot)
        inverse[:size, :size] += self.inverse
        self.slopes = np.vstack([self.slopes - np.outer(own, slope), slope])
        self.rows, self.inverse = np.vstack([self.rows, row]), inverse
        self.unexplained = self.unexplained - slope**2 * pivot
        self.members.append(asset)

    def remove(self, place: int) -> None:
        others = np.arange(len(self.members)) != place
        pivot, slope = self.inverse[place, place], self.slopes[place]
        share = self.inverse[others, place] / pivot
        self.inverse = self.inverse[others][:, others] - np.outer(share, share * pivot)
        self.slopes, self.rows = self.slopes[others] - np.outer(share, slope), self.rows[others]
        self.unexplained = self.unexplained + slope**2 / pivot
        del self.members[place]

    def entries(self) -> Floats:
        """The precision that each asset would add, with the sign of its weight."""
        lack = 1.0 - self.slopes.sum(axis=0)
        gains = lack * np.abs(lack) / np.maximum(self.unexplained, self.ridge)
        gains[self.members] = 0.0
        return gains

    def swaps(self) -> tuple[Floats, Floats]:
        """The precision after each swap, as (members, assets), and the entrant's sign."""
        scaled, pivots = self.inverse.sum(axis=1), self.inverse.diagonal()
        lack = (1.0 - self.slopes.sum(axis=0)) + self.slopes * (scaled / pivots)[:, None]
        spread = np.maximum(self.unexplained, self.ridge) + self.slopes**2 / pivots[:, None]
        precision = (scaled.sum() - scaled**2 / pivots)[:, None] + lack**2 / spread
        return precision, lack

    def replacements(self, weights: Floats) -> Floats:
        """The change in uᵀQu if an asset takes over a member's weight, as (members, assets)."""
        gradient, held = weights @ self.rows, weights[:, None]
        distance = self.diagonal[self.members, None] + self.diagonal - 2.0 * self.rows
        return held * (2.0 * (gradient - gradient[self.members, None]) + held * distance)
