"""Where 0.1.0 kept `SweepTable`. A table that was pickled there asks for this module's `table`."""

import importlib
import sys

sys.modules[f"{__name__}.table"] = importlib.import_module("robust_tracker.sweeps.table")
