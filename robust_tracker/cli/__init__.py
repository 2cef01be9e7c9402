"""The `robust-tracker` command. Modules here import the library only inside their functions."""

from robust_tracker.cli.app import main

__all__ = ["main"]
