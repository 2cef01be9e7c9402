"""Averages for kernels. numba's own take seconds to compile."""

from robust_tracker.arrays import Floats
from robust_tracker.core.jit.compiled import kernel
from robust_tracker.core.jit.linalg import copy


@kernel
def mean(values: Floats) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total / values.size


@kernel
def mean_size(values: Floats) -> float:
    """The mean absolute value."""
    total = 0.0
    for i in range(values.size):
        total += abs(values[i])
    return total / values.size


@kernel
def ranked(values: Floats, rank: int, room: Floats) -> float:
    """The value at place `rank` in rising order, by quickselect. It overwrites `room`."""
    low, high = 0, values.size - 1
    copy(room[: values.size], values)
    while low < high:
        pivot, left, right = room[rank], low, high
        while left <= right:
            while room[left] < pivot:
                left += 1
            while pivot < room[right]:
                right -= 1
            if left <= right:
                room[left], room[right] = room[right], room[left]
                left, right = left + 1, right - 1
        if right < rank:
            low = left
        if rank < left:
            high = right
    return room[rank]


@kernel
def median(values: Floats, room: Floats) -> float:
    upper = ranked(values, values.size // 2, room)
    lower = room[(values.size - 1) // 2]
    for i in range(values.size // 2):  # These are now the smaller half.
        lower = max(lower, room[i])
    return 0.5 * (lower + upper)
