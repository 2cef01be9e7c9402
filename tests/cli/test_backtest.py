"""The commands `backtest` and `weights`."""

import json
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.cli.strategy_options import StrategyOptions
from tests.cli.running import run
from tests.data.fake_yahoo import serving
from tests.markets import untidy_market

MARKET = untidy_market()
FILE = ["prices.csv", "--index", "Index"]


@pytest.fixture(autouse=True)
def _beside_prices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MARKET.prices.join(MARKET.index).rename_axis("Date").to_csv("prices.csv")


def test_daily_changes_only_that_setting_of_the_nominal():
    assert StrategyOptions(nominal="factor", daily=True).build().nominal == rt.Factor(daily=True)
    base = rt.RobustTracker(nominal=rt.Factor(seed=3, daily=True))
    assert StrategyOptions(daily=False).build(base).nominal == rt.Factor(seed=3)


def test_options_mean_what_the_settings_mean(capsys):
    options = """--window 40 --rebalance monthly --lam 0.5 --eta 90% --loss downside --eps 0.02
        --half-life 30 --max-assets 6 --reselect 9 --swap-threshold 0.01 --long-only
        --max-weight A4=0.1,A5=0.2 --group pair=A6,A7:0.3: --max-turnover 0.5 --delist-after 3
        --haircut 0.2 --fees A4=0.01,*=0.001 --slippage 0.002 --fixed-fees 1 --cash 50000
        --whole-shares --band 0.005 --delay 1 --json"""
    rules = rt.Constraints(
        long_only=True,
        max_weight={"A4": 0.1, "A5": 0.2},
        groups={"pair": rt.Group(["A6", "A7"], min_weight=0.3)},
        max_turnover=0.5,
    )
    strategy = rt.RobustTracker(
        40, rebalance="monthly", lam=0.5, eta="90%", loss="downside", eps=0.02
    ).replace(
        nominal=rt.Empirical(30),
        max_assets=6,
        reselect=9,
        swap_threshold=0.01,
        constraints=rules,
        universe=rt.Universe(3, 0.2),
    )
    costs = rt.Execution({"A4": 0.01, "*": 0.001}, 0.002, 1, 0, 50_000, True, 0.005, 1)
    record = json.loads(run(capsys, "backtest", *FILE, *options.split()).out)
    expected = json.loads(rt.compare(MARKET, strategy, costs).to_json())
    assert record["strategies"] == expected["strategies"]
    assert record["execution"] == expected["execution"]
    assert record["stats"]["robust"] == pytest.approx(expected["stats"]["robust"], rel=1e-6)


def test_weights_as_a_table_json_and_csv(capsys, tmp_path):
    (tmp_path / "s.toml").write_text("window = 30\neta = 0.5\n")
    command = ["weights", *FILE, "--strategy", "s.toml", "--eta", "0.1"]
    expected = rt.RobustTracker(30, eta=0.1).target_weights(MARKET)
    record = json.loads(run(capsys, *command, "--json", "--all", "--output", "w.csv").out)
    assert list(record) == ["market", "date", "weights", "history"]
    assert record["date"] == f"{expected.index[-1]:%Y-%m-%d}"
    assert record["weights"] == pytest.approx(expected.iloc[-1].to_dict(), abs=1e-9)
    np.testing.assert_allclose(pd.read_csv("w.csv", index_col="date"), expected, atol=1e-9)
    largest = run(capsys, *command).out.splitlines()[3].split()
    assert largest == [expected.iloc[-1].idxmax(), f"{expected.iloc[-1].max():.4f}"]


def test_tickers_come_from_yahoo(capsys, monkeypatch, tmp_path):
    source = ["--tickers", "AAA,BBB", "--index", "^GSPC", "--start", "2021-01-01"]
    with serving(monkeypatch, tmp_path, any_ticker=True), pytest.warns(rt.DataWarning):
        market = rt.download_market(["AAA", "BBB"], "^GSPC", start="2021-01-01")
    with serving(monkeypatch, tmp_path, any_ticker=True), warnings.catch_warnings(action="default"):
        printed = run(capsys, "weights", *source, "--frequency", "weekly", "--json")
    expected = rt.RobustTracker().target_weights(market.resample("weekly")).iloc[-1]
    assert json.loads(printed.out)["weights"] == pytest.approx(expected.to_dict())
    assert printed.err.startswith("Warning: ")


@pytest.mark.parametrize(
    ("prices", "index"),
    [("ftse100_2004_2015.csv", "^FTSE"), ("ftsemib_prices.csv", "ftsemib_index.csv")],
)
@pytest.mark.filterwarnings("ignore:The weights of 83 assets are fitted")
@pytest.mark.filterwarnings("ignore:The weights turn over")
def test_real_daily_panels_backtest_weekly(capsys, data_dir, monkeypatch, prices, index):
    monkeypatch.chdir(data_dir / "daily")
    printed = run(capsys, "backtest", prices, "--index", index, "--frequency", "weekly", "--json")
    record = json.loads(printed.out)
    assert record["out_of_sample"]["periods"] > 400
    assert np.isfinite(pd.DataFrame(record["stats"]).to_numpy(float)).all()
    assert record["data_quality"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "exactly one source"),
        ("missing.csv --index Index", "missing.csv"),
        ("prices.csv --index Indx", "Indx"),
        ("prices.csv --index Index --window 500", "window=500"),
        ("prices.csv --index Index --window 5", "5 periods cannot determine"),
        ("prices.csv --index Index --eta -1", "eta must be"),
        ("prices.csv --index Index --fees 10", "0.001 is 0.1 %"),
        ("prices.csv --index Index --assets A1,Z9", "Z9"),
        ("prices.csv --index Index --max-weight 0.01", "max_weight"),
        ("prices.csv --index Index --group banks", "--group must look like"),
        ("prices.csv --index Index --nominal factor --half-life 9", "--half-life applies"),
        ("prices.csv --index Index --daily", "--daily applies to the factor nominal"),
        ("--sample simulated --decimal ,", "--decimal does not apply"),
        ("--tickers AAPL", "needs --index and --start"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(capsys, arguments, words):
    printed = run(capsys, "backtest", *shlex.split(arguments), code=2)
    assert printed.out == ""
    assert len(printed.err.splitlines()) == 1
    assert words in printed.err


def test_repeated_limits_combine(capsys):
    options = "--window 40 --long-only --max-weight A4=0 --max-weight 0.2 --exclude A5 --exclude A6"
    printed = run(capsys, "weights", *FILE, *options.split(), "--nominal", "FACTOR", "--json")
    weights = json.loads(printed.out)["weights"]
    assert [weights[name] for name in ("A4", "A5", "A6")] == [0, 0, 0]
    assert max(weights.values()) == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("weights prices.csv --eta 0 --eta 0.1", "--eta is given 2 times"),
        ("backtest prices.csv --long-only --allow-shorts", "--long-only / --allow-shorts"),
        ("backtest prices.csv --fees 0.001 --fees 0.002", "name each asset once"),
        ("backtest prices.csv --fees A1=0,001", "name each asset once"),
        ("sweep --sample dax --sample ftse", "--sample is given 2 times"),
        ("paper step a.db --as-of 2020-01-01 --as-of 2021-01-01", "--as-of is given 2 times"),
    ],
)
def test_no_option_replaces_another(capsys, words, named):
    assert named in run(capsys, *words.split(), code=2).err
