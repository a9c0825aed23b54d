"""How long to draw. Every bound holds however often one looks at it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from .weights import Interval, Weights

# Takes a count and a 32-bit seed, and gives the bounds on that many log-weights.
Source = Callable[[int, int], tuple[np.ndarray, np.ndarray]]
FIRST_LOOK = 4096
PATIENCE = 2**16  # draws, for a guide that is right on every one


def looks(
    weights: Weights,
    source: Source,
    budget: int,
    batch: int,
    seed: int,
    first: int = FIRST_LOOK,
    deadline: float = math.inf,
) -> Iterator[None]:
    """Add draws to `weights`, and pause each time that their number has doubled."""
    stream, goal = int(np.random.default_rng(seed).integers(2**32)), first
    while weights.count < budget:
        while weights.count < min(goal, budget):
            stream += 1  # consecutive seeds, since random 32-bit ones would sooner or later repeat
            weights.add(*source(min(batch, min(goal, budget) - weights.count), stream % 2**32))
            if time.monotonic() > deadline:
                budget = weights.count
        yield
        goal *= 2


def two_sided(weights: Weights, pauses: Iterator[None], eps: float, delta: float) -> Interval:
    for _ in pauses:
        estimate, low, high = found = weights.two_sided(delta)
        if high - low <= eps * (high + low):
            return Interval(min(max(estimate, high * (1 - eps)), low * (1 + eps)), low, high)
        if estimate == 0 and weights.count >= PATIENCE:
            break
    return found


def one_sided(weights: Weights, pauses: Iterator[None], eps: float, delta: float) -> Interval:
    """Stops once the bound is within `eps` of the estimate, which is all that it can approach."""
    for _ in pauses:
        found = weights.one_sided(delta)
        if 0 < found.estimate <= found.low * (1 + eps):
            break
    return found
