"""Deterministic bounds, refined until they meet eps. docs/proofs/certified.md has the proofs.

Coordinates are joined in a balanced tree, twice. After each join one pass merges neighbouring
atoms, which can only lower the distance, and the other spreads them apart, which can only raise it.
"""

from __future__ import annotations

import numpy as np

from ...core.blocks import Atoms
from ...core.errors import LimitError
from ...core.request import Request
from ...products.one_pass import Bounds
from ...products.pair import Pair
from ..base import LOADING, Answers, Engine, OutOfWork, Unfinished

MIN_EPS = 1e-5
MAX_WORK = 2**33  # products of two atoms, for one problem and one bound
MAX_ROUNDS = 12
# For each part of `work`, as `python -m benchmarks.costs` fits them.
SECONDS = (1.9e-4, 5.6e-7, 5.9e-10, 2.6e-8, 0)


def cost(pair: Pair, request: Request) -> float:
    bounds, eps = pair.bounds, request.eps
    if bounds.meet(bounds.low, bounds.high, eps).all():
        return 1e-5
    if eps < MIN_EPS:
        raise LimitError(f"The tree goes down to eps={MIN_EPS:g}, not {eps:g}. Raise eps.")
    seconds = LOADING + float(np.dot(SECONDS, work(pair, request)))
    return seconds if request.backend_on(pair.device) == "numba" else 1e3 + seconds


def work(pair: Pair, request: Request) -> list[float]:
    bits = pair.bits().sum()
    cells = sum(len(x) * x.width for x in pair.blocks if isinstance(x, Atoms))
    return [1, bits, bits / request.eps, cells, sum(not isinstance(x, Atoms) for x in pair.blocks)]


def run(pair: Pair, request: Request) -> Answers:
    bounds, eps = pair.bounds, request.eps
    low, high = bounds.low, bounds.high
    tolerance = first_tolerance(pair, bounds, eps)
    with request.clock.bar("product") as report:
        for _ in range(MAX_ROUNDS):
            if not (open_ := ~bounds.meet(low, high, eps)).any():
                break
            from .passes import both_bounds  # loads numba

            scale = np.maximum(high, 1e-300)
            try:
                below, above = both_bounds(pair, open_, scale, tolerance, MAX_WORK, report)
            except OutOfWork:
                break
            low = np.where(open_, np.maximum(low, below), low)
            high = np.where(open_, np.minimum(high, above), high)
            # The gap falls with the tolerance to the power 2/3.
            gap = np.maximum(above - below, 1e-300) / np.maximum(above + below, 1e-300)
            tolerance = tolerance * np.clip(0.7 * eps / gap, 1e-3, 0.5) ** 1.5
    if not bounds.meet(low, high, eps).all():
        raise Unfinished(*bounds.widen(low, high))
    return Answers.of_blocks(pair, low, high, eps, "certified")


def first_tolerance(pair: Pair, bounds: Bounds, eps: float) -> np.ndarray:
    """The loss allowed for each bin, fitted so that most inputs meet eps at the first try."""
    room = np.maximum(1 - bounds.low, 0.1)  # a distance near 1 has less left to lose
    return 7 * eps**1.5 / np.maximum(pair.bits(), 32) ** 0.93 / room**2


ENGINE = Engine("certified", cost, run)
