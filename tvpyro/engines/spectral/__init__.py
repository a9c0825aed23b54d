"""Certified bounds from the additive function K(s) at a few points. See docs/proofs/spectral.md."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ...core.errors import LimitError
from ...core.request import Request
from ...products.pair import Pair
from .. import exact, tree
from ..base import LOADING, Answers, Budget, Engine, Unfinished
from .evaluation import Evaluator
from .search import MAX_POINTS, POINT_WORK, Search

FEW_BITS = 20  # up to here, enumeration or one coordinate's own distance may be quicker
FEW_ROWS = 256  # in one problem
FIRST_WORK, MAX_WORK = 2**21, 2**30  # cells times points
# For each part of `work`, as `python -m benchmarks.costs` fits them.
SECONDS = (3.1e-3, 2.3e-5, 4.3e-6, 2.4e-7, 4.5e-9)


def cost(pair: Pair, request: Request) -> float:
    """Mostly it is done before the pair could be prepared for any other engine. The tree gains
    only on tables with few rows, where the series do not apply."""
    if pair.size > MAX_POINTS / 16:
        return 1e3
    seconds = float(np.dot(SECONDS, work(pair, request)))
    has_rival = pair.rough_bits <= FEW_BITS or has_few_rows(pair) and seconds > LOADING
    return seconds if has_rival else 0.0


def has_few_rows(pair: Pair) -> bool:
    return 0 < sum(rows for rows, _ in pair.table_shapes) <= FEW_ROWS * pair.size


def work(pair: Pair, request: Request) -> list[float]:
    """Without series, every cell is computed at a number of points that grows as 1/sqrt(eps)."""
    cells = sum(rows * width for rows, width in pair.table_shapes) or pair.rough_bits * pair.size
    return [1, *(x * y for x in (pair.size, cells) for y in (1, request.eps**-0.5))]


def _budgets(pair: Pair, request: Request, k: Evaluator) -> Iterator[float]:
    """The work allowed for each try: about as long as the engine that can take over would need."""
    if request.eps >= tree.MIN_EPS:  # below that, only enumeration can take over
        yield FIRST_WORK + (k.cells + POINT_WORK * pair.size) * (60 + 0.2 / request.eps)
        return
    if request.method == "auto" and k.coordinates.max(initial=0) <= exact.MAX_LOG2_STATES:
        yield FIRST_WORK
        with suppress(ValueError):  # asked only here, because it builds the blocks
            exact.cost(pair, request)
            return
    yield MAX_WORK


def run(pair: Pair, request: Request) -> Answers:
    eps = request.eps
    with request.clock.bar("cell") as report, np.errstate(all="ignore"):
        k = Evaluator(
            pair.spectra, pair.size, Budget(MAX_WORK, report), order=4 if eps > 3e-5 else 8
        )
        for budget in _budgets(pair, request, k):
            k.budget.left, search = min(budget, MAX_WORK), Search(k, eps)
            if k.coordinates.max(initial=0) > 1:
                search.run()
            if not search.open.any():
                break
    low, high = search.low[:, 0], search.high[:, 0]
    if search.is_blurred:  # each coordinate charged only for its own rounding may show more
        with suppress(LimitError):  # a closed form or a stream may be too large for blocks
            low = np.minimum(np.maximum(low, pair.bounds.least), high)
    if search.open.any() or not np.any(high):
        raise Unfinished(low, high)
    return Answers.between(low, high, eps, "certified")


def _log_affinities(k: Evaluator, s: np.ndarray) -> np.ndarray:
    """ln of the sum of P^s Q^(1 - s) for 0 <= s <= 1, to about three digits."""

    def enough(value: np.ndarray, error: np.ndarray) -> bool:
        return bool((error <= 1e-3 * -value + 1e-280).all())

    with np.errstate(all="ignore"):
        value, error = k.real(s, enough)
        found = np.minimum(value, 0.0) + s * k.log_common[0] + (1 - s) * k.log_common[1]
    return np.where(np.isinf(error) | np.isnan(found), -np.inf, found)


def divergences(pair: Pair) -> np.ndarray:
    """-ln BC of each problem, which is -K(1/2)."""
    k = Evaluator(pair.spectra, pair.size, Budget(np.inf, lambda work: None))
    return 0.0 - _log_affinities(k, np.full((pair.size, 1), 0.5))[:, 0]


def rough_log_overlap(pair: Pair) -> tuple[float, float]:
    """Bounds on ln(1 - TV) from K at three points, with no allowance for rounding.

    The overlap is BC times the mean of exp(-|L|/2) under the law sqrt(PQ)/BC, where L = ln(P/Q).
    Jensen's inequality bounds that by the mean of |L|, and this by the mean of exp(t |L|).
    """
    k = Evaluator(pair.spectra, 1, Budget(np.inf, lambda work: None))
    half = _log_affinities(k, np.array([[0.5]])).item()
    if half == -np.inf:
        return half, half
    t = 0.4 / max(-half, 1.0) ** 0.5
    sides = _log_affinities(k, np.array([[0.5 - t, 0.5 + t]]))[0]
    return float(half - (np.logaddexp(*sides) - half) / (2 * t)), float(min(half, *sides))


ENGINE = Engine("certified", cost, run)
