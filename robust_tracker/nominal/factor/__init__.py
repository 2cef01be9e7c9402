"""The factor nominal, and the numerics that only it uses."""

from robust_tracker import moved

__getattr__ = moved.former_names(__name__)
