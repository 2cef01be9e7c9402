import importlib.util
import subprocess
import sys

import numpy as np
import pooch
import pytest

from robust_tracker.data.samples import SAMPLES, load_sample
from robust_tracker.errors import DataError, ParameterError


@pytest.mark.parametrize(
    ("number", "stocks"), list(enumerate([31, 85, 89, 98, 225, 457, 1319, 2152], start=1))
)
def test_or_library_sets(data_dir, number, stocks):
    market = load_sample(f"indtrack{number}")
    assert list(market.prices) == [f"S{n}" for n in range(1, stocks + 1)]
    assert list(market.prices.index) == list(range(291))
    assert market.name == load_sample(SAMPLES[number]).name
    if number < 8:
        words = (data_dir / "orlib" / f"indtrack{number}.txt").read_text().split()
        assert market.index.tolist() == [float(word) for word in words[2:293]]
        assert market.prices.iloc[:, -1].tolist() == [float(word) for word in words[-291:]]


def test_sp500_is_daily_and_states_its_caveats():
    market = load_sample("sp500")
    assert (market.prices.shape, market.periods_per_year) == ((8313, 20), 252)
    assert market.index["2008-09-29"] == pytest.approx(1106.42, abs=0.05)
    assert {"price index", "survivors"} <= set(market.resample("weekly").quality["kind"])


def test_sp500_names_the_extra(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(DataError, match=r"`demo` extra.*pip install skfolio"):
        load_sample("sp500")


def test_the_simulated_market_is_seeded_and_labelled():
    market = load_sample("simulated")
    assert market.prices.equals(load_sample("simulated").prices)
    assert (market.prices.shape, market.periods_per_year) == ((521, 20), 52)
    assert "simulated" in market.name
    assert market.quality["kind"].tolist() == ["simulated"]
    tracker = market.prices.pct_change().mean(axis=1)
    assert 0.8 < np.corrcoef(tracker[1:], market.index.pct_change()[1:])[0, 1] < 0.999


def test_an_unknown_name_gets_a_hint():
    with pytest.raises(ParameterError, match="Did you mean 'hang-seng'"):
        load_sample("hangseng")


def test_a_local_copy_must_exist_and_be_right(monkeypatch, tmp_path, write):
    monkeypatch.setenv("ROBUST_TRACKER_DATA", str(tmp_path))
    with pytest.raises(DataError, match=r"indtrack2\.txt does not exist"):
        load_sample("dax")
    write("1 1\n1.0 2.0 3.0 4.0\n", "orlib/indtrack2.txt")
    with pytest.raises(DataError, match="known DAX 100 prices"):
        load_sample("dax")


@pytest.fixture
def answers(monkeypatch, tmp_path):
    """What the next downloads get: bytes, or an error."""
    queue = []

    def download(self, url, output_file, pooch, check_only=False):
        if isinstance(answer := queue.pop(0), Exception):
            raise answer
        with open(output_file, "wb") as file:
            file.write(answer)

    monkeypatch.delenv("ROBUST_TRACKER_DATA", raising=False)
    monkeypatch.setenv("ROBUST_TRACKER_CACHE", str(tmp_path))
    monkeypatch.setattr(pooch.HTTPDownloader, "__call__", download)
    return queue


def test_a_download_is_checked_by_value_and_cached(data_dir, answers):
    published = (data_dir / "orlib" / "indtrack1.txt").read_bytes()
    answers += [published[:9000], published.replace(b"\n", b"\r\n")]
    with pytest.raises(DataError, match="discarded"):
        load_sample("hang-seng")
    assert load_sample("hang-seng").prices.equals(load_sample("hang-seng").prices)
    assert answers == []


def test_a_failed_download_names_the_way_round(answers):
    answers.append(ConnectionError("no route"))
    with pytest.raises(DataError, match=r"no route.*ROBUST_TRACKER_DATA"):
        load_sample("dax")


@pytest.mark.slow
def test_slow_libraries_are_not_imported():
    # A bare parent package leaves out whatever the top level imports.
    program = """
import importlib.util, sys
spec = importlib.util.find_spec("robust_tracker")
sys.modules["robust_tracker"] = importlib.util.module_from_spec(spec)
from robust_tracker.data.yahoo import download as yahoo
from robust_tracker.data import files, samples
samples.load_sample("sp500")
print({"vectorbt", "numba", "yfinance", "pooch", "skfolio", "openpyxl"} & set(sys.modules))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout == "set()\n", result.stderr


def test_the_sample_with_funds_adds_to_the_plain_one():
    plain, market = load_sample("sp500"), load_sample("sp500-funds")
    assert market.prices.iloc[:, :20].equals(plain.prices.loc["2014":])
    assert list(market.prices.columns[20:]) == ["MTUM", "QUAL", "SIZE", "USMV", "VLUE"]
    assert {"price index", "survivors", "funds"} <= set(market.quality["kind"])
