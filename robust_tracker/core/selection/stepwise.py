"""Forward stepwise regression, by which the paper chooses its stocks."""

import numpy as np

from robust_tracker.arrays import Floats, Ints


def forward_stepwise(returns: Floats, index: Floats, limit: int, kept: Ints) -> Ints:
    """Enter `kept`, and then the asset that most improves a regression with an intercept.

    Return the columns in their order of entry: `limit` of them, unless no more can help.
    """
    left, unexplained = returns - returns.mean(axis=0), index - index.mean()
    sizes, total = np.einsum("ti,ti->i", left, left), unexplained @ unexplained
    entered: list[int] = []
    while len(entered) < limit:
        remaining = np.einsum("ti,ti->i", left, left)
        is_new = remaining > 1e-12 * sizes
        gains = np.where(is_new, (unexplained @ left) ** 2 / np.where(is_new, remaining, 1.0), -1.0)
        is_kept = len(entered) < kept.size
        asset = int(kept[len(entered)] if is_kept else gains.argmax())
        if entered and not is_kept and gains[asset] <= 1e-20 * total:
            break
        entered.append(asset)
        if is_new[asset]:
            direction = left[:, asset] / np.sqrt(remaining[asset])
            left = left - np.outer(direction, direction @ left)
            unexplained = unexplained - direction * (direction @ unexplained)
    return np.array(entered)
