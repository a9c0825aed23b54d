"""Deterministic bounds, refined until they meet eps. docs/certified.md has the proofs.

Coordinates are joined in a balanced tree, twice. After each join one pass merges neighbouring
atoms, which can only lower the distance, and the other spreads them apart, which can only raise it.
"""

from __future__ import annotations

import numpy as np

from ...core.blocks import Pair
from ...core.errors import LimitError
from ...products.one_pass import Bounds

MIN_EPS = 1e-5
MAX_WORK = 2**33  # products of two atoms, for one problem and one bound
MAX_ROUNDS = 12
CONTINUOUS_BITS = 14


def enclose(
    pair: Pair, bounds: Bounds, eps: float, instead: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on each problem's distance, for the pair as rounded. Giving up advises `instead`."""
    low, high = bounds.low, bounds.high
    tolerance = first_tolerance(pair, bounds, eps)
    for _ in range(MAX_ROUNDS):
        open_ = ~bounds.meet(low, high, eps)
        if not open_.any():
            return low, high
        if eps < MIN_EPS:
            raise LimitError(
                f"method='certified' goes down to eps={MIN_EPS:g}, not {eps:g}. Raise eps, or use "
                "method='exact' on a small state space."
            )
        from .passes import OutOfWork, both_bounds  # loads numba

        try:
            below, above = both_bounds(pair, open_, np.maximum(high, 1e-300), tolerance, MAX_WORK)
        except OutOfWork:
            break
        low = np.where(open_, np.maximum(low, below), low)
        high = np.where(open_, np.minimum(high, above), high)
        # The gap falls with the tolerance to the power 2/3.
        gap = np.maximum(above - below, 1e-300) / np.maximum(above + below, 1e-300)
        tolerance = tolerance * np.clip(0.7 * eps / gap, 1e-3, 0.5) ** 1.5
    if bounds.meet(low, high, eps).all():
        return low, high
    worst = int(np.argmax((high - low) / np.maximum(high, 1e-300)))
    reached = bounds.widen(low, high)
    raise LimitError(
        f"method='certified' cannot reach eps={eps:g} within its limit of {MAX_WORK:.3g} products; "
        f"it got to [{reached[0][worst]:.6g}, {reached[1][worst]:.6g}]. Raise eps"
        + (f", or use method={instead!r}." if instead else ".")
    )


def first_tolerance(pair: Pair, bounds: Bounds, eps: float) -> np.ndarray:
    """The loss allowed for each bin, fitted so that most inputs meet eps at the first try."""
    room = np.maximum(1 - bounds.low, 0.1)  # a distance near 1 has less left to lose
    return 7 * eps**1.5 / np.maximum(bits(pair), 32) ** 0.93 / room**2


def bits(pair: Pair) -> np.ndarray:
    """The size of each problem, as the number of coins that would be as hard."""
    return pair.bits(CONTINUOUS_BITS)
