import numpy as np
import pytest

from robust_tracker import metrics
from robust_tracker.analysis.breakdowns import downturns
from tests.analysis.markets import scripted

# From 1 on 2019-12-13: 1.1, 0.88, 0.924, 0.8316, 1.2474, 1.185, 1.185.
INDEX = [0.10, -0.20, 0.05, -0.10, 0.50, -0.05, 0.0]
ACTIVE = {
    "a": [0.01, -0.02, 0.03, -0.01, 0.0, 0.04, -0.02],
    "b": [0.02, 0.01, -0.03, -0.04, 0.01, 0.01, 0.01],
}


def test_by_direction():
    table = scripted(INDEX, **ACTIVE).breakdown()
    falling = [3, np.nan, (4 + 1 + 16) / 3e4, 1.0, 100 / 3, 1, 0, 2]
    assert table.loc["falling", "a"].to_list() == pytest.approx(falling, nan_ok=True)
    assert table.loc["rising", "b"].iloc[-3:].to_list() == [1, 1, 2]


def test_by_drawdown():
    result = scripted(INDEX, **ACTIVE)
    table = result.breakdown("drawdown").xs("a", level="strategy")
    assert table["Periods"].to_dict() == {"2019-12-20 to 2020-01-10": 3, "other periods": 4}
    assert table["Benchmark Return [%]"].iloc[0] == pytest.approx(-24.4)
    assert table[metrics.ETE].iloc[0] == pytest.approx((4 + 9 + 1) / 3e4)
    assert "2020-01-17 to 2020-01-24" in result.breakdown("drawdown", depth=0.05).index


def test_by_year():
    dated = scripted(INDEX, **ACTIVE).breakdown("year").xs("a", level="strategy")
    assert dated["Periods"].to_dict() == {"2019": 2, "2020": 5}
    undated = scripted(np.zeros(60), dated=False, a=np.zeros(60), b=np.zeros(60)).breakdown("year")
    assert undated.xs("a", level="strategy")["Periods"].to_dict() == {"year 1": 52, "year 2": 8}


@pytest.mark.parametrize("by", ["direction", "drawdown", "year"])
def test_groups_add_up_to_the_whole(hostile, by):
    whole = hostile.stats()
    for name, parts in hostile.breakdown(by).groupby(level="strategy"):
        assert len(parts) > 1
        for label in ("Periods", "BT Wins", "BT Ties", "BT Losses"):
            assert parts[label].sum() == whole.loc[label, name]
        for label in (metrics.ETE, metrics.MEAN_SHORTFALL):
            mean = np.average(parts[label], weights=parts["Periods"])
            assert mean == pytest.approx(whole.loc[label, name])


@pytest.mark.parametrize("seed", range(10))
def test_downturns_match_a_walk_through_the_levels(seed):
    returns = np.random.default_rng(seed).normal(0.004, 0.04, 300)
    levels, expected, peak, trough = [1.0, *np.cumprod(1 + returns), np.inf], [], 0, 0
    for bar, level in enumerate(levels):
        if level >= levels[peak]:
            if levels[trough] <= 0.9 * levels[peak]:
                expected.append((peak, trough))
            peak = trough = bar
        elif level < levels[trough]:
            trough = bar
    assert expected
    assert downturns(returns) == expected
