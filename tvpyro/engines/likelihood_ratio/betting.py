"""Bounds on a mean that hold however often one looks, in constant memory.

For X >= 0 with mean m and a stake 0 <= s < 1, the wealth prod(1 + s (X_i/m - 1)) is a non-negative
martingale, and so is its average over stakes. By Ville's inequality it ever reaches 1/delta with
probability at most delta. It falls as m grows, so the m where it equals 1/delta is a lower bound.

Reference: Waudby-Smith and Ramdas, "Estimating means of bounded random variables by betting".
"""

from __future__ import annotations

import math

import numpy as np
from scipy import optimize, special

# The best stake is about eps m^2/variance: large for a steady X, and tiny for a rare event.
STAKES = np.array([0.99, 0.8, *0.5 ** np.arange(1, 31)])
SHARES = 1 / (4 + np.arange(len(STAKES))) ** 2
SHARES /= SHARES.sum()

_STEPS = np.arange(-36 * 16, 36 * 16 + 1) / 16
_UNIT_GRID = np.unique([0.0, *special.expit(_STEPS), 1.0])
_OPEN_GRID = np.array([0.0, *np.exp(np.arange(-700 * 16, 700 * 16 + 1) / 16)])


class Tally:
    """Draws of a variable in [0, 1], or of any non-negative one if not `bounded`.

    Each is split between the two grid points around it so as to keep its mean. The log of the
    wealth is concave in a draw, so the split only lowers it, and the bounds stay true.

    >>> tally = Tally()
    >>> tally.add(np.tile([0.0, 1.0], 5000))
    >>> round(tally.lower(0.005), 2), round(tally.upper(0.005), 2)
    (0.48, 0.52)
    """

    def __init__(self, bounded: bool = True) -> None:
        self.bounded = bounded
        self.count = 0
        self._grid = _UNIT_GRID if bounded else _OPEN_GRID
        self._weights = np.zeros(len(self._grid))

    def add(self, draws: np.ndarray) -> None:
        grid = self._grid
        if not ((draws >= 0) & (draws <= (1 if self.bounded else math.inf))).all():
            raise ValueError("A draw is nan or out of range.")
        draws = np.minimum(draws, grid[-1])  # which can only lower a lower bound
        above = np.maximum(np.searchsorted(grid, draws), 1)
        share = (draws - grid[above - 1]) / (grid[above] - grid[above - 1])
        self._weights += np.bincount(above, share, len(grid))
        self._weights += np.bincount(above - 1, 1 - share, len(grid))
        self.count += len(draws)

    @property
    def mean(self) -> float:
        return float(self._weights / max(self.count, 1) @ self._grid)

    def lower(self, delta: float) -> float:
        """The chance that this is ever above the true mean is at most `delta`."""
        return _lower(self._grid, self._weights, delta)

    def upper(self, delta: float) -> float:
        """The chance that this is ever below the true mean is at most `delta`."""
        if not self.bounded:
            return math.inf
        return 1 - _lower(1 - self._grid, self._weights, delta)


def _lower(values: np.ndarray, weights: np.ndarray, delta: float) -> float:
    values, weights = values[weights > 0], weights[weights > 0]
    if not values.any():
        return 0.0
    mean = weights / weights.sum() @ values

    def surplus(fall: float) -> float:
        """ln(delta times the wealth) of a bet against the mean being `mean * exp(-fall)`."""
        gains = np.log1p(STAKES[:, None] * (values / mean * math.exp(fall) - 1)) @ weights
        best = gains.max()
        return best + math.log(SHARES @ np.exp(gains - best)) + math.log(delta)

    # The wealth at the draws' own mean is at most 1, by Jensen's inequality.
    near, far = 0.0, 16 / weights.sum() ** 0.5
    while surplus(far) < 0:
        near, far = far, 4 * far
        if far > 300:
            return 0.0
    fall = optimize.brentq(surplus, near, far, xtol=1e-15, rtol=1e-4)
    return float(mean * math.exp(-fall * (1 + 2e-4) - 2e-15))
