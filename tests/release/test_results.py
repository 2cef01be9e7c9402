"""A program written against a release keeps its numbers."""

import pytest

from tests.release import brokers, results, trading
from tests.release.records import RELEASES, assert_kept, differences, recorded

RESULTS = results.RESULTS | trading.RESULTS | brokers.RESULTS
RELEASED = [recorded("results", release) for release in RELEASES]
# A trade list's risk is calibrated on the backtest's own decisions, which 0.2.0 made without the
# frictions. Whole shares change the weight of a halted holding, and so the fifth digit.
RECALIBRATED = {"plan, ragged": ("risk_before", "risk_after")}


@pytest.mark.parametrize("name", RESULTS)
def test_result_is_as_released(name):
    now, records = RESULTS[name](), [each[name] for each in RELEASED if name in each]
    assert records
    corrected = RECALIBRATED.get(name, ())
    for then in records:
        for key in corrected:
            assert now[key]["expected"] == pytest.approx(then[key]["expected"], rel=1e-5)
        assert_kept(
            now, {k: x for k, x in then.items() if k not in corrected} if corrected else then
        )


@pytest.mark.parametrize(
    ("now", "is_kept"),
    [
        ({"weights": [1.0, 9e-7], "loss": 1e-4, "status": "optimal", "new": 1}, True),
        ({"weights": [1.0, 2e-6], "loss": 1e-4, "status": "optimal"}, False),
        ({"weights": [1.0, None], "loss": 1e-4, "status": "optimal"}, False),
        ({"weights": [1.0], "loss": 1e-4, "status": "optimal"}, False),
        ({"weights": [1.0, 0.0], "loss": 1.00001e-4, "status": "optimal"}, False),
        ({"weights": [1.0, 0.0], "loss": 1e-4, "status": "exact"}, False),
        ({"weights": [1.0, 0.0], "loss": 1e-4}, False),
    ],
)
def test_only_additions_and_rounding_count_as_kept(now, is_kept):
    then = {"weights": [1.0, 0.0], "loss": 1e-4, "status": "optimal"}
    assert (not list(differences(now, then))) == is_kept
