"""Every error and warning that the package raises on purpose."""


class TrackerError(Exception):
    """Root of every error that the package raises on purpose."""


class ParameterError(TrackerError, ValueError):
    """An argument or a setting is out of range or of the wrong kind."""


class DataError(TrackerError, ValueError):
    """Market data cannot be read, or cannot be used as it is."""


class InfeasibleError(TrackerError, ValueError):
    """No portfolio satisfies all the constraints."""


class SolverError(TrackerError, RuntimeError):
    """The optimisation did not converge, or has no optimum."""


class TrackerWarning(UserWarning):
    """Root of every warning that the package gives."""


class DataWarning(TrackerWarning):
    """The data can be used, but the result may mislead."""


class RuinWarning(TrackerWarning):
    """A portfolio lost all its value, so its run ends early."""
