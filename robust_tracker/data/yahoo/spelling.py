"""Yahoo's spelling of symbols."""

from robust_tracker.data.spelling import yahoo_spellings

__all__ = ["yahoo_spellings"]
