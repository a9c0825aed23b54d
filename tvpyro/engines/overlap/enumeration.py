"""The overlap by enumeration in logarithms, for few values of l with wide gaps between them.

There the tilted law may put nothing near l = 0, and the Fourier sum then cancels.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from ...core.blocks import LogTables
from ..base import OutOfWork
from .evaluation import Part

MAX_DISTINCT_ROWS = 64
States = tuple[np.ndarray, np.ndarray]  # ln Q, and l in whole quanta


def bounds(parts: Sequence[Part], log_affinity: float, products: int) -> tuple[float, float]:
    """Equal coordinates are joined by repeated squaring, and equal values of l are merged."""
    rows: list[tuple[np.ndarray, np.ndarray, int]] = []
    # The overlap is at least BC^2/2. A class far below that adds nothing, but coarsens the quantum.
    negligible = 3 * log_affinity - 200
    for source, times in parts:
        if not isinstance(source, LogTables) or len(rows) + len(source) > MAX_DISTINCT_ROWS:
            return -math.inf, 0.0
        for log_p, log_q, count in zip(source.log_p, source.log_q, times.tolist(), strict=True):
            shared = log_p.minimum(log_q) > negligible
            rows.append((log_q[shared].numpy(), (log_p - log_q)[shared].numpy(), int(count)))
    quantum = max(sum(np.abs(ratio).max() * count for _, ratio, count in rows), 1.0) * 2.0**-52
    total: States = (np.zeros(1), np.zeros(1))
    try:
        for log_q, ratio, count in rows:
            power = log_q, (ratio / quantum).round()
            while count:
                if count % 2:
                    total = _join(total, power, products)
                if count := count // 2:
                    power = _join(power, power, products)
    except OutOfWork:
        return -math.inf, 0.0
    value = float(logsumexp(total[0] + np.minimum(total[1] * quantum, 0)))
    slack = quantum * (64 + sum(count for _, _, count in rows)) + abs(value) * 2.0**-44
    return value - slack, value + slack


def _join(a: States, b: States, products: int) -> States:
    if len(a[0]) * len(b[0]) > max(products, len(b[0])):
        raise OutOfWork
    log_q, ratio = (np.add.outer(x, y).ravel() for x, y in zip(a, b, strict=True))
    order = ratio.argsort(kind="stable")
    values, starts = np.unique(ratio[order], return_index=True)
    return np.logaddexp.reduceat(log_q[order], starts), values
