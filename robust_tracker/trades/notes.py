"""What to know about a trade list before trading it."""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from robust_tracker.arrays import Flags, Floats
from robust_tracker.book.flows import idle_cash_note
from robust_tracker.book.planner import Orders, Planner
from robust_tracker.book.sizing import BELOW_FEE, BELOW_MINIMUM, BELOW_ONE_SHARE, IN_BAND, TRADED
from robust_tracker.data.quotes import names_text
from robust_tracker.data.universe import Panel
from robust_tracker.errors import TrackerWarning

# Rounding errors that add up to this share of the value rival the error of the strategy itself.
_TOO_COARSE = 0.1
_SAME_WEIGHT = 1e-6
_NOT_TRADED = {
    IN_BAND: "their weights are within the band around their targets",
    BELOW_FEE: "each order would be smaller than its fee",
    BELOW_ONE_SHARE: "each order would be for less than one share",
    BELOW_MINIMUM: "each order would be below the minimum order",
}


@dataclass(frozen=True, eq=False)
class OrderNotes:
    """Orders at a panel's last bar, with the target that they serve and the user's symbols."""

    panel: Panel
    planner: Planner
    orders: Orders
    target: Floats
    symbols: Sequence[Hashable]

    @property
    def _is_unmoved(self) -> Flags:
        return np.abs(self.target - self.planner.held) < _SAME_WEIGHT

    def _named(self, flags: Flags) -> str:
        return names_text(self.symbols[i] for i in np.flatnonzero(flags).tolist())

    def bans(self) -> Iterator[str]:
        """Name the holdings that stay as they are under a ban."""
        planner = self.planner
        stays = self._is_unmoved & planner.quotes.tradable & (planner.book.shares != 0)
        for name, banned in (("no_buy", planner.no_buy), ("no_sell or buy_only", planner.no_sell)):
            if (stays & banned).any():
                yield f"{name}: {self._named(stays & banned)}"

    def __iter__(self) -> Iterator[str]:
        if (short := (self.orders.shares < 0) & (self._shares_after < 0)).any():
            yield (
                f"These are short sales, of shares that you do not own: {self._named(short)}. They "
                "need a margin account. For a portfolio without short positions, use the preset "
                '`--strategy fund` / load_strategy("fund"), or set long_only.'
            )
        yield from idle_cash_note(self.planner, self.orders)
        for text, flags in self._left_out():
            if flags.any():
                yield f"{text}: {self._named(flags)}."
        yield from self._coarse_rounding()

    @property
    def _shares_after(self) -> Floats:
        return self.planner.book.shares + self.orders.shares

    def _left_out(self) -> Iterator[tuple[str, Flags]]:
        panel, tradable = self.panel, self.planner.quotes.tradable
        is_held = self.planner.book.shares != 0
        yield "These holdings have no current price, and so are not traded", is_held & ~tradable
        was_eligible = panel.eligible[-max(panel.wait, 2) :].any(axis=0)
        if panel.market.membership is not None:
            was_eligible &= panel.market.membership.iloc[-1].to_numpy(dtype=bool)
        yield (
            "These stocks have no current price, and so were not considered for purchase",
            (~is_held & ~tradable & was_eligible),
        )
        yield (
            "The strategy does not want these holdings, because they are not in the index or have "
            "too few prices",
            (is_held & tradable & ~panel.eligible[-1]),
        )
        reasons = np.where(
            (self.orders.shares != 0) | self._is_unmoved, TRADED, self.orders.reasons
        )
        in_lots = (reasons == BELOW_ONE_SHARE) & (self.planner.costs.lot_sizes != 1)
        for code, why in _NOT_TRADED.items():
            yield f"These stocks are not traded, because {why}", (reasons == code) & ~in_lots
        yield "These stocks are not traded, because each order would be less than one lot", in_lots

    def _coarse_rounding(self) -> Iterator[str]:
        planner, costs = self.planner, self.planner.costs
        is_rounded = (costs.lot_sizes > 0) & np.isin(self.orders.reasons, (TRADED, BELOW_ONE_SHARE))
        errors = planner.weights_after(self.orders.shares) - self.target * (1.0 - costs.reserve)
        errors = errors[is_rounded & (not self.orders.only_place_flow)]
        if np.abs(errors).sum() >= _TOO_COARSE:
            # Money that one stock lacks stands in another or in cash, and counts only once.
            misplaced = max(errors[errors > 0].sum(), -errors[errors < 0].sum())
            text = (
                f"An account of {planner.value:,.0f} is too small for "
                f"{np.count_nonzero(self.target)} stocks in whole shares or lots: rounding "
                f"moves {misplaced:.0%} of the value away from the targets. "
                "Lower max_assets, or allow fractional shares."
            )
            warnings.warn(text, TrackerWarning, stacklevel=5)
            yield text
