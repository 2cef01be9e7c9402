"""The centre and the shape of a strategy's ball, kept with a run for its forecast."""

import contextlib
import copy
import pickle
from typing import Any, Self

from robust_tracker.nominal.named import resolve_nominal


class SavedNominal:
    """A nominal as it was before the run, λ and any tilt. Saved backtests hold this class.

    A user's nominal may not pickle, and its class may be gone at loading. Neither must cost the
    backtest, so the nominal is packed apart, and unpacked only on demand.
    """

    # Backtests that were saved without these take them from here.
    tilt: dict[str, float] | None = None
    scores: tuple[str, ...] = ()

    def __init__(
        self,
        nominal: Any = "empirical",
        lam: float = 0.2,
        tilt: dict[str, float] | None = None,
        scores: tuple[str, ...] = (),
    ) -> None:
        """By default the paper's ball, around the window. `scores` are those in the settings."""
        self._nominal, self.lam, self.tilt, self.scores = nominal, lam, tilt, scores

    def nominal(self) -> Any:
        """Return a fresh copy of the nominal, or None if it was lost in saving."""
        if isinstance(self._nominal, bytes):
            with contextlib.suppress(Exception):
                return resolve_nominal(pickle.loads(self._nominal))
            return None
        with contextlib.suppress(TypeError, copy.Error, RuntimeError):
            return resolve_nominal(copy.deepcopy(self._nominal))
        return self._nominal

    def __getstate__(self) -> dict[str, Any]:
        packed = self._nominal
        if not isinstance(packed, str | bytes):
            try:
                packed = pickle.dumps(packed)
            except Exception:
                packed = b""
        return {**vars(self), "_nominal": packed}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self
