"""Reading prices from CSV, TSV, Excel, Parquet and OR-Library files."""

from robust_tracker.data.files.reader import read_market, read_prices

__all__ = ["read_market", "read_prices"]
