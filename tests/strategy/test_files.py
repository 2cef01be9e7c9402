import pickle
from pathlib import Path

import pytest

import robust_tracker as rt
from tests.markets import random_market

SHIPPED = Path(__file__).parents[2] / "strategies"

EVERYTHING = rt.RobustTracker(
    60,
    rebalance="monthly",
    universe=rt.Universe(3, 0.25, 0.2),
    lam=0.5,
    eta="90%",
    loss="downside",
    eps=0.02,
    nominal=rt.Empirical(half_life=20),
    constraints=rt.Constraints(
        True, {"BRK.B": 0.1}, 0.01, {'a "b"': rt.Group(["X", "Y"], None, 0.4)}, 1.5, 0.2, 1e-6
    ),
    max_assets=7,
    reselect=13,
    swap_threshold=0.05,
)


@pytest.mark.parametrize(
    "strategy",
    [
        rt.RobustTracker(),
        EVERYTHING,
        rt.RobustTracker(nominal=rt.Factor(carry=False), eta="auto"),
        rt.RobustTracker(nominal=rt.StudentT(dof=20, mean=[0, 0], covariance=[[1, 0], [0, 1]])),
        rt.EqualWeight(20),
        rt.BuyAndHold(strategy=EVERYTHING),
    ],
)
def test_a_saved_strategy_loads_the_same(strategy, tmp_path):
    strategy.save(tmp_path / "s.toml")
    assert rt.load_strategy(tmp_path / "s.toml") == strategy
    assert pickle.loads(pickle.dumps(strategy)) == strategy


def test_format_1_still_opens():
    assert rt.load_strategy(Path(__file__).with_name("format_1.toml")) == EVERYTHING


def test_the_papers_file_is_the_default():
    assert rt.load_strategy(SHIPPED / "paper.toml") == rt.RobustTracker()


@pytest.mark.parametrize("file", [*SHIPPED.glob("*.toml"), *SHIPPED.glob("*.py")], ids=str)
def test_shipped_strategies_beat_one_stock(file):
    market = random_market(assets=30)
    market = rt.Market(market.prices, market.index, dividends=market.prices.iloc[:0])  # none paid
    alone = (market.prices.pct_change().sub(market.index.pct_change(), axis=0)).std().min()
    assert rt.load_strategy(file).backtest(market).active_returns.std() < alone


def test_a_subclass_is_saved_beside_its_file(tmp_path):
    (tmp_path / "old").mkdir()
    (tmp_path / "old/rule.py").write_text((SHIPPED / "inverse_gap.py").read_text())
    rt.load_strategy(tmp_path / "old/rule.py").replace(count=3).save(tmp_path / "old/s.toml")
    moved = (tmp_path / "old").rename(tmp_path / "new")
    weights = rt.load_strategy(moved / "s.toml").target_weights(random_market())
    assert ((weights != 0).sum(axis=1) == 3).all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_encodings(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes("# η\r\neta = 0.1\r\n".encode(encoding))
    assert rt.load_strategy(tmp_path / "s.toml").eta == 0.1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no settings"),
        ("format = 2", "Upgrade"),
        ("windw = 50", "Did you mean 'window'"),
        ("loss = downside", "not valid TOML"),
        ("[constraints]\nlong_only = 'no'", "long_only"),
        ("class = 'missing.py:X'", "missing.py"),
        ("class = 'pathlib:Path'", "no strategy or nominal"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(rt.ParameterError, match=f"s.toml.*{message}"):
        rt.load_strategy(tmp_path / "s.toml")


def test_a_failed_save_keeps_the_old_file(tmp_path):
    class Local(rt.Tracker):
        pass

    (tmp_path / "s.toml").write_text("eta = 0.1")
    with pytest.raises(rt.ParameterError, match="top level of a module"):
        Local().save(tmp_path / "s.toml")
    assert (tmp_path / "s.toml").read_text() == "eta = 0.1"
