"""Certified bounds from the additive function K(s) at a few points. See docs/spectral.md."""

from __future__ import annotations

import numpy as np

from ...core.request import Request
from ...products.pair import Pair
from ..base import Answers, Engine, Unfinished
from .evaluation import Budget, Evaluator
from .search import MAX_POINTS, POINT_WORK, Search

FEW_BITS = 20  # up to here, enumeration or one coordinate's own distance may be quicker
MAX_WORK = 2**30  # cells times points
TREE_EPS = 1e-5  # below this, no other engine can take over


def cost(pair: Pair, request: Request) -> float:
    """On a long product it takes less than to prepare the pair for any other engine."""
    if pair.size > MAX_POINTS / 16:
        return 1e3
    return 0.0 if pair.rough_bits() > FEW_BITS else 2e-3 + 2e-5 * pair.size


def run(pair: Pair, request: Request) -> Answers:
    eps = request.eps
    with request.clock.bar("cell") as report:
        k = Evaluator(
            pair.spectra, pair.size, Budget(MAX_WORK, report), order=4 if eps > 3e-5 else 8
        )
        if eps >= TREE_EPS:  # about as long as the tree would take, with the loading of numba
            cells = k.cells + POINT_WORK * pair.size
            k.budget.left = min(2**21 + cells * (60 + 0.2 / eps), MAX_WORK)
        search = Search(k, eps)
        if k.coordinates.max(initial=0) > 1:
            search.run()
    low, high = search.low[:, 0], search.high[:, 0]
    if search.is_blurred:  # each coordinate charged only for its own rounding may show more
        low = np.minimum(np.maximum(low, pair.bounds.least), high)
    if search.open.any() or not np.any(high):
        raise Unfinished(low, high)
    return Answers.between(low, high, eps, "certified")


ENGINE = Engine("certified", cost, run)
