from threadpoolctl import threadpool_info, threadpool_limits

import robust_tracker as rt
from robust_tracker.nominal.factor import index_weights
from robust_tracker.threads import one_blas_thread
from tests.markets import random_market


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_last_to_leave_lifts_the_limit():
    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2):
        before = blas_threads()  # A BLAS built without threads stays at one.
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() == {1}
        assert blas_threads() == before != {1}


def test_the_factor_nominal_is_fitted_on_one_thread(monkeypatch):
    seen, fit = set(), index_weights.estimate_composition
    monkeypatch.setattr(
        index_weights,
        "estimate_composition",
        lambda *given: seen.update(blas_threads()) or fit(*given),
    )
    with threadpool_limits(2):
        rt.RobustTracker(nominal="factor").target_weights(random_market(bars=106))
    assert seen == {1}
