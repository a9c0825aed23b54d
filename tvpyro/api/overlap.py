"""`log_overlap`: the distance's complement, on a scale that tells 0.999 from 1 - 1e-390."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from ..core.caveats import Caveats, notes
from ..core.errors import LimitError, warn
from ..core.progress import Progress
from ..core.request import Request
from ..core.results import LogOverlap
from ..core.site import Matched
from ..core.threads import fork_safe
from ..engines import overlap, solve
from ..engines.base import Budget
from ..products.pair import Pair
from .pairs import read_pair


@fork_safe
def log_overlap(p: Any, q: Any, eps: float = 0.05) -> LogOverlap:
    """Certified bounds on ln(1 - TV) that give the overlap within a factor 1 ± eps.

    If that is beyond its work limit, it warns and returns the wider interval that it reached.

    Returns:
        The estimate and its interval, as natural logarithms.

    Raises:
        ValueError: As for `tv_distance`, or a site that differs has no closed form.
        NotProductError: A side is a program whose sites depend on each other.

    >>> p, q = dist.Bernoulli(0.1).expand([2000]), dist.Bernoulli(0.9).expand([2000])
    >>> round(tv.log_overlap(p, q).estimate)
    -1025
    """
    request = Request(eps, device="cpu", progress=None)
    pair, caveats = read_pair(p, q, request)
    return warned(enclose(pair.matched, request.eps), request.eps, *caveats)


def warned(result: LogOverlap, eps: float, p: Caveats, q: Caveats) -> LogOverlap:
    result = replace(result, _notes=notes(p, q, "an upper bound"))
    if result.eps > eps:
        warn(
            f"log_overlap cannot reach eps={eps:g} within its work limit and float64. Its interval "
            f"still holds the true value: {result}. Raise eps, or compare fewer sites."
        )
    return result


def _by_distance(pair: Pair, eps: float, most: float) -> tuple[float, float]:
    """Unless TV may be near 1, a relative error in it gives one in the overlap."""
    if (tv_eps := eps * min(1.0, 0.9 * (1 - most) / max(most, 0.1))) >= eps / 50:
        with suppress(LimitError):
            answers = solve(pair, Request(tv_eps, method="certified"))
            if answers.high[0] < 1:
                return math.log1p(-answers.high[0]), math.log1p(-answers.low[0])
    return -math.inf, 0.0


@fork_safe
def enclose(matched: Matched, eps: float, work: int = overlap.MAX_WORK) -> LogOverlap:
    pair = Pair(matched, torch.device("cpu"), progress=Progress(None))
    swapped = replace(pair, matched={name: (q, p) for name, (p, q) in matched.items()})
    with pair.progress.bar("cell") as report:
        search = overlap.Search(pair.overlap_sources(), eps, Budget(work, report))
        most = math.sqrt(-math.expm1(2 * min(search.log_affinity, 0.0)))
        if search.is_open:
            search.narrow(*_by_distance(pair, eps, most))
        search.run(swapped.overlap_sources)
    if search.is_open and (nearer := -math.expm1(search.low)) < most:
        search.narrow(*_by_distance(pair, eps, nearer))
    if search.high > max(search.low + 1, -40):  # badly rounded coordinates may hide the others
        search.narrow(-math.inf, math.log1p(-pair.bounds.least[0]))
    low, high = search.low, search.high
    if high == low:
        return LogOverlap(low + 0.0, low + 0.0, high + 0.0, eps)
    # The harmonic mean of the ends is within the same relative error of both.
    reached = math.tanh((high - low) / 2)
    estimate = min(low + math.log1p(reached), high)
    return LogOverlap(float(estimate), float(low), float(high), max(eps, reached))
