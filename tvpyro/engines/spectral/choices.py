"""Which period and how many points to try. Every choice gives true bounds, so a poor one costs
only time. Each argument is a number, or a column with one entry for each problem."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

TILTS = np.array([0.3, 1.0, 2.5, 4.5, 8.0])  # theta, times the spread of ln(P/Q)
TINY = 1e-50  # below this spread, the fifth power of a frequency may overflow
# The interval may be 2 eps wide. These are the shares of eps that each part aims for.
RARE, TAILS, ERRORS, GAP = 0.4, 0.2, 0.2, 1.0


def period(theta: np.ndarray, levels: np.ndarray, eps: float, distance: Any) -> np.ndarray:
    """The shortest beyond which both tails are within their share."""
    each = np.logaddexp(0, levels - np.log(TAILS / 2 * eps * distance)) / (theta + 0.5)
    shortest = np.maximum(*np.fmin.reduce(each, -1, keepdims=True))
    return np.maximum(np.fmin(shortest, 2 * math.log1p(2 / (TAILS * eps))), TINY)


def count(period: Any, peak: Any, eps: float, distance: Any) -> Any:
    """Where ln(P/Q) has a density near 0, the gap is that density times (period/count)^2 / 8.

    The density of a Normal is 0.4 times `peak`, which is F(1/2) over the spread.
    """
    return period * (0.4 * peak / (8 * GAP * eps * distance)) ** 0.5


def growth(gap: Any, eps: float, ends: Any) -> Any:
    """How many times more points a gap needs, where the best bounds add up to `ends`."""
    return np.sqrt(gap / (0.75 * GAP * eps * ends))


def more(growth: float) -> float:
    """With a margin, and so that there are few rounds."""
    return min(max(2, 1.25 * growth), 256)
