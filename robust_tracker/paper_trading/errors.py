"""The errors of a paper account."""

from robust_tracker.errors import TrackerError

# Why a step may stop, with the command's exit code for each.
STOPS = {"stale": 3, "missing": 4, "jump": 5, "turnover": 6, "strategy": 7, "dividend": 8}
STOPS["broker"] = 9


class AccountError(TrackerError):
    """A paper account's file or broker cannot be used, or the account cannot do what was asked."""


class StepStopped(TrackerError):
    """A safeguard stopped a step, and the account is unchanged.

    Attributes
    ----------
    reasons : tuple of str
        The safeguards that stopped the step. To go on anyway, pass them to `step` as `accept`.
    """

    def __init__(self, message: str, reasons: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.reasons = reasons
