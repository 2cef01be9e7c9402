"""The paper's inputs and printed results, read from the folder `printed`."""

import tomllib
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

import robust_tracker as rt

Family = TypeVar("Family", rt.Normal, rt.StudentT)

_FOLDER = Path(__file__).with_name("printed")
TEXT = tomllib.loads((_FOLDER / "text.toml").read_text(encoding="utf-8"))


def printed(name: str) -> pd.DataFrame:
    """Return one file of printed tables, in the paper's units."""
    return pd.read_csv(_FOLDER / f"{name}.csv", comment="#")


def five_assets(family: Family, inflation: float = 1.0) -> Family:
    """Return the market of section 5.1, with its covariance times `inflation`."""
    market = TEXT["market"]
    covariance = inflation * np.diag(market["variances"])
    return family.of_index(market["mean"], covariance, market["index_weights"], market["held"])
