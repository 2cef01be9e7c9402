"""The robust problem for one set of scenarios. `theorem` states it, and the rest are its steps."""

from robust_tracker import moved

__getattr__ = moved.former_names(__name__)
