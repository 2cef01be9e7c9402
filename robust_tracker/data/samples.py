"""Ready-made markets: real ones, and a simulated one that needs nothing else."""

import hashlib
import importlib.util
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.data.cache import cache_folder
from robust_tracker.data.market import Market, with_findings
from robust_tracker.data.orlib import INDEX_COLUMN, orlib_table, parse_orlib
from robust_tracker.data.quality import Finding
from robust_tracker.errors import DataError


class _OrlibSet(NamedTuple):
    number: int
    title: str
    # Of the parsed values, because copies of the files differ in white space.
    digest: str


_ORLIB_URL = "https://people.brunel.ac.uk/~mastjjb/jeb/orlib/files/"
_ORLIB = {
    "hang-seng": _OrlibSet(1, "Hang Seng", "56660544c5b5a80d"),
    "dax": _OrlibSet(2, "DAX 100", "92ae7ea8e4c7b495"),
    "ftse": _OrlibSet(3, "FTSE 100", "2c1105187aeb4daa"),
    "sp100": _OrlibSet(4, "S&P 100", "f41ad2035c699275"),
    "nikkei": _OrlibSet(5, "Nikkei 225", "4804b8c79cbce3ed"),
    "sp500-orlib": _OrlibSet(6, "S&P 500", "533f1d747a3edfc2"),
    "russell2000": _OrlibSet(7, "Russell 2000", "0392d32ba0d3e5cf"),
    "russell3000": _OrlibSet(8, "Russell 3000", "a7f0917f2f99b5be"),
}
_ALIASES = {f"indtrack{entry.number}": name for name, entry in _ORLIB.items()}

SAMPLES = ("sp500", *_ORLIB, "sp500-funds", "simulated")


def load_sample(name: str) -> Market:
    """Load a sample market.

    In the order below, the OR-Library's sets have 31, 85, 89, 98, 225, 457, 1,319 and 2,152 stocks.
    Each set is checked against its known values when it is loaded.

    Parameters
    ----------
    name : str
        "sp500": the daily S&P 500 and 20 of its stocks, 1990–2022; needs the `demo` extra.
        "sp500-funds": the same with five factor funds, 2014–2022, which together can track it.
        "hang-seng", "dax", "ftse", "sp100", "nikkei", "sp500-orlib", "russell2000" or
        "russell3000" (also "indtrack1" to "indtrack8"): 291 undated weekly prices from the
        OR-Library, read from `$ROBUST_TRACKER_DATA/orlib` if that variable is set, else
        downloaded once. "simulated": 20 made-up stocks over ten years of weeks.

    Returns
    -------
    Market

    Raises
    ------
    DataError
        If the sample's files are missing, damaged or cannot be downloaded.

    Examples
    --------
    >>> rt.load_sample("simulated").prices.shape
    (521, 20)
    """
    if isinstance(name, str):
        name = _ALIASES.get(name.lower(), name.lower())
    checks.choice("The sample's name", name, SAMPLES)
    if name == "simulated":
        return _simulated()
    return _orlib(name) if name in _ORLIB else _sp500(name)


def _with_caveats(market: Market, caveats: dict[str, str]) -> Market:
    return with_findings(market, [Finding(k, None, None, text) for k, text in caveats.items()])


def _sp500(name: str) -> Market:
    # Importing skfolio takes seconds, and only its files are needed.
    spec = importlib.util.find_spec("skfolio")
    if spec is None or spec.origin is None:
        raise DataError(
            f"The {name!r} sample comes with the `demo` extra. Install it with "
            "`pip install skfolio`, or use the 'simulated' sample."
        )
    folder = Path(spec.origin).parent / "datasets" / "data"
    files = ["sp500_dataset", "sp500_index", *([] if name == "sp500" else ["factors_dataset"])]
    try:
        prices, index, *funds = (
            pd.read_csv(folder / f"{file}.csv.gz", index_col=0, parse_dates=True) for file in files
        )
    except OSError as error:
        raise DataError(
            f"The installed skfolio lacks the {name!r} sample ({error}). Reinstall the `demo` "
            "extra, or use the 'simulated' sample."
        ) from error
    caveats = {
        "price index": "The S&P 500 is a price index, which leaves out dividends, while the "
        "stocks' prices include them. Portfolios therefore seem to beat the index.",
        "survivors": "The 20 stocks were chosen at the end of the period, so all are survivors.",
    }
    if funds:
        prices = prices.join(funds[0], how="inner")
        index = index.loc[prices.index]
        caveats["funds"] = (
            "MTUM, QUAL, SIZE, USMV and VLUE are funds that each hold a hundred or more American "
            "stocks. They do most of the tracking, so expect a larger error from 25 single stocks."
        )
    return _with_caveats(Market(prices, index, name="S&P 500"), caveats)


