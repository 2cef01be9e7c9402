"""Simulate trackers that are equally good, and count how often the test says otherwise.

Run this file to print the tables in docs/comparing.md.
"""

import numpy as np
from scipy import signal, stats

from robust_tracker.analysis.ratios import PairedLosses
from robust_tracker.analysis.significance import mean_test, share_interval

BURN_IN = 200


def student(rng, shape, freedom=5):
    return rng.standard_t(freedom, shape) * np.sqrt(1 - 2 / freedom)


def persistent(shocks, rho):
    """An AR(1) series with the variance of its shocks."""
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks, axis=1)


def losses(model, runs, periods, rng):
    """Two trackers' losses, whose true means are equal, each of shape (runs, periods)."""
    shape = (runs, BURN_IN + periods)
    shared = student(rng, shape)
    own, other = (shared + 0.3 * student(rng, shape) for _ in range(2))
    volatility = np.exp(0.5 * persistent(rng.standard_normal(shape), 0.95))
    lead = np.exp(0.3 * persistent(rng.standard_normal(shape), 0.9))
    pairs = {
        "independent": lambda: (own**2, other**2),
        "clustered volatility": lambda: ((volatility * own) ** 2, (volatility * other) ** 2),
        "clustered, downside loss": lambda: [
            (volatility * np.minimum(x, 0)) ** 2 for x in (own, other)
        ],
        "clustered, drifting lead": lambda: (
            (volatility * own * lead) ** 2,
            (volatility * other / lead) ** 2,
        ),
        "autocorrelation 0.5": lambda: _apart_by(persistent(student(rng, shape, 3), 0.5)),
        "autocorrelation 0.8": lambda: _apart_by(persistent(student(rng, shape, 3), 0.8)),
        "unequal tails": lambda: (shared**2, rng.standard_normal(shape) ** 2),
    }
    return [each[:, BURN_IN:] for each in pairs[model]()]


def unequal_losses(runs, periods, rng):
    """One tracker has 1.3 times the other's error. They share only their clustered volatility."""
    shape = (runs, BURN_IN + periods)
    volatility = np.exp(0.5 * persistent(rng.standard_normal(shape), 0.95))
    return [(size * volatility * student(rng, shape))[:, BURN_IN:] ** 2 for size in (1, 1.3)]


def _apart_by(gaps):
    return np.maximum(gaps, 0), np.maximum(-gaps, 0)


def differences(model, runs, periods, rng):
    return np.subtract(*losses(model, runs, periods, rng))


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


def typical_p_values(own, other):
    runs = (PairedLosses(a - b, (a + b) / 2) for a, b in zip(own, other, strict=True))
    return np.array([run.typical().ratio(0.95).p_value for run in runs])


def typical_rejections(own, other):
    return np.mean(typical_p_values(own, other) < 0.05)


def naive_rejections(gaps):
    return np.mean(stats.ttest_1samp(gaps, 0.0, axis=1).pvalue < 0.05)


def bt_misses(gaps):
    """How often the interval for BT without ties misses one half, its value by symmetry."""
    intervals = np.array([share_interval(run < 0, run != 0, 0.95) for run in gaps])
    return np.mean((intervals[:, 0] > 0.5) | (intervals[:, 1] < 0.5))


def _cell(own, other, is_symmetric):
    by_mean = np.array([mean_test(run, 0.95).p_value < 0.05 for run in own - other])
    by_typical = typical_p_values(own, other) < 0.05
    rates = " / ".join(f"{100 * x.mean():.1f}" for x in (by_mean, by_typical, by_mean | by_typical))
    missed = f" [{100 * bt_misses(own - other):.1f}]" if is_symmetric else ""
    return f"{rates} ({100 * naive_rejections(own - other):.0f}){missed}"


def main(runs=4000, sizes=(52, 260, 1500)):
    rng = np.random.default_rng(0)
    print(f"Percent of {runs} runs at {sizes} periods that are called significant:")
    print("the mean / the typical period / either (paired t-test) [misses of BT's interval]")
    for model in MODELS:
        cells = [_cell(*losses(model, runs, size, rng), model in SYMMETRIC) for size in sizes]
        print(f"| {model} | {' | '.join(cells)} |", flush=True)
    cells = [_cell(*unequal_losses(runs, size, rng), False) for size in sizes]
    print(f"| clustered, one has 1.3 times the error | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
