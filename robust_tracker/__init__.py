"""Distributionally robust index tracking for vectorbt.

Each name is imported on first use, so that `import robust_tracker` is instant.
"""

import lazy_loader

from robust_tracker.moved import register_former_modules as _register_former_modules
from robust_tracker.registration import register_accessor as _register_accessor

__version__ = "0.4.0.dev0"

# The public names are those of __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_register_accessor()
_register_former_modules()