def _orlib(name: str) -> Market:
    entry = _ORLIB[name]
    file_name = f"indtrack{entry.number}.txt"
    root = os.environ.get("ROBUST_TRACKER_DATA")
    if root:
        table = _read_checked(_local_copy(Path(root) / "orlib", file_name, f"{name}.csv"), entry)
    else:
        table = _download(file_name, entry)
    index = table.pop(INDEX_COLUMN).rename(entry.title)
    caveat = "The set holds only stocks with prices for the whole period, so all are survivors."
    market = Market(table, index, periods_per_year=52, name=f"{entry.title} (OR-Library)")
    return _with_caveats(market, {"survivors": caveat})


def _local_copy(folder: Path, *names: str) -> Path:
    for name in names:
        if (folder / name).is_file():
            return folder / name
    raise DataError(
        f"ROBUST_TRACKER_DATA is set, but {folder / names[0]} does not exist. Put the file there, "
        "or unset the variable so that the file is downloaded."
    )


def _download(file_name: str, entry: _OrlibSet) -> pd.DataFrame:
    import pooch

    folder, url = cache_folder("orlib-v1"), _ORLIB_URL + file_name
    path = folder / file_name
    if not path.is_file():
        try:
            pooch.retrieve(url, known_hash=None, fname=file_name, path=folder)
        except OSError as error:
            raise DataError(
                f"Could not download {url} ({error}). Try again, or save the file in a folder "
                "named orlib and set ROBUST_TRACKER_DATA to the folder above it."
            ) from error
    try:
        return _read_checked(path, entry)
    except DataError as error:
        path.unlink(missing_ok=True)
        raise DataError(f"The download of {url} was discarded: {error}") from None


def _read_checked(path: Path, entry: _OrlibSet) -> pd.DataFrame:
    try:
        if path.suffix == ".csv":
            table = orlib_table(np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2))
        else:
            table = parse_orlib(path.read_text(encoding="utf-8-sig"), path.name)
    except DataError:
        raise
    except (OSError, ValueError) as error:
        raise DataError(f"Could not read {path} ({error}). Get a fresh copy.") from error
    digest = hashlib.sha256(table.to_numpy().astype("<f8").tobytes()).hexdigest()
    if not digest.startswith(entry.digest):
        raise DataError(
            f"{path} does not hold the known {entry.title} prices. Get a fresh copy, or read this "
            "file with read_market."
        )
    return table


def _simulated() -> Market:
    """Twenty stocks out of a capitalisation-weighted index of sixty, with fat tails and crises."""
    stocks, held, sectors, weeks = 60, 20, 6, 520
    rng = np.random.default_rng(1)
    stressed = np.zeros(weeks, dtype=bool)
    for week, draw in enumerate(rng.random(weeks - 1), start=1):
        stressed[week] = draw < (0.9 if stressed[week - 1] else 0.015)
    common = 0.013 * rng.standard_t(5, (weeks, 1)) * rng.uniform(0.6, 1.4, stocks)
    sector = 0.008 * rng.standard_t(5, (weeks, sectors))[:, np.arange(stocks) % sectors]
    own = rng.standard_t(5, (weeks, stocks)) * rng.uniform(0.012, 0.025, stocks)
    log_returns = 0.0012 + np.where(stressed, 2.0, 1.0)[:, None] * (common + sector + own)
    growth = np.exp(np.vstack([np.zeros(stocks), log_returns.cumsum(axis=0)]))
    capitalisation = np.sort(rng.lognormal(0, 1, stocks))[::-1]
    dates = pd.date_range("2015-01-02", periods=weeks + 1, freq="W-FRI", name="Date")
    names = [f"SIM{number:02d}" for number in range(1, held + 1)]
    prices = pd.DataFrame(growth[:, :held] * rng.uniform(20, 200, held), dates, names)
    index = pd.Series(1000 * growth @ capitalisation / capitalisation.sum(), dates, name="SIMINDEX")
    caveat = "These prices are simulated and say nothing about any real market."
    return _with_caveats(
        Market(prices, index, name="Sample market (simulated)"), {"simulated": caveat}
    )
