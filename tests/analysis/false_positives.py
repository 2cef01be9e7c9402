"""Simulate trackers that are equally good, and count how often the test says otherwise.

Run this file to print the tables in docs/comparing.md.
"""

import numpy as np
from scipy import signal, stats

from robust_tracker.analysis.significance import mean_test, share_interval

BURN_IN = 200


def student(rng, shape, freedom=5):
    return rng.standard_t(freedom, shape) * np.sqrt(1 - 2 / freedom)


def persistent(shocks, rho):
    """An AR(1) series with the variance of its shocks."""
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks, axis=1)


def differences(model, runs, periods, rng):
    """Differences in loss whose true mean is zero, shape (runs, periods)."""
    shape = (runs, BURN_IN + periods)
    shared = student(rng, shape)
    own, other = (shared + 0.3 * student(rng, shape) for _ in range(2))
    volatility = np.exp(0.5 * persistent(rng.standard_normal(shape), 0.95))
    lead = np.exp(0.3 * persistent(rng.standard_normal(shape), 0.9))
    gaps = {
        "independent": lambda: own**2 - other**2,
        "clustered volatility": lambda: volatility**2 * (own**2 - other**2),
        "clustered, downside loss": lambda: (
            volatility**2 * (np.minimum(own, 0) ** 2 - np.minimum(other, 0) ** 2)
        ),
        "clustered, drifting lead": lambda: (
            volatility**2 * ((own * lead) ** 2 - (other / lead) ** 2)
        ),
        "autocorrelation 0.5": lambda: persistent(student(rng, shape, 3), 0.5),
        "autocorrelation 0.8": lambda: persistent(student(rng, shape, 3), 0.8),
        "unequal tails": lambda: shared**2 - rng.standard_normal(shape) ** 2,
    }
    return gaps[model]()[:, BURN_IN:]


SYMMETRIC = (
    "independent",
    "clustered volatility",
    "clustered, downside loss",
    "clustered, drifting lead",
    "autocorrelation 0.5",
    "autocorrelation 0.8",
)
MODELS = (*SYMMETRIC, "unequal tails")


def rejections(gaps):
    return np.mean([mean_test(run, 0.95).p_value < 0.05 for run in gaps])


def naive_rejections(gaps):
    return np.mean(stats.ttest_1samp(gaps, 0.0, axis=1).pvalue < 0.05)


def bt_misses(gaps):
    """How often the interval for BT without ties misses one half, its value by symmetry."""
    intervals = np.array([share_interval(run < 0, run != 0, 0.95) for run in gaps])
    return np.mean((intervals[:, 0] > 0.5) | (intervals[:, 1] < 0.5))


def main(runs=4000, sizes=(26, 52, 260, 1500)):
    rng = np.random.default_rng(0)
    print(f"Percent of {runs} runs at {sizes} periods: this test (paired t-test) [BT's interval]")
    for model in MODELS:
        cells = []
        for size in sizes:
            gaps = differences(model, runs, size, rng)
            missed = f" [{100 * bt_misses(gaps):.1f}]" if model in SYMMETRIC else ""
            cells.append(
                f"{100 * rejections(gaps):.1f} ({100 * naive_rejections(gaps):.0f}){missed}"
            )
        print(f"| {model} | {' | '.join(cells)} |", flush=True)
    shifted = [rng.standard_normal((runs, size)) + 3 / np.sqrt(size) for size in sizes]
    cells = [f"{100 * rejections(x):.0f} ({100 * naive_rejections(x):.0f})" for x in shifted]
    print(f"| power at three standard errors | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
