"""What is too large is refused at once, and what is assumed is said."""

import gzip
import io
import itertools
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.data.files import options, text
from robust_tracker.paper_trading.feed import calendars
from tests.cli.running import run

WIDE = "Date,A,index\n2024-01-15,1,2\n2024-01-16,3,5\n"


def zipped(**files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, table in files.items():
            archive.writestr(f"folder/{name}.csv", table)
    return content.getvalue()


def test_an_archive_of_one_table_is_read_under_that_tables_name(write):
    one = "Date,Close\n2024-01-15,1\n2024-01-16,3"
    path = write(zipped(AAA=one, readme="Some words"), "download.zip")
    assert rt.read_prices(path).to_dict("list") == {"AAA": [1, 3]}
    with pytest.raises(rt.DataError, match="Unpack it"):
        rt.read_prices(write(zipped(AAA=one, BBB=one), "download.zip"))


@pytest.mark.parametrize("pack", [gzip.compress, lambda table: zipped(prices=table)])
def test_a_file_that_expands_beyond_memory_is_refused(write, monkeypatch, pack):
    monkeypatch.setattr(options, "_memory_bytes", lambda: 100_000)
    with pytest.raises(rt.DataError, match="too large for this computer's memory"):
        rt.read_prices(write(pack(WIDE.encode() * 1000)))


def test_running_out_of_memory_is_one_message(write, monkeypatch, capsys):
    def exhaust(*_, **__):
        raise MemoryError

    monkeypatch.setattr(text, "split", exhaust)
    for read in (rt.read_prices, rt.read_holdings, rt.read_constituents):
        with pytest.raises(rt.DataError, match="memory"):
            read(write(WIDE))
    monkeypatch.setattr(rt, "load_sample", exhaust)
    assert "out of memory" in run(capsys, "weights", "--sample", "simulated", code=2).err


def test_a_far_cell_costs_nothing_if_it_is_only_formatted(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "prices.xlsx"
    for line in WIDE.splitlines():
        book.active.append(line.split(","))
    book.active["ZZZ9000"].font = openpyxl.styles.Font(italic=True)
    book.save(path)
    assert rt.read_prices(path).shape == (2, 2)
    book.active["ZZZ9000"] = "x"
    book.save(path)
    with pytest.raises(rt.DataError, match="9,000 rows × 18,278 columns, nearly all empty"):
        rt.read_prices(path)


def test_quoted_cells_keep_their_text_and_the_lines_their_numbers():
    grid = text.split('a,"b"\n"c,1","d\n,e,f\n""g"""\n"",h\n', "file")
    rows = [["a", "b"], ["c,1", 'd\n,e,f\n"g"'], [], [], ["", "h"], []]
    assert [grid.row(row) for row in range(len(grid))] == rows


@pytest.mark.parametrize("lines", ['"AAA,1\nBBB,2\nCCC,3', 'AAA,"1\nBBB,2"\nCCC,3'])
def test_a_stray_quote_swallows_no_positions(write, lines):
    with pytest.raises(rt.DataError, match="line 3: a quote is not closed"):
        rt.read_holdings(write(f"Symbol,Shares\nZZZ,5\n{lines}"))


def test_a_vast_grid_is_refused_before_it_is_built():
    market = rt.load_sample("simulated")
    for grid in ({"window": itertools.count(30)}, {"window": range(400), "reselect": range(400)}):
        with pytest.raises(rt.ParameterError, match="100,000 combinations"):
            rt.sweep(market, grid)


@pytest.mark.parametrize("toml", ["a = " + "[" * 999 + "]" * 999, "a" + ".a" * 999 + " = 1"])
def test_a_strategy_file_may_not_nest_without_end(write, toml):
    with pytest.raises(rt.ParameterError, match="more than 50 deep"):
        rt.load_strategy(write(toml, "deep.toml"))


def test_a_window_beyond_any_history_is_named(capsys):
    arguments = ["--tickers", "A", "--index", "I", "--cash", "9", "--window", "5000y"]
    assert "over 100 years" in run(capsys, "trades", *arguments, code=2).err


def test_a_calendar_that_has_run_out_says_so():
    with pytest.warns(rt.DataWarning, match="XSES has no holidays for 2090"):
        days = calendars.sessions("XSES", pd.Timestamp("2090-01-01"), pd.Timestamp("2090-01-08"))
    assert len(days) == 5


def test_a_changed_yfinance_is_named_without_retries(yahoo, monkeypatch):
    monkeypatch.delattr("yfinance.data.YfData")
    monkeypatch.delattr("yfinance.Ticker")
    monkeypatch.delattr("yfinance.cache.get_cookie_cache")
    with pytest.raises(rt.DataError, match="installed yfinance cannot be used"):
        rt.download_market("AAA", "IDX", start="2024")
    assert yahoo.waits == []


def walks(labels):
    steps = np.random.default_rng(0).normal(0, 0.01, (len(labels), 3))
    return pd.DataFrame(np.exp(steps.cumsum(axis=0)), labels, ["A", "B", "I"])


def test_an_assumed_year_is_named_unless_it_fits_or_was_given():
    def said(labels, change=lambda market: market, **settings):
        table = walks(labels)
        market = change(rt.Market(table[["A", "B"]], table["I"], **settings))
        return " ".join(market.quality.query("kind == 'year length'")["detail"])

    weekdays = pd.bdate_range("2020", "2023")
    assert "261 rows a year" in said(weekdays)
    assert "taken for weeks" in said(range(50))
    assert not said(weekdays[np.arange(len(weekdays)) % 29 > 0])
    assert not said(weekdays, periods_per_year=261)
    assert not said(weekdays, lambda market: market.resample("weekly"))


def test_the_index_among_the_assets_is_named():
    table = walks(pd.bdate_range("2024", periods=40))
    with pytest.warns(rt.DataWarning, match="'I' is also among the assets"):
        rt.Market(table, table["I"])
    found = rt.Market(table, (7 * table["I"]).rename("Other")).quality
    assert found[["kind", "asset"]].to_numpy().tolist() == [["index as asset", "I"]]
