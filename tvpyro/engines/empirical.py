"""The distance of single coordinates, from draws alone.

No set has a gap |P(A) - Q(A)| above TV. The greatest gap over intervals equals TV when the
densities cross at most twice, and that over all sets of a few classes always does.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

CLASSES = 32
CHUNK_CELLS = 2**21
ROUNDING = 2.0**-36  # relative: no interval ends between two values that are this close


def gaps(x: Tensor, y: Tensor) -> Tensor:
    """For each column of two tables of draws, the greatest gap between their frequencies."""
    width = max(CHUNK_CELLS // (len(x) + len(y)), 1)
    chunks = zip(x.split(width, 1), y.split(width, 1), strict=True)
    return torch.cat([_gaps(a.T.double(), b.T.double()) for a, b in chunks])


def _gaps(x: Tensor, y: Tensor) -> Tensor:
    n, m = x.shape[1], y.shape[1]
    values, order = torch.cat([x, y], 1).sort()
    # The two distribution functions' difference, times n m, which keeps it whole.
    walk = torch.where(order < n, m, -n).cumsum(1)[:, :-1]
    is_step = ~torch.isclose(values[:, :-1], values[:, 1:], ROUNDING, 0.0)
    at_steps = walk * is_step
    over_intervals = at_steps.amax(1).clamp(min=0) - at_steps.amin(1).clamp(max=0)
    is_few = (values[:, 0] >= 0) & (values[:, -1] < CLASSES) & (values == values.round()).all(1)
    classes = values[is_few].long()
    excess = classes.new_zeros(len(classes), CLASSES)
    excess.scatter_add_(1, classes, torch.where(order[is_few] < n, m, -n))
    over_intervals[is_few] = excess.clamp(min=0).sum(1)
    return over_intervals.double() / (n * m)


def error(draws: tuple[float, float], columns: int, delta: float) -> float:
    """With probability 1 - delta, no column's gap is further than this from the true one.

    `draws` are the two sides' numbers of independent draws. An interval has two ends, each bounded
    by the Dvoretzky-Kiefer-Wolfowitz inequality with Massart's constant. Hoeffding's inequality
    bounds each of the 2^CLASSES sets of classes.
    """
    surprise = math.log(4 * max(columns, 1) / delta)  # two sides, and two kinds of set
    worst = max(4 * (surprise + math.log(2)), surprise + CLASSES * math.log(2))
    return min(sum(math.sqrt(worst / (2 * n)) for n in draws), 1.0)
