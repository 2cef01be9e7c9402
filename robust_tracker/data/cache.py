"""Where downloads are kept."""

import os
from pathlib import Path


def cache_folder(subject: str) -> Path:
    """A folder under `$ROBUST_TRACKER_CACHE`, or else under the user's cache folder."""
    import platformdirs

    root = os.environ.get("ROBUST_TRACKER_CACHE") or platformdirs.user_cache_dir("robust-tracker")
    return Path(root) / subject
