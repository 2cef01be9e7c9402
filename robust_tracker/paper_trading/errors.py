"""The errors of a paper account."""

from robust_tracker.errors import TrackerError

# Why a step may stop, with the command's exit code for each.
STOPS = {"stale": 3, "missing": 4, "jump": 5, "turnover": 6, "strategy": 7, "dividend": 8}
STOPS["broker"] = 9


class AccountError(TrackerError):
    """An account's file cannot be created, read or written, or holds too little to show."""


class StepStopped(TrackerError):
    """A safeguard stopped a step, and the account is unchanged.

    Attributes
    ----------
    reasons : tuple of str
        What to pass as `accept` in order to go on.
    """

    def __init__(self, message: str, reasons: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.reasons = reasons
