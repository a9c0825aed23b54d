"""The best matching of rows to columns, by Bertsekas's auction with a shrinking least bid."""

import numpy as np

from ..core.compiled import kernel

PRECISION = 2.0**-40  # for each row, relative to the largest gain
STRETCH = 2**26  # gains read in one call of the kernel, which bounds the wait for Ctrl-C


def assignment(gain: np.ndarray) -> np.ndarray:
    """A column for each row, within `PRECISION` of the best. No gain may be negative."""
    count, step = len(gain), float(gain.max())
    price, finest = np.zeros(count), step * PRECISION
    holder = np.arange(count)
    while step > finest:
        step /= 8
        holder, waiting, left = np.full(count, -1), np.arange(count), count
        while left:
            left = _bid(gain, price, holder, waiting, left, step, STRETCH // count)
    return holder.argsort()


@kernel
def _bid(
    gain: np.ndarray,
    price: np.ndarray,
    holder: np.ndarray,
    waiting: np.ndarray,
    left: int,
    step: float,
    bids: int,
) -> int:
    """A waiting row takes its best column, at a price that makes it `step` worse than the next."""
    while left and bids:
        row, column = waiting[left - 1], 0
        best = second = -np.inf
        for k, offer in enumerate(gain[row]):
            value = offer - price[k]
            if value > second:
                if value > best:
                    best, second, column = value, best, k
                else:
                    second = value
        price[column] += best - second + step
        waiting[left - 1], holder[column] = holder[column], row
        left, bids = left - (waiting[left - 1] < 0), bids - 1
    return left
