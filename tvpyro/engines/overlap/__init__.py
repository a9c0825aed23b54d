"""Certified bounds on ln(1 - TV), however small the overlap is. See docs/proofs/certified.md.

With Z the sum of P^s Q^(1 - s), the overlap is Z times the mean of min(e^((1 - s) l), e^(-s l)),
where l = ln(P/Q) is a sum of independent terms under the tilted law. At the s that minimises Z,
that law is centred on l = 0, so what matters has probability near 1 instead of near Z.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from ...core.blocks import Continuous, LogTables
from ...core.numerics import UNIT
from . import enumeration, lattice
from .leaves import OutOfWork, Source, moments

MAX_WORK = 2**27  # lattice points, over all rounds
MAX_ROUNDS = 8


def enclose(sources: Sequence[Source], eps: float, work: int = MAX_WORK) -> tuple[float, float]:
    """Bounds at most ln((1 + eps)/(1 - eps)) apart, or the best that `work` buys."""

    def log_total(s: float) -> float:
        return math.fsum(float(source.log_affinity(s).sum()) for source in sources)

    if log_total(0.5) == -math.inf:
        return -math.inf, -math.inf
    s = optimize.minimize_scalar(log_total, bounds=(1e-9, 1 - 1e-9), options={"xatol": 1e-7}).x
    log_z, rounding = log_total(s), sum(_rounding(source, s) for source in sources)
    if log_z < -1e280:  # Normals are cut off at shifts of 1e150
        return -math.inf, -1e280
    mean, variance, rows = np.sum([moments(source, s) for source in sources], axis=0)
    # Jensen's inequality from below, and the Chernoff bound from above.
    low = log_z - 0.501 * math.hypot(mean, variance**0.5) - (s - 0.5) * mean
    high = log_z

    def narrowed(below: float, above: float) -> bool:
        nonlocal low, high
        low, high = max(low, below), min(high, above)
        return high - low <= max(2 * math.atanh(eps) - 2 * rounding, rounding / 8)

    # A coarse answer first, in case work runs out.
    step = min(0.5, 6 * (max(eps, 0.05) / rows) ** 0.5)
    trim = eps / (200 * rows * (1 + variance**0.5))
    budget, answered = lattice.Budget(work), False
    narrowed(*enumeration.bounds(sources))
    for _ in range(MAX_ROUNDS):
        try:
            if narrowed(low, high) or narrowed(*lattice.bounds(sources, s, step, trim, budget)):
                break
        except OutOfWork:
            if answered or step > 0.5:
                break
            step, budget = step * 4, lattice.Budget(work / 2)
        else:
            step *= np.clip(0.8 * (2 * eps / (high - low)) ** 0.5, 0.1, 0.6)
            trim, answered = max(trim / 100, 1e-16), True
    return low - rounding, min(high + rounding, 0.0)


def _rounding(source: Source, s: float) -> float:
    size = 1 + source.log_affinity(s).abs()
    if isinstance(source, Continuous):
        return float((source.overlap_error * size).sum())
    assert isinstance(source, LogTables)
    weight = (s * source.log_p + (1 - s) * source.log_q).softmax(1)
    error = source.error + 8 * UNIT * (source.log_p.abs() + source.log_q.abs()).nan_to_num(0, 0)
    return float(4 * (weight * error).sum() + 2**-42 * size.sum())
