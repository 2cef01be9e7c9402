"""Scores and sectors, as an account knew them at each bar."""

import pandas as pd
import pytest

import robust_tracker as rt
from tests.cli.running import run
from tests.paper_trading.helpers import COSTS, WINDOW, assert_trades_as, dump, open_on

pytestmark = pytest.mark.filterwarnings("ignore:The market has no published index weights")

CLEAN = rt.RobustTracker(
    WINDOW,
    rebalance=2,
    constraints={"long_only": True, "exposures": {"carbon": {"max_ratio": 0.7}}},
)


def write_scores(path, by_date):
    rows = [
        (day, x, n)
        for day, numbers in by_date.items()
        for x, n in zip("ABCDE", numbers, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["Date", "Symbol", "carbon"]).dropna(axis=1)
    table.to_csv(path, index=False)


def test_with_dated_scores_it_trades_as_the_backtest(tmp_path, table):
    file, days = tmp_path / "scores.csv", table.index
    write_scores(file, first := {days[0]: [9, 7, 5, 3, 1]})
    account = open_on(tmp_path, table, CLEAN, scores=file)
    account.step(days[17])
    before = dump(account.path, "notes")
    write_scores(file, first | {days[21]: [1, 3, 5, 7, 9]})
    account.step(days[25]), account.undo()
    assert dump(account.path, "notes") == before
    account.step(days[-2])
    market = rt.read_market(tmp_path / "prices.csv", index="IDX").with_scores(rt.read_scores(file))
    assert_trades_as(account, CLEAN.backtest(market, COSTS), rtol=1e-6)


def test_scores_without_a_date_change_no_earlier_bar(tmp_path, table, capsys):
    file, days, path = tmp_path / "scores.csv", table.index, tmp_path / "a.db"
    write_scores(file, {None: [9, 7, 5, 3, 1]})
    table.to_csv(tmp_path / "prices.csv"), CLEAN.save(tmp_path / "clean.toml")
    options = [
        "--index",
        "IDX",
        "--scores",
        file,
        "--as-of",
        days[WINDOW].date(),
        "--assets",
        "A,B,C,D",
    ]
    run(
        capsys,
        "paper",
        "init",
        path,
        tmp_path / "prices.csv",
        "--strategy",
        tmp_path / "clean.toml",
        *options,
    )
    account = rt.PaperAccount(path)
    account.step(days[14])
    account.change(add="E", rename={"A": "Z"})
    write_scores(file, {None: [2, 7, 5, 3, 1]})
    with pytest.warns(rt.DataWarning, match="missing for .* first so on 2024-01-23"):
        account.step(days[18])
    stored = account.portfolio().market.scores["carbon"]
    assert list(stored.index) == [days[0], days[18]]
    assert stored[["Z", "E"]].fillna(-1).to_numpy().tolist() == [[9, -1], [2, 1]]
    with pytest.raises(rt.TrackerError, match="carbon"):
        open_on(tmp_path, table, CLEAN)


def test_a_stock_changes_its_sector_on_the_lists_date(tmp_path, table):
    days = table.index
    rows = [(days[0], x, "Energy" if x == "A" else "Banks") for x in "ABCDE"]
    rows += [(days[20], x, "Energy" if x == "B" else "Banks") for x in "ABCDE"]
    pd.DataFrame(rows, columns=["Date", "Ticker", "Sector"]).to_csv(
        file := tmp_path / "m.csv", index=False
    )
    strategy = rt.RobustTracker(WINDOW, rebalance=2, constraints={"exclude_sectors": ["Energy"]})
    account = open_on(tmp_path, table, strategy, constituents=file)
    account.step(days[15]), account.step(days[-2])
    market = rt.read_market(tmp_path / "prices.csv", index="IDX", constituents=file)
    assert_trades_as(account, strategy.backtest(market, COSTS), rtol=1e-6)
    assert account.portfolio().market.sector_history["A"].tolist() == ["Energy", "Banks"]
